"""Picks the device, converts arrays and launches kernels. Nothing outside knows that CuPy exists."""

from .arrays import (
    HOST,
    Origin,
    adopt,
    choose_device,
    device_of,
    gather,
    host_parameter,
    is_on_a_gpu,
    move,
    result_dtype,
    spelled_device,
)
from .autograd import Tape, on_torch_with_gradients
from .catalogue import kernels
from .cpu import CPU, set_threads
from .cuda import GpuMemoryError, is_lack_of_gpu_memory, open_gpu
from .cuda_compiler import is_watched
from .device import Array, Device, Launch, Program
from .reduce import count_true, places_by_label, sum_launches, summary, summary_of_all

__all__ = [
    "CPU",
    "HOST",
    "Array",
    "Device",
    "GpuMemoryError",
    "Launch",
    "Origin",
    "Program",
    "Tape",
    "adopt",
    "choose_device",
    "count_true",
    "device_of",
    "gather",
    "host_parameter",
    "is_lack_of_gpu_memory",
    "is_on_a_gpu",
    "is_watched",
    "kernels",
    "move",
    "on_torch_with_gradients",
    "open_gpu",
    "places_by_label",
    "result_dtype",
    "set_threads",
    "spelled_device",
    "sum_launches",
    "summary",
    "summary_of_all",
]

"""Picks the device, converts arrays and launches kernels. Nothing outside knows that CuPy exists."""

from .arrays import (
    HOST,
    Origin,
    adopt,
    choose_device,
    device_of,
    gather,
    host_parameter,
    move,
    result_dtype,
)
from .autograd import Tape, on_torch_with_gradients
from .catalogue import kernels
from .cpu import CPU, set_threads
from .cuda import open_gpu
from .device import Array, Device, Launch, Program
from .reduce import count_true, places_by_label, sum_launches, summary, summary_of_all

__all__ = [
    "CPU",
    "HOST",
    "Array",
    "Device",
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
    "kernels",
    "move",
    "on_torch_with_gradients",
    "open_gpu",
    "places_by_label",
    "result_dtype",
    "set_threads",
    "sum_launches",
    "summary",
    "summary_of_all",
]

"""Picks the device, converts arrays and launches kernels. Nothing outside knows that CuPy exists."""

from . import checks, labels
from .cpu import CPU
from .device import Array, Device, Launch, Program
from .dispatch import (
    HOST,
    Home,
    adopt,
    choose_device,
    device_of,
    gather,
    host_parameter,
    move,
    result_dtype,
)
from .progress import Progress, Tick, ignore, ticker
from .reduce import sum_launches

__all__ = [
    "CPU",
    "HOST",
    "Array",
    "Device",
    "Home",
    "Launch",
    "Program",
    "Progress",
    "Tick",
    "adopt",
    "checks",
    "choose_device",
    "device_of",
    "gather",
    "host_parameter",
    "ignore",
    "labels",
    "move",
    "result_dtype",
    "sum_launches",
    "ticker",
]

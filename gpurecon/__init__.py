"""Reconstruct signals, images and volumes from imperfect samples, on CUDA or the CPU."""

import importlib as _importlib

from . import linalg, multigrid
from ._backend.checks import ConvergenceWarning
from ._backend.cpu import set_threads
from ._deconvolution.api import deconvolve, register, superresolve
from ._resizing.api import interpolate, resize
from ._scattered.accumulator import Accumulator
from ._scattered.api import Plan, estimate_memory, fit, reconstruct
from ._scattered.images import inpaint, warp
from ._scattered.resampling import resample
from ._scattered.spline import Spline, load

__version__ = "0.1.0"

__all__ = [
    "Accumulator",
    "ConvergenceWarning",
    "Plan",
    "Spline",
    "deconvolve",
    "estimate_memory",
    "fit",
    "inpaint",
    "interpolate",
    "linalg",
    "load",
    "multigrid",
    "reconstruct",
    "register",
    "resample",
    "resize",
    "set_threads",
    "superresolve",
    "warp",
]


def __getattr__(name: str) -> object:
    # Loaded on first use, because it needs Dask.
    if name == "distributed":
        return _importlib.import_module(".distributed", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

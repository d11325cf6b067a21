"""Reconstruct signals, images and volumes from imperfect samples, on CUDA or the CPU."""

import importlib as _importlib

from . import linalg, multigrid
from ._common import ConvergenceWarning
from ._device import set_threads
from ._images import inpaint, warp
from ._images.deconvolution import deconvolve, fuse, register, superresolve
from ._images.resizing import interpolate, resize
from ._scattered import (
    Accumulator,
    Plan,
    Spline,
    estimate_memory,
    fit,
    load,
    reconstruct,
    resample,
    simulate,
)

__version__ = "0.1.0"

__all__ = [
    "Accumulator",
    "ConvergenceWarning",
    "Plan",
    "Spline",
    "deconvolve",
    "estimate_memory",
    "fit",
    "fuse",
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
    "simulate",
    "superresolve",
    "warp",
]


def __getattr__(name: str) -> object:
    # Loaded on first use, because it needs Dask.
    if name == "distributed":
        return _importlib.import_module(".distributed", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

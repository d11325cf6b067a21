"""Deconvolution, super-resolution and registration, from the lowest layer up.

- `options`, `psfs`, `spectra`, `arrays`, `glimpses`, `scene`, `tuned`: what all else shares.
- `power_spectrum`, `noise`, `defects`, `evidence`: what an image tells of itself.
- `frames`: motions, and a first fit to several frames.
- `stacks`: `fuse`, which makes one volume from stacks of thick slices.
- `protocol`: what a method offers. `gaussian`, `photons` and `chan` hold the methods; `methods` lists them.
- `held_out`, `pilot`, `choice`, `psf_width`, `planning`: the choices for one channel.
- `channels`, `series`, `report`, `jobs`, `frame_jobs`, `api`: channels and moments, and the public functions.
"""

from ..patches import TILE
from .api import deconvolve, register, superresolve
from .defects import REACH as DEFECT_REACH
from .frame_jobs import superresolve_with
from .glimpses import busiest_moment
from .jobs import Axes, InMemory, deconvolve_with
from .methods import METHODS, checked_options
from .options import DeconvolutionOptions
from .planning import Plan
from .protocol import Restored
from .psfs import has_a_background, without_background
from .report import DeconvolutionReport
from .series import psf_of_each, restore_series
from .spectra import Psf
from .stacks import fuse

__all__ = [
    "DEFECT_REACH",
    "METHODS",
    "TILE",
    "Axes",
    "DeconvolutionOptions",
    "DeconvolutionReport",
    "InMemory",
    "Plan",
    "Psf",
    "Restored",
    "busiest_moment",
    "checked_options",
    "deconvolve",
    "deconvolve_with",
    "fuse",
    "has_a_background",
    "psf_of_each",
    "register",
    "restore_series",
    "superresolve",
    "superresolve_with",
    "without_background",
]

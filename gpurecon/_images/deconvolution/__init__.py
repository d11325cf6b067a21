"""Deconvolution, super-resolution and registration.

- `options`, `spectra`, `tuned`, `report`: what is asked, point-spread functions, and what came of it.
- `scene`, `pixels`, `sensors`, `frames`: least squares on a scene that is seen by single pixels or
  coarse frames.
- `noise`, `patches`, `restoration`: the default method for Gaussian noise.
- `photons`: the default method for photon counts, and Richardson-Lucy.
- `banks`, `direct`, `wavelet`, `interlace`: the methods of Chan et al.
- `methods`, `registration`: the choice among them for one channel, and shifts.
- `glimpses`, `channels`, `jobs`, `api`: channels and moments, and the public functions.
"""

from .api import deconvolve, register, superresolve
from .channels import restore_channels
from .glimpses import busiest_moment
from .jobs import Axes, deconvolve_with, superresolve_with
from .methods import with_noise_model
from .options import DeconvolutionOptions, Restored
from .patches import TILE
from .report import DeconvolutionReport

__all__ = [
    "TILE",
    "Axes",
    "DeconvolutionOptions",
    "DeconvolutionReport",
    "Restored",
    "busiest_moment",
    "deconvolve",
    "deconvolve_with",
    "register",
    "restore_channels",
    "superresolve",
    "superresolve_with",
    "with_noise_model",
]

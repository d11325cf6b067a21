"""Deconvolution, super-resolution and registration.

- `options`, `spectra`, `tuned`: what is asked, and point-spread functions.
- `scene`, `pixels`, `frames`: least squares on a scene that is seen by single pixels or coarse frames.
- `noise`, `restoration`: the default method.
- `banks`, `direct`, `wavelet`, `interlace`: the methods of Chan et al.
- `methods`, `registration`, `api`: the choice among them, shifts, and the public functions.
"""

from .api import deconvolve, deconvolve_with, register, superresolve, superresolve_with
from .options import DeconvolutionOptions
from .spectra import checked_psf

__all__ = [
    "DeconvolutionOptions",
    "checked_psf",
    "deconvolve",
    "deconvolve_with",
    "register",
    "superresolve",
    "superresolve_with",
]

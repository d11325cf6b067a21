"""Functions on regular arrays of pixels: filling, warping, deconvolving and resizing."""

from . import deconvolution, resizing
from .inpainting import inpaint
from .warping import warp

__all__ = ["deconvolution", "inpaint", "resizing", "warp"]

"""Functions on regular arrays of pixels: filling, warping, deconvolving and resizing."""

from . import deconvolution, inpainting, resizing
from .inpainting import inpaint
from .warping import warp

__all__ = ["deconvolution", "inpaint", "inpainting", "resizing", "warp"]

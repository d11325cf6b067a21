"""Resizing and interpolation that respect how the sensor saw the scene.

- `models`: a scene as a sum of shifted copies of one function, and the taps by which a sensor sees it.
- `local`, `exponential`: the functions of Boult and Wolberg, and of Kirshner, Porat and Unser.
- `options`, `operators`: what is asked, and the work along one axis.
- `gaps`, `limits`: missing pixels, and limits on the result.
- `nearest`: labels, which have no model.
- `whole_image`, `nodes`, `points`, `api`: all axes together, by cells or by nodes; values
  at points, and the public functions.
"""

from . import gaps, limits, nearest
from .api import interpolate, output_sizes, resize, resize_with
from .exponential import checked_poles, fit_poles
from .options import ResizeOptions

__all__ = [
    "ResizeOptions",
    "checked_poles",
    "fit_poles",
    "gaps",
    "interpolate",
    "limits",
    "nearest",
    "output_sizes",
    "resize",
    "resize_with",
]

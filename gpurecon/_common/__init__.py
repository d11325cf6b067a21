"""What every public function shares: argument types and checks, labels, progress, safe writes."""

from . import checks, grid_figure, labels, meaning, types
from .atomic import replacing, scratch_beside
from .calls import array_function, untraced, within_memory
from .complex_parts import as_real, real_dtype
from .hashing import hashed_uniform
from .images import Image
from .locks import ForkSafeLock
from .progress import Progress, Tick, ignore, ticker
from .shapes import ceil_div, on_three_axes, shape_text, sides_within
from .warn import ConvergenceWarning, warn

__all__ = [
    "ConvergenceWarning",
    "ForkSafeLock",
    "Image",
    "Progress",
    "Tick",
    "array_function",
    "as_real",
    "ceil_div",
    "checks",
    "grid_figure",
    "hashed_uniform",
    "ignore",
    "labels",
    "meaning",
    "on_three_axes",
    "real_dtype",
    "replacing",
    "scratch_beside",
    "shape_text",
    "sides_within",
    "ticker",
    "types",
    "untraced",
    "warn",
    "within_memory",
]

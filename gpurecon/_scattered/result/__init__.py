"""A fitted spline's data: evaluating, drawing and saving it, and finding nodes far from samples."""

from . import conversion, display, storage
from .deviation import Deviation
from .distance import Window, far_from_samples, far_nodes
from .evaluation import at_points, node_taps, on_grid, on_nodes
from .storage import SplineData

__all__ = [
    "Deviation",
    "SplineData",
    "Window",
    "at_points",
    "conversion",
    "display",
    "far_from_samples",
    "far_nodes",
    "node_taps",
    "on_grid",
    "on_nodes",
    "storage",
]

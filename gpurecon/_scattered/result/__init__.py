"""A fitted spline's data: evaluating it, saving it, and blanking its nodes that are far from samples."""

from . import storage
from .deviation import Deviation
from .distance import Window, far_from_samples, far_nodes
from .evaluation import at_points, node_taps, on_grid, on_nodes
from .storage import SplineData

__all__ = [
    "Deviation",
    "SplineData",
    "Window",
    "at_points",
    "far_from_samples",
    "far_nodes",
    "node_taps",
    "on_grid",
    "on_nodes",
    "storage",
]

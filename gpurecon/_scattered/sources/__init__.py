"""The forms in which one machine holds samples for the driver."""

from .points import PointSet
from .rows import fit_rows
from .sums import RunningSums

__all__ = ["PointSet", "RunningSums", "fit_rows"]

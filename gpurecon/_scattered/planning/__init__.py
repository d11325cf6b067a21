"""The levels of a fit before any exists: their shapes, precision and form, and the memory they take."""

from .footprint import Job, channels_at_once
from .levels import LevelShape, level_shapes, precisions
from .memory import MemoryPlan, has_heavy_data, plan_memory, require_memory

__all__ = [
    "Job",
    "LevelShape",
    "MemoryPlan",
    "channels_at_once",
    "has_heavy_data",
    "level_shapes",
    "plan_memory",
    "precisions",
    "require_memory",
]

"""How much memory a fit needs."""

import math

from .._backend import Device, checks
from ..multigrid._layout import Layout
from .grid import Grid
from .model import Model


def channels_at_once(grid: Grid, samples: int) -> int:
    """Channels solved together read the stencil once, but each needs its own vectors."""
    return max(1, min(4096 if grid.ndim == 1 else 64, (1 << 28) // (64 * math.prod(grid.shape) + 24 * samples)))


def require(device: Device, grid: Grid, model: Model, samples: int, channels: int) -> None:
    layout = Layout.of(grid.axes(model.degree))
    stencil, vector = math.prod(layout.stencil_shape), math.prod(layout.vector_shape)
    if grid.ndim == 1:
        stencil = vector * len(model.pieces) ** 2
    together = min(channels, channels_at_once(grid, samples))
    needed = (
        stencil * (7 if isinstance(model.smoothing, float) else 20)
        + vector * (56 * together + 8 * channels)
        + samples * 8 * (2 + grid.ndim + 2 * together)
    )
    job = f"a fit of {samples:,} samples on {' x '.join(map(str, grid.shape))} nodes"
    checks.require_memory(device, needed, job, "use fewer nodes or a lower degree")

"""Blanking the nodes that are far from every sample."""

import math
from typing import NamedTuple

import numpy as np

from .._backend import Array
from .fitter import Fitter
from .grid import Grid
from .inputs import Values
from .samples import Samples


class Nodes(NamedTuple):
    size: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Nodes":
        return cls((1,) * (3 - len(shape)) + tuple(shape))


def blank_far_nodes(nodes: Array, fitter: Fitter, values: Values, radius: float) -> None:
    """Set node values to NaN where their channel has no sample within the radius."""
    device, grid, xp = fitter.device, fitter.grid, fitter.device.xp
    # Bins a fraction of the radius wide bound the search, however fine the grid is.
    pairs = zip(grid.cells, grid.steps, strict=True)
    cells = tuple(math.ceil(n * min(1, 6 * step / radius)) for n, step in pairs)
    bins, far = Grid(grid.bounds, cells, grid.boundary), xp.empty(grid.shape, bool)
    table = nodes.reshape(far.size, -1).view(values.table.dtype)
    for columns, missing in values.groups:
        samples = Samples(device, bins, fitter.points, fitter.weights, missing)
        device.run(
            "mark_far_nodes", far.size // grid.shape[-1], grid.shape[-1], domain=samples.domain,
            nodes=Nodes.of(grid.shape), starts=samples.starts, count=samples.count,
            positions=samples.positions, radius=radius, far=far,
        )  # fmt: skip
        own = device.asarray(np.isin(np.arange(table.shape[1]), columns))
        table[far.reshape(-1, 1) & own] = np.nan

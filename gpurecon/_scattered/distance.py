"""Finding the nodes that are far from every sample."""

import math
from typing import NamedTuple

from .._backend import Array, Device
from .grid import Grid
from .inputs import Values
from .samples import Samples


class Nodes(NamedTuple):
    size: tuple[int, ...]

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Nodes":
        return cls((1,) * (3 - len(shape)) + tuple(shape))


def far_nodes(
    device: Device, grid: Grid, points: Array, weights: Array, values: Values, radius: float
) -> Array:
    """For each node and real column of the values, whether it has no sample within the radius."""
    xp = device.xp
    # Bins a fraction of the radius wide bound the search, however fine the grid is.
    pairs = zip(grid.cells, grid.steps, strict=True)
    cells = tuple(math.ceil(n * min(1, 6 * step / radius)) for n, step in pairs)
    bins, far = Grid(grid.bounds, cells, grid.boundary), xp.empty(grid.shape, bool)
    table = xp.empty((far.size, values.table.shape[1]), bool)
    for columns, missing in values.groups:
        samples = Samples(device, bins, points, weights, missing)
        device.run(
            "mark_far_nodes",
            far.size // grid.shape[-1],
            grid.shape[-1],
            domain=samples.domain,
            nodes=Nodes.of(grid.shape),
            starts=samples.starts,
            count=samples.count,
            positions=samples.positions,
            radius=radius,
            far=far,
        )
        table[:, device.asarray(columns)] = far.reshape(-1, 1)
    return table

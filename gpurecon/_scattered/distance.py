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


class Window(NamedTuple):
    first: tuple[int, ...]
    size: tuple[int, ...]


def far_from_samples(
    device: Device,
    grid: Grid,
    points: Array,
    radius: float,
    weights: Array = None,
    missing: Array = None,
    window: Window | None = None,
) -> Array:
    """For each node, or each in a window, whether it has no sample within the radius."""
    first, shape = window or ((0,) * grid.ndim, grid.shape)
    # Bins a fraction of the radius wide bound the search, however fine the grid is.
    pairs = zip(grid.cells, grid.steps, strict=True)
    cells = tuple(math.ceil(n * min(1, 6 * step / radius)) for n, step in pairs)
    samples = Samples(device, Grid(grid.bounds, cells, grid.boundary), points, weights, missing)
    far = device.xp.empty(shape, bool)
    device.run(
        "mark_far_nodes",
        far.size // shape[-1],
        shape[-1],
        domain=samples.domain,
        nodes=Nodes.of(grid.shape),
        window=Window((0,) * (3 - grid.ndim) + first, Nodes.of(shape).size),
        starts=samples.starts,
        count=samples.count,
        positions=samples.positions,
        radius=radius,
        far=far,
    )
    return far


def far_nodes(
    device: Device, grid: Grid, points: Array, weights: Array, values: Values, radius: float
) -> Array:
    """For each node and real column of the values, whether it has no sample within the radius."""
    table = device.xp.empty((math.prod(grid.shape), values.table.shape[1]), bool)
    for columns, missing in values.groups:
        far = far_from_samples(device, grid, points, radius, weights, missing)
        table[:, device.asarray(columns)] = far.reshape(-1, 1)
    return table

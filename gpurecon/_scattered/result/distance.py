"""Finding the nodes that are far from every sample."""

import dataclasses
import math
from typing import NamedTuple

from ..._common import on_three_axes
from ..._device import Array, Device
from ..grid import Grid
from ..inputs import Values
from ..terms import Samples

_CELLS_PER_RADIUS = 6  # of the grid that samples are sorted on: it bounds the search for each node


class Window(NamedTuple):
    """A box of a grid's nodes."""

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
    first, shape = window or Window((0,) * grid.ndim, grid.shape)
    search_cells = tuple(
        math.ceil(cells * min(1, _CELLS_PER_RADIUS * step / radius))
        for cells, step in zip(grid.cells, grid.steps, strict=True)
    )
    samples = Samples(
        device, dataclasses.replace(grid, cells=search_cells), points, weights, missing
    )
    far = device.xp.empty(shape, bool)
    device.run(
        "mark_far_nodes",
        math.prod(shape[:-1]),
        shape[-1],
        domain=samples.domain,
        nodes=Window((0, 0, 0), on_three_axes(grid.shape, 1)),
        window=Window(on_three_axes(first, 0), on_three_axes(shape, 1)),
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

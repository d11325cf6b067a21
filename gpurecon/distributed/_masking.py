"""``max_distance`` for samples that are spread over tiles."""

import math
from typing import Any

import numpy as np

from .._backend import Array
from .._scattered.distance import Window, far_from_samples
from .._scattered.grid import Grid
from . import _tables
from ._graphs import Tasks, call, whole
from ._setting import Setting
from ._tiling import Box, Key, shape_of


def masked(setting: Setting, grid: Grid, tables: Tasks, chunks: Tasks, radius: float) -> Tasks:
    """With NaN at nodes far from every sample. However large the radius, a task sees one table."""
    tiling, shared, result = setting.tiling, whole(setting), {}
    margins = [
        math.floor(min(radius / step, n)) + 1
        for step, n in zip(grid.steps, grid.cells, strict=True)
    ]
    for key, chunk in chunks.items():
        cells = tiling.widened(key, margins)
        far: Any = None
        for other in sorted(tiling.owners(cells), key=lambda other: math.dist(key, other)):
            table = call(_tables.in_box, tables[other], cells, tiling.cells)
            far = call(_still_far, shared, key, cells, grid.steps, radius, table, far)
        result[key] = call(_blanked, chunk, far)
    return result


def _still_far(
    setting: Setting,
    key: Key,
    cells: Box,
    steps: tuple[float, ...],
    radius: float,
    table: Array,
    far: Array,
) -> Array:
    nodes, low, size = setting.tiling.nodes(key), np.transpose(cells)[0], shape_of(cells)
    far = np.ones(shape_of(nodes), bool) if far is None else far
    if not (len(table) and far.any()):
        return far
    grid = Grid(
        tuple((0.0, n * step) for n, step in zip(size, steps, strict=True)),
        size,
        ("free",) * len(size),
    )
    window = Window(tuple((np.transpose(nodes)[0] - low).tolist()), far.shape)
    with setting.open() as device:
        points = device.asarray((table[:, :-2] - low) * steps)
        return far & device.to_host(far_from_samples(device, grid, points, radius, window=window))


def _blanked(chunk: Array, far: Array) -> Array:
    return np.where(far, np.nan, chunk)

"""``max_distance`` for samples that are spread over tiles."""

import functools
import math
from typing import Any

import numpy as np

from .._device import Array
from .._scattered import Grid, result
from . import tables as sample_tables
from .decomposition import Decomposition
from .graphs import Tasks, call, shared_value
from .tiling import Box, Key, corner_of, shape_of


def masked(parts: Decomposition, grid: Grid, tables: Tasks, chunks: Tasks, radius: float) -> Tasks:
    """With NaN at nodes far from every sample. However large the radius, a task sees one table."""
    tiling = parts.tiling
    shared = shared_value(parts)
    margins = [
        math.floor(min(radius / step, cells)) + 1
        for step, cells in zip(grid.steps, grid.cells, strict=True)
    ]
    blanked = {}
    for key, chunk in chunks.items():
        cells = tiling.widened(key, margins)
        far: Any = None
        # The nearest tiles first: they usually leave the others nothing to do.
        for other in sorted(tiling.owners(cells), key=functools.partial(math.dist, key)):
            table = call(sample_tables.in_box, tables[other], cells, tiling.cells)
            far = call(_still_far, shared, key, cells, grid.steps, radius, table, far)
        blanked[key] = call(_blanked, chunk, far)
    return blanked


def _still_far(
    parts: Decomposition,
    key: Key,
    cells: Box,
    steps: tuple[float, ...],
    radius: float,
    table: Array,
    far: Array,
) -> Array:
    """Which of a tile's nodes, of those ``far`` so far, are far from the samples in a box too."""
    nodes = parts.tiling.nodes(key)
    if far is None:
        far = np.ones(shape_of(nodes), bool)
    if not (len(table) and far.any()):
        return far
    # The box in the caller's units, from its own corner.
    size = shape_of(cells)
    bounds = tuple((0.0, count * step) for count, step in zip(size, steps, strict=True))
    grid = Grid(bounds, size, ("free",) * len(size))
    window = result.Window(tuple((corner_of(nodes) - corner_of(cells)).tolist()), far.shape)
    with parts.open_device() as device:
        points = device.asarray((table[sample_tables.POSITION] - corner_of(cells)) * steps)
        far_from_these = result.far_from_samples(device, grid, points, radius, window=window)
        return far & device.to_host(far_from_these)


def _blanked(chunk: Array, far: Array) -> Array:
    return np.where(far, np.nan, chunk)

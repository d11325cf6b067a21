"""The scattered fit on Dask: from collections to tiles of samples, and from tiles to a Dask array."""

import math
import operator
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from .._common import Progress, checks, real_dtype, ticker
from .._device import result_dtype
from .._scattered import (
    FitOptions,
    Grid,
    Regularisation,
    Report,
    checked_bounds,
    driver,
    extent_of,
    make_grid,
)
from . import tables
from .decomposition import Decomposition, TaskMemory
from .graphs import Tasks, as_dask_array, call, persisted, result_of, shared_value
from .source import TiledSource
from .tiling import Tiling, shape_of

_DEFAULT_SWEEPS = 50
_SMALLEST_CHUNK = 4  # nodes: a tile owns at least a B-spline's width of coefficients


class ChunkedGrid(NamedTuple):
    nodes: Any
    """A Dask array."""
    grid: Grid
    regularisation: Regularisation
    report: Report
    """Its iterations are sweeps."""
    tiles: int


def grid_in_chunks(
    points: Any,
    values: Any,
    shape: Any = None,
    *,
    chunks: Any,
    spacing: Any = None,
    bounds: Any = None,
    weights: Any = None,
    boundary: Any = "free",
    max_distance: float | None = None,
    tol: float = 2e-4,
    max_iter: int | None = None,
    device: str | None = "auto",
    progress: Progress = False,
    **keywords: Any,
) -> ChunkedGrid:
    """`gpurecon.distributed.reconstruct`, with what it found. Further keywords are `FitOptions`'."""
    points, values, weights = _checked_samples(points, values, weights)
    count, ndim = points.shape
    sweeps = _DEFAULT_SWEEPS if max_iter is None else max_iter
    options = FitOptions.checked(ndim, tol=tol, max_iter=sweeps, **keywords)
    sides = [
        checks.integer("chunks", n, _SMALLEST_CHUNK)
        for n in checks.per_axis("chunks", chunks, ndim)
    ]
    radius = None if max_distance is None else checks.positive("max_distance", max_distance)
    if set(checks.per_axis("boundary", boundary, ndim)) != {"free"}:
        raise ValueError(f"a fit in chunks has free boundaries only, not {boundary!r}")
    pairs = _extent(points) if bounds is None else checked_bounds(bounds, ndim)
    grid = make_grid(pairs, shape, spacing, "free", options.scale, count).allowing_for(points.dtype)
    options.require_suitable(grid)

    memory = result_of(call(TaskMemory.here, device, options.memory_limit))
    parts = Decomposition.of(grid, options, sides, device, memory)
    routed = persisted(_routed(parts.tiling, grid, points, values, weights))
    dtype = result_dtype(values.dtype)
    channel_shape = values.shape[1:]
    columns = math.prod(channel_shape) * (2 if dtype.kind == "c" else 1)
    source = TiledSource(grid, options, parts, routed, columns, count, real_dtype(dtype), radius)
    with ticker(progress, "reconstruct") as tick:
        regularisation, report = driver.run_fit(source, tick)

    channels = [_as_array(parts.tiling, own, source.dtype) for own in source.chunks]
    if dtype.kind == "c":
        pairs_of_parts = zip(channels[::2], channels[1::2], strict=True)
        channels = [(real + 1j * imaginary).astype(dtype) for real, imaginary in pairs_of_parts]
    nodes = channels[0]
    if channel_shape:
        nodes = da.stack(channels, axis=-1).reshape(*grid.shape, *channel_shape)
    return ChunkedGrid(nodes, grid, regularisation, report, len(routed))


def _checked_samples(points: Any, values: Any, weights: Any) -> tuple[Any, Any, Any]:
    """As Dask arrays with the same chunks of whole rows."""
    points = as_dask_array("points", points)
    values = as_dask_array("values", values)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not len(points):
        raise ValueError(f"points must have shape (samples, 2 or 3), not {points.shape}")
    rows = points.chunks[0]
    if weights is None:
        weights = da.ones(len(points), chunks=(rows,))
    weights = as_dask_array("weights", weights)
    if values.shape[:1] != points.shape[:1] or weights.shape != points.shape[:1]:
        raise ValueError(f"values and weights must have a row for each of the {len(points)} points")
    if not values.size:
        raise ValueError(f"values has no channels: its shape is {values.shape}")
    checks.require_real("points", points)
    checks.require_real("weights", weights)
    return tuple(array.rechunk((rows, *array.shape[1:])) for array in (points, values, weights))


def _extent(points: Any) -> Any:
    corners = dask.compute(points.min(axis=0), points.max(axis=0))
    on_host = np.array([tables.on_host("points", corner) for corner in corners], float)
    if not np.isfinite(on_host).all():
        raise ValueError("points has a coordinate that is not finite")
    return extent_of(on_host)


def _routed(tiling: Tiling, grid: Grid, points: Any, values: Any, weights: Any) -> Tasks:
    """Each tile's table."""
    input_chunks = zip(*(a.to_delayed().ravel() for a in (points, values, weights)), strict=True)
    first_rows = np.cumsum((0, *points.chunks[0][:-1])).tolist()
    shared_grid = shared_value(grid)
    shared_tiling = shared_value(tiling)
    split_chunks = [
        call(tables.by_tile, call(tables.usable, shared_grid, first_row, *chunk), shared_tiling)
        for first_row, chunk in zip(first_rows, input_chunks, strict=True)
    ]
    return {
        key: call(tables.joined, *(call(operator.getitem, split, key) for split in split_chunks))
        for key in tiling.tiles()
    }


def _as_array(tiling: Tiling, nodes: Tasks, dtype: Any) -> Any:
    ndim = len(tiling.cells)
    meta = np.empty((0,) * ndim, dtype)
    chunks = np.empty(tiling.counts, object)
    for key, task in nodes.items():
        chunks[key] = da.from_delayed(task, shape_of(tiling.nodes(key)), dtype, meta=meta)
    # Chunks of one size, but for a smaller last, are what Zarr needs.
    first_tile = (0,) * ndim
    return da.block(chunks.tolist()).rechunk(shape_of(tiling.nodes(first_tile)))

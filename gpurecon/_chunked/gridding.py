"""The scattered fit on Dask: from collections to tiles of samples, and from tiles to a Dask array."""

import dataclasses
import math
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from .._common import Progress, checks, real_dtype, ticker
from .._device import result_dtype
from .._scattered import (
    FitOptions,
    checked_bounds,
    driver,
    extent_of,
    grid_for,
    warn_of_a_cluster,
    warn_of_a_poor_grid,
)
from .graphs import Tasks
from .routing import RowChunks
from .source import TiledSource
from .tiling import Tiling, shape_of

DEFAULT_SWEEPS = 50
_ON_ONE_MACHINE = "use gpurecon.fit on one machine, with a coarser grid if need be"
_SMALLEST_CHUNK = 4  # nodes: a tile owns at least a B-spline's width of coefficients


class ChunkedGrid(NamedTuple):
    nodes: Any
    """A Dask array."""
    fitted: driver.Fitted
    """Its report's iterations are sweeps."""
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
    samples = RowChunks.checked(points, values, weights)
    count, ndim = samples.points.shape
    sweeps = DEFAULT_SWEEPS if max_iter is None else max_iter
    if keywords.pop("covariates", None) is not None:
        raise ValueError(f"covariates cannot be had in chunks: {_ON_ONE_MACHINE}")
    options = FitOptions.checked(ndim, tol=tol, max_iter=sweeps, **keywords)
    options.require_plain("in chunks", _ON_ONE_MACHINE)
    sides = [
        checks.integer("chunks", n, _SMALLEST_CHUNK)
        for n in checks.per_axis("chunks", chunks, ndim)
    ]
    radius = None if max_distance is None else checks.positive("max_distance", max_distance)
    options = dataclasses.replace(options.with_a_knot_on_every_node(), shows_gaps=radius is None)
    if set(checks.per_axis("boundary", boundary, ndim)) != {"free"}:
        raise ValueError(f"a fit in chunks has free boundaries only, not {boundary!r}")
    corners, some_points = samples.overview(with_extent=bounds is None)
    pairs = extent_of(corners) if bounds is None else checked_bounds(bounds, ndim)
    grid = grid_for(options, pairs, shape, spacing, "free", count)
    grid = grid.allowing_for(samples.points.dtype)
    options.require_suitable(grid)
    warn_of_a_poor_grid(grid, some_points, extent=pairs if bounds is None else None)

    dtype = result_dtype(samples.values.dtype)
    channel_shape = samples.values.shape[1:]
    columns = math.prod(channel_shape) * (2 if dtype.kind == "c" else 1)
    source = TiledSource(grid, options, samples, columns, sides, device, real_dtype(dtype), radius)
    with ticker(progress, "reconstruct") as tick:
        fitted = driver.run_fit(source, tick)

    if grid.default_nodes:
        warn_of_a_cluster(fitted.grid, some_points, count)
    tiling = source.parts.tiling
    channels = [_as_array(tiling, own, source.dtype) for own in source.chunks]
    if dtype.kind == "c":
        pairs_of_parts = zip(channels[::2], channels[1::2], strict=True)
        channels = [(real + 1j * imaginary).astype(dtype) for real, imaginary in pairs_of_parts]
    nodes = channels[0]
    if channel_shape:
        nodes = da.stack(channels, axis=-1).reshape(*fitted.grid.shape, *channel_shape)
    return ChunkedGrid(nodes, fitted, math.prod(tiling.counts))


def _as_array(tiling: Tiling, nodes: Tasks, dtype: Any) -> Any:
    ndim = len(tiling.cells)
    meta = np.empty((0,) * ndim, dtype)
    chunks = np.empty(tiling.counts, object)
    for key, task in nodes.items():
        chunks[key] = da.from_delayed(task, shape_of(tiling.nodes(key)), dtype, meta=meta)
    # Chunks of one size, but for a smaller last, are what Zarr needs.
    first_tile = (0,) * ndim
    return da.block(chunks.tolist()).rechunk(shape_of(tiling.nodes(first_tile)))

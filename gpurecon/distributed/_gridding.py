"""`reconstruct` on Dask: from collections to tiles of samples, and from tiles to a Dask array."""

import operator
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from .._backend import CPU, Progress, adopt, checks, move, result_dtype, ticker
from .._scattered.grid import Grid, check_bounds, extent_of, make_grid
from .._scattered.model import Model
from . import _sweeps, _tables, _tasks
from ._graphs import Tasks, as_dask_array, call, coefficients_over, persisted, result_of, whole
from ._masking import masked
from ._setting import Room, Setting
from ._tiling import Tiling, shape_of

_MOST_SWEEPS = 50


class Summary(NamedTuple):
    grid: Grid
    smoothing: float
    tension: float
    used: int
    skipped: int
    sweeps: int
    tiles: int


def reconstruct(
    points: Any,
    values: Any,
    shape: Any = None,
    *,
    chunks: Any,
    spacing: Any = None,
    bounds: Any = None,
    weights: Any = None,
    smoothing: float | str = "auto",
    tension: float | None = None,
    degree: int = 3,
    order: int | None = None,
    boundary: Any = "free",
    scale: Any = None,
    loss: str = "squared",
    max_distance: float | None = None,
    tol: float = 2e-4,
    max_iter: int | None = None,
    memory_limit: float | None = None,
    device: str | None = "auto",
    progress: Progress = False,
) -> Any:
    """`gpurecon.reconstruct` for samples and grids that no one process can hold.

    The call returns once the tiles agree. The array's chunks stay on the workers, which can then
    write them themselves, for instance in ``to_zarr``.

    Parameters
    ----------
    points, values, weights : Dask arrays or data frames
        Points have 2 or 3 columns.
    chunks : int or sequence of int
        The nodes in a tile, and so in a chunk of the result.
    smoothing : float, "auto" or "gcv"
        Chosen once, from the tile with the most samples.
    boundary : "free"
        Tiles have no other.
    tol : float
        The target for the largest error of a node, relative to the range of the values.
    max_iter : int, optional
        The most sweeps over the tiles, by default 50.
    memory_limit : float, optional
        For each task. By default, a share of the worker's own limit.
    shape, spacing, bounds, tension, degree, order, scale, loss, max_distance, device, progress
        As for `gpurecon.reconstruct`.

    Returns
    -------
    dask.array.Array

    Examples
    --------
    >>> import dask.array as da, gpurecon.distributed
    >>> points = da.random.default_rng(0).random((4000, 2), chunks=(1000, 2))
    >>> grid = gpurecon.distributed.reconstruct(
    ...     points, points.sum(axis=1), (65, 65), chunks=32, bounds=[(0, 1), (0, 1)], smoothing=1e-4
    ... )
    >>> grid.chunks[0], round(float(grid[32, 64]), 6)
    ((32, 32, 1), 1.5)
    """
    return reconstruct_and_report(**locals())[0]


def reconstruct_and_report(
    points: Any,
    values: Any,
    shape: Any,
    *,
    chunks: Any,
    spacing: Any,
    bounds: Any,
    weights: Any,
    boundary: Any,
    max_distance: float | None,
    device: str | None,
    progress: Progress,
    **options: Any,
) -> tuple[Any, Summary]:
    points, values, weights = _checked_samples(points, values, weights)
    ndim, sweeps = points.shape[1], options.pop("max_iter")
    model = Model.checked(ndim, **options, max_iter=_MOST_SWEEPS if sweeps is None else sweeps)
    sides = [checks.integer("chunks", n, 4) for n in checks.per_axis("chunks", chunks, ndim)]
    radius = None if max_distance is None else checks.positive("max_distance", max_distance)
    if set(checks.per_axis("boundary", boundary, ndim)) != {"free"}:
        raise ValueError(f"a fit in chunks has free boundaries only, not {boundary!r}")
    pairs = _extent(points) if bounds is None else check_bounds(bounds, ndim)
    grid = make_grid(pairs, shape, spacing, "free", model.scale, len(points))
    room = result_of(call(Room.here, device, model.memory_limit))
    setting = Setting.of(grid, model, sides, device, room)
    if not isinstance(model.smoothing, str):
        smoothing = model.smoothing / model.smoothing_unit(grid)
        setting = setting._replace(smoothing=smoothing, tension=model.tension or 0.0)

    dtype, channels, results = result_dtype(values.dtype), values.shape[1:], []
    with ticker(progress, "reconstruct") as tick:
        for index in np.ndindex(channels):
            column, parts = values[(slice(None), *index)], []
            for part in (column.real, column.imag) if dtype.kind == "c" else (column,):
                tables = persisted(_routed(setting.tiling, grid, points, part, weights))
                solved = _sweeps.solve(setting, tables, tick)
                setting, real = solved.setting, np.finfo(dtype).dtype
                nodes = _evaluated(setting, solved.blocks, real)
                if radius is not None:
                    nodes = masked(setting, grid, tables, nodes, radius)
                parts.append(_as_array(setting.tiling, persisted(nodes), real))
            results.append(
                parts[0] if len(parts) == 1 else (parts[0] + 1j * parts[1]).astype(dtype)
            )
    result = da.stack(results, axis=-1).reshape(*grid.shape, *channels) if channels else results[0]
    return result, Summary(
        grid,
        setting.smoothing * model.smoothing_unit(grid),
        setting.tension,
        solved.samples,
        len(points) - solved.samples,
        solved.sweeps,
        len(tables),
    )


def _checked_samples(points: Any, values: Any, weights: Any) -> tuple[Any, Any, Any]:
    """As Dask arrays with the same chunks of rows."""
    points, values = as_dask_array(points), as_dask_array(values)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not len(points):
        raise ValueError(f"points must have shape (samples, 2 or 3), not {points.shape}")
    rows = points.chunks[0]
    weights = da.ones(len(points), chunks=(rows,)) if weights is None else as_dask_array(weights)
    if values.shape[:1] != points.shape[:1] or weights.shape != points.shape[:1]:
        raise ValueError(f"values and weights must have a row for each of the {len(points)} points")
    if not values.size:
        raise ValueError(f"values has no channels: its shape is {values.shape}")
    checks.require_real("points", points)
    checks.require_real("weights", weights)
    return points.rechunk({1: -1}), values.rechunk({0: rows}), weights.rechunk((rows,))


def _extent(points: Any) -> Any:
    corners = dask.compute(points.min(axis=0), points.max(axis=0))
    on_host = np.array([move(adopt("points", corner)[0], CPU) for corner in corners], float)
    if not np.isfinite(on_host).all():
        raise ValueError("points has a coordinate that is not finite")
    return extent_of(on_host)


def _routed(tiling: Tiling, grid: Grid, points: Any, values: Any, weights: Any) -> Tasks:
    columns = [a.to_delayed().ravel() for a in (points, values, weights)]
    firsts, shared = np.cumsum((0, *points.chunks[0][:-1])).tolist(), whole(tiling)
    parts = [
        call(_tables.by_tile, call(_tables.usable, whole(grid), first, *chunk), shared)
        for first, *chunk in zip(firsts, *columns, strict=True)
    ]
    return {
        key: call(_tables.joined, *(call(operator.getitem, part, key) for part in parts))
        for key in tiling.tiles()
    }


def _evaluated(setting: Setting, blocks: Tasks, dtype: Any) -> Tasks:
    tiling, shared = setting.tiling, whole(setting)
    return {
        key: call(
            _tasks.node_values,
            shared,
            key,
            coefficients_over(tiling, blocks, tiling.core(key)),
            dtype,
        )
        for key in blocks
    }


def _as_array(tiling: Tiling, nodes: Tasks, dtype: Any) -> Any:
    chunks, meta = np.empty(tiling.counts, object), np.empty((0,) * len(tiling.cells), dtype)
    for key, task in nodes.items():
        chunks[key] = da.from_delayed(task, shape_of(tiling.nodes(key)), dtype, meta=meta)
    # Chunks of one size, but for a smaller last, are what Zarr needs.
    return da.block(chunks.tolist()).rechunk(shape_of(tiling.nodes((0,) * meta.ndim)))

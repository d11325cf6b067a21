"""`reconstruct` on Dask: the task graph of the iteration in ``_tasks``."""

import collections
import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask import delayed

from .._backend import CPU, Array, Progress, Tick, adopt, checks, move, result_dtype, ticker
from .._scattered.fitter import UndeterminedSlope
from .._scattered.grid import Grid, check_bounds, extent_of, make_grid
from .._scattered.model import Model
from . import _tasks, _tiling
from ._blocks import as_dask_array
from ._tasks import Setting
from ._tiling import Box, Key, Tiling

_COARSE_NODES = {2: 260**2, 3: 70**3}
_OVERLAP = 2  # coarse cells
_MOST_SWEEPS = 50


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
    scale: Any = None,
    tol: float = 2e-4,
    max_iter: int | None = None,
    memory_limit: float | None = None,
    device: str | None = "auto",
    progress: Progress = False,
) -> Any:
    """`gpurecon.reconstruct` for samples and grids that no one process can hold.

    The call returns once the tiles agree. The array's chunks stay on the workers, which can then
    write them themselves, for instance in ``to_zarr``. Boundaries are free.

    Parameters
    ----------
    points, values, weights : Dask arrays or data frames
        Points have 2 or 3 columns.
    chunks : int or sequence of int
        The nodes in a tile, and so in a chunk of the result.
    smoothing : float, "auto" or "gcv"
        Chosen once, from the tile with the most samples.
    tol : float
        The target for the largest error of a node, relative to the range of the values.
    max_iter : int, optional
        The most sweeps over the tiles, by default 50.
    memory_limit : float, optional
        For each task.
    shape, spacing, bounds, tension, degree, order, scale, device, progress
        As for `gpurecon.fit`.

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
    options = dict(locals())
    return reconstruct_and_report(**options)[0]


def reconstruct_and_report(
    points: Any,
    values: Any,
    shape: Any,
    *,
    chunks: Any,
    spacing: Any,
    bounds: Any,
    weights: Any,
    device: str | None,
    progress: Progress,
    **options: Any,
) -> tuple[Any, Grid, dict[str, Any]]:
    """`reconstruct`, its grid, and facts for a summary."""
    points, values = as_dask_array(points), as_dask_array(values)
    weights = (
        da.ones(len(points), chunks=points.chunks[0]) if weights is None else as_dask_array(weights)
    )
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not len(points):
        raise ValueError(f"points must have shape (samples, 2 or 3), not {points.shape}")
    if values.shape[:1] != points.shape[:1] or weights.shape != points.shape[:1]:
        raise ValueError(f"values and weights must have a row for each of the {len(points)} points")
    checks.require_real("points", points)
    points, ndim = points.rechunk({1: -1}), points.shape[1]
    model = Model.checked(ndim, **options | {"max_iter": options["max_iter"] or _MOST_SWEEPS})
    if bounds is None:
        corners = [
            move(adopt("points", corner)[0], CPU)
            for corner in dask.compute(points.min(axis=0), points.max(axis=0))
        ]
        if not np.isfinite(corners).all():
            raise ValueError("points has a coordinate that is not finite")
    pairs = extent_of(np.array(corners)) if bounds is None else check_bounds(bounds, ndim)
    grid = make_grid(pairs, shape, spacing, "free", model.scale, len(points))
    setting = _setting(grid, model, chunks, device)

    dtype, channels = result_dtype(values.dtype), values.shape[1:]
    real, results = np.finfo(dtype).dtype, []
    with ticker(progress, "reconstruct") as tick:
        for index in np.ndindex(channels):
            column, parts = values[(slice(None), *index)], []
            for part in (column.real, column.imag) if dtype.kind == "c" else (column,):
                tables = _routed(setting.tiling, grid, points, part, weights)
                nodes, setting, facts = _solve(setting, tables, real, tick)
                parts.append(nodes)
            results.append(
                parts[0] if len(parts) == 1 else (parts[0] + 1j * parts[1]).astype(dtype)
            )
    result = da.stack(results, axis=-1).reshape(*grid.shape, *channels) if channels else results[0]
    facts |= {
        "smoothing": setting.smoothing * model.smoothing_unit(grid),
        "tension": setting.tension,
    }
    return result, grid, facts | {"skipped": len(points) - facts["used"]}


def _setting(grid: Grid, model: Model, chunks: Any, device: str | None) -> Setting:
    sides = [checks.integer("chunks", n, 4) for n in checks.per_axis("chunks", chunks, grid.ndim)]
    halvings = 1
    # A coarse node takes far more memory than one of a tile.
    most = min(_COARSE_NODES[grid.ndim], max(math.prod(sides) // 16, 4096))
    while math.prod(-(-n >> halvings) + 1 for n in grid.cells) > most:
        halvings += 1
    edges = tuple((*range(0, n, side), n) for n, side in zip(grid.cells, sides, strict=True))
    tiling = Tiling(grid.cells, model.degree, edges, _OVERLAP * 2**halvings + model.degree)
    in_cells = dataclasses.replace(model, scale=tuple(1 / step for step in model.steps(grid)))
    setting = Setting(tiling, in_cells, halvings, device)
    if isinstance(model.smoothing, str):
        return setting
    return setting._replace(
        smoothing=model.smoothing / model.smoothing_unit(grid), tension=model.tension or 0.0
    )


def _table(grid: Grid, first: int, points: Array, values: Array, weights: Array) -> Array:
    """The usable samples of one chunk, whose first row has that index."""
    table = np.column_stack(
        [move(adopt("samples", a)[0], CPU) for a in (points, values, weights)]
    ).astype(float)
    for name, bad, fault in (
        ("points", ~np.isfinite(table[:, :-2]).all(axis=1), "not finite"),
        ("values", np.isinf(table[:, -2]), "infinite"),
        ("weights", ~(np.isfinite(table[:, -1]) & (table[:, -1] >= 0)), "negative or not finite"),
    ):
        if bad.any():
            raise ValueError(f"{name}[{first + bad.argmax()}] is {fault}")
    low, high = np.transpose(grid.bounds)
    inside = ((table[:, :-2] >= low) & (table[:, :-2] <= high)).all(axis=1)
    table = table[inside & ~np.isnan(table[:, -2]) & (table[:, -1] > 0)]
    table[:, :-2] = np.minimum((table[:, :-2] - low) * (grid.cells / (high - low)), grid.cells)
    return table


def _routed(tiling: Tiling, grid: Grid, points: Any, values: Any, weights: Any) -> dict[Key, Any]:
    rows = points.chunks[0]
    columns = [
        a.to_delayed().ravel() for a in (points, values.rechunk((rows,)), weights.rechunk((rows,)))
    ]
    firsts, shared = np.cumsum((0, *rows)).tolist(), _whole(tiling)
    parts = [
        delayed(_tiling.route)(delayed(_table)(_whole(grid), first, *chunk), shared)
        for first, *chunk in zip(firsts, *columns, strict=False)
    ]
    return {key: delayed(np.concatenate)([part[key] for part in parts]) for key in tiling.keys()}  # noqa: SIM118


def _whole(value: Any) -> Any:
    """As one node of the graph, which Dask does not look inside."""
    return delayed(value, traverse=False)


def _reduced(function: Callable[..., Any], parts: list[Any]) -> Any:
    """Pairwise, so that no task holds more than two."""
    while len(parts) > 1:
        parts = [
            delayed(function)(*parts[k : k + 2]) if k + 1 < len(parts) else parts[k]
            for k in range(0, len(parts), 2)
        ]
    return parts[0]


def _persisted(tasks: dict[Key, Any]) -> dict[Key, Any]:
    """Returns once they are done: a scheduler loses inputs that are let go before it has the graph."""
    done, *results = dask.persist(
        delayed(len)([delayed(id)(task) for task in tasks.values()]), *tasks.values()
    )
    done.compute()
    return dict(zip(tasks, results, strict=True))


def _sum_over(box: Box, parts: list[tuple[Box, Any]]) -> Any:
    pieces = [part if own == box else delayed(_tiling.cut)(part, own, box) for own, part in parts]
    return delayed(_tiling.pasted)(box, [own for own, _ in parts], pieces)


def _gathered(tiling: Tiling, blocks: dict[Key, Any], cells: Box) -> Any:
    """The coefficients over some cells."""
    box = tiling.coefficients(cells)
    return _sum_over(box, [(tiling.owned(key), blocks[key]) for key in tiling.owners(box)])


def _survey(tiling: Tiling, key: Key, table: Array) -> tuple[int, float, float, float]:
    """The count, total weight, least and largest value of a tile's own samples."""
    own = _tasks.in_core(table, tiling, key)
    return (
        len(own),
        own[:, -1].sum(),
        own[:, -2].min(initial=np.inf),
        own[:, -2].max(initial=-np.inf),
    )


def _solve(
    setting: Setting, tables: dict[Key, Any], dtype: Any, tick: Tick
) -> tuple[Any, Setting, dict[str, Any]]:
    tiling, model, tables = setting.tiling, setting.model, _persisted(tables)
    shared = _whole(setting)
    (sums,) = dask.persist(
        _reduced(
            _tasks.added_sums,
            [delayed(_tasks.coarse_sums)(shared, *item) for item in tables.items()],
        )
    )
    found, surveys = dask.compute(
        delayed(_tasks.plane_of)(shared, sums),
        [delayed(_survey)(_whole(tiling), *item) for item in tables.items()],
    )
    if found is None:
        raise ValueError("no usable samples: all are NaN, of weight 0 or outside the bounds")
    (plane, fixed), (counts, totals, lows, highs) = found, np.transpose(surveys)
    if isinstance(model.smoothing, str) and not setting.smoothing:
        key = list(tables)[int(counts.argmax())]
        smoothing, tension = delayed(_tasks.choose)(shared, key, tables[key]).compute()
        setting = setting._replace(smoothing=smoothing, tension=tension)
    if model.order > 1 and setting.tension == 0 and not fixed:
        raise UndeterminedSlope(
            "the samples leave a slope undetermined: add samples, or use tension > 0 or order=1"
        )
    used = setting._replace(smoothing=max(setting.smoothing, 1e-6 * totals.sum() / counts.sum()))
    tables = _persisted(
        {key: delayed(_tasks.less_plane)(table, plane) for key, table in tables.items()}
    )
    span = highs.max() - lows.min() + 1e-12 * max(abs(highs.max()), abs(lows.min())) + 1e-300
    blocks, sweeps = _iterate(used, tables, sums, span, tick)

    shared = _whole(used)
    evaluated = _persisted(
        {
            key: delayed(_tasks.node_values)(
                shared, key, _gathered(tiling, blocks, tiling.core(key)), plane, dtype
            )
            for key in tables
        }
    )
    chunks = np.empty([len(edges) - 1 for edges in tiling.edges], object)
    for key, task in evaluated.items():
        core = tiling.core(key)
        size = [high - low + (high == n) for (low, high), n in zip(core, tiling.cells, strict=True)]
        chunks[key] = da.from_delayed(task, size, dtype, meta=np.empty((0,) * len(size), dtype))
    # Chunks of one size, but for a smaller last, are what Zarr needs.
    nodes = da.block(chunks.tolist())
    nodes = nodes.rechunk([edges[1] + (len(edges) == 2) for edges in tiling.edges])
    return nodes, setting, {"used": int(counts.sum()), "sweeps": sweeps, "tiles": len(tables)}


def _swept(
    setting: Setting, tables: dict[Key, Any], sums: Any, blocks: dict[Key, Any]
) -> dict[Key, Any]:
    tiling, shared = setting.tiling, _whole(setting)
    residuals = [
        delayed(_tasks.coarse_residual)(
            shared, key, table, _gathered(tiling, blocks, tiling.core(key))
        )
        for key, table in tables.items()
    ]
    coarse = delayed(_tasks.coarse_correction)(shared, sums, _reduced(operator.add, residuals))
    blocks = {
        key: delayed(_tasks.with_coarse_correction)(shared, key, block, coarse)
        for key, block in blocks.items()
    }
    for colour in tiling.colours():
        changes = collections.defaultdict(list)
        for key in colour:
            cells = tiling.reach(key)
            change = delayed(_tasks.tile_correction)(
                shared, key, tables[key], _gathered(tiling, blocks, cells)
            )
            for owner in tiling.owners(tiling.coefficients(cells)):
                changes[owner].append((tiling.coefficients(cells), change))
        for key, parts in changes.items():
            blocks[key] = _sum_over(tiling.owned(key), [(tiling.owned(key), blocks[key]), *parts])
    return blocks


def _iterate(
    setting: Setting, tables: dict[Key, Any], sums: Any, span: float, tick: Tick
) -> tuple[dict[Key, Any], int]:
    shared, model = _whole(setting), setting.model
    blocks = {key: _sum_over(setting.tiling.owned(key), []) for key in tables}
    moves: list[float] = []
    while len(moves) < model.max_iter:
        swept = _persisted(_swept(setting, tables, sums, blocks))
        moved = dask.compute(
            *(delayed(_tasks.largest_move)(shared, blocks[key], swept[key]) for key in tables)
        )
        blocks = swept
        moves.append(max(moved) / span)
        rate = min(max(moves[-1] / (moves[-2] + 1e-300), 0.3), 0.95) if len(moves) > 1 else 0.9
        tick(error := moves[-1] * rate / (1 - rate))
        if error <= model.tol:
            return blocks, len(moves)
    checks.warn_not_converged(
        f"the tiles still differ by about {error:.1e} of the range after {len(moves)} sweeps: "
        "raise max_iter, the chunks, the smoothing or the tension"
    )
    return blocks, len(moves)

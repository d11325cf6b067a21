"""`resample`: the direct one-dimensional fit of every line of an array."""

import math
from typing import Any

import numpy as np

from .._backend import Array, Device, Progress, Tick, checks, gather, labels, result_dtype, ticker
from . import evaluation, tuning
from .grid import Grid, check_bounds, extent_of, make_grid
from .lines import Lines
from .model import Model
from .samples import Samples


def resample(
    values: Array,
    positions: Array,
    size: int,
    *,
    axis: int = -1,
    bounds: Any = None,
    weights: Array = None,
    smoothing: float | str = "auto",
    degree: int = 3,
    order: int | None = None,
    boundary: str = "free",
    basis: Any = None,
    device: str | None = None,
    progress: Progress = False,
) -> Array:
    """Fit every line of an array along one axis, and return it on evenly spaced nodes.

    All lines are solved together, by the direct method of the one-dimensional `fit`.

    Parameters
    ----------
    values : array
        NaN or masked values are missing. A line with no value gives NaN. One with fewer distinct
        positions than ``order`` gives the polynomial of least degree through them.
    positions : array
        One vector for all lines, or of the shape of ``values``; in any order.
    size : int
        The number of nodes.
    axis : int
    bounds : (low, high), optional
        The first and last node, by default the extent of all positions.
    weights : array, optional
        One vector for all lines, or of the shape of ``values``.
    smoothing : float, "auto" or "gcv"
        One value serves all lines. "auto" is "gcv" here.
    degree, order, boundary, basis, device, progress
        As for `fit`.

    Returns
    -------
    array
        Shaped like ``values``, with ``size`` entries on the axis.

    References
    ----------
    L. Condat and A. Montanvert, "Fast reconstruction from non-uniform samples in shift-invariant
    spaces".

    Examples
    --------
    >>> import numpy as np, gpurecon
    >>> times = np.array([0.0, 0.4, 1.7, 3.0])
    >>> gpurecon.resample([2 * times, [1, np.nan, 1, 1]], times, 4).round(6) + 0
    array([[0., 2., 4., 6.],
           [1., 1., 1., 1.]])
    """
    target, home, arrays = gather(device, values=values, positions=positions, weights=weights)
    with target, ticker(progress, "resample") as tick:
        xp, shape = target.xp, arrays[0].shape
        if not shape:
            raise ValueError("values must have at least one axis")
        axis, size = checks.axis_index("axis", axis, len(shape)), checks.integer("size", size, 2)
        places, factors = (
            _per_line(target, name, array, shape, axis)
            for name, array in zip(("positions", "weights"), arrays[1:], strict=True)
        )
        if shape[axis] == 0:
            raise ValueError(f"values is empty along axis {axis}: there is nothing to fit")
        model = Model.checked(
            1, smoothing=smoothing, tension=0, degree=degree, order=order, basis=basis
        )
        dtype, others = result_dtype(arrays[0].dtype), shape[:axis] + shape[axis + 1 :]
        lines = checks.floating(target, "values", arrays[0], xp.moveaxis(arrays[0], axis, -1))[0]
        lines = lines.reshape(-1, shape[axis])
        if len(lines):
            pairs = extent_of(places.reshape(-1, 1)) if bounds is None else check_bounds(bounds, 1)
            grid = make_grid(pairs, size, None, boundary, (1.0,), 0)
            model.require_nodes(grid)
            nodes = _fit_lines(target, grid, model, lines, places, factors, tick)
        else:
            nodes, pairs = xp.empty((0, size), dtype), np.array([[0.0, 1.0]])
        result = home.deliver(target.asarray(xp.moveaxis(nodes.reshape(*others, size), -1, axis)))
    return labels.like(
        values, result, {axis: lambda _: np.linspace(pairs[0, 0], pairs[0, 1], size)}
    )


def _per_line(device: Device, name: str, array: Array, shape: tuple[int, ...], axis: int) -> Array:
    """Checked positions or weights, as a row for each line or one row for all."""
    if array is None:
        return None
    if array.shape not in (shape, shape[axis : axis + 1]):
        raise ValueError(f"{name} must have shape ({shape[axis]},) or {shape}, not {array.shape}")
    checks.require_real(name, array)
    checks.require_finite(name, array)
    if name == "weights":
        checks.reject(name, array < 0, "negative")
    rows = device.xp.moveaxis(array, axis, -1) if array.shape == shape else array
    return device.asarray(rows, float).reshape(math.prod(rows.shape[:-1]), shape[axis])


def _fit_lines(
    device: Device,
    grid: Grid,
    model: Model,
    lines: Array,
    positions: Array,
    weights: Array,
    tick: Tick,
) -> Array:
    xp, (count, length), size = device.xp, lines.shape, grid.shape[0]
    missing, real = xp.isnan(lines), np.finfo(lines.dtype).dtype
    parts = lines.dtype.itemsize // real.itemsize
    alike = (
        len(positions) == 1 and (weights is None or len(weights) == 1) and not bool(missing.any())
    )
    job, remedy = f"resampling {count:,} lines to {size:,} nodes", "pass fewer lines at once"
    each = (40 * length + 90 * size) * parts + (0 if alike else 70 * length + 200 * size)
    checks.require_memory(device, count * each, job, remedy)
    if alike:  # one factorisation, with the lines as its right-hand sides
        samples = Samples(
            device, grid, positions.reshape(-1, 1), None if weights is None else weights[0]
        )
        table = device.asarray(lines.T).view(real)
    else:
        points = xp.empty((count, length, 2))
        points[..., 0], points[..., 1] = xp.arange(count, dtype=float)[:, None] + 0.5, positions
        stack = Grid(
            ((0.0, float(count)), *grid.bounds), (count, *grid.cells), ("free", *grid.boundary)
        )
        if weights is not None:
            weights = device.asarray(xp.broadcast_to(weights, lines.shape)).ravel()
        samples = Samples(device, stack, points.reshape(-1, 2), weights, missing.ravel())
        table = lines.reshape(-1, 1).view(real)
    if samples.count == 0:
        raise ValueError(
            f"no usable samples: all are NaN, of weight 0 or outside the bounds {grid.bounds[0]}"
        )
    rows, equations = (
        samples.sort(table, xp.arange(table.shape[1], dtype=np.int64)),
        Lines(samples, model),
    )
    if isinstance(model.smoothing, str):
        smoothing = tuning.choose_on_lines(equations, rows, tick).smoothing
    else:
        smoothing = model.smoothing / samples.unit / model.smoothing_unit(grid)
    solution = equations.system(smoothing, 0).solve(rows, tick=tick)
    _, plane, scale = solution.data
    nodes = evaluation.node_taps(device, size - 1, size, model.pieces).apply(solution.x, 1)
    nodes += device.asarray(plane[:, 0]) + xp.arange(size, dtype=float)[:, None] * device.asarray(
        plane[:, 3]
    )
    nodes *= device.asarray(scale)
    nodes[equations.distinct == 0] = np.nan
    nodes = nodes.astype(real, copy=False).view(lines.dtype)
    return nodes[0].T if alike else nodes[..., 0]

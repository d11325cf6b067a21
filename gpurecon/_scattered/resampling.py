"""`resample`: the direct one-dimensional fit of every line of an array."""

from __future__ import annotations

import math

import numpy as np

from .._common import Progress, array_function, checks, labels, ticker
from .._common.types import ArrayLike, Basis, Boundary, DeviceName, Smoothing
from .._device import Array, Device, Tape, gather
from .adjoint import Pullback
from .coordinates import as_times, clock_for
from .grid import checked_bounds, extent_of, make_grid
from .options import FitOptions
from .sources import fit_rows


@array_function
def resample(
    values: ArrayLike,
    positions: ArrayLike,
    size: int,
    *,
    axis: int = -1,
    bounds: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    smoothing: Smoothing = "auto",
    degree: int = 3,
    order: int | None = None,
    boundary: Boundary = "free",
    basis: Basis | None = None,
    device: DeviceName = None,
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
        One vector for all lines, or of the shape of ``values``; in any order. They may be times.
    size : int
        The number of nodes.
    axis : int
        Along which the lines run.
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

    Raises
    ------
    ValueError
        For bad arguments, or if no line has a usable sample.

    See Also
    --------
    fit : One line as a spline, or several that share their positions.
    resize : For lines that are evenly sampled already.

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
    clock = None
    if (times := as_times(positions)) is not None:
        checks.reject("positions", np.isnat(times), "not a time")
        clock = clock_for(times, bounds)
        positions, bounds = clock.days(times), (0, clock.days(clock.last))
    tape = Tape(values=values, positions=positions, weights=weights)
    values, positions, weights = tape.inputs
    pullbacks: list[Pullback] | None = [] if tape else None
    target, origin, arrays = gather(device, values=values, positions=positions, weights=weights)
    given_values, given_positions, given_weights = arrays
    with target, ticker(progress, "resample") as tick:
        xp, shape = target.xp, given_values.shape
        if not shape:
            raise ValueError("values must have at least one axis")
        axis = checks.axis_index("axis", axis, len(shape))
        size = checks.integer("size", size, 2)
        places = _per_line(target, "positions", given_positions, shape, axis)
        factors = None
        if given_weights is not None:
            factors = _per_line(target, "weights", given_weights, shape, axis)
            checks.reject("weights", given_weights < 0, "negative")
        if shape[axis] == 0:
            raise ValueError(f"values is empty along axis {axis}: there is nothing to fit")
        options = FitOptions.checked(
            1,
            smoothing=smoothing,
            tension=0,
            stiffness=0 if isinstance(smoothing, str) else None,
            degree=degree,
            order=order,
            basis=basis,
        )
        lines, _ = checks.floating(
            target, "values", given_values, xp.moveaxis(given_values, axis, -1)
        )
        rows = lines.reshape(-1, shape[axis])
        if len(rows):
            pairs = (
                extent_of(places.reshape(-1, 1)) if bounds is None else checked_bounds(bounds, 1)
            )
            grid = make_grid(pairs, size, boundary=boundary).allowing_for(given_positions.dtype)
            nodes = fit_rows(target, grid, options, rows, places, factors, tick, pullbacks)
            node_positions = clock.nodes(size) if clock else grid.node_positions()[0]
        else:
            nodes = xp.empty((0, size), rows.dtype)
            node_positions = np.linspace(0, 1, size)
        result = xp.moveaxis(nodes.reshape(*lines.shape[:-1], size), -1, axis)
        result = origin.deliver(target.asarray(result))

    def backward(of_result: Array) -> dict[str, Array]:
        given = {"values": given_values, "positions": given_positions, "weights": given_weights}
        if not pullbacks:  # there are no lines
            return {name: xp.zeros_like(given[name]) for name in tape.wanted}
        wanted = {"points" if name == "positions" else name for name in tape.wanted}
        found = pullbacks[0](xp.moveaxis(of_result, axis, -1).reshape(-1, size), wanted)
        in_rows = {"values": found.values, "positions": found.points, "weights": found.weights}
        return {
            name: xp.moveaxis(in_rows[name].reshape(lines.shape), -1, axis)
            if given[name].shape == shape
            else in_rows[name].sum(axis=0)
            for name in tape.wanted
        }

    result = tape.attach(result, target, backward)
    return labels.like(values, result, {axis: labels.at(node_positions)})


def _per_line(device: Device, name: str, array: Array, shape: tuple[int, ...], axis: int) -> Array:
    """Checked positions or weights in float64, as a row for each line or one row for all."""
    if array.shape not in (shape, shape[axis : axis + 1]):
        raise ValueError(f"{name} must have shape ({shape[axis]},) or {shape}, not {array.shape}")
    checks.require_real(name, array)
    checks.require_finite(name, array)
    rows = device.xp.moveaxis(array, axis, -1) if array.shape == shape else array
    return device.asarray(rows, float).reshape(math.prod(rows.shape[:-1]), shape[axis])

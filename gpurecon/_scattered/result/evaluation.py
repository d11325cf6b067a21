"""A spline's values and derivatives, at points and on grids.

Coefficients have an axis for each of the grid's, and then any channels.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._common import as_real
from ..._device import Array, Device
from ..._splines import Taps, differentiate
from ..grid import Grid


def _pieces_by_axis(grid: Grid, pieces: Array, derivative: Sequence[int]) -> Array:
    """The generator's derivative for each axis, in the units of the coordinates."""
    pairs = zip(derivative, grid.steps, strict=True)
    return np.array([differentiate(pieces, order) / step**order for order, step in pairs])


def _real_columns(coefficients: Array, ndim: int) -> Array:
    return as_real(coefficients.reshape(*coefficients.shape[:ndim], -1))


def at_points(
    device: Device,
    grid: Grid,
    pieces: Array,
    coefficients: Array,
    points: Array,
    derivative: Sequence[int],
) -> Array:
    columns = _real_columns(coefficients, grid.ndim)
    values = device.xp.empty((len(points), columns.shape[-1]), columns.dtype)
    device.run(
        "evaluate_points",
        1,
        len(points),
        N=len(pieces) - 1,
        domain=grid.domain,
        pieces=device.asarray(_pieces_by_axis(grid, pieces, derivative)),
        powers=pieces.shape[1],
        channels=columns.shape[-1],
        coefficients=columns,
        points=points,
        values=values,
    )
    return values.view(coefficients.dtype).reshape(len(points), *coefficients.shape[grid.ndim :])


def node_taps(device: Device, cells: int, nodes: int, pieces: Array) -> Taps:
    """From coefficients to evenly spaced values, the first and last on the bounds."""
    index = device.xp.empty((len(pieces), nodes), np.int64)
    weight = device.xp.empty(index.shape)
    device.run(
        "node_taps",
        *index.shape,
        cells=cells,
        nodes=nodes,
        pieces=device.asarray(pieces),
        powers=pieces.shape[1],
        index=index,
        weight=weight,
    )
    return Taps(device, index, weight)


def on_grid(
    device: Device,
    grid: Grid,
    pieces: Array,
    coefficients: Array,
    shape: Sequence[int],
    derivative: Sequence[int],
) -> Array:
    """On a grid of that shape over the same bounds, one axis after another."""
    values = _real_columns(coefficients, grid.ndim)
    tables = _pieces_by_axis(grid, pieces, derivative)
    # Axes that shrink go first, so that no intermediate array outgrows both ends.
    for axis in sorted(range(grid.ndim), key=lambda k: shape[k] / grid.shape[k]):
        values = node_taps(device, grid.cells[axis], shape[axis], tables[axis]).apply(values, axis)
    values = values.reshape(math.prod(shape), -1).view(coefficients.dtype)
    return values.reshape(*shape, *coefficients.shape[grid.ndim :])


def on_nodes(device: Device, grid: Grid, pieces: Array, coefficients: Array) -> Array:
    """The values at the grid's own nodes."""
    return on_grid(device, grid, pieces, coefficients, grid.shape, [0] * grid.ndim)

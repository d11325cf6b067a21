"""The two-scale relation: each B-spline of a coarser axis as a sum of the finer axis's."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._device import Array
from .axis import Axis

_ZERO_WEIGHT = 1e-12  # knot insertion leaves round-off where a weight is zero


class TwoScale(NamedTuple):
    """Coarse spline J is the sum over t of ``weight[J, t]`` times fine spline ``first[J] + t``.

    On a periodic axis fine indices are to be taken modulo its size.
    """

    coarse: Axis
    first: Array
    weight: Array


@functools.lru_cache(maxsize=256)
def two_scale(axis: Axis) -> TwoScale:
    """Drop every other knot."""
    return _with_free_ends(axis) if axis.boundary == "free" else _with_fixed_ends(axis)


@functools.lru_cache(maxsize=16)
def refinement_matrix(fine: Axis, coarse: Axis) -> Any:
    """Sparse, from the unknowns of an axis that has been halved any number of times to the fine ones."""
    import scipy.sparse

    matrix = scipy.sparse.eye_array(fine.size, format="csr")
    while fine != coarse:
        halved, first, weight = two_scale(fine)
        columns, taps = np.nonzero(weight)
        entries = (weight[columns, taps], ((first[columns] + taps) % fine.size, columns))
        matrix = matrix @ scipy.sparse.csr_array(entries, (fine.size, halved.size))
        fine = halved
    return matrix


def _with_free_ends(axis: Axis) -> TwoScale:
    """The binomial filter, cut off at the ends. The upper end grows by a cell if the count is odd."""
    degree = axis.degree
    coarse = Axis((axis.cells + 1) // 2, degree)
    first = 2 * np.arange(coarse.size) - degree
    fine = first[:, None] + np.arange(degree + 2)
    binomial = np.array([math.comb(degree + 1, t) / 2**degree for t in range(degree + 2)])
    exists = (fine >= 0) & (fine < axis.size)
    return TwoScale(coarse, first, binomial * exists)


def _with_fixed_ends(axis: Axis) -> TwoScale:
    """Mirrored and periodic ends cannot move, so an odd count leaves one cell unpaired."""
    degree = axis.degree
    widths = np.array(axis.widths or (1,) * axis.cells)
    kept_knots = np.arange(0, axis.cells, 2)
    if axis.cells % 2:
        unpaired = np.argmax(widths[::2])  # the widest, which keeps the cells alike
        kept_knots[unpaired + 1 :] -= 1
    merged = np.add.reduceat(widths, kept_knots)
    uneven_widths = tuple(merged.tolist()) if np.ptp(merged) else None
    coarse = Axis(len(merged), degree, axis.boundary, uneven_widths)

    # The entries (fine unknown, coarse coefficient, weight) of the two-scale matrix.
    unknowns = np.arange(axis.size)
    first_coefficient = degree // 2 if axis.boundary == "mirror" else 0
    columns, values = _insert_knots(widths, merged, axis, unknowns + first_coefficient)
    used = values > _ZERO_WEIGHT
    rows = np.broadcast_to(unknowns[:, None], used.shape)[used]
    columns = columns[used]
    if axis.boundary == "periodic":  # keep a spline that crosses the seam in one piece
        rows = rows - columns // coarse.size * axis.size
    columns = coarse.unknown(columns)

    first = np.full(coarse.size, axis.size)
    np.minimum.at(first, columns, rows)
    weight = np.zeros((coarse.size, degree + 2))
    np.add.at(weight, (columns, rows - first[columns]), values[used])
    return TwoScale(coarse, first, weight)


def _insert_knots(
    widths: Array, merged: Array, axis: Axis, coefficients: Array
) -> tuple[Array, Array]:
    """The Oslo algorithm: the coarse coefficients, and their weights, in each of some fine ones."""
    degree = axis.degree
    margin = 2 * degree + 1  # knots beyond each end
    mode = "wrap" if axis.boundary == "periodic" else "symmetric"

    def knots(cells: Array) -> Array:
        positions = np.cumsum(np.r_[0, np.pad(cells, margin, mode)])  # type: ignore[call-overload]
        return positions - positions[margin]

    fine = knots(widths)
    coarse = knots(merged)
    start = coefficients + margin - degree  # the first knot of each fine spline
    span = (np.searchsorted(coarse, fine[start], side="right") - 1)[:, None]
    values = np.ones((len(coefficients), 1))
    for k in range(1, degree + 1):
        left = coarse[span + np.arange(1 - k, 1)]
        right = coarse[span + np.arange(1, k + 1)]
        rising = values * (fine[start + k, None] - left) / (right - left)
        falling = values - rising
        values = np.pad(falling, ((0, 0), (0, 1))) + np.pad(rising, ((0, 0), (1, 0)))
    return span - margin + np.arange(degree + 1), values

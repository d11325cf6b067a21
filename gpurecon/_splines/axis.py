"""The spline space on one axis, and the two-scale relation with its coarser neighbour."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._backend import Array
from .pieces import bspline_pieces, cell_gram


class Axis(NamedTuple):
    """B-splines on ``cells`` cells. Degree 0 on one cell stands for an axis that a grid lacks."""

    cells: int
    degree: int
    boundary: str = "free"
    widths: tuple[int, ...] | None = None
    """Of the cells, where coarsening an odd mirrored or periodic axis has left them unequal."""

    @property
    def size(self) -> int:
        """The number of unknowns."""
        ends = {"free": self.degree, "mirror": self.degree % 2, "periodic": 0}
        return self.cells + ends[self.boundary]

    @property
    def can_coarsen(self) -> bool:
        # A ring of fewer than degree + 1 unknowns would couple a node with itself.
        return self.cells > (2 * self.degree if self.boundary == "periodic" else 1)

    def unknown(self, coefficient: Array) -> Array:
        """Which unknown each of the ``cells + degree`` coefficients repeats."""
        if self.boundary == "free":
            return coefficient
        if self.boundary == "periodic":
            return coefficient % self.cells
        index = (coefficient - self.degree // 2) % (2 * self.cells)
        return np.minimum(index, 2 * self.cells - 1 + self.degree % 2 - index)


ABSENT = Axis(1, 0)


def gram_denominator(degree: int) -> int:
    return math.factorial(2 * degree + 1)


@functools.lru_cache(maxsize=64)
def gram_bands(axis: Axis) -> Array:
    """``bands[order, degree + d, i]``: the integral of derivatives of splines i and i + d.

    For unit cells and orders 0 to 2, times `gram_denominator`. That makes the entries whole
    numbers, so that rows which should annihilate polynomials do so exactly.
    """
    n = axis.degree
    bands = np.zeros((3, 2 * n + 1, axis.size))
    taps = np.arange(n + 1)
    rows = axis.unknown(np.arange(axis.cells)[:, None] + taps)[:, :, None]
    offsets = taps - taps[:, None] if axis.boundary != "mirror" else rows.swapaxes(1, 2) - rows
    places = ((offsets + n) * axis.size + rows).ravel()
    for order in range(3):
        cell = np.rint(cell_gram(bspline_pieces(n), order) * gram_denominator(n))
        entries = np.tile(cell.ravel(), axis.cells)
        bands[order].flat = np.bincount(places, entries, bands[order].size)
    return bands


class TwoScale(NamedTuple):
    """Coarse spline J is the sum over t of ``weight[J, t]`` times fine spline ``first[J] + t``.

    On a periodic axis fine indices are to be taken modulo its size.
    """

    coarse: Axis
    first: Array
    weight: Array


@functools.lru_cache(maxsize=256)
def two_scale(axis: Axis) -> TwoScale:
    """Drop every other knot. A free end grows by a cell where the count is odd."""
    n = axis.degree
    if axis.boundary != "free":
        return _two_scale_folded(axis)
    coarse = Axis((axis.cells + 1) // 2, n)
    first = 2 * np.arange(coarse.size) - n
    fine = first[:, None] + np.arange(n + 2)
    binomial = np.array([math.comb(n + 1, t) / 2**n for t in range(n + 2)])
    return TwoScale(coarse, first, binomial * ((fine >= 0) & (fine < axis.size)))


def _two_scale_folded(axis: Axis) -> TwoScale:
    """Mirrored and periodic ends cannot move, so an odd count leaves one cell unpaired."""
    n = axis.degree
    widths = np.array(axis.widths or (1,) * axis.cells)
    kept = np.arange(0, axis.cells, 2)
    if axis.cells % 2:
        kept[np.argmax(widths[::2]) + 1 :] -= 1  # the widest, which keeps the cells alike
    merged = np.add.reduceat(widths, kept)
    uneven = tuple(merged.tolist()) if np.ptp(merged) else None
    coarse = Axis(len(merged), n, axis.boundary, uneven)

    rows = np.arange(axis.size)
    lag = n // 2 if axis.boundary == "mirror" else 0
    columns, values = _insert_knots(widths, merged, axis, rows + lag)
    used = values > 1e-12
    rows, columns = np.broadcast_to(rows[:, None], used.shape)[used], columns[used]
    if axis.boundary == "periodic":
        rows = rows - columns // coarse.size * axis.size
    columns = coarse.unknown(columns)
    first = np.full(coarse.size, axis.size)
    np.minimum.at(first, columns, rows)
    weight = np.zeros((coarse.size, n + 2))
    np.add.at(weight, (columns, rows - first[columns]), values[used])
    return TwoScale(coarse, first, weight)


def _insert_knots(widths: Array, merged: Array, axis: Axis, rows: Array) -> tuple[Array, Array]:
    """The Oslo algorithm: the coarse coefficients, and their weights, in each fine one."""
    n, margin = axis.degree, 2 * axis.degree + 1
    mode = "wrap" if axis.boundary == "periodic" else "symmetric"

    def knots(cells: Array) -> Array:
        positions = np.cumsum(np.r_[0, np.pad(cells, margin, mode)])  # type: ignore[call-overload]
        return positions - positions[margin]

    fine, coarse = knots(widths), knots(merged)
    start = rows + margin - n  # the first knot of each fine spline
    span = (np.searchsorted(coarse, fine[start], side="right") - 1)[:, None]
    values = np.ones((len(rows), 1))
    for k in range(1, n + 1):
        left, right = coarse[span + np.arange(1 - k, 1)], coarse[span + np.arange(1, k + 1)]
        rising = values * (fine[start + k, None] - left) / (right - left)
        values = np.pad(values - rising, ((0, 0), (0, 1))) + np.pad(rising, ((0, 0), (1, 0)))
    return span - margin + np.arange(n + 1), values

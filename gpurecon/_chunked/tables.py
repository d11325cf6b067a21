"""Samples as they travel between workers: host arrays with a row for each.

A row is the position in cells, the values, and the weight. Once routed to tiles, a table is cut down
to one real channel at a time.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._common import as_real
from .._device import CPU, Array, adopt, move, result_dtype
from .._scattered import Grid, terms
from .tiling import Box, Tiling, corner_of, shape_of

# The columns of a table of one channel.
POSITION = np.s_[:, :-2]
VALUE = np.s_[:, -2]
WEIGHT = np.s_[:, -1]


def on_host(name: str, block: Any) -> Array:
    """A chunk of a Dask array as NumPy's, with NaN where it is masked."""
    array, _ = adopt(name, block)
    return move(array, CPU)


def usable(grid: Grid, first_row: int, points: Array, values: Array, weights: Array) -> Array:
    """The table of one chunk of the input, whose first row has that index."""
    points = on_host("points", points).astype(float)
    weights = on_host("weights", weights).astype(float)
    values = on_host("values", values)
    values = np.ascontiguousarray(values, np.promote_types(result_dtype(values.dtype), float))
    values = values.reshape(len(values), np.prod(values.shape[1:], dtype=int))
    for name, is_bad, fault in (
        ("points", ~np.isfinite(points).all(axis=1), "not finite"),
        ("values", np.isinf(values).any(axis=1), "infinite"),
        ("weights", ~(np.isfinite(weights) & (weights >= 0)), "negative or not finite"),
    ):
        if is_bad.any():
            raise ValueError(f"{name}[{first_row + is_bad.argmax()}] is {fault}")

    is_missing = np.isnan(values)
    if values.dtype.kind == "c":  # one part's NaN is the other's too
        values = as_real(np.where(is_missing, complex(np.nan, np.nan), values))
    low, high = np.transpose(grid.bounds)
    is_inside = ((points >= low - grid.slack) & (points <= high + grid.slack)).all(axis=1)
    kept = is_inside & ~is_missing.all(axis=1) & (weights > 0)
    in_cells = np.clip((points[kept] - low) * (grid.cells / (high - low)), 0, grid.cells)
    return np.column_stack([in_cells, values[kept], weights[kept]])


def one_channel(table: Array, ndim: int, column: int) -> Array:
    """With only that real channel, and only the samples that have it."""
    has_value = ~np.isnan(table[:, ndim + column])
    return table[np.ix_(has_value, [*range(ndim), ndim + column, -1])]


def _block_numbers(positions: Array, sides: Any, counts: tuple[int, ...]) -> Array:
    return np.ravel_multi_index((positions // sides).astype(int).T, counts, mode="clip")


def by_tiles(table: Array, tiling: Tiling, ends: Array) -> list[Array]:
    """The rows in the cores of the tiles whose numbers, in C order, lie before each of those ends."""
    numbers = _block_numbers(table[:, : len(tiling.cells)], tiling.sides, tiling.counts)
    ways = np.searchsorted(ends, numbers, side="right")
    return [table[ways == way] for way in range(len(ends))]


def joined(*tables: Array) -> Array:
    return np.concatenate(tables)


def in_box(table: Array, box: Box, cells: tuple[int, ...]) -> Array:
    """The rows in a box of a grid of so many cells, whose last cell has its upper edge."""
    for axis, ((low, high), last) in enumerate(zip(box, cells, strict=True)):
        position = table[:, axis]
        table = table[(position >= low) & ((position < high) | (high == last))]
    return table


def lightest_block(table: Array, box: Box, sides: Sequence[int]) -> float:
    """The least weight in any of the blocks, at least that wide, that fill a box."""
    lengths = np.array(shape_of(box))
    counts = np.maximum(lengths // sides, 1)
    numbers = _block_numbers(table[POSITION] - corner_of(box), lengths / counts, tuple(counts))
    return float(np.bincount(numbers, table[WEIGHT], counts.prod()).min())


class Survey(NamedTuple):
    """A summary of some samples of one channel, at least one."""

    samples: int
    moments: terms.PositionMoments
    least: float
    largest: float

    @classmethod
    def of(cls, grid: Grid, table: Array) -> "Survey | None":
        if len(table) == 0:
            return None
        anchor = table[POSITION][0].copy()
        t = np.c_[np.ones(len(table)), table[POSITION] - anchor]
        moments = terms.PositionMoments(grid, anchor, t.T * table[WEIGHT] @ t)
        return cls(len(table), moments, table[VALUE].min(), table[VALUE].max())

    @classmethod
    def total(cls, surveys: Iterable["Survey"]) -> "Survey":
        samples, moments, least, largest = zip(*surveys, strict=True)
        joint_moments = functools.reduce(terms.PositionMoments.joined, moments)
        return cls(sum(samples), joint_moments, min(least), max(largest))

    @property
    def mean_weight(self) -> float:
        return self.moments.total_weight / self.samples

    @property
    def span(self) -> float:
        """The range of the values; for a constant, a thousand times its round-off."""
        size = max(abs(self.least), abs(self.largest))
        return self.largest - self.least + 1e-12 * size + 1e-300

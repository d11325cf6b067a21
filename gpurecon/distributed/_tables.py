"""Samples as they travel between workers: host arrays of rows (position in cells..., value, weight)."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._backend import CPU, Array, adopt, move
from .._scattered.grid import Grid
from ._tiling import Box, Key, Tiling


def usable(grid: Grid, first: int, points: Array, values: Array, weights: Array) -> Array:
    """The table of one chunk of the input, whose first row has that index."""
    columns = [move(adopt("samples", a)[0], CPU) for a in (points, values, weights)]
    table = np.column_stack([np.ma.filled(c.astype(float), np.nan) for c in columns])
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


def _block_numbers(positions: Array, sides: Any, counts: tuple[int, ...]) -> Array:
    return np.ravel_multi_index((positions // sides).astype(int).T, counts, mode="clip")


def by_tile(table: Array, tiling: Tiling) -> Mapping[Key, Array]:
    """The rows in each tile's core."""
    keys, numbers = list(tiling.tiles()), _block_numbers(table[:, :-2], tiling.sides, tiling.counts)
    ends = np.bincount(numbers, minlength=len(keys)).cumsum()
    rows = np.split(np.argsort(numbers, kind="stable"), ends[:-1])
    return {key: table[own] for key, own in zip(keys, rows, strict=True)}


def joined(*tables: Array) -> Array:
    return np.concatenate(tables)


def in_box(table: Array, box: Box, cells: tuple[int, ...]) -> Array:
    """The grid's last cell has its upper edge."""
    for axis, ((low, high), n) in enumerate(zip(box, cells, strict=True)):
        table = table[(table[:, axis] >= low) & ((table[:, axis] < high) | (high == n))]
    return table


class Survey(NamedTuple):
    samples: int
    weight: float
    least: float
    largest: float

    @classmethod
    def of(cls, table: Array) -> "Survey":
        values = table[:, -2]
        return cls(
            len(table), table[:, -1].sum(), values.min(initial=np.inf), values.max(initial=-np.inf)
        )


def lightest_block(table: Array, box: Box, sides: Sequence[int]) -> float:
    """The least weight in any of the blocks, at least that wide, that fill a box."""
    low, high = np.transpose(box)
    counts = np.maximum((high - low) // sides, 1)
    numbers = _block_numbers(table[:, :-2] - low, (high - low) / counts, tuple(counts))
    return float(np.bincount(numbers, table[:, -1], counts.prod()).min())

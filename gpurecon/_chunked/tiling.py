"""Overlapping tiles of a grid, and boxes of arrays over them. Positions are in cells."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from .._common import ceil_div
from .._device import Array
from .._scattered import Grid

Key = tuple[int, ...]
"""A tile's number on each axis."""

Box = tuple[tuple[int, int], ...]
"""A range [start, stop) on each axis."""


class Tiling(NamedTuple):
    cells: tuple[int, ...]
    """Of the whole grid."""
    degree: int
    sides: tuple[int, ...]
    """The cells of every tile but the last, on each axis."""
    overlaps: Mapping[Key, Sequence[int]]
    """How far each tile reaches beyond its core, on each axis."""

    @classmethod
    def of(cls, cells: tuple[int, ...], degree: int, sides: Sequence[int]) -> Self:
        """With no overlaps yet."""
        return cls(cells, degree, tuple(map(min, sides, cells)), {})

    @property
    def counts(self) -> tuple[int, ...]:
        """The tiles on each axis."""
        return tuple(map(ceil_div, self.cells, self.sides))

    def tiles(self) -> Iterator[Key]:
        return np.ndindex(self.counts)

    def core(self, key: Key) -> Box:
        """The cells that the tile answers for."""
        axes = zip(key, self.sides, self.cells, strict=True)
        return tuple((k * side, min((k + 1) * side, cells)) for k, side, cells in axes)

    def widened(self, key: Key, margins: Sequence[int]) -> Box:
        """Its core and so many cells around it, as far as the grid goes."""
        axes = zip(self.core(key), margins, self.cells, strict=True)
        return tuple(
            (max(low - margin, 0), min(high + margin, cells)) for (low, high), margin, cells in axes
        )

    def reach(self, key: Key) -> Box:
        """The cells that it solves on."""
        return self.widened(key, self.overlaps[key])

    @property
    def cells_reached(self) -> int:
        """By all tiles together, so an overlap counts once for each."""
        return sum(math.prod(shape_of(self.reach(key))) for key in self.tiles())

    def coefficients(self, cells: Box) -> Box:
        """Those that overlap some cells."""
        return tuple((low, high + self.degree) for low, high in cells)

    def _with_ends(self, key: Key, extra: int) -> Box:
        """Its core, and so many more entries where that ends at the grid's upper edge."""
        axes = zip(self.core(key), self.cells, strict=True)
        return tuple((low, high + extra if high == cells else high) for (low, high), cells in axes)

    def owned(self, key: Key) -> Box:
        """The coefficients that the tile stores."""
        return self._with_ends(key, self.degree)

    def nodes(self, key: Key) -> Box:
        """The nodes in its chunk of the result."""
        return self._with_ends(key, 1)

    def colours(self) -> list[list[Key]]:
        """Groups of tiles whose reaches have no cell in common."""
        widest = np.max(list(self.overlaps.values()), axis=0)
        periods = [
            1 + ceil_div(2 * overlap, side)
            for overlap, side in zip(widest, self.sides, strict=True)
        ]
        groups: dict[Key, list[Key]] = {}
        for key in self.tiles():
            groups.setdefault(tuple(np.mod(key, periods)), []).append(key)
        return list(groups.values())

    def owners(self, box: Box) -> Iterator[Key]:
        """The tiles that hold some of a box of cells or coefficients."""
        ranges = (
            range(min(low // side, count - 1), min(ceil_div(high, side), count))
            for (low, high), side, count in zip(box, self.sides, self.counts, strict=True)
        )
        return itertools.product(*ranges)


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(high - low for low, high in box)


def corner_of(box: Box) -> Array:
    return np.array([low for low, _ in box])


def grid_over(box: Box) -> Grid:
    """With unit steps and free ends."""
    bounds = tuple((float(low), float(high)) for low, high in box)
    return Grid(bounds, shape_of(box), ("free",) * len(box))


def within(inner: Box, outer: Box) -> tuple[slice, ...]:
    """The part of an array over ``outer`` that ``inner`` covers too."""
    return tuple(
        slice(max(low, start) - start, min(high, stop) - start)
        for (low, high), (start, stop) in zip(inner, outer, strict=True)
    )


def cut(block: Array, own: Box, wanted: Box) -> Array:
    """A copy, so that only the overlap travels to the neighbour."""
    return block[within(wanted, own)].copy()


def pasted(box: Box, boxes: Sequence[Box], *pieces: Array) -> Array:
    """The sum, over a box, of pieces cut to it."""
    total = np.zeros(shape_of(box))
    for own, piece in zip(boxes, pieces, strict=True):
        total[within(own, box)] += piece
    return total

"""Overlapping tiles of a grid, and the routing of samples to them. Positions are in cells."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._backend import Array

Key = tuple[int, ...]
Box = tuple[tuple[int, int], ...]
"""A range [start, stop) on each axis."""


class Tiling(NamedTuple):
    cells: tuple[int, ...]
    degree: int
    edges: tuple[tuple[int, ...], ...]
    """On each axis, the first cell of each tile, then the number of cells."""
    overlap: int

    def keys(self) -> Iterator[Key]:
        return itertools.product(*(range(len(edges) - 1) for edges in self.edges))

    def core(self, key: Key) -> Box:
        """The cells that the tile answers for."""
        return tuple((edges[k], edges[k + 1]) for edges, k in zip(self.edges, key, strict=True))

    def reach(self, key: Key) -> Box:
        """The cells that it solves on."""
        pairs = zip(self.core(key), self.cells, strict=True)
        return tuple(
            (max(low - self.overlap, 0), min(high + self.overlap, n)) for (low, high), n in pairs
        )

    def coefficients(self, cells: Box) -> Box:
        """Those that overlap some cells."""
        return tuple((low, high + self.degree) for low, high in cells)

    def owned(self, key: Key) -> Box:
        """The coefficients that the tile stores."""
        pairs = zip(self.core(key), self.cells, strict=True)
        return tuple((low, high + self.degree * (high == n)) for (low, high), n in pairs)

    def colours(self) -> list[list[Key]]:
        """Groups of tiles whose corrections do not interact."""
        periods = [1 + -(-2 * self.overlap // edges[1]) for edges in self.edges]
        groups: dict[Key, list[Key]] = {}
        for key in self.keys():
            groups.setdefault(tuple(k % n for k, n in zip(key, periods, strict=True)), []).append(
                key
            )
        return list(groups.values())

    def owners(self, box: Box) -> Iterator[Key]:
        """The tiles that store some of a box of coefficients."""
        ranges = (
            range(
                int(np.searchsorted(edges[:-1], low, "right")) - 1,
                int(np.searchsorted(edges[:-1], high)),
            )
            for edges, (low, high) in zip(self.edges, box, strict=True)
        )
        return itertools.product(*ranges)


def within(inner: Box, outer: Box) -> tuple[slice, ...]:
    """The part of an array over ``outer`` that ``inner`` covers too."""
    return tuple(
        slice(max(a, c) - c, min(b, d) - c) for (a, b), (c, d) in zip(inner, outer, strict=True)
    )


def cut(block: Array, own: Box, wanted: Box) -> Array:
    """A copy, so that only the overlap travels to the neighbour."""
    return block[within(wanted, own)].copy()


def pasted(box: Box, boxes: Sequence[Box], pieces: Sequence[Array]) -> Array:
    """The sum, over a box, of pieces cut to it."""
    whole = np.zeros([high - low for low, high in box])
    for own, piece in zip(boxes, pieces, strict=True):
        whole[within(own, box)] += piece
    return whole


def in_cells(table: Array, axis: int, span: tuple[int, int], cells: int) -> Array:
    """Rows of (position..., value, weight) in a range of cells; the last cell has its upper edge."""
    position = table[:, axis]
    return table[(position >= span[0]) & ((position < span[1]) | (span[1] == cells))]


def route(table: Array, tiling: Tiling) -> Mapping[Key, Array]:
    """The rows within reach of each tile."""
    parts: dict[Key, Array] = {(): table}
    for axis, (edges, cells) in enumerate(zip(tiling.edges, tiling.cells, strict=True)):
        spans = [
            (low - tiling.overlap, min(high + tiling.overlap, cells))
            for low, high in itertools.pairwise(edges)
        ]
        parts = {
            (*key, k): in_cells(rows, axis, span, cells)
            for key, rows in parts.items()
            for k, span in enumerate(spans)
        }
    return parts

"""Reductions whose order of addition is fixed, whatever the number of threads.

On a GPU they also stand in for CuPy's, some of which take seconds each to compile, or leave one long
row to one block.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .device import Array, Device, Launch

# No thread adds more than about this many numbers in one pass.
_TERMS_PER_THREAD = 128

# The host finishes a summary, from pieces that are at least so long and at most so many.
_SHORTEST_PIECE = 8192
_MOST_PIECES = 1024


class Summary(NamedTuple):
    """On the host, an entry for each series. The sums are weighted."""

    least: Array
    largest: Array
    total: Array
    squares: Array
    nonzero: Array

    @property
    def size(self) -> Array:
        """The largest magnitude."""
        return np.maximum(self.largest, -self.least)


def summary(
    device: Device, table: Array, weights: Array = None, of_columns: bool = False
) -> Summary:
    """Of each row of a contiguous table that is not empty and has no NaN, or of each column."""
    series, length = table.shape[::-1] if of_columns else table.shape
    span = max(_SHORTEST_PIECE, -(-length // _MOST_PIECES))
    pieces = -(-length // span)
    parts = device.xp.empty((series, pieces, len(Summary._fields)))
    device.run(
        "summarise",
        series * pieces,
        1,
        x=table,
        pitch=1 if of_columns else length,
        step=series if of_columns else 1,
        length=length,
        span=span,
        pieces=pieces,
        weights=weights,
        parts=parts,
    )
    least, largest, *sums = device.to_host(parts).transpose(2, 0, 1)
    return Summary(least.min(axis=1), largest.max(axis=1), *(part.sum(axis=1) for part in sums))


def summary_of_all(device: Device, array: Array) -> Summary:
    """Of an array of any shape, taken as a single row."""
    return summary(device, array.reshape(1, -1))


def count_true(device: Device, flags: Array) -> int:
    if isinstance(flags, np.ndarray | np.generic) or flags.size == 0:
        return int(np.count_nonzero(flags)) if flags.size else 0
    return int(summary_of_all(device, device.asarray(flags)).nonzero[0])


def places_by_label(
    device: Device, labels: Array, kinds: int, or_more: bool = False
) -> tuple[Array, list[Array]]:
    """For each label below ``kinds``, where the labels equal it or, with ``or_more``, reach it.

    Returns all the lists, one after the other, and a view of each.
    """
    places = device.xp.empty(len(labels) * (kinds if or_more else 1), np.int64)
    ends = device.xp.empty(kinds, np.int64)
    device.run(
        "list_by_label",
        kinds,
        1,
        labels=labels,
        count=len(labels),
        or_more=or_more,
        places=places,
        ends=ends,
    )
    edges = [0, *device.to_host(ends).tolist()]
    return places[: edges[-1]], [places[first:end] for first, end in itertools.pairwise(edges)]


def sum_launches(device: Device, parts: Array, totals: Array) -> list[Launch]:
    """Sum equal, consecutive stretches of float64 ``parts``, one into each element of ``totals``."""
    rows = totals.size
    length = parts.size // rows

    def shorten(source: Array, target: Array) -> Launch:
        lanes = target.size // rows
        return device.bind(
            "sum_strided", rows, lanes, parts=source, length=length, lanes=lanes, sums=target
        )

    launches = []
    while length > _TERMS_PER_THREAD:
        shorter = _TERMS_PER_THREAD * max(1, length // _TERMS_PER_THREAD**2)
        partial_sums = device.xp.empty((rows, shorter))
        launches.append(shorten(parts, partial_sums))
        parts, length = partial_sums, shorter
    return [*launches, shorten(parts, totals)]

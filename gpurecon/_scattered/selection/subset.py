"""A bounded part of the samples, on which the model is chosen.

Each sample draws a rank, and those with the lowest are kept. So the subsets of pieces join into a
subset of the whole. Ranks are lowest at the centres of a few windows, so there a subset has every
sample, and shows the shortest distances.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._device import Array, Device, count_true, move, summary_of_all
from .. import tuned
from ..grid import Grid

_WINDOWS = 64  # a square and a cube
_UNUSABLE = 2  # the rank, as in kernels/scattered/neighbourhoods.h

# A coarse grid cannot use the detail that more samples would show.
_SAMPLES_PER_NODE = 4
_FEWEST_SAMPLES = 1 << 13
_MOST_VALUES = 1 << 22  # in all channels together


class Subset(NamedTuple):
    points: Array
    table: Array
    """Real values with a column for each channel, and NaN where one is missing."""
    weights: Array
    ranks: Array
    usable: int
    """How many samples it was drawn from."""

    @classmethod
    def of(
        cls, device: Device, grid: Grid, points: Array, table: Array, weights: Array, seed: int = 0
    ) -> Self:
        """Of checked samples. Pieces that will be joined need different seeds."""
        xp = device.xp
        ranks = xp.empty(len(points))
        device.run(
            "subset_ranks",
            1,
            len(points),
            domain=grid.domain,
            points=points,
            weights=weights,
            missing=xp.isnan(table[:, 0]) if table.shape[1] == 1 else xp.isnan(table).all(axis=1),
            windows=round(_WINDOWS ** (1 / grid.ndim)),
            seed=seed,
            ranks=ranks,
        )
        kept = _lowest(device, ranks, subset_capacity(grid, table.shape[1]))
        own_weights = xp.ones(len(kept)) if weights is None else weights[kept]
        usable = count_true(device, ranks < _UNUSABLE)
        return cls(
            points[kept], device.asarray(table[kept], float), own_weights, ranks[kept], usable
        )

    @classmethod
    def joined(cls, device: Device, grid: Grid, parts: Sequence["Subset"]) -> Self:
        *columns, usable = zip(*parts, strict=True)
        points, table, weights, ranks = map(device.xp.concatenate, columns)
        kept = _lowest(device, ranks, subset_capacity(grid, table.shape[1]))
        return cls(points[kept], table[kept], weights[kept], ranks[kept], sum(usable))

    def last_rank(self, device: Device) -> float:
        """Return the share of each window, around its centre, in which every sample was kept."""
        if len(self.ranks) == self.usable:
            return 1.0
        return float(summary_of_all(device, self.ranks).largest[0])

    def on(self, device: Device) -> "Subset":
        points, table, weights, ranks = (move(array, device) for array in self[:-1])
        return Subset(points, table, weights, ranks, self.usable)


def in_the_windows(positions: Array, last_rank: float) -> Array:
    """Move rows of shares of the bounds to where a subset has every sample."""
    ndim = positions.shape[1]
    windows = round(_WINDOWS ** (1 / ndim))
    centres = (np.floor(positions * windows) + 0.5) / windows
    return centres + (positions - centres) * last_rank ** (1 / ndim)


def thinning_at(last_rank: float) -> float:
    """Return about how many even samples there are for each in a subset whose ranks end there."""
    return 1 / (last_rank * (2 - last_rank)) if last_rank else 1.0


def subset_capacity(grid: Grid, channels: int) -> int:
    useful = _SAMPLES_PER_NODE * math.prod(grid.shape)
    return max(_FEWEST_SAMPLES, min(useful, tuned.SUBSET_SIZE, _MOST_VALUES // channels))


def _lowest(device: Device, ranks: Array, count: int) -> Array:
    """The rows of at most so many usable samples."""
    limit = _UNUSABLE
    if len(ranks) > count:
        in_order = ranks.copy()
        in_order.sort()
        limit = in_order[count]
    return device.xp.nonzero(ranks < limit)[0]

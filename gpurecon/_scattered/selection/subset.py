"""A bounded part of the samples, on which the model is chosen.

Each sample draws a rank, and those with the lowest are kept. So the subsets of pieces join into a
subset of the whole. A few windows of the grid keep more than their share, to show short distances.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

from ..._device import Array, Device, count_true, move
from .. import tuned
from ..grid import Grid

# One window in so many is so many times as dense: they hold half of a large job's subset. On a large
# grid they are a smaller part of it and hold nearly all, or no samples would be near enough to each
# other to show the noise.
_LEAST_RARITY = 16
_NODES_PER_RARITY = 1 << 20
_DENSE_WINDOWS = 63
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
        rarity = max(_LEAST_RARITY, math.prod(grid.shape) // _NODES_PER_RARITY)
        device.run(
            "subset_ranks",
            1,
            len(points),
            domain=grid.domain,
            points=points,
            weights=weights,
            missing=xp.isnan(table[:, 0]) if table.shape[1] == 1 else xp.isnan(table).all(axis=1),
            windows=round((_DENSE_WINDOWS * rarity) ** (1 / grid.ndim)),
            rarity=rarity,
            boost=rarity**2 // _LEAST_RARITY,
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

    @property
    def thinning(self) -> float:
        """How many usable samples each stands for."""
        return self.usable / len(self.ranks)

    def on(self, device: Device) -> "Subset":
        points, table, weights, ranks = (move(array, device) for array in self[:-1])
        return Subset(points, table, weights, ranks, self.usable)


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

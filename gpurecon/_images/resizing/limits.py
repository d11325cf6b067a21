"""Keeping a resized image within limits, and keeping its mean too.

Clipping alone would add rain where the model dips below zero. So what is clipped off is taken from, or given
to, the pixels nearby, in proportion to their distance from the limit. "Nearby" is first the same input
pixel; for what that has no room for, a block of them; and last the whole image.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

from ..._common import ceil_div
from ..._device import Array

_BLOCK = 8  # pixels a side

AreaMeans = Callable[[Array, Mapping[int, int]], Array]
"""Brings some axes of an array to new lengths, taking each pixel as level."""


def keeping_the_mean(
    xp: Any,
    result: Array,
    limits: tuple[float, float],
    old_sizes: Mapping[int, int],
    area_means: AreaMeans,
    computed: Callable[[Array], Array] = lambda small: small,
) -> Array:
    """Return a result within the limits. ``old_sizes`` are the input's, on the axes that were resized.

    For a lazy result, ``computed`` evaluates a small array, so that no block has to wait for all others.
    """
    low, high = limits
    sizes = {axis: result.shape[axis] for axis in old_sizes}
    cells = {axis: min(size, old_sizes[axis]) for axis, size in sizes.items()}
    blocks = {axis: ceil_div(count, _BLOCK) for axis, count in cells.items()}

    def known(values: Array) -> Array:
        return xp.where(xp.isnan(values), 0, values)

    def means(values: Array, regions: Mapping[int, int] | None) -> Array:
        if regions:
            return area_means(known(values), regions)
        return computed(known(values).mean(axis=tuple(sizes), keepdims=True))

    within = result.clip(low, high)
    owed = result - within
    for regions in (cells, blocks, None):
        owed = means(owed, regions)
        for limit, direction in ((low, -1), (high, 1)):
            if math.isfinite(limit):
                room = means(abs(limit - within), regions)
                paid = xp.minimum(xp.maximum(direction * owed, 0), room)
                owed = owed - direction * paid
                share = paid / xp.where(room > 0, room, 1)
                within = within + (limit - within) * (
                    area_means(share, sizes) if regions else share
                )
    return within.clip(low, high)  # of round-off

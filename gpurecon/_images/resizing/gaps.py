"""Missing pixels: an output pixel is NaN only where most of its own area is missing.

The known pixels are continued a little way into each gap, so that the model has all that it needs up
to the gap's edge. Where pixels merge, one that is partly missing is the mean of its known part.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._device import Array
from .models import SceneModel

REACH = 3
"""Pixels: two for the model, and one that an output pixel may partly cover."""

AREA = SceneModel(np.ones((1, 1, 1)), mirror=False)
"""Level on each pixel. Seen by a box, it gives means over areas."""

_HALF = 0.5 - 1e-6
_WHOLE = 1 - 1e-6


def continued(xp: Any, image: Array, axis: int) -> Array:
    """With gaps filled up to `REACH` pixels along an axis, by straight lines from either side."""
    lines = xp.moveaxis(image, axis, 0)
    beyond = xp.full((2, *lines.shape[1:]), np.nan, lines.dtype)
    for _ in range(REACH):
        padded = xp.concatenate([beyond, lines, beyond])
        guesses = []
        for near, far in ((padded[1:-3], padded[:-4]), (padded[3:-1], padded[4:])):
            guesses.append(xp.where(xp.isnan(far), near, 2 * near - far))
        before, after = guesses
        between = (
            before + after + 2 * (padded[1:-3] + padded[3:-1])
        ) / 6  # the cubic through both sides
        both = xp.where(xp.isnan(before), after, xp.where(xp.isnan(after), before, between))
        lines = xp.where(xp.isnan(lines), both, lines)
    return xp.moveaxis(lines, 0, axis)


def with_gaps_of(
    xp: Any, image: Array, result: Array, area_means: Callable[[Array], Array], shrinks: bool
) -> Array:
    """The result of the continued image, with NaN and the means of known parts put in."""
    missing = xp.isnan(image)
    known_share = area_means((~missing).astype(result.real.dtype))
    if shrinks:
        known_mean = area_means(xp.where(missing, 0, image)) / xp.maximum(known_share, _HALF)
        result = xp.where((known_share < _WHOLE) | xp.isnan(result), known_mean, result)
    return xp.where(known_share < _HALF, np.nan, result)

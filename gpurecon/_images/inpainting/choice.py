"""The test of the patches against the spline, on known pixels that are hidden from both.

It runs on one part of the picture, where there is most to gain. The hidden pixels resemble the missing
ones: some are scattered, and others have the shapes of the wide holes.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._common import as_real, hashed_uniform, sides_within
from ..._device import Array, Device, count_true
from .holes import block_sums, gaps_by_block, wide_parts
from .patch_fill import STEPS, PatchFill
from .spline_fill import SplineFill

_TESTED_SHARE = 1 / 4  # of the pixels that are to be fitted
_TESTED_PIXELS = {2: (128**2, 256**2), 3: (32**3, 48**3)}  # the fewest and most, by the axes
_CANDIDATE_PARTS = 8
_HIDDEN_SHARE = 0.1
_FEWEST_HIDDEN = 64
_MOST_COPIES_OF_HOLES = 8
_BLOCK = 8  # pixels: errors that are nearer to each other than this are not independent
_STANDARD_ERRORS = 2.0  # by which the patches must win
_USUAL_ERROR = 0.25  # of a spline's fill, over the picture's deviation
_ROUND_OFF = 1e-6  # of the largest value: smaller errors do not count
_TINY = 1e-30


class Verdict(NamedTuple):
    """What the test says of the patches."""

    are_better: bool
    steps: int
    """After how many they were at their best."""
    errors: Array
    """The spline's RMS error in each real channel, on the host."""


def tested(fill: SplineFill, pixels: Array, gaps: Array, fitted_pixels: int) -> Verdict:
    """Compare the methods on a picture of which so many pixels are to be fitted."""
    device, xp, ndim = fill.device, fill.device.xp, pixels.ndim - 1
    size = np.clip(_TESTED_SHARE * fitted_pixels, *_TESTED_PIXELS[ndim])
    truth = device.asarray(pixels[_busiest_window(device, pixels, gaps, size)])
    weights = _weights_of_hidden(device, xp.isnan(truth))
    axes = tuple(range(ndim))
    if weights is None:
        deviations = xp.nanstd(as_real(pixels), axis=axes)
        return Verdict(False, STEPS, _USUAL_ERROR * device.to_host(deviations) + _TINY)

    is_hidden = weights > 0
    shown = xp.where(is_hidden, np.nan, truth)
    to_fill = xp.isnan(shown)
    by_spline = fill._replace(rules=["free"] * ndim, is_shown=False).fitted(shown)[0]
    weights = weights.repeat(as_real(truth).shape[-1] // truth.shape[-1], axis=-1)

    def squares_of(estimate: Array) -> Array:
        return weights * as_real(xp.where(is_hidden, estimate - truth, 0)).astype(float) ** 2

    of_spline = squares_of(by_spline)
    round_off = _ROUND_OFF * abs(as_real(by_spline)).max(axis=axes).astype(float)
    variances = of_spline.sum(axis=axes) + round_off**2 + _TINY
    errors = np.sqrt(device.to_host(variances))
    start = xp.where(to_fill, by_spline, shown)
    patches = PatchFill(device, start, to_fill, errors, [False] * ndim, fill.limits)
    most, best_steps, best_gains = -math.inf, STEPS, None
    for steps, threshold in enumerate(patches.steps(), 1):
        gains = (of_spline - squares_of(patches.pixels)) / variances
        if (total := float(gains.sum())) > most:
            most, best_steps, best_gains = total, steps, gains
        fill.tick(threshold)
    by_block = block_sums(device, best_gains, _BLOCK, float).sum(axis=-1)
    standard_error = math.sqrt(float(xp.square(by_block).sum()))
    return Verdict(most > _STANDARD_ERRORS * standard_error, best_steps, errors)


def _busiest_window(device: Device, pixels: Array, gaps: Array, size: float) -> tuple[slice, ...]:
    """Return the roughest of some windows around holes, if it has enough known and missing pixels."""
    xp, shape = device.xp, np.array(gaps.shape[:-1])
    sides = np.array(sides_within(gaps.shape[:-1], size))
    cell = math.ceil(sides.max() / 4)
    counts = gaps_by_block(device, gaps, cell)
    ranks = (np.arange(_CANDIDATE_PARTS) + 0.5) / _CANDIDATE_PARTS * counts.sum()
    cells = np.transpose(np.unravel_index(np.searchsorted(counts.cumsum(), ranks), counts.shape))
    starts = np.unique(np.clip(cell * cells + (cell - sides) // 2, 0, shape - sides), axis=0)

    def stake(window: tuple[slice, ...]) -> float:
        share = count_true(device, gaps[window]) / gaps[window].size
        steps = abs(xp.diff(pixels[window], axis=-2))
        is_known = ~xp.isnan(steps)
        roughness = float(xp.where(is_known, steps, 0).sum()) / max(count_true(device, is_known), 1)
        return float(share * (1 - share) * roughness**2)

    return max(
        (tuple(map(slice, own.tolist(), (own + sides).tolist())) for own in starts), key=stake
    )


def _weights_of_hidden(device: Device, gaps: Array) -> Array:
    """Return each value's weight in its channel's score, or None if a channel has too few known pixels.

    That is 0 unless the value is hidden. Scattered and wide holes count by their shares of the gaps.
    """
    xp, shape = device.xp, np.array(gaps.shape[:-1])
    axes = tuple(range(len(shape)))
    wide = wide_parts(device, gaps)
    in_wide = count_true(device, wide)
    copies = xp.zeros_like(wide)
    if in_wide:
        count = int(np.clip(_HIDDEN_SHARE * wide.size / in_wide, 1, _MOST_COPIES_OF_HOLES))
        # Multiples of irrational shares of the window spread the copies evenly.
        for shares in np.outer(np.arange(1, count + 1), np.sqrt([2, 3, 7])[: len(shape)]) % 1:
            copies |= xp.roll(wide, (shares * shape).astype(int).tolist(), axes)
    copies &= ~gaps
    drawn = hashed_uniform(device, 1, int(shape.prod())).reshape(*shape, 1) < _HIDDEN_SHARE
    scattered = drawn & ~gaps & ~copies
    if int(scattered.sum(axis=axes).min()) < _FEWEST_HIDDEN:
        return None
    wide_share = in_wide / (count_true(device, gaps) + 1)
    weights = copies * (wide_share / max(count_true(device, copies), 1))
    weights += scattered * ((1 - wide_share) / count_true(device, scattered))
    return weights / weights.sum(axis=axes)

"""Setting a share of an image's photons aside, so that their noise is independent of the rest's.

In place of the binomial distribution the split uses two values with its mean and variance. So the counts
need not be whole, and any noise serves once it is on the scale where its variance is its mean. If
neighbours share their noise, the split takes the variance of the low frequencies for all, which errs
towards a smoother result.
"""

from collections.abc import Sequence

import numpy as np

from ..._common import hashed_uniform
from ..._device import Array, Device

# An iteration is followed so far beyond its best step.
_PATIENCE_SHARE = 0.15
_PATIENCE_STEPS = 6


def held_out_surplus(
    device: Device, counts: Array, share: float, is_mirrored: bool = False
) -> Array:
    """Return the photons that are set aside, less their mean. The counts have no NaN.

    The rest, scaled up to the whole, are ``counts − surplus / (1 − share)``. Those set aside are
    ``counts + surplus / share``. A mirrored split has the opposite surplus, where that is possible.
    """
    xp = device.xp
    mean = np.float32(share) * xp.maximum(counts, 0)
    uniform = hashed_uniform(device, 1, counts.size).reshape(counts.shape)
    uniform = 1 - uniform if is_mirrored else uniform
    # Few photons go one at a time: the result is far from linear in them.
    one_photon = mean + np.float32(1 - share)
    of_few = xp.where(uniform * one_photon < mean, one_photon, 0) - mean
    deviation = xp.sqrt(mean * np.float32(1 - share))
    of_many = xp.where(uniform < 0.5, deviation, -deviation)
    return xp.where(mean < 1, of_few, of_many)


def is_past_its_best(scores: Sequence[float]) -> bool:
    """Return whether an iteration has gone far enough beyond the least of its scores."""
    return bool(len(scores) > (1 + _PATIENCE_SHARE) * (np.argmin(scores) + 1) + _PATIENCE_STEPS)

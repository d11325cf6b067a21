"""A camera's gain, offset and read noise, from how the noise of one image grows with its level.

A pixel holds ``offset + gain · photons + read noise``. Its variance is a straight line in its mean,
which gives the gain and one mixture of the other two. The skew of dark pixels tells those apart.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ...._device import Array, Device

_BLOCK_SIDES = {1: 32, 2: 8, 3: 4}  # by the number of axes: a few dozen pixels to a variance
_NOISY_SHARE = 1 / 3  # of a block's cosine coefficients: the finest, which the blur leaves to noise
_FEWEST_BLOCKS = 16
_LEAST_GAIN = 1e-7  # of the range: single precision counts no more photons

_ROUNDS = 12  # of reweighting the line of variance against mean
_OUTLIER_DEVIATIONS = 3  # beyond these, a block's variance is put down to the scene
_LEAST_MODEL = 0.1  # of the mean variance, or empty blocks would get all the weight
_LEAST_SHOT_SHARE = 1e-3  # of the variance: the Poisson model needs a gain above 0
_ROUNDING_VARIANCE = 0.25  # the most that rounding to whole numbers can add or hide
_DARK_SHARE = 0.25

# An offset that is too high cuts faint light off, and one too low only slows the iteration. So the
# estimate is lowered by a standard error. It is taken for 0 if that is within a few more, or within
# a small part of its distance to the data.
_ZERO_ERRORS = 3
_ZERO_SLACK = 0.05

# Photon noise is recognised by a slope of so many standard errors, that makes the variance this much
# larger where the image is bright, with blocks that scatter about the line not far more than by chance.
_SLOPE_ERRORS = 6
_RISE = 1.5
_BRIGHT_QUANTILE = 0.995
_MOST_SCATTER = 3.0
# The grain of a photograph can pass for that. So a picture must also be mostly dark, as one of stars
# or of stained cells is: its median is under this part of the way up to the bright level.
_MOSTLY_DARK = 0.2
_RISE_IN_A_PICTURE = 3
# Noise under 1 % is less than a PSF's usual error, which only the method for Gaussian noise allows for.
# So clean a picture gains from being taken for counts only if it is nearly all background.
_CLEAN_SIGNAL_TO_NOISE = 100
_MOSTLY_DARK_IF_CLEAN = 0.05
_COUNTED_SLACK = 0.08  # of the gain of whole numbers that are taken for bare counts
_NORMAL_MEDIAN = 0.6745  # of the magnitude of a normal variable


class Camera(NamedTuple):
    """All in the units of the image."""

    gain: float
    offset: float
    read_noise: float

    @property
    def zero(self) -> float:
        """The value from which the image's variance is that of a Poisson count."""
        return self.offset - self.read_noise**2 / self.gain

    def no_noisier_than(self, deviation: float, at: float) -> "Camera":
        """With its variance scaled down, if at that level of the image it exceeds the deviation's."""
        share = deviation**2 / max(self.gain * (at - self.zero), deviation**2)
        return Camera(self.gain * share, self.offset, self.read_noise * math.sqrt(share))


class Calibration(NamedTuple):
    camera: Camera
    shows_photons: bool
    """Whether the noise is clearly that of counts."""
    is_non_negative: bool
    """But for noise."""


class _Blocks(NamedTuple):
    """Small blocks of pixels, on the host and in units of the image's largest magnitude."""

    mean: Array
    variance: Array
    """Of the noise."""
    skew: Array
    """An estimate of the third cumulant."""
    pixels: int
    freedom: int
    """Of each variance."""

    @classmethod
    def of(cls, device: Device, image: Array, axes: int) -> Self:
        """Along the last ``axes``. Those with a missing or a saturated pixel are left out."""
        xp = device.xp
        leading = image.ndim - axes
        sides = [1] * leading + [min(_BLOCK_SIDES[axes], n) for n in image.shape[leading:]]
        counts = [length // side for length, side in zip(image.shape, sides, strict=True)]
        pairs = list(zip(counts, sides, strict=True))
        whole = image[tuple(slice(count * side) for count, side in pairs)]
        split = whole.reshape([n for pair in pairs for n in pair])
        by_block = split.transpose(*range(0, split.ndim, 2), *range(1, split.ndim, 2))
        blocks = device.asarray(by_block).reshape(-1, *sides[leading:])
        pixels = math.prod(sides)

        fineness = np.indices(sides).reshape(len(sides), -1).T @ (1 / np.array(sides))
        is_noisy = fineness >= np.quantile(fineness, 1 - _NOISY_SHARE)
        is_noisy[0] = False
        freedom = max(int(is_noisy.sum()), 1)
        cosines = device.fft("dctn", blocks, axes=tuple(range(1, axes + 1)), norm="ortho")
        noisy = cosines.reshape(-1, pixels) * device.asarray(is_noisy, np.float32)
        table = blocks.reshape(-1, pixels)
        mean = table.mean(axis=1)
        centred = table - mean[:, None]
        columns = [
            mean,
            (noisy * noisy).sum(axis=1) / freedom,
            (centred * centred * centred).sum(axis=1)
            * (pixels / max((pixels - 1) * (pixels - 2), 1)),
            table.max(axis=1),
        ]
        mean, variance, skew, top = device.to_host(xp.stack(columns)).astype(float)
        usable = ~np.isnan(mean)
        below_the_top = usable & (top < top[usable].max(initial=-math.inf))
        if below_the_top.sum() >= _FEWEST_BLOCKS:
            usable = below_the_top
        return cls(mean[usable], variance[usable], skew[usable], pixels, freedom)


class _Line(NamedTuple):
    """``variance = gain · (mean − zero)``."""

    gain: float
    zero: float
    gain_error: float
    zero_error: float
    scatter: float
    """Of the blocks about it, over what chance gives."""


def calibrate(device: Device, image: Array, axes: int) -> Calibration:
    """From an image, or a stack of them, whose last ``axes`` are in space."""
    xp = device.xp
    known = xp.where(xp.isnan(image), 0, image)
    least = float(known.min())
    unit = max(float(known.max()), -least) or 1.0
    are_whole = bool((known == xp.rint(known)).all())
    blocks = _Blocks.of(device, (image / unit).astype(np.float32), axes)
    if len(blocks.mean) < _FEWEST_BLOCKS or not blocks.variance.any():
        gain = 1.0 if are_whole else _LEAST_GAIN * unit
        return Calibration(Camera(gain, min(least, 0.0), 0.0), False, least >= 0)

    rounding = _ROUNDING_VARIANCE / unit**2 if are_whole else 0
    line = _fitted_line(blocks, rounding)
    dark, bright = np.quantile(blocks.mean, [1 - _BRIGHT_QUANTILE, _BRIGHT_QUANTILE])
    dark_error = math.sqrt(line.gain * max(dark - line.zero, 0) / blocks.pixels)
    is_non_negative = bool(least >= 0 or dark > -_SLOPE_ERRORS * dark_error)
    is_steep = line.gain > _SLOPE_ERRORS * line.gain_error
    rises = is_steep and bright - line.zero > _RISE * (dark - line.zero)
    fits = line.scatter < _MOST_SCATTER
    dark_variance, bright_variance = (line.gain * (level - line.zero) for level in (dark, bright))
    rises_far = bright_variance > _RISE_IN_A_PICTURE * max(dark_variance, rounding)
    is_clean = (bright - dark) ** 2 > _CLEAN_SIGNAL_TO_NOISE**2 * bright_variance
    highest_median = _MOSTLY_DARK_IF_CLEAN if is_clean else _MOSTLY_DARK
    is_mostly_dark = np.median(blocks.mean) - dark < highest_median * (bright - dark)
    is_no_photograph = bool(axes == 3 or (is_mostly_dark and rises_far))

    # Whole numbers whose variance is their mean are bare counts, however little contrast they have.
    variance_over_mean = unit * np.median(blocks.variance / np.maximum(blocks.mean, 1e-30))
    mean_ratio = unit * blocks.variance.mean() / (blocks.mean.mean() or 1)
    is_near_one = min(abs(variance_over_mean - 1), abs(mean_ratio - 1)) < _COUNTED_SLACK
    could_be_one = (line.gain + _ZERO_ERRORS * line.gain_error) * unit > 1 - _COUNTED_SLACK
    if are_whole and least >= 0 and is_near_one and could_be_one and (fits or rises):
        return Calibration(Camera(1.0, 0.0, 0.0), is_no_photograph, True)

    gain, offset, read_noise = _camera_on(line, blocks, is_non_negative)
    camera = Camera(gain * unit, offset * unit, read_noise * unit)
    return Calibration(camera, bool(rises and fits and is_no_photograph), is_non_negative)


def _fitted_line(blocks: _Blocks, least_trusted: float) -> _Line:
    """By a gamma regression in which no block counts for more than a few deviations."""
    mean, variance = blocks.mean, blocks.variance
    chance = math.sqrt(2 / blocks.freedom)
    least_model = _LEAST_MODEL * (np.median(variance) or variance.mean())
    model = np.full(len(mean), variance.mean())
    for _ in range(_ROUNDS):
        weights = 1 / np.maximum(model, least_trusted) ** 2
        bounded = np.minimum(variance, model * (1 + _OUTLIER_DEVIATIONS * chance))
        centre, level = (np.average(column, weights=weights) for column in (mean, bounded))
        spread = weights @ (mean - centre) ** 2 + 1e-30
        gain = (weights * (mean - centre)) @ bounded / spread
        model = np.maximum(level + gain * (mean - centre), least_model)

    departures = np.abs(variance / model - 1)[model > least_model]
    scatter = np.median(departures) / (_NORMAL_MEDIAN * chance) if len(departures) else math.inf
    deviation = chance * min(max(scatter, 1), _OUTLIER_DEVIATIONS)
    gain_error = deviation / math.sqrt(spread)
    if gain < _ZERO_ERRORS * gain_error and centre > 0:  # too little contrast to tell
        gain = min(level / centre, max(gain, 0) + _ZERO_ERRORS * gain_error)
    gain = max(gain, _LEAST_SHOT_SHARE * level, 1e-30)
    level_error = deviation / math.sqrt(weights.sum())
    zero_error = math.hypot(level_error, level * gain_error / gain) / gain
    return _Line(gain, centre - level / gain, gain_error, zero_error, float(scatter))


def _camera_on(line: _Line, blocks: _Blocks, is_non_negative: bool) -> Camera:
    """In the dark, the third cumulant is gain² · (mean − offset)."""
    is_dark = blocks.mean <= np.quantile(blocks.mean, _DARK_SHARE)
    dark_mean = blocks.mean[is_dark].mean()
    by_block = blocks.mean[is_dark] - blocks.skew[is_dark] / line.gain**2
    skew_error = by_block.std() / math.sqrt(len(by_block))
    through_gain = 2 * abs(dark_mean - by_block.mean()) * line.gain_error / line.gain
    estimates = [
        (line.zero, line.zero_error),
        (by_block.mean(), math.hypot(skew_error, through_gain)),
    ]
    estimate, error = max(estimates, key=lambda pair: pair[0] - _ZERO_ERRORS * pair[1])
    offset = min(estimate - error, dark_mean)
    if is_non_negative and offset < _ZERO_ERRORS * error + _ZERO_SLACK * dark_mean:
        offset = 0.0

    if offset >= line.zero:
        gain, read_variance = line.gain, line.gain * (offset - line.zero)
    else:  # through the lower offset, and still through the middle of the data
        middle = blocks.mean.mean()
        gain, read_variance = line.gain * (middle - line.zero) / (middle - offset), 0.0
    return Camera(max(float(gain), _LEAST_GAIN), float(offset), math.sqrt(read_variance))

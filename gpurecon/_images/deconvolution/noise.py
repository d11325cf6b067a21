"""The one model of noise, and its estimate from how the noise of an image grows with its level.

A pixel holds ``offset + gain · photons + read noise``, and may since have been interpolated with its
neighbours. Its variance is a straight line in its mean, the photon transfer curve. That gives the gain
and one mixture of the other two, which the skew of dark pixels tells apart. Gaussian noise is the end
with next to no gain, and bare counts the end with no read noise.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from ..._device import Array, Device
from . import spectra
from .arrays import smoothly_filled, standardised
from .power_spectrum import Periodogram, SpectrumModel

_BLOCK_SIDES = {1: 32, 2: 8, 3: 4}  # by the number of axes: a few dozen pixels to a variance
_FEWEST_BLOCKS = 16
_LEAST_KNOWN_SHARE = 0.6  # of a block's pixels
_LEAST_GAIN = 1e-7  # of the range: single precision counts no more photons

# The noise is what a power of the Laplacian passes: the lowest that leaves this share to the scene.
_FILTER_POWERS = np.arange(1, 9)
_MOST_SCENE_SHARE = 0.01
_TELLING_SCENE_SHARE = 0.2  # with more, the bright parts' texture may pass for their photon noise

_ROUNDS = 12  # of reweighting the line of variance against mean
_OUTLIER_DEVIATIONS = 3  # beyond these, a block's variance is put down to the scene
_LEAST_MODEL = 0.1  # of the mean variance, or empty blocks would get all the weight
_LEAST_SHOT_SHARE = 1e-3  # of the variance: the Poisson model needs a gain above 0
_ROUNDING_VARIANCE = 0.25  # the most that rounding to whole numbers can add or hide
_DARK_SHARE = 0.25

# A normal variable that is cut off keeps about this power of its uncut share as its share of variance.
_CUT_POWER = 1.5
_MOST_CUT_SHARE = 0.5
_FEWEST_CUT_OFF = 8  # photons below a floor, for it to be one

# An offset that is too high cuts faint light off, and one too low only slows the iteration. So the
# estimate is lowered by a standard error. It is taken for 0 if that is within a few more, or within
# a small part of its distance to the data.
_ZERO_ERRORS = 3
_ZERO_SLACK = 0.05

_DARK_QUANTILE = 0.005
_CLEAR_ERRORS = 6  # standard errors that chance does not give
_NORMAL_MEDIAN = 0.6745  # of the magnitude of a normal variable


class NoiseModel(NamedTuple):
    """The variance ``gain · (value − offset) + read_noise²``, in the units of the image.

    That is the variance before any interpolation, which is what the low frequencies still have.
    """

    gain: float
    offset: float
    read_noise: float
    correlation: tuple[float, ...] = ()
    """Between the noise of neighbours, along each axis."""

    @property
    def zero(self) -> float:
        """The value from which the image's variance is that of a Poisson count."""
        return self.offset - self.read_noise * (self.read_noise / self.gain)

    @property
    def share_in_a_pixel(self) -> float:
        """The share of the variance that interpolation has left in each pixel."""
        return math.prod(1 / (1 + 2 * own) for own in self.correlation)

    def deviation_at(self, value: float) -> float:
        """Return the deviation of a pixel whose mean is that value."""
        counts = max((value - self.zero) / self.gain, 0)
        return self.gain * math.sqrt(self.share_in_a_pixel * counts)

    def as_counts(self, image: Array) -> Array:
        """Return an image in float32, on the scale where its variance is its mean."""
        counts = image - image.dtype.type(self.zero)
        counts /= image.dtype.type(self.gain)
        return counts.astype(np.float32, copy=False)

    def no_noisier_than(self, deviation: float, at: float) -> Self:
        """Return the model scaled down, if at that level of the image it exceeds the deviation."""
        share = deviation**2 / max(self.gain * (at - self.zero), deviation**2)
        return self._replace(gain=self.gain * share, read_noise=self.read_noise * math.sqrt(share))


class NoiseEstimate(NamedTuple):
    """A noise model, and the spectrum that its correlations come from."""

    model: NoiseModel
    spectrum: SpectrumModel
    periodogram: Periodogram
    unit: float
    """The deviation of the image, which the spectrum is relative to."""
    shows_photons: bool
    """Whether the variance clearly grows with the level. If not, the gain is only a bound."""
    floor: float
    """The value at which the noise was cut off, as after taking off a background; or minus infinity."""


def estimate_noise(device: Device, image: Array, psf: Array) -> NoiseEstimate:
    """Estimate the noise of an image of bounded size, which was blurred by a PSF. NaN is missing."""
    xp = device.xp
    standard, units = standardised(device, image)
    missing = xp.isnan(standard)
    standard = smoothly_filled(device, standard)
    periodogram = Periodogram(device, standard)
    response = periodogram.response_of(psf)
    spectrum = periodogram.best_fit(response)
    correlation = spectrum.correlation

    known = xp.where(missing, 0, image)
    least = float(known.min())
    are_whole = bool((known == xp.rint(known)).all())
    unit = max(float(known.max()), -least) or 1.0
    power, scene_share = _filter_power(spectrum, periodogram.angles, response)
    noise, efficiency = _high_passed(device, standard, spectrum, power)
    noise *= np.float32(units.deviation / unit)
    blocks = _Blocks.of(device, (image / unit).astype(np.float32), noise, efficiency)
    floor = -math.inf
    if len(blocks.mean) < _FEWEST_BLOCKS or not blocks.variance.any():
        gain = 1.0 if are_whole else _LEAST_GAIN * unit
        model = NoiseModel(gain, min(least, 0.0), 0.0, correlation)
        shows_photons = False
    else:
        least_trusted = _ROUNDING_VARIANCE / unit**2 if are_whole else 0
        lowest = float(xp.nanmin(image))
        step = (float(xp.where(image > lowest, image, unit).min()) - lowest) / unit
        if line := _line_before_a_cut(blocks, lowest / unit, step, least_trusted):
            floor, camera = lowest, _camera_under_a_floor(line, blocks, lowest / unit)
        else:
            line = _fitted_line(blocks, least_trusted)
            # Interpolation leaves this share of a third cumulant.
            blocks = blocks._replace(skew=blocks.skew / np.prod(1 - 0.75 * spectrum.dips))
            camera = _camera_on(line, blocks, least >= 0)
        gain, offset, read_noise = (float(unit * own) for own in camera)
        model = NoiseModel(gain, offset, read_noise, correlation)
        shows_photons = (
            line.gain > _CLEAR_ERRORS * line.gain_error and scene_share < _TELLING_SCENE_SHARE
        )
    return NoiseEstimate(model, spectrum, periodogram, units.deviation, bool(shows_photons), floor)


def _filter_power(spectrum: SpectrumModel, angles: Array, response: Array) -> tuple[int, float]:
    """Return the power of the Laplacian that best leaves only noise, and the scene's share beside that."""
    gains = (np.sin(angles / 2) ** 2).mean(axis=0) ** (2 * _FILTER_POWERS[:, None])
    scene = (gains * spectrum.scene(list(angles)) * (response + spectrum.leak)).sum(axis=1)
    noise = (gains * spectrum.variance * spectrum.colour(list(angles))).sum(axis=1)
    shares = scene / (noise + 1e-300)
    best = np.argmin(np.maximum(shares, _MOST_SCENE_SHARE))
    return int(_FILTER_POWERS[best]), float(shares[best])


def _high_passed(
    device: Device, image: Array, spectrum: SpectrumModel, power: int
) -> tuple[Array, float]:
    """Return the noise of an image at its own variance, and its degrees of freedom for each pixel."""
    xp = device.xp
    angles = spectra.cosine_angles(device, image.shape)
    gains = (sum(xp.sin(own / 2) ** 2 for own in angles) / image.ndim) ** power
    passed = gains**2 * spectrum.colour(angles)
    mean, mean_square = (float(own.mean(dtype=float)) + 1e-30 for own in (passed, passed**2))
    cosines = device.fft("dctn", image) * (gains / math.sqrt(mean))
    return device.fft("idctn", cosines), mean**2 / mean_square


class _Blocks(NamedTuple):
    """Small blocks of pixels, on the host and in units of the image's largest magnitude."""

    mean: Array
    variance: Array
    """Of the noise."""
    skew: Array
    """An estimate of the third cumulant."""
    at_the_least: Array
    """The share of pixels that have the image's least value."""
    pixels: int
    freedom: float
    """Of each variance."""

    @classmethod
    def of(cls, device: Device, image: Array, noise: Array, efficiency: float) -> Self:
        """Measure an image and its noise. Blocks that are saturated or largely missing are left out."""
        xp = device.xp
        sides = [min(_BLOCK_SIDES[image.ndim], length) for length in image.shape]
        pixels = math.prod(sides)
        values, noise = (_by_blocks(device, array, sides) for array in (image, noise))
        is_known = ~xp.isnan(values)
        known = is_known.sum(axis=1)
        count = xp.maximum(known, 3)
        mean = xp.where(is_known, values, 0).sum(axis=1) / xp.maximum(known, 1)
        centred = xp.where(is_known, values - mean[:, None], 0)
        columns = [
            mean,
            (is_known * noise * noise).sum(axis=1) / count,
            (centred * centred * centred).sum(axis=1) * count / ((count - 1) * (count - 2)),
            xp.where(is_known, values, -2).max(axis=1),
            (values == xp.nanmin(image)).sum(axis=1) / count,
            known,
        ]
        mean, variance, skew, top, at_the_least, known = device.to_host(
            xp.stack(columns).astype(np.float32)
        ).astype(float)
        usable = known >= _LEAST_KNOWN_SHARE * pixels
        below_the_top = usable & (top < top.max())
        if below_the_top.sum() >= _FEWEST_BLOCKS and np.ptp(mean[below_the_top]) > 0:
            usable = below_the_top
        return cls(mean, variance, skew, at_the_least, pixels, max(efficiency * pixels, 1)).only(
            usable
        )

    def only(self, kept: Array) -> Self:
        """Return the blocks under a mask."""
        columns = ("mean", "variance", "skew", "at_the_least")
        return self._replace(**{name: getattr(self, name)[kept] for name in columns})


def _by_blocks(device: Device, image: Array, sides: list[int]) -> Array:
    """Return a row for each whole block of an image."""
    pairs = [(length // side, side) for length, side in zip(image.shape, sides, strict=True)]
    whole = image[tuple(slice(count * side) for count, side in pairs)]
    split = whole.reshape([n for pair in pairs for n in pair])
    by_block = split.transpose(*range(0, split.ndim, 2), *range(1, split.ndim, 2))
    return device.asarray(by_block).reshape(-1, math.prod(sides))


class _Line(NamedTuple):
    """``variance = gain · (mean − zero)``."""

    gain: float
    zero: float
    centre: float
    """The mean at which the variance is known best."""
    gain_error: float
    level_error: float
    """Of that variance."""

    @property
    def zero_error(self) -> float:
        return math.hypot(self.level_error, (self.centre - self.zero) * self.gain_error) / self.gain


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
    return _Line(gain, centre - level / gain, centre, gain_error, level_error)


def _line_before_a_cut(
    blocks: _Blocks, floor: float, step: float, least_trusted: float
) -> _Line | None:
    """Return the line that the noise had, if it was cut off at the least value, the ``floor``.

    Counts pile up at no photons too. But there the deviation is no more than that of a few photons, or of
    a few times the ``step`` to the next value.
    """
    uncut = blocks.only(blocks.at_the_least <= _MOST_CUT_SHARE)
    if min(len(uncut.mean), int(np.count_nonzero(blocks.at_the_least))) < _FEWEST_BLOCKS:
        return None
    uncut = uncut._replace(variance=uncut.variance / (1 - uncut.at_the_least) ** _CUT_POWER + 1e-30)
    line = _fitted_line(uncut, least_trusted)
    error = math.hypot(line.level_error, (line.centre - floor) * line.gain_error)
    variance = line.gain * (floor - line.zero) - _ZERO_ERRORS * error
    photon = max(line.gain + line.gain_error, step)
    return line if variance > _FEWEST_CUT_OFF * photon**2 else None


def _camera_under_a_floor(line: _Line, blocks: _Blocks, floor: float) -> tuple[float, float, float]:
    """Return the gain, offset and read noise. The offset is the background, by how much is cut off."""
    from scipy.special import ndtri

    shares = blocks.at_the_least[blocks.at_the_least > _MOST_CUT_SHARE]
    deviations = ndtri(np.quantile(shares, 1 - _DARK_SHARE)) if len(shares) else math.inf
    offset = max(floor - deviations * math.sqrt(line.gain * (floor - line.zero)), line.zero)
    return line.gain, offset, math.sqrt(line.gain * (offset - line.zero))


def _camera_on(line: _Line, blocks: _Blocks, has_no_negative: bool) -> tuple[float, float, float]:
    """Return the gain, offset and read noise. In the dark, the third cumulant is gain² · (mean − offset)."""
    darkest = np.quantile(blocks.mean, _DARK_QUANTILE)
    its_error = math.sqrt(line.gain * max(darkest - line.zero, 0) / blocks.pixels)
    is_non_negative = has_no_negative or darkest > -_CLEAR_ERRORS * its_error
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
    offset = min(max(estimate - error, 2 * estimate - dark_mean), dark_mean)
    if is_non_negative and offset < _ZERO_ERRORS * error + _ZERO_SLACK * dark_mean:
        offset = 0.0

    if offset >= line.zero:
        gain, read_variance = line.gain, line.gain * (offset - line.zero)
    else:  # through the lower offset, and still through the middle of the data
        middle = blocks.mean.mean()
        gain, read_variance = line.gain * (middle - line.zero) / (middle - offset), 0.0
    return max(float(gain), _LEAST_GAIN), float(offset), math.sqrt(read_variance)

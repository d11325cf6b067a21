"""The noise level and the scene's spectrum, from the data alone."""

import math
from typing import NamedTuple

import numpy as np

from ..._common import hashed_uniform
from ..._device import Array, Device
from . import spectra, tuned
from .scene import Scene

LEAST_NOISE = 3e-4
"""Of the data's deviation; single precision supports no less."""

_MOST_PIXELS = 1 << 20  # of the middle of the image; more would not change the estimate
_TAPERED_SHARE = 1 / 6  # of each end of each axis, or the jump between them would swamp the noise

# The periodogram is averaged in bins of the logarithms of the Laplacian and of the PSF's power. The
# last bins hold their largest values: 12 (in 3-D) and 1.
_BINS = 32
_BINS_PER_LOG_LAPLACIAN = 3
_BINS_PER_LOG_POWER = 1.5
_LARGEST_LOG_LAPLACIAN = 2.5

# The ranges of the power law's parameters: the logarithm of the level, the slope, and the logarithms of
# the leak and the variance. Photographs have a slope near 1.3.
_LOG_LEVELS = (-40, 20)
_SLOPES = (0.5, 3)
_USUAL_SLOPE = 1.3
_LOG_LEAKS = (-25, -4)
_USUAL_LOG_LEAK = -7
_NO_LOG_LEAK = -40
_LOG_VARIANCES = (-32, 5)
_GAIN_FOR_A_LEAK = 20  # in log likelihood, far beyond chance
_STEEPEST_LEAK = 2.4  # a steeper slope, extrapolated to low frequencies, would overstate the leak


class PowerLaw(NamedTuple):
    """The data's power is ``(|H|² + leak) · level / laplacian**slope + variance``.

    The leak is what an imperfect PSF lets through where the given one has its zeros.
    """

    level: float
    slope: float
    leak: float
    variance: float

    @property
    def noise(self) -> float:
        """The deviation of white noise that stands for the variance and the leak."""
        laplacian_at_half_a_radian = 0.25
        scene_power = self.level / laplacian_at_half_a_radian ** min(self.slope, _STEEPEST_LEAK)
        leaked = min(tuned.LEAK_AS_NOISE * self.leak * scene_power, tuned.MOST_LEAK**2)
        return max(math.sqrt(self.variance + leaked), LEAST_NOISE)

    def prior(self, scene: Scene, noise: float) -> Array:
        """Of the Wiener filter: the noise's power over the scene's."""
        laplacian = spectra.laplacian(scene.device, scene.shape) + 1e-6  # not 0, for the mean
        return laplacian**self.slope * (noise**2 / self.level)


class _Periodogram(NamedTuple):
    """Means over bins of frequencies, on the host.

    The power's is of logarithms, because the peaks of a regular texture would sway a plain mean.
    """

    counts: Array
    log_laplacian: Array
    psf_power: Array
    log_power: Array


def _periodogram(device: Device, image: Array, psf: Array) -> _Periodogram:
    xp = device.xp
    cube_side = round(_MOST_PIXELS ** (1 / image.ndim))
    side = max(cube_side, _MOST_PIXELS * max(image.shape) // image.size)
    starts = [max(length - side, 0) // 2 for length in image.shape]
    image = image[tuple(slice(start, start + side) for start in starts)]
    tapered = image - image.mean()
    for axis, length in enumerate(image.shape):
        taper = spectra.cosine_taper(device, length, _TAPERED_SHARE)
        tapered *= spectra.on_axis(taper / xp.sqrt((taper**2).sum()), axis, image.ndim)

    # All without the mean, and with floors under the logarithms.
    response = spectra.fourier_response(device, psf, image.shape, np.float32)
    psf_power = spectra.power_of(response).ravel()[1:]
    log_power = xp.log(spectra.power_of(device.fft("rfftn", tapered)).ravel()[1:] + 1e-20)
    log_laplacian = xp.log(spectra.laplacian(device, image.shape).ravel()[1:] + 1e-12)

    def bin_of(bins_below_the_top: Array) -> Array:
        return xp.clip(_BINS - 1 + bins_below_the_top, 0, _BINS - 1).astype(np.int64)

    rows = bin_of(_BINS_PER_LOG_LAPLACIAN * (log_laplacian - _LARGEST_LOG_LAPLACIAN))
    columns = bin_of(_BINS_PER_LOG_POWER * xp.log(psf_power + 1e-12))
    bins = rows * _BINS + columns
    terms = (xp.ones(len(bins)), log_laplacian, psf_power, log_power)
    sums = device.to_host(
        xp.stack([xp.bincount(bins, weights=term.astype(float)) for term in terms])
    )
    counts, *totals = sums[:, sums[0] > 0]
    return _Periodogram(counts, *(total / counts for total in totals))


def fit_power_law(device: Device, image: Array, psf: Array) -> PowerLaw:
    """By Whittle's likelihood, ``Σ log(model) + power / model``, for an image with no NaN."""
    from scipy.optimize import minimize

    counts, log_laplacian, psf_power, log_power = _periodogram(device, image, psf)
    share = counts / counts.sum()
    # The logarithm of an exponential variable falls short of that of its mean by Euler's constant.
    power = np.exp(log_power + np.euler_gamma) + math.exp(_LOG_VARIANCES[0])

    def cost_and_gradient(parameters: Array) -> tuple[float, Array]:
        log_level, slope, log_leak, log_variance = parameters
        scene = np.exp(log_level - slope * log_laplacian)
        leaked = scene * np.exp(log_leak)
        signal = scene * psf_power + leaked
        variance = np.exp(log_variance)
        model = signal + variance
        by_model = share * (1 - power / model) / model
        gradient = [
            by_model @ signal,
            -by_model @ (signal * log_laplacian),
            by_model @ leaked,
            by_model.sum() * variance,
        ]
        return share @ (np.log(model) + power / model), np.array(gradient)

    first_log_level = math.log(share @ (power * np.exp(log_laplacian)))
    first_log_variance = math.log(np.quantile(power, 0.1))
    without_leak, with_leak = (
        minimize(
            cost_and_gradient,
            [first_log_level, _USUAL_SLOPE, log_leak, first_log_variance],
            jac=True,
            bounds=[_LOG_LEVELS, _SLOPES, log_leaks, _LOG_VARIANCES],
            options={"ftol": 1e-12, "gtol": 1e-8},
        )
        for log_leak, log_leaks in (
            (_NO_LOG_LEAK, (_NO_LOG_LEAK,) * 2),
            (_USUAL_LOG_LEAK, _LOG_LEAKS),
        )
    )
    gain = (without_leak.fun - with_leak.fun) * counts.sum()
    log_level, slope, log_leak, log_variance = (
        with_leak if gain > _GAIN_FOR_A_LEAK else without_leak
    ).x
    return PowerLaw(math.exp(log_level), float(slope), math.exp(log_leak), math.exp(log_variance))


# The nearly exact fit of `noise_from_misfit`: its priors on roughness and on the mean, relative to the
# data's strength; the least share of pure noise that it must leave; and its iteration.
_ROUGHNESS_PRIOR = 1e-3
_MEAN_PRIOR = 1e-7
_LEAST_SHARE_LEFT = 0.1
_TOLERANCE = 1e-9
_MOST_STEPS = 40


def noise_from_misfit(scene: Scene, guess: Array) -> float:
    """For any sensor: what a nearly exact fit leaves of the data, over what it leaves of unit noise."""
    device, xp = scene.device, scene.device.xp
    peak = float(scene.power.max())
    mean_laplacian = 2 * len(scene.shape)
    prior = spectra.laplacian(device, scene.shape) * (_ROUGHNESS_PRIOR * peak / mean_laplacian)
    prior += _MEAN_PRIOR * peak
    # Under a mild blur an exact fit would leave nothing.
    while float((prior / (prior + scene.power)).mean()) < _LEAST_SHARE_LEFT:
        prior *= 4

    def misfit_from(start: Array) -> float:
        x = scene.to_spectrum(start)
        scene.improve(x, prior, towards_zero=True, most_steps=_MOST_STEPS, tolerance=_TOLERANCE)
        # Not a median: where frames disagree it is at the edges, and that is where it does harm.
        squares = xp.square(scene.misfit(x)) * scene.sensor.weights
        return math.sqrt(float(squares.mean(dtype=float)))

    of_data = misfit_from(guess)
    data = scene.sensor.data
    real_data = data.copy()
    known = ~xp.isnan(data)
    data[known] = _unit_noise(device, int(known.sum()))
    of_noise = misfit_from(xp.zeros_like(guess))
    data[...] = real_data
    return min(max(of_data / (of_noise + 1e-30), LEAST_NOISE), 1.0)


def _unit_noise(device: Device, count: int) -> Array:
    """By the Box-Muller transform."""
    first, second = hashed_uniform(device, 2, count)
    return device.xp.sqrt(-2 * device.xp.log(1 - first)) * device.xp.cos(2 * np.pi * second)

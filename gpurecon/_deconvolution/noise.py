"""The noise level and the scene's spectrum, from the data alone."""

import math
from typing import NamedTuple

import numpy as np

from .._backend import Array, Device
from . import spectra
from .scene import Scene

LEAST_NOISE = 3e-4  # of the data's deviation; single precision supports no less
_MOST_LEAK = 0.05
_BINS = 32
_MOST_PIXELS = 1 << 20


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
        """The leak is coloured; a share of its power at half a radian a pixel stands in for it."""
        leaked = min(0.03 * self.leak * self.level / 0.25 ** min(self.slope, 2.4), _MOST_LEAK**2)
        return max(math.sqrt(self.variance + leaked), LEAST_NOISE)

    def prior(self, scene: Scene, noise: float) -> Array:
        """Of the Wiener filter."""
        return (spectra.laplacian(scene.device, scene.shape) + 1e-6) ** self.slope * (
            noise**2 / self.level
        )


def _binned_periodogram(device: Device, image: Array, psf: Array) -> Array:
    """Counts, and the means of log Laplacian, |H|² and log power, over bins of the first two.

    Means of logarithms, because the peaks of a regular texture would sway a plain mean.
    """
    xp = device.xp
    side = max(
        round(_MOST_PIXELS ** (1 / image.ndim)), _MOST_PIXELS * max(image.shape) // image.size
    )
    image = image[
        tuple(slice(max(n - side, 0) // 2, max(n - side, 0) // 2 + side) for n in image.shape)
    ]
    tapered = image - image.mean()
    for axis, n in enumerate(
        image.shape
    ):  # or the jump between opposite edges would swamp the noise
        edge = xp.minimum(xp.arange(n) + 0.5, n - 0.5 - xp.arange(n)) / max(n / 6, 1)
        taper = 0.5 - 0.5 * xp.cos(np.pi * xp.minimum(edge, 1.0))
        tapered *= spectra.on_axis(taper / xp.sqrt((taper**2).sum()), axis, image.ndim)
    power = spectra.power_of(device.fft("rfftn", tapered)).ravel()[1:]
    gain = spectra.power_of(spectra.fourier_response(device, psf, image.shape, np.float32)).ravel()[
        1:
    ]
    roughness = xp.log(spectra.laplacian(device, image.shape).ravel()[1:] + 1e-12)
    rows, columns = (
        xp.clip(_BINS - 1 + key, 0, _BINS - 1).astype(np.int64)
        for key in (3 * (roughness - 2.5), 1.5 * xp.log(gain + 1e-12))
    )
    bins = rows * _BINS + columns
    sums = [
        xp.bincount(bins, weights=w.astype(float))
        for w in (0 * gain + 1, roughness, gain, xp.log(power + 1e-20))
    ]
    counts, *totals = device.to_host(xp.stack(sums))
    return np.array([counts, *(total / np.maximum(counts, 1) for total in totals)])[:, counts > 0]


def fit_power_law(device: Device, image: Array, psf: Array) -> PowerLaw:
    """By maximum likelihood, for an image with no NaN."""
    from scipy.optimize import minimize

    counts, roughness, gain, power = _binned_periodogram(device, image, psf)
    share, power = counts / counts.sum(), np.exp(power + np.euler_gamma) + 1e-14

    def cost(theta: Array) -> tuple[float, Array]:
        level, slope, leak, variance = theta
        scene = np.exp(level - slope * roughness)
        parts = scene * gain, scene * np.exp(leak), np.exp(variance)
        model = sum(parts)
        pull = share * (1 - power / model) / model
        signal = parts[0] + parts[1]
        gradient = [
            pull @ signal,
            -pull @ (signal * roughness),
            pull @ parts[1],
            pull.sum() * parts[2],
        ]
        return share @ (np.log(model) + power / model), np.array(gradient)

    floor = math.log(np.quantile(power, 0.1))
    fits = [
        minimize(
            cost,
            [math.log(share @ (power * np.exp(roughness))), 1.3, leak, floor],
            jac=True,
            bounds=[(-40, 20), (0.5, 3), limits, (-32, 5)],
            options={"ftol": 1e-12, "gtol": 1e-8},
        )
        for leak, limits in ((-40, (-40, -40)), (-7, (-25, -4)))
    ]
    # The leak has to earn its place.
    level, slope, leak, variance = fits[int((fits[0].fun - fits[1].fun) * counts.sum() > 20)].x
    return PowerLaw(math.exp(level), float(slope), math.exp(leak), math.exp(variance))


def noise_from_misfit(scene: Scene, guess: Array) -> float:
    """For any sensor: what a nearly exact fit leaves of the data, over what it leaves of unit noise."""
    device, xp, data = scene.device, scene.device.xp, scene.sensor.data
    known, peak = ~xp.isnan(data), float(scene.power.max())
    prior = (
        spectra.laplacian(device, scene.shape) * (1e-3 * peak / (2 * len(scene.shape)))
        + 1e-7 * peak
    )
    # Under a mild blur an exact fit would leave nothing, so smooth until it leaves a tenth.
    while float((prior / (prior + scene.power)).mean()) < 0.1:
        prior *= 4

    def left(start: Array) -> float:
        x = scene.to_spectrum(start)
        scene.improve(x, prior, towards_zero=True, tolerance=1e-9, most=40)
        # Not a median: where frames disagree it is at the edges, and that is where it does harm.
        return math.sqrt(
            float((xp.square(scene.misfit(x)) * scene.sensor.weights).mean(dtype=float))
        )

    of_data, kept = left(guess), data.copy()
    uniform = xp.empty((2, int(known.sum())))
    device.run(
        "hash_uniform", *uniform.shape, keys=None, count=uniform.shape[1], seed=0, uniform=uniform
    )
    data[known] = xp.sqrt(-2 * xp.log(1 - uniform[0])) * xp.cos(2 * np.pi * uniform[1])
    del uniform
    of_noise = left(xp.zeros_like(guess))
    data[...] = kept
    return min(max(of_data / (of_noise + 1e-30), LEAST_NOISE), 1.0)

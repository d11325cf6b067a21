"""The power spectrum of a blurred image, and what it tells of the scene, the noise and the PSF.

With H the PSF's response, the image's power at the angular frequency ω is modelled as

    (|H|² + leak) · scene(ω) + variance · colour(ω)
    scene(ω)  = level · (knee + ‖ω‖²)^(−slope) · exp(−Σ softnessₖ ωₖ²)
    colour(ω) = white + (1 − white) · Π (1 − dipₖ sin²(ωₖ / 2))

The leak is what an imperfect PSF lets through where the given one has its zeros. The colour is that of
noise which was interpolated linearly: a shift by t pixels gives a dip of 4 t (1 − t). The model is fitted
to the logarithm of the periodogram, so the peaks of a regular texture hardly sway it.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._device import CPU, Array, Device
from . import spectra, tuned

LEAST_NOISE = 3e-4
"""The least noise that single precision supports, as a share of the data's deviation."""

_FREQUENCIES = 6000  # that the model is fitted to
_TOWARDS_LOW_FREQUENCIES = 1.5  # a power on their spread, since the PSF passes few of them
_FEWEST_FOR_EVIDENCE = 2000  # of them: with fewer, chance sets the margin
_SHORTEST_DIFFERENCED = 12  # pixels on an axis
_TAPERED_SHARE = 1 / 4  # of each end of each axis, or the jump between them would swamp the noise
_LOG_VARIANCE_OF_POWER = math.pi**2 / 6  # of an exponential variable

# The parameters, all but the slope, the softness and the dips as logarithms. Two for each axis follow.
_LEVEL, _SLOPE, _KNEE, _LEAK, _VARIANCE, _WHITE, _BY_AXIS = range(7)
_BOUNDS = [(-40, 20), (0, 3), (-12, 0), (-25, -4), (-32, 5), (-9, -1)]
_START = [0, 1.3, -7, -9, 0, -5]  # photographs have a slope near 1.3
_START_DIP = 0.7
_MOST_SOFTNESS = 30.0
_NO_LEAK = -40.0
_MOST_STEPS = 40
_SETTLED = 0.2  # a gain in the log likelihood


class SpectrumModel(NamedTuple):
    """A fitted model, for data whose deviation is 1. The ``cost`` is minus its log likelihood."""

    level: float
    slope: float
    knee: float
    leak: float
    variance: float
    white: float
    softness: Array
    dips: Array
    cost: float = math.inf

    @classmethod
    def of(cls, parameters: Array, cost: float = math.inf) -> "SpectrumModel":
        level, _, *others = np.exp(parameters[:_BY_AXIS]).tolist()
        softness, dips = parameters[_BY_AXIS:].reshape(2, -1)
        return cls(level, float(parameters[_SLOPE]), *others, softness, dips, cost)  # type: ignore[call-arg]

    def scene(self, angles: Sequence[Array]) -> Array:
        """Return the scene's power at frequencies that are given axis by axis, on any device."""
        softening = sum(float(own) * w**2 for own, w in zip(self.softness, angles, strict=True))
        power_law = (self.knee + sum(w**2 for w in angles)) ** -self.slope
        return self.level * power_law * math.e**-softening

    def colour(self, angles: Sequence[Array]) -> Array:
        """Return the noise's power over that at frequency 0, likewise."""
        pairs = zip(self.dips.tolist(), angles, strict=True)
        kept = math.prod(1 - dip * np.sin(w / 2) ** 2 for dip, w in pairs)
        return self.white + (1 - self.white) * kept

    @property
    def correlation(self) -> tuple[float, ...]:
        """That of the noise of neighbours, along each axis."""
        coloured = (1 - self.white) * np.prod(1 - self.dips / 2)
        return tuple(
            (self.dips / (4 - 2 * self.dips) * coloured / (self.white + coloured)).tolist()
        )

    @property
    def deviation(self) -> float:
        """The deviation of white noise that stands for the variance and the leak."""
        half_a_radian = np.full(len(self.dips), 0.5 / len(self.dips) ** 0.5)
        leaked = tuned.LEAK_AS_NOISE * self.leak * self.scene(list(half_a_radian))
        return max(math.sqrt(self.variance + min(leaked, tuned.MOST_LEAK**2)), LEAST_NOISE)


class Periodogram:
    """The power of a standardised image with no NaN at a bounded sample of frequencies, on the host."""

    def __init__(self, device: Device, image: Array) -> None:
        self._device = device
        # Second differences flatten the spectrum, or the taper would spread its peak over the rest.
        differenced_axes = [
            axis for axis, n in enumerate(image.shape) if n >= _SHORTEST_DIFFERENCED
        ]
        varies = _varies(image, differenced_axes).astype(np.float32)
        image = _laplacian_of(image, differenced_axes) if differenced_axes else image - image.mean()
        self._shape = shape = np.array(image.shape)
        spread = np.random.default_rng(0).uniform(-1, 1, (_FREQUENCIES, image.ndim))
        cycles = np.rint(np.sign(spread) * abs(spread) ** _TOWARDS_LOW_FREQUENCIES * shape / 2)
        cycles = cycles.astype(np.int64)
        cycles[:, -1] = np.minimum(abs(cycles[:, -1]), shape[-1] // 2)
        half_shape = (*shape[:-1], shape[-1] // 2 + 1)
        places = np.unique(np.ravel_multi_index(tuple((cycles % shape).T), half_shape))
        turns = np.array(np.unravel_index(places, half_shape)) / shape[:, None]
        angles = 2 * np.pi * (turns - np.rint(turns))
        gains = (2 - 2 * np.cos(angles[differenced_axes])).sum(axis=0) + (not differenced_axes)
        # The taper blurs the longest waves with their neighbours, which the differences raise far more.
        is_usable = gains >= min(
            (4 * np.pi / shape[differenced_axes].min(initial=1 << 30)) ** 2, gains.max()
        )
        self.angles, gains = angles[:, is_usable], gains[is_usable]
        self._places = device.asarray(places[is_usable])

        self._overlaps = []
        """For each axis: the share of the taper that is left at each lag."""
        for axis, length in enumerate(image.shape):
            taper = spectra.cosine_taper(CPU, length, _TAPERED_SHARE)
            taper /= np.linalg.norm(taper)
            on_its_axis = spectra.on_axis(device.asarray(taper, np.float32), axis, image.ndim)
            image *= on_its_axis
            varies *= on_its_axis**2
            overlap = np.fft.ifft(abs(np.fft.fft(taper)) ** 2).real
            self._overlaps.append(
                spectra.on_axis(device.asarray(overlap, np.float32), axis, image.ndim)
            )
        self.varying_share = float(varies.sum(dtype=float))
        """Of the pixels, as the taper weighs them. The others are padding or the like, and have no noise."""
        # The logarithm of an exponential variable falls short of that of its mean by Euler's constant.
        power = self._sampled(spectra.power_of(device.fft("rfftn", image))) / gains**2
        self._log_power = np.log(power + 1e-20) + np.euler_gamma

    def _sampled(self, power: Array) -> Array:
        return self._device.to_host(power.ravel()[self._places]).astype(float)

    def response_of(self, psf: Array) -> Array:
        """Return the power of a PSF's response at the same frequencies, as the taper blurs it."""
        device, shape = self._device, self._shape.tolist()
        power = spectra.power_of(spectra.fourier_response(device, psf, shape, np.float32))
        correlation = device.fft("irfftn", power.astype(complex), s=shape)
        for overlap in self._overlaps:
            correlation *= overlap
        return np.maximum(self._sampled(device.fft("rfftn", correlation).real), 0)

    def best_fit(self, response: Array) -> SpectrumModel:
        """Return the model with coloured noise, a leak, both or neither, as far as each clearly pays.

        A colour has to pay where the scene is far below the noise. Elsewhere it might stand for a texture.
        """
        margin = tuned.SPECTRUM_EVIDENCE * max(len(response), _FEWEST_FOR_EVIDENCE)
        plain, leaky, coloured, both = (
            self.fit(response, leaks, is_coloured)
            for is_coloured, leaks in itertools.product((False, True), repeat=2)
        )
        white = leaky if leaky.cost + margin < plain.cost else plain
        coloured = both if both.cost + margin < coloured.cost else coloured
        is_stopped = plain.scene(list(self.angles)) * response < tuned.STOP_BAND * plain.variance
        gains = self.costs(white, response) - self.costs(coloured, response)
        gain = min(gains.sum(), gains[is_stopped].sum() / tuned.SHARE_IN_STOP_BAND)
        return coloured if gain > margin else white

    def costs(self, model: SpectrumModel, response: Array) -> Array:
        """Return each frequency's part of a model's cost."""
        angles = list(self.angles)
        power = model.scene(angles) * (response + model.leak) + model.variance * model.colour(
            angles
        )
        return (self._log_power - np.log(power)) ** 2 / (2 * _LOG_VARIANCE_OF_POWER)

    def fit(
        self, response: Array, leaks: bool, is_coloured: bool, is_typical: bool = False
    ) -> SpectrumModel:
        """Return the likeliest model under a PSF's ``response``.

        A scene that ``is_typical`` has a plain power law, or the flat spectrum of points. Otherwise it may
        also be soft.
        """
        ndim = len(self._shape)
        by_axis = [(0, 0 if is_typical else _MOST_SOFTNESS)] * ndim + [(0, is_coloured)] * ndim
        low, high = np.array(_BOUNDS + by_axis, float).T
        if not leaks:
            low[_LEAK] = high[_LEAK] = _NO_LEAK
        if is_typical:
            high[_KNEE] = low[_KNEE]
        start = np.r_[_START, np.zeros(ndim), np.full(ndim, _START_DIP * is_coloured)]
        passed = response >= np.quantile(response, 0.95)
        unit_scene = SpectrumModel.of(start).scene(list(self.angles)) * (response + 1e-30)
        start[_LEVEL] = np.median((self._log_power - np.log(unit_scene))[passed])
        log_noise = self._log_power - np.log(SpectrumModel.of(start).colour(list(self.angles)))
        start[_VARIANCE] = np.median(log_noise[response <= np.median(response)])
        return self._descend(response, np.clip(start, low, high), low, high)

    def _descend(self, response: Array, best: Array, low: Array, high: Array) -> SpectrumModel:
        """Take Levenberg-Marquardt steps from some parameters, within bounds."""
        misfits, jacobian = self._linearised(response, best)
        damping = 1e-3
        for _ in range(_MOST_STEPS):
            descent = np.einsum("pn,n->p", jacobian, misfits)
            is_free = np.where(descent > 0, best < high, best > low)
            curvature = np.einsum("pn,qn->pq", jacobian[is_free], jacobian[is_free])
            trial = best.copy()
            trial[is_free] += np.linalg.solve(
                curvature + damping * np.diag(np.diag(curvature) + 1), descent[is_free]
            )
            trial = np.clip(trial, low, high)
            own_misfits, own_jacobian = self._linearised(response, trial)
            gain = _cost(misfits) - _cost(own_misfits)
            if gain > 0:
                best, misfits, jacobian, damping = trial, own_misfits, own_jacobian, damping / 4
            else:
                damping *= 8
            if abs(gain) < _SETTLED:
                break
        return SpectrumModel.of(best, _cost(misfits))

    def _linearised(self, response: Array, parameters: Array) -> tuple[Array, Array]:
        """Return the misfits of the log power, and the model's derivatives, with a row for each parameter."""
        model = SpectrumModel.of(parameters)
        squares, sines = self.angles**2, np.sin(self.angles / 2) ** 2
        base = model.knee + squares.sum(axis=0)
        scene = model.level * np.exp(-model.slope * np.log(base) - model.softness @ squares)
        signal = scene * (response + model.leak)
        factors = 1 + 1e-9 - model.dips[:, None] * sines
        kept = factors.prod(axis=0)
        coloured = model.variance * (1 - model.white) * kept
        noise = model.variance * model.white + coloured
        derivatives = [
            signal,
            -signal * np.log(base),
            -signal * model.slope * model.knee / base,
            scene * model.leak,
            noise,
            model.variance * model.white * (1 - kept),
            *(-signal * squares),
            *(-coloured * sines / factors),
        ]
        power = signal + noise
        return self._log_power - np.log(power), np.array(derivatives) / power


def _with_neighbours(image: Array, axes: list[int]) -> list[Array]:
    """Return the pixels that are not at the ends of some axes, and then each of their neighbours on those."""
    inner = [slice(1, -1) if axis in axes else slice(None) for axis in range(image.ndim)]
    moves = itertools.product(axes, (slice(None, -2), slice(2, None)))
    neighbours = [image[(*inner[:axis], moved, *inner[axis + 1 :])] for axis, moved in moves]
    return [image[tuple(inner)], *neighbours]


def _laplacian_of(image: Array, axes: list[int]) -> Array:
    """Return the sum of the second differences along some axes, without the pixels at their ends."""
    centre, *neighbours = _with_neighbours(image, axes)
    return sum(neighbours, centre * np.float32(-2 * len(axes)))


def _varies(image: Array, axes: list[int]) -> Array:
    """Return which of the same pixels differ from a neighbour. With no axes, all are taken to."""
    centre, *neighbours = _with_neighbours(image, axes)
    return sum(own != centre for own in neighbours) > 0 if axes else centre == centre


def _cost(misfits: Array) -> float:
    return float((misfits**2).sum() / (2 * _LOG_VARIANCE_OF_POWER))

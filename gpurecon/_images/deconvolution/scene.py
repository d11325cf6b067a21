"""A scene wider than the data, seen through a blur and a sensor; and least squares on it.

All in single precision, on data that have been brought to mean 0 and deviation 1. With H the blur, A
the sensor and W the data's weights, the normal equations are ``(HᵀAᵀWAH + prior) x = HᵀAᵀW data``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..._common import Tick, checks, hashed_uniform, ignore
from ..._device import Array, Device, sum_launches
from . import spectra
from .power_spectrum import LEAST_NOISE

_BYTES_PER_PIXEL = 48
"""Twelve float32 arrays: the data, the estimate, three spectra of the PSF, and so on."""


# Sums over a spectrum give each thread about this many terms, and use at least so many threads.
_TERMS_PER_THREAD = 256
_FEWEST_THREADS = 16384


class Sensor(Protocol):
    data: Array
    """NaN where nothing was seen."""
    weights: Array
    """Of the data, against which they broadcast."""
    is_overestimated: bool
    """Whether the scene's ``power`` is an upper bound on HᵀAᵀWAH."""

    def misfit(self, blurred: Array) -> Array:
        """``data − A blurred``, 0 where nothing was seen. It may overwrite its argument."""

    def pull(self, blurred: Array, with_data: bool) -> Array:
        """In place: ``AᵀW (data − A blurred)`` or, without the data, ``AᵀWA blurred``."""


class _Half(NamedTuple):
    """The record ``Half`` of ``kernels/images/spectra.h``."""

    count: int  # type: ignore[assignment]
    columns: int
    even: bool
    lanes: int


class Scene:
    def __init__(
        self,
        device: Device,
        shape: Sequence[int],
        psf: spectra.Psf,
        sensor: Sensor,
        coverage: Array,
    ) -> None:
        """``coverage`` is the spectrum of AᵀWA, as nearly as a convolution can give it."""
        self.device = device
        self.shape = tuple(shape)
        self.sensor = sensor
        self.response = psf.fourier_response(device, shape, np.float32)
        self.power = spectra.power_of(self.response)
        self.power *= coverage
        self.strength = float(self.power.ravel()[0])
        """How many data each pixel of the scene has, on average."""

    def to_spectrum(self, scene: Array) -> Array:
        return self.device.fft("rfftn", scene)

    def to_pixels(self, spectrum: Array) -> Array:
        """Destroys the spectrum."""
        return self.device.fft("irfftn", spectrum, s=self.shape, overwrite_x=True)

    def misfit(self, spectrum: Array) -> Array:
        return self.sensor.misfit(self.to_pixels(spectrum * self.response))

    def improve(
        self,
        x: Array,
        prior: Array,
        towards_zero: bool,
        most_steps: int,
        tolerance: float = 1e-4,
        tick: Tick = ignore,
    ) -> None:
        """Move the spectrum x towards the least of ``misfit² + prior · (x − centre)²``.

        The centre is x as given, or zero. This is conjugate gradients, with a preconditioner P that is
        exact if the borders are periodic and nothing is missing, so the first step settles the
        interior. It stops once rᵀPr has fallen to ``tolerance`` of what it was.
        """
        device, xp = self.device, self.device.xp
        r = self.to_spectrum(self.sensor.pull(self.to_pixels(x * self.response), with_data=True))
        r *= self.response.conj()
        if towards_zero:
            r -= prior * x
        preconditioner = 1 / (self.power + prior)
        p = xp.zeros_like(x)

        lanes = min(x.size, max(_FEWEST_THREADS, x.size // _TERMS_PER_THREAD))
        half = _Half(x.size, x.shape[-1], self.shape[-1] % 2 == 0, lanes)
        parts = xp.empty(lanes)
        sums = xp.zeros(3)
        r_p_r, last_r_p_r, p_q = sums[0:1], sums[1:2], sums[2:3]
        sum_residual = device.program(sum_launches(device, parts, r_p_r))
        sum_curvature = device.program(sum_launches(device, parts, p_q))

        def step_along_p(q: Array) -> float:
            """x += α p and r −= α q, with α = rᵀPr / pᵀq. Returns the new rᵀPr."""
            vectors = {"inverse": preconditioner, "p": p, "q": q, "x": x, "r": r}
            device.run("spectral_step", 1, lanes, half=half, sums=sums, parts=parts, **vectors)
            last_r_p_r[...] = r_p_r
            sum_residual()
            return float(r_p_r[0])

        def next_direction() -> Array:
            """p = P r + β p. Returns H p."""
            blurred = xp.empty_like(x)
            vectors = {"inverse": preconditioner, "r": r, "p": p, "blurred": blurred}
            device.run(
                "spectral_direction", 1, x.size, response=self.response, sums=sums, **vectors
            )
            return blurred

        first = step_along_p(p)  # a step of no length, for the size of the residual
        for _ in range(most_steps):
            # q = (HᵀAᵀWAH + prior) p, one factor at a time so that each array is freed early.
            q = next_direction()
            q = self.to_pixels(q)
            q = self.to_spectrum(self.sensor.pull(q, with_data=False))
            vectors = {"response": self.response, "prior": prior, "p": p, "q": q}
            device.run("spectral_curvature", 1, lanes, half=half, parts=parts, **vectors)
            sum_curvature()
            left = step_along_p(q)
            tick(math.sqrt(left / (first or 1)))
            if not left > tolerance * first:
                break
        if self.sensor.is_overestimated:  # then one more step, of unit length, is safe and free
            r *= preconditioner
            x += r


def require_room(
    device: Device,
    shape: Sequence[int],
    job: str,
    remedy: str = "crop the data, or use gpurecon.distributed",
) -> None:
    needed = (_BYTES_PER_PIXEL + 4 * device.fft_work_areas) * math.prod(shape)
    checks.require_memory(device, needed, job, remedy)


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

"""A scene wider than the data, seen through a blur and a sensor; and least squares on it.

All in single precision, on data that have been brought to mean 0 and deviation 1. With H the blur, A
the sensor and W the data's weights, the normal equations are ``(HᵀAᵀWAH + prior) x = HᵀAᵀW data``.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._common import checks
from ..._device import Array, Device, sum_launches
from . import spectra

_BYTES_PER_PIXEL = 48
"""Twelve float32 arrays: the data, the estimate, three spectra of the PSF, and so on."""


# Sums over a spectrum give each thread about this many terms, and use at least so many threads.
_TERMS_PER_THREAD = 256
_FEWEST_THREADS = 16384

_LEAST_VARIANCE = 1e-30
_FAR = 1e30  # deviations, and still a float32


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
        self, x: Array, prior: Array, towards_zero: bool, most_steps: int, tolerance: float = 1e-4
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

        goal = tolerance * step_along_p(p)  # a step of no length, for the size of the residual
        for _ in range(most_steps):
            # q = (HᵀAᵀWAH + prior) p, one factor at a time so that each array is freed early.
            q = next_direction()
            q = self.to_pixels(q)
            q = self.to_spectrum(self.sensor.pull(q, with_data=False))
            vectors = {"response": self.response, "prior": prior, "p": p, "q": q}
            device.run("spectral_curvature", 1, lanes, half=half, parts=parts, **vectors)
            sum_curvature()
            if not step_along_p(q) > goal:
                break
        if self.sensor.is_overestimated:  # then one more step, of unit length, is safe and free
            r *= preconditioner
            x += r


def require_room(device: Device, shape: Sequence[int], job: str) -> None:
    needed = _BYTES_PER_PIXEL * math.prod(shape)
    checks.require_memory(device, needed, job, "crop the data, or use gpurecon.distributed")


class Units(NamedTuple):
    """Of data that have been standardised."""

    mean: float
    deviation: float

    def standard(self, limits: tuple[float, float] | None) -> tuple[float, float] | None:
        if limits is None:
            return None
        low, high = ((limit - self.mean) / self.deviation for limit in limits)
        return max(low, -_FAR), min(high, _FAR)

    def restored(self, standard: Array, dtype: Any) -> Array:
        """A contiguous copy in the data's own units."""
        result = standard.astype(dtype, order="C")
        result *= self.deviation
        result += self.mean
        return result


def standardised(device: Device, data: Array) -> tuple[Array, Units]:
    """Float32 data of mean 0 and deviation 1, with NaN kept."""
    xp = device.xp
    known = ~xp.isnan(data)
    count = int(known.sum())
    if count == 0:
        raise ValueError("every pixel is NaN: there is nothing to restore")
    # First by one pixel's value, so that a constant comes out exactly; then by the peak, so that
    # no square overflows.
    first_known = float(data.ravel()[int(known.argmax())])
    values = xp.where(known, data - first_known, 0)
    peak = float(xp.abs(values).max())
    values = (values / (peak or 1)).astype(np.float32, copy=False)
    mean = float(values.sum(dtype=float)) / count
    mean_square = float((values**2).sum(dtype=float)) / count
    deviation = math.sqrt(max(mean_square - mean**2, _LEAST_VARIANCE))
    values -= mean
    values /= deviation
    values = xp.where(known, values, np.nan)
    return values, Units(first_known + peak * mean, peak * deviation)


def spread_means(device: Device, totals: Array, weights: Array, reach: float) -> Array:
    """Totals over weights, both blurred by a kernel whose long tails reach across any hole.

    ``reach`` is the width of its core, in pixels.
    """
    xp, shape = device.xp, totals.shape
    kernel = xp.exp(-reach * xp.sqrt(spectra.laplacian(device, shape)))
    total, weight = (
        device.fft("irfftn", device.fft("rfftn", part) * kernel, s=shape)
        for part in (totals, weights)
    )
    # Far from all data both are round-off. Ten deviations is beyond any sensible guess.
    return xp.clip(total / xp.maximum(weight, 1e-5), -10, 10)

"""A scene wider than the data, seen through a blur and a sensor; and least squares on it.

All in single precision, on data that have been brought to mean 0 and deviation 1.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._backend import Array, Device, checks, sum_launches
from . import spectra


class Sensor(Protocol):
    data: Array
    """NaN where nothing was seen."""
    weights: Array
    """Of the data, against which they broadcast."""
    overestimated: bool
    """Whether the scene's ``power`` is an upper bound on A'WA."""

    def misfit(self, blurred: Array) -> Array:
        """Data less the view of the blurred scene, 0 where nothing was seen. May overwrite the scene."""

    def pull(self, blurred: Array, with_data: bool) -> Array:
        """In place: A'W(data - A blurred) or, without the data, A'WA blurred."""


class Half(NamedTuple):
    count: int  # type: ignore[assignment]
    columns: int
    even: bool
    lanes: int


class Scene:
    def __init__(
        self, device: Device, shape: Sequence[int], psf: Array, sensor: Sensor, coverage: Array
    ) -> None:
        """``coverage`` is the spectrum of A'WA, as nearly as a convolution can give it."""
        self.device, self.shape, self.sensor = device, tuple(shape), sensor
        self.response = spectra.fourier_response(device, psf, shape, np.float32)
        self.power = spectra.power_of(self.response)
        self.power *= coverage

    def to_spectrum(self, scene: Array) -> Array:
        return self.device.fft("rfftn", scene)

    def to_pixels(self, spectrum: Array) -> Array:
        """Destroys the spectrum."""
        return self.device.fft("irfftn", spectrum, s=self.shape, overwrite_x=True)

    def misfit(self, spectrum: Array) -> Array:
        return self.sensor.misfit(self.to_pixels(spectrum * self.response))

    def improve(
        self, x: Array, prior: Array, towards_zero: bool, tolerance: float, most: int
    ) -> None:
        """Move the spectrum x towards the least of misfit² + prior · (x − centre)².

        The centre is x as given, or zero. Conjugate gradients, preconditioned as if the borders
        were periodic and nothing were missing, so that the first step settles the interior.
        """
        device, xp = self.device, self.device.xp
        r = self.to_spectrum(self.sensor.pull(self.to_pixels(x * self.response), with_data=True))
        r *= self.response.conj()
        if towards_zero:
            r -= prior * x
        inverse, p = 1 / (self.power + prior), xp.zeros_like(x)
        lanes = min(x.size, max(16384, x.size // 256))
        half = Half(x.size, x.shape[-1], self.shape[-1] % 2 == 0, lanes)
        sums, parts = xp.zeros(3), xp.empty(lanes)
        total_residual, total_curvature = (
            device.program(sum_launches(device, parts, sums[k : k + 1])) for k in (0, 2)
        )

        def step(q: Array) -> float:
            device.run(
                "spectral_step",
                1,
                lanes,
                half=half,
                inverse=inverse,
                p=p,
                q=q,
                sums=sums,
                x=x,
                r=r,
                parts=parts,
            )
            sums[1] = sums[0]
            total_residual()
            return float(sums[0])

        goal = tolerance * step(p)  # a step of no length, for the size of the residual
        for _ in range(most):
            q = xp.empty_like(x)
            device.run(
                "spectral_direction",
                1,
                x.size,
                response=self.response,
                inverse=inverse,
                r=r,
                sums=sums,
                p=p,
                blurred=q,
            )
            q = self.to_pixels(q)
            q = self.to_spectrum(self.sensor.pull(q, with_data=False))
            device.run(
                "spectral_curvature",
                1,
                lanes,
                half=half,
                response=self.response,
                prior=prior,
                p=p,
                q=q,
                parts=parts,
            )
            total_curvature()
            if not step(q) > goal:
                break
        if self.sensor.overestimated:  # then one more step, of unit length, is safe and free
            r *= inverse
            x += r


def require_room(device: Device, shape: Sequence[int], job: str) -> None:
    checks.require_memory(
        device, 48 * math.prod(shape), job, "crop the data, or use gpurecon.distributed"
    )


def standardised(device: Device, data: Array) -> tuple[Array, float, float]:
    """Float32 data of mean 0 and deviation 1 with NaN kept, then the mean and the deviation."""
    xp, known = device.xp, ~device.xp.isnan(data)
    count = int(known.sum())
    if count == 0:
        raise ValueError("every pixel is NaN: there is nothing to restore")
    origin = float(data.ravel()[int(known.argmax())])  # so that a constant comes out exactly
    values = data - origin
    values[~known] = 0
    peak = float(xp.abs(values).max())
    values = (values / (peak or 1)).astype(np.float32, copy=False)
    mean = float(values.sum(dtype=float)) / count
    deviation = math.sqrt(max(float((values**2).sum(dtype=float)) / count - mean**2, 1e-30))
    values -= mean
    values /= deviation
    values[~known] = np.nan
    return values, origin + peak * mean, peak * deviation

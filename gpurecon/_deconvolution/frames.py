"""The scene behind several shifted, coarse frames."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from .._backend import Array, Device, Tick
from . import noise, spectra
from .methods import Restored, Settings, rescaled
from .restoration import restore
from .scene import Scene, require_room, standardised


class Geometry(NamedTuple):
    count: int  # type: ignore[assignment]
    rows: int
    columns: int
    factor: int
    pitch: int


class Frames:
    overestimated = False

    def __init__(
        self, device: Device, data: Array, factor: int, corners: Array, pitch: int
    ) -> None:
        self.device, self.data, self.weights = device, data, device.xp.ones((len(data), 1, 1))
        self._shared = {
            "frames": Geometry(len(data), data.shape[1], data.shape[2], factor, pitch),
            "corners": device.asarray(corners),
        }

    def misfit(self, blurred: Array, with_data: bool = True) -> Array:
        misfit, (count, rows, columns) = self.device.xp.empty_like(self.data), self.data.shape
        self.device.run(
            "frame_misfits",
            count * rows,
            columns,
            data=self.data,
            factor=with_data,
            scene=blurred,
            misfit=misfit,
            **self._shared,
        )
        return misfit

    def spread(self, misfit: Array, scene: Array, sign: int = 1) -> Array:
        factor = self._shared["frames"].factor
        self.device.run(
            "spread_frames",
            len(scene),
            -(-scene.shape[1] // factor),
            factor,
            weights=self.weights,
            misfit=misfit,
            sign=sign,
            scene=scene,
            **self._shared,
        )
        return scene

    def pull(self, blurred: Array, with_data: bool) -> Array:
        return self.spread(self.misfit(blurred, with_data), blurred, 1 if with_data else -1)


def _coverage(device: Device, shape: list[int], factor: int, corners: Array) -> Array:
    """The spectrum of A'A less its aliases: per axis, the mean power of the frames' masks."""
    coverage = len(corners) / factor**2
    for axis, n in enumerate(shape):
        angles = 2 * np.pi * (np.fft.rfftfreq(n) if axis else np.fft.fftfreq(n))
        box = np.abs(np.exp(1j * np.arange(factor)[:, None] * angles).mean(axis=0)) ** 2
        fraction = corners[:, axis] % 1
        power = box * (1 - np.mean(2 * fraction * (1 - fraction)) * (1 - np.cos(angles)))
        coverage = coverage * spectra.on_axis(device.asarray(power, np.float32), axis, 2)
    return coverage


def _first_guess(scene: Scene, sensor: Frames) -> Array:
    """Shift and add, blurred just enough to reach where no frame looks."""
    xp, missing = scene.device.xp, scene.device.xp.isnan(sensor.data)
    kernel = xp.exp(-xp.sqrt(spectra.laplacian(scene.device, scene.shape)))
    total, weight = (
        scene.to_pixels(
            scene.to_spectrum(
                sensor.spread(part.astype(np.float32), xp.empty(scene.shape, np.float32))
            )
            * kernel
        )
        for part in (xp.where(missing, 0, sensor.data), ~missing)
    )
    return xp.clip(total / xp.maximum(weight, 1e-5), -10, 10)


def _weigh_frames(scene: Scene, sensor: Frames, guess: Array, factor: int) -> Array:
    """Weigh down the frames that a smooth fit to all of them explains badly; returns that fit."""
    xp, seen = scene.device.xp, ~scene.device.xp.isnan(sensor.data)
    strength = float(scene.power.ravel()[0])
    prior = (spectra.laplacian(scene.device, scene.shape) + 1e-5) * (0.005 * strength * factor**2)
    x = scene.to_spectrum(guess)
    for _ in range(4 if len(sensor.data) > 2 else 0):
        scene.improve(x, prior, towards_zero=True, tolerance=1e-4, most=15)
        variance = xp.square(scene.misfit(x)).sum(axis=(1, 2)) / xp.maximum(
            seen.sum(axis=(1, 2)), 1
        )
        usual = 1.2 * xp.median(variance) + 1e-12
        sensor.weights[:, 0, 0] = (usual / xp.maximum(variance, usual)) ** 2
    return scene.to_pixels(x)


def fuse(
    device: Device,
    frames: Array,
    factor: int,
    shifts: Array,
    psf: Array,
    settings: Settings,
    tick: Tick,
) -> Restored:
    """One real channel by the default method."""
    data, mean, deviation = standardised(device, frames)
    size = [factor * n for n in frames.shape[1:]]
    if deviation == 0:
        return Restored(
            device.xp.full(size, mean, frames.dtype), dataclasses.replace(settings, noise=0.0)
        )
    low, high = (
        np.minimum(factor * shifts.min(axis=0), 0),
        np.maximum(factor * shifts.max(axis=0), 0),
    )
    starts = [
        math.ceil(-reach) + width // 2 + 4 for reach, width in zip(low, psf.shape, strict=True)
    ]
    shape = [
        scipy.fft.next_fast_len(start + n + math.ceil(reach) + width // 2 + 5, real=True)
        for start, n, reach, width in zip(starts, size, high, psf.shape, strict=True)
    ]
    require_room(device, shape, f"a scene of {shape[0]} x {shape[1]} pixels")
    corners = factor * shifts + starts
    sensor = Frames(device, data, factor, corners, shape[1])
    scene = Scene(device, shape, psf, sensor, _coverage(device, shape, factor, corners))
    estimates = [_weigh_frames(scene, sensor, _first_guess(scene, sensor), factor)]
    if settings.noise is None:
        level = noise.noise_from_misfit(scene, estimates[0])
    else:
        level = max(settings.noise / deviation, noise.LEAST_NOISE)
    result = restore(scene, estimates, level, settings.iterations, tick)
    window = tuple(slice(start, start + n) for start, n in zip(starts, size, strict=True))
    return Restored(
        rescaled(result[window], frames.dtype, mean, deviation),
        dataclasses.replace(settings, noise=level * deviation),
    )

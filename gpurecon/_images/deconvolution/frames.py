"""The scene behind several shifted, coarse frames."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..._common import Tick, shape_text
from ..._device import Array, Device
from . import noise, spectra, tuned
from .options import DeconvolutionOptions, Restored
from .restoration import restore
from .scene import Scene, require_room, spread_means, standardised

_ROOM = 4  # pixels around all that the frames see: half of the denoiser's largest patch
_GUESS_REACH = 1.0  # pixels

_WEIGHING_ROUNDS = 4
_STEPS_PER_WEIGHING = 15
_MEAN_PRIOR = 1e-5  # beside the Laplacian, which leaves the mean free
_LEAST_VARIANCE = 1e-12


class _Geometry(NamedTuple):
    """The record ``Frames`` of ``kernels/images/sensors.h``."""

    count: int  # type: ignore[assignment]
    rows: int
    columns: int
    factor: int
    pitch: int


class Frames:
    """A `Sensor` whose pixels average squares of the scene. Frame f starts at ``corners[f]`` of it."""

    is_overestimated = False

    def __init__(
        self, device: Device, data: Array, factor: int, corners: Array, scene_width: int
    ) -> None:
        count, rows, columns = data.shape
        self.device = device
        self.data = data
        self.weights = device.xp.ones((count, 1, 1))
        self._geometry = _Geometry(count, rows, columns, factor, scene_width)
        self._corners = device.asarray(corners)

    def misfit(self, blurred: Array, with_data: bool = True) -> Array:
        geometry = self._geometry
        misfit = self.device.xp.empty_like(self.data)
        self.device.run(
            "frame_misfits",
            geometry.count * geometry.rows,
            geometry.columns,
            frames=geometry,
            corners=self._corners,
            data=self.data,
            factor=with_data,
            scene=blurred,
            misfit=misfit,
        )
        return misfit

    def spread(self, misfit: Array, scene: Array, sign: int = 1) -> Array:
        """``scene = sign * AᵀW misfit``."""
        factor = self._geometry.factor
        self.device.run(
            "spread_frames",
            len(scene),
            math.ceil(scene.shape[1] / factor),
            factor,
            frames=self._geometry,
            corners=self._corners,
            weights=self.weights,
            misfit=misfit,
            sign=sign,
            scene=scene,
        )
        return scene

    def pull(self, blurred: Array, with_data: bool) -> Array:
        return self.spread(self.misfit(blurred, with_data), blurred, 1 if with_data else -1)


def _coverage(device: Device, shape: list[int], factor: int, corners: Array) -> Array:
    """The spectrum of AᵀA less its aliases: per axis, the mean power of the frames' masks."""
    coverage = len(corners) / factor**2
    frequencies = (np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1]))
    for axis, angles in enumerate(2 * np.pi * f for f in frequencies):
        of_box = np.abs(np.exp(1j * np.arange(factor)[:, None] * angles).mean(axis=0)) ** 2
        # A fractional shift interpolates linearly between two whole ones.
        fraction = corners[:, axis] % 1
        of_shift = 1 - np.mean(2 * fraction * (1 - fraction)) * (1 - np.cos(angles))
        coverage = coverage * spectra.on_axis(
            device.asarray(of_box * of_shift, np.float32), axis, 2
        )
    return coverage


def _first_guess(scene: Scene, sensor: Frames) -> Array:
    """Shift and add, blurred just enough to reach where no frame looks."""
    xp = scene.device.xp
    missing = xp.isnan(sensor.data)
    totals, weights = (
        sensor.spread(part.astype(np.float32), xp.empty(scene.shape, np.float32))
        for part in (xp.where(missing, 0, sensor.data), ~missing)
    )
    return spread_means(scene.device, totals, weights, _GUESS_REACH)


def _weigh_frames(scene: Scene, sensor: Frames, guess: Array, factor: int) -> Array:
    """Weigh down the frames that a smooth fit to all of them explains badly; returns that fit."""
    xp = scene.device.xp
    pixels_seen = xp.maximum((~xp.isnan(sensor.data)).sum(axis=(1, 2)), 1)
    roughness = spectra.laplacian(scene.device, scene.shape) + _MEAN_PRIOR
    prior = roughness * (tuned.FRAME_SMOOTHING * scene.strength * factor**2)
    x = scene.to_spectrum(guess)
    has_a_majority = len(sensor.data) > 2
    for _ in range(_WEIGHING_ROUNDS if has_a_majority else 0):
        scene.improve(x, prior, towards_zero=True, most_steps=_STEPS_PER_WEIGHING)
        variance = xp.square(scene.misfit(x)).sum(axis=(1, 2)) / pixels_seen
        usual = tuned.USUAL_FRAME_MISFIT * xp.median(variance) + _LEAST_VARIANCE
        sensor.weights[:, 0, 0] = (usual / xp.maximum(variance, usual)) ** 2
    return scene.to_pixels(x)


def fuse(
    device: Device,
    frames: Array,
    factor: int,
    shifts: Array,
    psf: Array,
    options: DeconvolutionOptions,
    tick: Tick,
) -> Restored:
    """One real channel by the default method."""
    data, units = standardised(device, frames)
    size = [factor * length for length in frames.shape[1:]]
    if units.deviation == 0:
        return Restored(
            device.xp.full(size, units.mean, frames.dtype), dataclasses.replace(options, noise=0.0)
        )

    # The scene holds the result, and whatever the frames see beyond it through the PSF.
    starts, shape = [], []
    for length, width, moves in zip(size, psf.shape, factor * shifts.T, strict=True):
        before = math.ceil(max(-moves.min(), 0)) + width // 2 + _ROOM
        after = math.ceil(max(moves.max(), 0)) + width // 2 + _ROOM + 1  # and one partly seen pixel
        starts.append(before)
        shape.append(spectra.fast_length(before + length + after))
    require_room(device, shape, f"a scene of {shape_text(shape)} pixels")
    corners = factor * shifts + starts
    sensor = Frames(device, data, factor, corners, shape[1])
    scene = Scene(device, shape, psf, sensor, _coverage(device, shape, factor, corners))

    estimate = _weigh_frames(scene, sensor, _first_guess(scene, sensor), factor)
    if options.noise is None:
        level = noise.noise_from_misfit(scene, estimate)
    else:
        level = max(options.noise / units.deviation, noise.LEAST_NOISE)
    restore(scene, estimate, level, options.iterations, tick)
    window = tuple(slice(start, start + length) for start, length in zip(starts, size, strict=True))
    return Restored(
        units.restored(estimate[window], frames.dtype),
        dataclasses.replace(options, noise=level * units.deviation),
    )

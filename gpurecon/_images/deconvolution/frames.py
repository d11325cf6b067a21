"""The scene behind several shifted, coarse frames."""

import dataclasses

import numpy as np

from ..._common import Tick, shape_text
from ..._device import Array, Device
from . import noise, photons, spectra, tuned
from .options import DeconvolutionOptions, Restored
from .restoration import restore
from .scene import Scene, require_room, spread_means, standardised
from .sensors import FrameLayout, Frames

_GUESS_REACH = 1.0  # pixels

_WEIGHING_ROUNDS = 4
_STEPS_PER_WEIGHING = 15
_MEAN_PRIOR = 1e-5  # beside the Laplacian, which leaves the mean free
_LEAST_VARIANCE = 1e-12


def _coverage(device: Device, layout: FrameLayout) -> Array:
    """The spectrum of AᵀA less its aliases: per axis, the mean power of the frames' masks."""
    shape, _, factor, corners = layout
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


def with_noise_model(
    device: Device, frames: Array, psf: Array, options: DeconvolutionOptions
) -> DeconvolutionOptions:
    """Options that have the camera, if the frames are photon counts. `fuse` adds the schedule."""
    request = options.photon_request
    settings = request and photons.recognise_frames(device, frames, psf, request)
    return dataclasses.replace(options, counting=settings) if settings else options


def fuse(
    device: Device,
    frames: Array,
    factor: int,
    shifts: Array,
    psf: spectra.Psf,
    options: DeconvolutionOptions,
    tick: Tick,
) -> Restored:
    """One real channel by the default method, or by Richardson-Lucy."""
    data, units = standardised(device, frames)
    if units.deviation == 0:
        size = [factor * length for length in frames.shape[1:]]
        return Restored(
            device.xp.full(size, units.mean, frames.dtype),
            dataclasses.replace(options, noise=0.0, counting=None),
        )

    layout = FrameLayout.of(frames.shape[1:], factor, shifts, psf.taps.shape)
    require_room(device, layout.shape, f"a scene of {shape_text(layout.shape)} pixels")
    sensor = Frames(device, data, layout)
    scene = Scene(device, layout.shape, psf, sensor, _coverage(device, layout))
    estimate = _weigh_frames(scene, sensor, _first_guess(scene, sensor), factor)

    if options.noise is None:
        level = noise.noise_from_misfit(scene, estimate)
    else:
        level = max(options.noise / units.deviation, noise.LEAST_NOISE)

    request = options.photon_request
    if request and options.counting:
        del scene, estimate
        # In one frame aliasing passes for noise. The misfit among all of them is free of it.
        camera = options.counting.camera.no_noisier_than(level * units.deviation, at=units.mean)
        settings = options.counting._replace(camera=camera)
        pixels, settings = photons.fuse(
            device, frames, layout, sensor.weights, psf.taps, settings, request, tick
        )
        return Restored(pixels, options.counting_with(settings))

    restore(scene, estimate, level, options.iterations, units.standard(options.limits), tick)
    return Restored(
        units.restored(estimate[layout.window], frames.dtype),
        dataclasses.replace(options, noise=level * units.deviation),
    )

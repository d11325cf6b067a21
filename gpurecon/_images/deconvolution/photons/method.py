"""Choosing the settings for photon counts, and restoring with them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._common import Tick, checks, on_three_axes, shape_text
from ...._device import Array, Device
from .. import spectra
from ..sensors import FrameLayout, Frames
from .blur import Blur, Extent, Transfer
from .camera import Camera, calibrate
from .exposure import Exposure, FrameExposure, PixelExposure, as_counts
from .iteration import Accelerated, Classic, Range, Schedule, light_levels
from .search import search

_MOST_NEGATIVE_PSF = 0.2  # of its sum; less is a measured PSF's noise, and is cut off
_HALO = 4  # how many times more room a widefield PSF's spread takes than its core
_FEWEST_SATURATED = 8  # pixels at the very largest value
_SCENES_IN_MEMORY = (
    6  # the roots, those ahead, their rates, the blur's, the counts, and temporaries
)
_FRAME_SEARCH_PIXELS = 1 << 18


class Request(NamedTuple):
    """What the caller asked for."""

    is_classic: bool
    is_poisson: bool
    """Otherwise the default method looks for itself, and the classic one takes no offset."""
    iterations: int | None
    limits: tuple[float, float] | None


class Settings(NamedTuple):
    """With these, any part of the image is restored alike."""

    camera: Camera
    is_classic: bool
    schedule: Schedule
    low: float
    high: float
    saturated: float

    @property
    def span(self) -> Range:
        gain, zero = self.camera.gain, self.camera.zero
        return Range(
            (self.low - zero) / gain,
            (self.high - self.low) / gain,
            _count_of(self.saturated, self.camera),
        )


def _count_of(value: float, camera: Camera) -> float:
    """A little under, so that no rounding puts that value's pixels below it."""
    return (value - camera.zero) / camera.gain * (1 - 1e-6)


def _light_psf(psf: Array) -> Array:
    kernel = np.maximum(psf, 0)
    return kernel / kernel.sum()


def _has_a_halo(psf: Array) -> bool:
    """Whether a volume's PSF spreads far wider than its core, as a widefield microscope's does."""
    if psf.ndim < 3:
        return False
    # A Gaussian of deviation s has 1 / Σ h² = 2 √π s on each axis.
    spread = 1.0
    for axis, length in enumerate(psf.shape):
        profile = np.moveaxis(psf, axis, 0).sum(axis=(1, 2))
        places = np.arange(length) - profile @ np.arange(length)
        spread *= max(2 * math.sqrt(math.pi * (profile @ places**2)), 1)
    return bool(spread * (psf**2).sum() > _HALO)


def recognise(
    device: Device, image: Array, axes: int, psf: Array, request: Request
) -> Settings | None:
    """All but the schedule; or None if the default method is not to take the image for counts."""
    is_asked_for = request.is_classic or request.is_poisson
    if -psf[psf < 0].sum() > _MOST_NEGATIVE_PSF:
        if is_asked_for:
            raise ValueError("psf has large negative values, so it cannot describe photon counts")
        return None
    known = image[~device.xp.isnan(image)]
    if is_asked_for and known.size == 0:
        raise ValueError("every pixel is NaN: there is nothing to restore")
    if not (is_asked_for or (known.size and bool((known != known[0]).any()))):
        return None
    camera, shows_photons, is_non_negative = calibrate(device, image, axes)
    if not (is_asked_for or (is_non_negative and (shows_photons or _has_a_halo(_light_psf(psf))))):
        return None
    if request.is_classic and not request.is_poisson:
        mean = float(known.mean(dtype=float))
        variance_per_level = (mean - camera.zero) / mean if mean > max(camera.zero, 0) else 1
        camera = Camera(camera.gain * variance_per_level, 0.0, 0.0)

    low, high = request.limits or (-math.inf, math.inf)
    if camera.offset < high:
        low = max(low, camera.offset)
    elif low == -math.inf:
        raise ValueError(f"limits end at {high:g}, below the camera's offset of {camera.offset:g}")
    largest = float(known.max())
    at_the_top = int((known == largest).sum())
    # The top of low counts is shared by chance too, but then by far fewer pixels than the step below.
    just_below = int(((known < largest) & (known >= largest - camera.gain)).sum())
    is_saturated = at_the_top >= max(_FEWEST_SATURATED, just_below) and not request.is_classic
    no_schedule = Schedule(1, 1.0, 1.0, ())
    return Settings(
        camera, request.is_classic, no_schedule, low, high, largest if is_saturated else math.inf
    )


def _scheduled(
    settings: Settings, exposure: Exposure, psf: Array, request: Request
) -> tuple[Settings, float]:
    """With the schedule; and its held-out error, which is 0 if there was nothing to choose."""
    span = settings.span
    if request.is_classic and request.iterations:
        schedule, score = Schedule(1, *light_levels(exposure, span.background), ()), 0.0
    else:
        schedule, score = search(exposure, psf, span, request.is_classic)
    steps = request.iterations or schedule.steps
    return settings._replace(schedule=schedule._replace(steps=steps)), score


def settle(
    device: Device,
    window: Array,
    psf: Array,
    wraps: Sequence[bool],
    settings: Settings,
    request: Request,
) -> tuple[Settings, float]:
    """As `_scheduled`, from a window of the image that ``wraps`` on some axes."""
    kernel = _light_psf(psf)
    extent = Extent.around(window.shape, psf.shape, wraps)
    blur = Blur(device, extent, Transfer.of(device, kernel, extent))
    return _scheduled(settings, PixelExposure(blur, window, settings.camera), kernel, request)


def restore(
    device: Device,
    image: Array,
    psf: spectra.Psf,
    wraps: Sequence[bool],
    settings: Settings,
    tick: Tick,
) -> Array:
    extent = Extent.around(image.shape, psf.taps.shape, wraps)
    planes = _SCENES_IN_MEMORY * extent.shape[0] + 2 * on_three_axes(psf.taps.shape, 1)[0]
    checks.require_memory(
        device,
        4 * planes * math.prod(extent.shape[1:]),
        f"deconvolving {shape_text(image.shape)} pixels",
        "crop the data, or use gpurecon.distributed",
    )
    transfer = psf.spectrum(
        ("planes", *extent.shape), lambda taps: Transfer.of(device, _light_psf(taps), extent)
    )
    scene = _iterated(
        PixelExposure(Blur(device, extent, transfer), image, settings.camera), settings, tick
    )
    return _in_image_units(scene[extent.window], settings, image.dtype).reshape(image.shape)


def _iterated(exposure: Exposure, settings: Settings, tick: Tick) -> Array:
    steps = settings.schedule.steps
    iteration = (Classic if settings.is_classic else Accelerated)(
        exposure, settings.span, settings.schedule
    )
    for step in range(1, steps + 1):
        if step > 1:
            iteration.step()
        tick(1 - step / steps)
    return iteration.scene()


def _in_image_units(light: Array, settings: Settings, dtype: np.dtype) -> Array:
    result = light.astype(dtype, order="C")
    result *= settings.camera.gain
    result += settings.low
    return result


def _frame_exposure(
    device: Device, frames: Array, layout: FrameLayout, weights: Array, psf: Array, camera: Camera
) -> FrameExposure:
    extent = Extent.around(layout.shape, psf.shape, (True, True))  # the layout has its own margins
    sensor = Frames(device, as_counts(frames, camera), layout)
    sensor.weights = weights
    return FrameExposure(device, Blur(device, extent, Transfer.of(device, psf, extent)), sensor)


def recognise_frames(
    device: Device, frames: Array, psf: Array, request: Request
) -> Settings | None:
    """As `recognise`, on the middle of the frames."""
    side = max(math.isqrt(_FRAME_SEARCH_PIXELS // len(frames)), 1)
    starts = [max(length - side, 0) // 2 for length in frames.shape[1:]]
    middle = frames[(slice(None), *(slice(start, start + side) for start in starts))]
    return recognise(device, middle, 2, psf, request)


def fuse(
    device: Device,
    frames: Array,
    layout: FrameLayout,
    weights: Array,
    psf: Array,
    settings: Settings,
    request: Request,
    tick: Tick,
) -> tuple[Array, Settings]:
    """One picture from frames that have those weights; and the settings with their schedule."""
    kernel = _light_psf(psf)
    arguments = (device, frames, layout, weights, kernel, settings.camera)
    settings, _ = _scheduled(settings, _frame_exposure(*arguments), np.ones((1, 1)), request)
    scene = _iterated(_frame_exposure(*arguments), settings, tick)
    return _in_image_units(scene[0][layout.window], settings, frames.dtype), settings

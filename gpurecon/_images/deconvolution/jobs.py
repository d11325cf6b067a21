"""From the caller's arrays to restored channels, and back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._common import Image, Progress, Tick, as_real, checks, labels, ticker
from ..._device import Array, Device, gather, host_parameter
from . import frames as fusion
from .channels import checked_psfs, restore_channels
from .glimpses import busiest_moment
from .interlace import solve_on_lattice
from .methods import deconvolve_channel, with_noise_model
from .options import DeconvolutionOptions, Restored
from .registration import find_shifts
from .report import DeconvolutionReport
from .scene import standardised
from .spectra import Psf


class Axes:
    """Which of an image's axes are its channels, its time and its space."""

    def __init__(self, shape: Sequence[int], channel_axis: Any, time_axis: Any) -> None:
        self.channel = checks.optional_axis("channel_axis", channel_axis, len(shape))
        self.time = checks.optional_axis("time_axis", time_axis, len(shape))
        if self.time is not None and self.time == self.channel:
            raise ValueError(f"time_axis and channel_axis are both {self.time}")
        self.space = [axis for axis in range(len(shape)) if axis not in (self.channel, self.time)]
        if not 1 <= len(self.space) <= 3:
            raise ValueError(
                f"image must have 1 to 3 axes besides channel_axis and time_axis, "
                f"but has shape {tuple(shape)}"
            )
        self.channels = 1 if self.channel is None else shape[self.channel]

    def psfs(self, psf: Any) -> list[Array]:
        place = None if self.channel is None else sum(axis < self.channel for axis in self.space)
        return checked_psfs(psf, len(self.space), self.channels, place)

    @property
    def time_in_a_channel(self) -> int | None:
        """The time axis once the channel axis is gone."""
        return None if self.time is None else sum(axis < self.time for axis in self.space)


def _psf_of_each(
    kernels: Sequence[Array], real_channels: int, flat_axes: tuple[int, ...] = ()
) -> list[Psf]:
    """Those that have the same kernel, as the two parts of a complex channel do, share its spectrum."""
    by_identity = {id(kernel): Psf(kernel.sum(axis=flat_axes)) for kernel in kernels}
    return [
        by_identity[id(kernel)] for kernel in kernels for _ in range(real_channels // len(kernels))
    ]


def deconvolve_with(
    image: Any,
    psf: Any,
    options: DeconvolutionOptions,
    channel_axis: int | None = None,
    time_axis: int | None = None,
    device: str | None = None,
    progress: Progress = False,
) -> tuple[Array, list[DeconvolutionOptions]]:
    """`deconvolve`, and the options that it came to for each real channel."""
    target, origin, (array,) = gather(device, image=image)
    with target, ticker(progress, "deconvolve") as tick:
        axes = Axes(array.shape, channel_axis, time_axis)
        picture = Image.checked(target, array, axes.channel, most_axes=4)
        options = options.for_dtype(array.dtype)
        parts = as_real(picture.pixels)
        time = axes.time_in_a_channel
        series = parts[None] if time is None else target.xp.moveaxis(parts, time, 0)
        # An axis of one pixel is left out, and the PSF summed along it; but one axis has to remain.
        in_space = series.shape[1:-1]
        flat_axes = tuple(k for k, length in enumerate(in_space) if length == 1)[
            : len(in_space) - 1
        ]
        squeezed = series.squeeze(tuple(1 + axis for axis in flat_axes))
        channels = [squeezed[..., k] for k in range(parts.shape[-1])]
        psfs = _psf_of_each(axes.psfs(psf), len(channels), flat_axes)
        if options.wraps:
            options = replace(options, wraps=tuple(np.delete(options.wraps, flat_axes).tolist()))
        busiest = busiest_moment(squeezed, target.to_host)
        settled = [
            with_noise_model(
                target, channel[busiest], each.taps, options.for_psf(each.taps), target.to_host
            )
            for channel, each in zip(channels, psfs, strict=True)
        ]

        def restore(k: int, moments: Array, options: DeconvolutionOptions) -> Restored:
            return _series_restored(target, moments, busiest, psfs[k], options, tick)

        may_be_colours = (
            len(in_space) == 2 and len(channels) == axes.channels and len(set(psfs)) == 1
        )
        restored = restore_channels(channels, settled, restore, may_be_colours, target.to_host)
        pixels = _joined(target, restored).reshape(series.shape)
        pixels = pixels[0] if time is None else target.asarray(target.xp.moveaxis(pixels, 0, time))
        result = origin.deliver(picture.arranged(target, pixels.view(picture.pixels.dtype)))
    return labels.like(image, result), [channel.options for channel in restored]


def _series_restored(
    device: Device,
    moments: Array,
    busiest: int,
    psf: Psf,
    options: DeconvolutionOptions,
    tick: Tick,
) -> Restored:
    """What is estimated at the busiest moment holds for all, so that they can be compared."""
    first, found = deconvolve_channel(device, device.asarray(moments[busiest]), psf, options, tick)
    if len(moments) == 1:
        return Restored(first[None], found)
    results = device.xp.full(moments.shape, np.nan, moments.dtype)
    results[busiest] = first
    del first
    for moment, data in enumerate(map(device.asarray, moments)):
        if moment != busiest and not bool(device.xp.isnan(data).all()):
            results[moment] = deconvolve_channel(device, data, psf, found, tick).pixels
    return Restored(results, found)


def _joined(device: Device, restored: Sequence[Restored]) -> Array:
    """With the channels last."""
    if len(restored) == 1:
        return restored[0].pixels[..., None]
    return device.xp.stack([channel.pixels for channel in restored], axis=-1)


def superresolve_with(
    frames: Any,
    factor: int,
    options: DeconvolutionOptions,
    shifts: Any = None,
    psf: Any = None,
    channel_axis: int | None = None,
    device: str | None = None,
    progress: Progress = False,
) -> tuple[Array, DeconvolutionReport]:
    """`superresolve` and its report."""
    factor = checks.integer("factor", factor, 1)
    if options.is_general and options.boundary not in (None, "free"):
        raise ValueError(
            f"boundary={options.boundary!r} needs method 'tikhonov', 'dual' or 'wavelet' here"
        )
    target, origin, (array,) = gather(device, frames=frames)
    with target, ticker(progress, "superresolve") as tick:
        stack = checked_frames(target, array, channel_axis, frame_axes=(2,))
        options = options.for_dtype(array.dtype)
        # The result lacks the frames' first axis.
        place = None if stack.channel_axis is None else stack.channel_axis - 1
        parts = as_real(stack.pixels)
        channels = [parts[..., k] for k in range(parts.shape[-1])]
        kernels = checked_psfs(
            np.ones((1, 1)) if psf is None else psf, 2, stack.pixels.shape[-1], place
        )
        psfs = _psf_of_each(kernels, len(channels))
        moves = (
            shifts_of(target, stack, 0) if shifts is None else _checked_shifts(shifts, stack.shape)
        )
        settled = [
            fusion.with_noise_model(target, channel, each.taps, options)
            for channel, each in zip(channels, psfs, strict=True)
        ]
        method = fusion.fuse if options.is_general else solve_on_lattice

        def restore(k: int, data: Array, options: DeconvolutionOptions) -> Restored:
            return method(target, target.asarray(data), factor, moves, psfs[k], options, tick)

        may_be_colours = len(channels) == len(kernels) and len(set(psfs)) == 1
        restored = restore_channels(channels, settled, restore, may_be_colours, target.to_host)
        pixels = _joined(target, restored).view(stack.pixels.dtype)
        result = origin.deliver(Image(pixels, place).arranged(target, pixels))
    if labels.is_labelled(frames):
        first_frame = frames.isel({frames.dims[0]: 0}, drop=True)
        axes = [axis for axis in range(result.ndim) if axis != place]
        result = labels.resized(first_frame, result, axes)
    found = [channel.options for channel in restored]
    return result, DeconvolutionReport.of(found, place is not None, moves)


def checked_frames(
    device: Device, array: Array, channel_axis: int | None, frame_axes: tuple[int, ...]
) -> Image:
    """A stack of frames that have one of those numbers of axes."""
    stack = Image.checked(device, array, channel_axis, "frames", most_axes=max(array.ndim, 1))
    if len(stack.shape) - 1 not in frame_axes or stack.channel_axis == 0:
        form = "(n, H, W)" if frame_axes == (2,) else "(n, ...) with 1 to 3 further axes"
        raise ValueError(f"frames must have shape {form}, besides channel_axis, not {array.shape}")
    return stack


def _checked_shifts(shifts: Any, shape: tuple[int, ...]) -> Array:
    moves = host_parameter("shifts", shifts)
    checks.require_real("shifts", moves)
    if moves.shape != (shape[0], 2):
        raise ValueError(
            f"shifts must have shape ({shape[0]}, 2), a row for each frame, not {moves.shape}"
        )
    checks.require_finite("shifts", moves)
    checks.reject("shifts", np.abs(moves) >= shape[1:], "so large that the frame misses the result")
    return moves.astype(float)


def shifts_of(device: Device, stack: Image, reference: int) -> Array:
    grey, units = standardised(device, as_real(stack.pixels).mean(axis=-1))
    if units.deviation == 0 or len(grey) == 1:
        return np.zeros((len(grey), grey.ndim - 1))
    return find_shifts(device, grey, reference)

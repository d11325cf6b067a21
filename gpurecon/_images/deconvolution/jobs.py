"""From the caller's image to restored channels, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._common import Image, Progress, Tick, as_real, checks, labels, ticker, within_memory
from ..._device import Array, Device, count_true, gather
from .channels import checked_psfs
from .glimpses import busiest_moment
from .options import DeconvolutionOptions
from .planning import Plan
from .protocol import Restored
from .report import DeconvolutionReport
from .series import psf_of_each, restore_series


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

    def psfs(self, psf: Any, background: float | None) -> list[tuple[Array, float]]:
        """Return each channel's checked PSF, and the background that was taken off it."""
        place = None if self.channel is None else sum(axis < self.channel for axis in self.space)
        return checked_psfs(psf, len(self.space), self.channels, place, background)

    @property
    def time_in_a_channel(self) -> int | None:
        """The time axis once the channel axis is gone."""
        return None if self.time is None else sum(axis < self.time for axis in self.space)


class InMemory:
    """An `Engine` for arrays of one device."""

    def __init__(self, device: Device, busiest: int, tick: Tick) -> None:
        self.device = device
        self.busiest = busiest
        self._tick = tick

    def to_host(self, part: Array) -> Array:
        return self.device.to_host(part)

    def defects(self, series: Array, plan: Plan) -> Array:
        return self.device.xp.stack([plan.defects(self.device, image) for image in series])

    def without(self, series: Array, mask: Array) -> Array:
        if not count_true(self.device, mask):
            return series
        return self.device.xp.where(mask, series.dtype.type(np.nan), series)

    def restore(self, series: Array, plan: Plan) -> Restored:
        device, method = self.device, plan.method
        if len(series) == 1:
            pixels, method = method.restore(device, device.asarray(series[0]), plan.psf, self._tick)
            return Restored(pixels[None], method)
        results = device.xp.full(series.shape, np.nan, series.dtype)
        for moment in sorted(range(len(series)), key=lambda own: own != self.busiest):
            data = device.asarray(series[moment])
            if not bool(device.xp.isnan(data).all()):
                results[moment], method = method.restore(device, data, plan.psf, self._tick)
        return Restored(results, method)


def channels_last(device: Device, channels: Sequence[Array]) -> Array:
    """Return some arrays as one, with a last axis for them."""
    return channels[0][..., None] if len(channels) == 1 else device.xp.stack(channels, axis=-1)


def mask_of_channels(device: Device, masks: Sequence[Array], like: Array) -> Array:
    """Return the masks of real channels as one of the shape of ``like``, whose channels may be complex."""
    stacked = channels_last(device, masks).reshape(*like.shape, -1)
    return stacked[..., 0] | stacked[..., -1]


def deconvolve_with(
    image: Any,
    psf: Any,
    options: DeconvolutionOptions,
    channel_axis: int | None = None,
    time_axis: int | None = None,
    device: str | None = None,
    progress: Progress = False,
    reports: bool = True,
) -> tuple[Array, DeconvolutionReport]:
    """Do the work of `deconvolve`. Unless it ``reports``, the report has no mask."""
    job = (image, psf, options, channel_axis, time_axis, progress, reports)
    return within_memory(
        device,
        [image],
        lambda request: _deconvolved(request, *job),
        lambda overflow, gpu: overflow.deconvolved(gpu, *job),
    )


def _deconvolved(
    device: str | None,
    image: Any,
    psf: Any,
    options: DeconvolutionOptions,
    channel_axis: int | None,
    time_axis: int | None,
    progress: Progress,
    reports: bool,
) -> tuple[Array, DeconvolutionReport]:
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
        flat_axes = tuple(np.flatnonzero(np.equal(in_space, 1)).tolist()[: len(in_space) - 1])
        squeezed = series.squeeze(tuple(1 + axis for axis in flat_axes))
        channels = [squeezed[..., k] for k in range(parts.shape[-1])]
        kernels, backgrounds = zip(*axes.psfs(psf, options.psf_background), strict=True)
        restored = restore_series(
            InMemory(target, busiest_moment(squeezed, target.to_host), tick),
            channels,
            psf_of_each(kernels, len(channels), flat_axes),
            backgrounds,
            options,
            may_be_colours=len(in_space) == 2 and len(channels) == axes.channels,
        )

        def in_place(channel: Array) -> Array:
            whole = channel.reshape(series.shape[:-1])
            return whole[0] if time is None else target.xp.moveaxis(whole, 0, time)

        pixels = target.asarray(channels_last(target, [in_place(own.pixels) for own in restored]))
        result = origin.deliver(picture.arranged(target, pixels.view(picture.pixels.dtype)))
        mask = None
        if reports and options.find_defects:
            masks = [in_place(own.defects) for own in restored]
            mask = origin.deliver(
                picture.arranged(target, mask_of_channels(target, masks, picture.pixels))
            )
    facts = [own.facts for own in restored]
    report = DeconvolutionReport.of(
        options.method, facts, axes.channel is not None, defect_mask=mask
    )
    return labels.like(image, result), report

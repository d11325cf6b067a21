"""From the caller's frames to their motions and to one restored image, and back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._common import Image, Progress, array_function, as_real, checks, labels, ticker
from ..._device import Array, Device, gather
from .arrays import standardised
from .channels import checked_psfs, restore_channels
from .evidence import Evidence
from .frames import Burst, Motions, find_motions
from .jobs import channels_last, mask_of_channels
from .methods import METHODS
from .options import DeconvolutionOptions
from .pilot import pilot_of
from .planning import candidates_for, chosen_method
from .protocol import Method, Restored
from .report import ChannelFacts, DeconvolutionReport
from .series import psf_of_each

_MOSAIC_PIXELS = 1 << 18


def checked_frames(
    device: Device, array: Array, channel_axis: int | None, frame_axes: tuple[int, ...]
) -> Image:
    """Return a stack of frames that have one of those numbers of axes."""
    stack = Image.checked(device, array, channel_axis, "frames", most_axes=max(array.ndim, 1))
    if len(stack.shape) - 1 not in frame_axes or stack.channel_axis == 0:
        form = (
            "(n, ...) with 1 to 3 further axes" if 1 in frame_axes else "(n, H, W) or (n, Z, H, W)"
        )
        raise ValueError(f"frames must have shape {form}, besides channel_axis, not {array.shape}")
    return stack


def motions_of(device: Device, stack: Image, reference: int, motion: str) -> Motions:
    """Register a stack of frames by the mean of its channels."""
    grey, units = standardised(device, as_real(stack.pixels).mean(axis=-1))
    if units.deviation == 0 or len(grey) == 1:
        return Motions.of_shifts(np.zeros((len(grey), grey.ndim - 1)))
    return find_motions(device, grey, reference, motion)


def _checked_factors(factor: Any, ndim: int) -> tuple[int, ...]:
    factors = [factor] * ndim if np.ndim(factor) == 0 else list(factor)
    if len(factors) != ndim:
        raise ValueError(f"factor must be one integer, or one for each of the frames' {ndim} axes")
    return tuple(checks.integer("factor", own, 1) for own in factors)


def _on_frame_pixels(psf: Array, factors: Sequence[int]) -> Array:
    """Return how a point at the centre of a frame pixel spreads over the frame."""
    for axis, factor in enumerate(factors):
        places = (np.arange(psf.shape[axis]) - psf.shape[axis] // 2) / factor
        reach = math.ceil(places[-1])
        distances = abs(np.arange(-reach, reach + 1)[:, None] - places)
        overlaps = np.clip(factor * (0.5 - distances) + 0.5, 0, 1)
        psf = np.moveaxis(np.tensordot(overlaps, psf, (1, axis)), 0, axis)
    return psf / psf.sum()


def _method_for(device: Device, frames: Array, psf: Array, options: DeconvolutionOptions) -> Method:
    """Choose on some frames laid end to end, with every other one mirrored so that they join."""
    some = frames[: max(_MOSAIC_PIXELS // frames[0].size, 1)].copy()
    some[1::2] = some[1::2, ::-1].copy()
    mosaic = some.reshape(-1, *frames.shape[2:])
    evidence = Evidence(device, mosaic, psf, device.to_host, finds_defects=False)
    # A held-out test would favour whatever keeps the aliasing, so counts have to show their noise.
    has_a_choice = len(candidates_for(evidence, options)) > 1 and evidence.noise.shows_photons
    return chosen_method(evidence, options, pilot_of(evidence, psf) if has_a_choice else None)


@array_function
def superresolve_with(
    frames: Any,
    factor: Any,
    options: DeconvolutionOptions,
    shifts: Any = None,
    motion: str = "auto",
    psf: Any = None,
    channel_axis: int | None = None,
    device: str | None = None,
    progress: Progress = False,
) -> tuple[Array, DeconvolutionReport]:
    """Do the work of `superresolve`."""
    motion = checks.choice("motion", motion, ("auto", "shift", "affine"))
    if not METHODS[options.method].is_general:
        motion = "shift" if motion == "auto" else motion
    elif options.boundary not in (None, "free"):
        raise ValueError(
            f"boundary={options.boundary!r} needs method 'tikhonov', 'dual' or 'wavelet' here"
        )
    target, origin, (array,) = gather(device, frames=frames)
    with target, ticker(progress, "superresolve") as tick:
        stack = checked_frames(target, array, channel_axis, frame_axes=(2, 3))
        ndim = len(stack.shape) - 1
        factors = _checked_factors(factor, ndim)
        options = options.for_dtype(array.dtype)
        # The result lacks the frames' first axis.
        place = None if stack.channel_axis is None else stack.channel_axis - 1
        parts = as_real(stack.pixels)
        channels = [parts[..., k] for k in range(parts.shape[-1])]
        optics = np.ones((1,) * ndim) if psf is None else psf
        checked = checked_psfs(optics, ndim, stack.pixels.shape[-1], place, options.psf_background)
        kernels, backgrounds = zip(*checked, strict=True)
        psfs = psf_of_each(kernels, len(channels))
        if shifts is None:
            motions = motions_of(target, stack, 0, motion)
        else:
            motions = Motions.checked(shifts, stack.shape)

        def method_for(k: int, data: Array, own_options: DeconvolutionOptions) -> Method:
            return _method_for(target, data, _on_frame_pixels(psfs[k].taps, factors), own_options)

        methods = [method_for(k, channel, options) for k, channel in enumerate(channels)]
        masks = []

        def restore(k: int, data: Array, new_options: DeconvolutionOptions | None) -> Restored:
            method = method_for(k, data, new_options) if new_options else methods[k]
            burst = Burst(
                target, target.asarray(data), factors, motions, psfs[k], options.find_defects
            )
            if burst.units.deviation:
                if options.find_defects:  # outliers may have swayed the choice
                    method = method_for(k, burst.believed, new_options or options)
                restored = method.fuse(burst, tick)
            else:
                shape = np.multiply(factors, stack.shape[1:]).tolist()
                restored = Restored(target.xp.full(shape, burst.units.mean, data.dtype), method)
            masks.append(burst.rejected)
            return restored

        may_be_colours = ndim == 2 and len(channels) == len(kernels) and len(set(psfs)) == 1
        restored = restore_channels(
            channels, methods, options, restore, may_be_colours, target.to_host
        )
        pixels = target.asarray(channels_last(target, [own.pixels for own in restored]))
        pixels = (pixels.clip(*options.limits) if options.limits else pixels).view(
            stack.pixels.dtype
        )
        result = origin.deliver(Image(pixels, place).arranged(target, pixels))
        mask = None
        if options.find_defects:
            mask = origin.deliver(
                stack.arranged(target, mask_of_channels(target, masks, stack.pixels))
            )
    if labels.is_labelled(frames):
        first_frame = frames.isel({frames.dims[0]: 0}, drop=True)
        axes = [axis for axis in range(result.ndim) if axis != place]
        result = labels.resized(first_frame, result, axes)
    facts = [
        ChannelFacts(own.method.facts(), 1.0, backgrounds[k * len(kernels) // len(channels)])
        for k, own in enumerate(restored)
    ]
    arrays = {"shifts": motions.simplest, "defect_mask": mask}
    return result, DeconvolutionReport.of(options.method, facts, place is not None, **arrays)

"""Deconvolution by overlapping blocks."""

import functools
from typing import Any

import dask.array as da
import numpy as np
from dask import delayed

from .._common import ceil_div, checks, ignore
from .._device import CPU, Array, Device, choose_device, result_dtype
from .._images import deconvolution
from .._images.deconvolution import Plan, Restored
from .blocks import block_to_estimate_on, result_meta
from .graphs import as_dask_array
from .tables import on_host

_MARGIN = 16  # pixels beyond twice the PSF's width: two of the denoiser's patches


def deconvolve_in_blocks(
    image: Any,
    psf: Any,
    options: deconvolution.DeconvolutionOptions,
    channel_axis: int | None,
    time_axis: int | None,
    chunks: Any,
    device: str | None,
) -> tuple[Any, deconvolution.DeconvolutionReport]:
    """Do the work of `gpurecon.distributed.deconvolve`."""
    image = as_dask_array("image", image)
    axes = deconvolution.Axes(image.shape, channel_axis, time_axis)
    options = options.for_dtype(image.dtype)
    if isinstance(chunks, tuple | list) and len(chunks) == image.ndim:
        image, chunks = image.rechunk(chunks), None  # they count the channels and moments too
    kernels, backgrounds = zip(*axes.psfs(psf, options.psf_background), strict=True)

    time = axes.time_in_a_channel
    channels = [image] if axes.channel is None else list(da.moveaxis(image, axes.channel, 0))
    channels = [part[None] if time is None else da.moveaxis(part, time, 0) for part in channels]
    if chunks is not None:
        in_space = channels[0][0].rechunk(chunks).chunks
        channels = [part.rechunk((part.chunks[0], *in_space)) for part in channels]
    if is_complex := image.dtype.kind == "c":
        channels = [half for part in channels for half in (part.real, part.imag)]
    channels = [part.astype(result_dtype(part.dtype)) for part in channels]

    restored = deconvolution.restore_series(
        _InBlocks(deconvolution.busiest_moment(da.stack(channels, -1), _computed), device),
        channels,
        deconvolution.psf_of_each(kernels, len(channels)),
        backgrounds,
        options,
        may_be_colours=len(axes.space) == 2 and not is_complex,
    )

    def joined(parts: list[Any], of_complex: Any) -> Any:
        parts = [part[0] if time is None else da.moveaxis(part, 0, time) for part in parts]
        parts = list(map(of_complex, parts[::2], parts[1::2])) if is_complex else parts
        return parts[0] if axes.channel is None else da.stack(parts, axes.channel)

    dtype = result_dtype(image.dtype)
    result = joined([own.pixels for own in restored], lambda re, im: (re + 1j * im).astype(dtype))
    mask = (
        joined([own.defects for own in restored], da.logical_or) if options.find_defects else None
    )
    facts = [own.facts for own in restored]
    return result, deconvolution.DeconvolutionReport.of(
        options.method, facts, axes.channel is not None, defect_mask=mask
    )


def _computed(part: Any) -> Array:
    return on_host("image", part.compute())


class _InBlocks:
    """An `Engine` for Dask arrays. Estimates are made here, and the blocks on the workers' device."""

    device: Device = CPU

    def __init__(self, busiest: int, request: str | None) -> None:
        self.busiest = busiest
        self._request = request

    def to_host(self, part: Any) -> Array:
        return _computed(part)

    def defects(self, series: Any, plan: Plan) -> Any:
        depths = {
            axis: min(deconvolution.DEFECT_REACH, series.shape[axis])
            for axis in range(1, series.ndim)[-2:]
        }
        find = functools.partial(_defects, plan=_to_send(plan), request=self._request)
        meta = np.empty((0,) * series.ndim, np.uint8)
        return da.map_overlap(find, series, depth=depths, boundary="none", meta=meta).rechunk(
            series.chunks
        )

    def without(self, series: Any, mask: Any) -> Any:
        return da.where(mask, series.dtype.type(np.nan), series)

    def restore(self, series: Any, plan: Plan) -> Restored:
        if not plan.method.is_settled:
            block = block_to_estimate_on(series[self.busiest])[None]
            method = delayed(_restored)(
                block, delayed(_to_send(plan), traverse=False), self._request
            )[1]
            plan = plan._replace(method=method.compute())
        return Restored(self._by_blocks(series, plan), plan.method)

    def _by_blocks(self, series: Any, plan: Plan) -> Any:
        wanted_chunks = series.chunks
        is_split = [len(chunks) > 1 for chunks in series.chunks[1:]]
        method, needs_wrapping = plan.method.for_blocks(is_split)
        # Blocks that start on whole tiles lay the prior's patches where the whole image would.
        sides = [_in_whole_tiles(max(chunks)) for chunks in series.chunks[1:]]
        series = series.rechunk((series.chunks[0], *sides))
        overlaps, rules = {0: 0}, {0: "none"}
        for axis, width in enumerate(plan.psf.taps.shape):
            overlap = min(_in_whole_tiles(2 * width + _MARGIN), series.shape[1 + axis])
            overlaps[1 + axis] = overlap if is_split[axis] or needs_wrapping[axis] else 0
            rules[1 + axis] = "periodic" if needs_wrapping[axis] else "none"
        own_plan = _to_send(plan._replace(method=method))
        result = da.map_overlap(
            functools.partial(_pixels_restored, plan=own_plan, request=self._request),
            series,
            depth=overlaps,
            boundary=rules,
            meta=result_meta(series),
        )
        return result.rechunk(wanted_chunks)


def _in_whole_tiles(length: int) -> int:
    return ceil_div(length, deconvolution.TILE) * deconvolution.TILE


def _to_send(plan: Plan) -> Plan:
    """Return a plan whose PSF keeps no spectrum, so that it is small and shares nothing between threads."""
    return plan._replace(psf=deconvolution.Psf(plan.psf.taps))


def _defects(block: Array, plan: Plan, request: str | None) -> Array:
    with choose_device(request, CPU) as device:
        series = device.asarray(on_host("image", block))
        return device.to_host(deconvolution.InMemory(device, 0, ignore).defects(series, plan))


def _restored(block: Array, plan: Plan, request: str | None) -> Restored:
    pixels = on_host("image", block)
    if np.isnan(pixels).all():
        return Restored(pixels, plan.method)
    with choose_device(request, CPU) as device:
        series, _ = checks.floating(device, "image", pixels, device.asarray(pixels))
        result, method = deconvolution.InMemory(device, 0, ignore).restore(series, _to_send(plan))
        return Restored(device.to_host(result), method)


def _pixels_restored(block: Array, plan: Plan, request: str | None) -> Array:
    return _restored(block, plan, request).pixels

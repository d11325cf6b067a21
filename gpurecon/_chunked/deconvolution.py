"""Deconvolution by overlapping blocks."""

import dataclasses
import functools
from typing import Any

import dask.array as da
import numpy as np
from dask import delayed

from .._common import ceil_div
from .._device import CPU, Array, result_dtype
from .._images import deconvolution
from .blocks import block_to_estimate_on, result_meta
from .graphs import as_dask_array
from .tables import on_host

Options = deconvolution.DeconvolutionOptions

_MARGIN = 16  # pixels beyond twice the PSF's width: two of the denoiser's patches


def deconvolve_in_blocks(
    image: Any,
    psf: Any,
    options: Options,
    channel_axis: int | None,
    time_axis: int | None,
    chunks: Any,
    device: str | None,
) -> tuple[Any, list[Options]]:
    """`gpurecon.distributed.deconvolve`, and the options that it came to for each real channel."""
    image = as_dask_array("image", image)
    axes = deconvolution.Axes(image.shape, channel_axis, time_axis)
    options = options.for_dtype(image.dtype)
    if isinstance(chunks, tuple | list) and len(chunks) == image.ndim:
        image, chunks = image.rechunk(chunks), None  # they count the channels and moments too
    kernels = axes.psfs(psf)
    may_be_colours = len(axes.space) == 2 and all(kernel is kernels[0] for kernel in kernels)

    time = axes.time_in_a_channel
    channels = [image] if axes.channel is None else list(da.moveaxis(image, axes.channel, 0))
    channels = [part[None] if time is None else da.moveaxis(part, time, 0) for part in channels]
    if chunks is not None:
        in_space = channels[0][0].rechunk(chunks).chunks
        channels = [part.rechunk((part.chunks[0], *in_space)) for part in channels]
    if is_complex := image.dtype.kind == "c":
        channels = [half for part in channels for half in (part.real, part.imag)]
        kernels = [kernel for kernel in kernels for _ in range(2)]
    channels = [part.astype(result_dtype(part.dtype)) for part in channels]

    busiest = deconvolution.busiest_moment(da.stack(channels, -1), _computed)
    settled = [
        deconvolution.with_noise_model(
            CPU, part[busiest], kernel, options.for_psf(kernel), _computed
        )
        for part, kernel in zip(channels, kernels, strict=True)
    ]

    def restore(k: int, moments: Any, options: Options) -> deconvolution.Restored:
        if options.estimates_something:
            block = block_to_estimate_on(moments[busiest])
            options = delayed(_settled)(block, kernels[k], options, device).compute()
        return deconvolution.Restored(_by_blocks(moments, kernels[k], options, device), options)

    restored = deconvolution.restore_channels(
        channels, settled, restore, may_be_colours and not is_complex, _computed
    )
    parts = [
        part.pixels[0] if time is None else da.moveaxis(part.pixels, 0, time) for part in restored
    ]
    if is_complex:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [(re + 1j * im).astype(result_dtype(image.dtype)) for re, im in pairs]
    result = parts[0] if axes.channel is None else da.stack(parts, axes.channel)
    return result, [part.options for part in restored]


def _computed(part: Any) -> Array:
    return on_host("image", part.compute())


def _settled(block: Array, psf: Array, options: Options, device: str | None) -> Options:
    """With what was left open estimated on a block."""
    if options.method == "auto":  # only the noise, which is known before the first step
        one_step = dataclasses.replace(options, iterations=1)
        _, (found,) = deconvolution.deconvolve_with(block, psf, one_step, device=device)
        return dataclasses.replace(options, noise=found.noise)
    _, (found,) = deconvolution.deconvolve_with(block, psf, options, device=device)
    return found if options.noise is None else dataclasses.replace(found, noise=options.noise)


def _by_blocks(moments: Any, psf: Array, options: Options, device: str | None) -> Any:
    """Of a series, whose first axis is time."""
    is_periodic = options.wraps or (options.boundary == "periodic",) * psf.ndim
    wanted_chunks = moments.chunks
    is_split = [len(chunks) > 1 for chunks in moments.chunks[1:]]
    # A block's own edge is not the image's, so there the most tolerant rule applies.
    if options.counting:
        wraps = tuple(p and not split for p, split in zip(is_periodic, is_split, strict=True))
        options = dataclasses.replace(options, wraps=wraps)
        # Blocks that start on whole tiles lay the prior's patches where the whole image would.
        sides = [_in_whole_tiles(max(chunks)) for chunks in moments.chunks[1:]]
        moments = moments.rechunk((moments.chunks[0], *sides))
    else:
        wraps = (False,) * psf.ndim
        options = dataclasses.replace(options, boundary=None) if any(is_periodic) else options
    overlaps, rules = {0: 0}, {0: "none"}
    for axis, width in enumerate(psf.shape):
        needs_overlap = is_split[axis] or (is_periodic[axis] and not wraps[axis])
        overlaps[1 + axis] = (
            min(_in_whole_tiles(2 * width + _MARGIN), moments.shape[1 + axis])
            if needs_overlap
            else 0
        )
        rules[1 + axis] = "periodic" if is_periodic[axis] else "none"
    result = da.map_overlap(
        functools.partial(_deconvolved, psf=psf, options=options, device=device),
        moments,
        depth=overlaps,
        boundary=rules,
        meta=result_meta(moments),
    )
    return result.rechunk(wanted_chunks)


def _in_whole_tiles(length: int) -> int:
    return ceil_div(length, deconvolution.TILE) * deconvolution.TILE


def _deconvolved(block: Array, psf: Array, options: Options, device: str | None) -> Array:
    pixels = on_host("image", block)
    if np.isnan(pixels).all():
        return pixels.astype(result_dtype(pixels.dtype))
    result, _ = deconvolution.deconvolve_with(pixels, psf, options, time_axis=0, device=device)
    return result

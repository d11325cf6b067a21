"""Deconvolution by overlapping blocks."""

import dataclasses
import functools
from typing import Any

import dask.array as da
import numpy as np
from dask import delayed

from .._common import checks
from .._device import Array, result_dtype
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
    chunks: Any,
    device: str | None,
) -> tuple[Any, list[Options]]:
    """`gpurecon.distributed.deconvolve`, and the options that it came to for each real channel."""
    image = as_dask_array("image", image)
    axis = checks.optional_axis("channel_axis", channel_axis, image.ndim)
    if axis is not None and isinstance(chunks, tuple | list) and len(chunks) == image.ndim:
        image, chunks = image.rechunk(chunks), None  # they count the channels too
    kernel = deconvolution.checked_psf(psf, image.ndim - (axis is not None))
    options = options.for_psf(kernel)
    found: list[Options] = []

    def one_channel(channel: Any) -> Any:
        if channel.dtype.kind == "c":
            joined = one_channel(channel.real) + 1j * one_channel(channel.imag)
            return joined.astype(result_dtype(channel.dtype))
        if chunks is not None:
            channel = channel.rechunk(chunks)
        settled = options
        if options.estimates_something:
            settled = delayed(_settled)(
                block_to_estimate_on(channel), kernel, options, device
            ).compute()
        found.append(settled)
        return _by_blocks(channel, kernel, settled, device)

    if axis is None:
        return one_channel(image), found
    return da.stack([one_channel(channel) for channel in da.moveaxis(image, axis, 0)], axis), found


def _settled(block: Array, psf: Array, options: Options, device: str | None) -> Options:
    """With what was left open estimated on a block."""
    if options.method == "auto":  # only the noise, which is known before the first step
        one_step = dataclasses.replace(options, iterations=1)
        _, (found,) = deconvolution.deconvolve_with(block, psf, one_step, device=device)
        return dataclasses.replace(options, noise=found.noise)
    _, (found,) = deconvolution.deconvolve_with(block, psf, options, device=device)
    return found if options.noise is None else dataclasses.replace(found, noise=options.noise)


def _by_blocks(image: Any, psf: Array, options: Options, device: str | None) -> Any:
    is_periodic = options.boundary == "periodic"
    if is_periodic:
        # A block's own edge is not the image's, so there the most tolerant rule applies.
        options = dataclasses.replace(options, boundary=None)
    overlaps = tuple(
        min(2 * width + _MARGIN, length) if len(chunks) > 1 or is_periodic else 0
        for width, length, chunks in zip(psf.shape, image.shape, image.chunks, strict=True)
    )
    result = da.map_overlap(
        functools.partial(_deconvolved, psf=psf, options=options, device=device),
        image,
        depth=overlaps,
        boundary="periodic" if is_periodic else "none",
        meta=result_meta(image),
    )
    return result.rechunk(image.chunks)


def _deconvolved(block: Array, psf: Array, options: Options, device: str | None) -> Array:
    pixels = on_host("image", block)
    if np.isnan(pixels).all():
        return pixels.astype(result_dtype(pixels.dtype))
    result, _ = deconvolution.deconvolve_with(pixels, psf, options, device=device)
    return result

"""Resizing by blocks, one axis after another."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import dask.array as da
import numpy as np
from dask import delayed

from .._common import as_real, checks
from .._device import CPU, Array, choose_device, move, result_dtype
from .._images import resizing
from .._splines import Taps
from .blocks import block_to_estimate_on, result_meta
from .graphs import as_dask_array
from .tables import on_host

_SMALLEST_BLOCK_BYTES = 1 << 20  # of whole lines; smaller ones would be mostly Dask's overhead


def resize_in_blocks(
    image: Any,
    shape: Any,
    options: resizing.ResizeOptions,
    axes: Any,
    channel_axis: int | None,
    chunks: Any,
    device: str | None,
) -> Any:
    """`gpurecon.distributed.resize`."""
    image = as_dask_array("image", image)
    options.check_type(image.dtype)
    dtype = image.dtype if options.method == "nearest" else result_dtype(image.dtype)
    sizes = resizing.output_sizes(image.shape, shape, axes, channel_axis)
    final_shape = tuple(sizes.get(axis, length) for axis, length in enumerate(image.shape))
    final_chunks = da.core.normalize_chunks(
        image.chunksize if chunks is None else chunks, final_shape, dtype=dtype
    )
    # Axes that shrink go first.
    order = sorted(sizes, key=lambda k: sizes[k] / image.shape[k])
    is_masked = isinstance(da.utils.meta_from_array(image), np.ma.MaskedArray)
    if options.method == "nearest":
        if is_masked:
            image = image.map_blocks(_with_nan_for_masks, meta=result_meta(image))
        for axis in order:
            image = _nearest_along(image, axis, final_chunks[axis])
        return resizing.nearest.clipped(image, options.limits).rechunk(final_chunks)

    poles = dict(zip(sizes, resizing.checked_poles(options.poles, len(sizes)), strict=True))
    for axis, own in poles.items():
        if options.has_poles and isinstance(own, int):
            poles[axis] = delayed(_fitted_poles)(
                block_to_estimate_on(image), axis, own, options.sensor
            ).compute()

    changing = [axis for axis in order if options.changes(image.shape[axis], sizes[axis])]
    has_nan = False
    if image.dtype.kind in "fc" or is_masked:
        image = image.map_blocks(_with_nan_for_masks, meta=result_meta(image))
        has_nan = bool(da.isnan(image).any().compute())
    if options.limits:
        image = image.astype(dtype).clip(*options.limits)
    result = image
    for axis in changing if has_nan else ():
        result = _continued(result, axis)
    for axis in changing:
        if options.is_local:
            pixels, size = image.shape[axis], sizes[axis]
            width = options.output_width(pixels, size)
            taps = options.model(None).taps(CPU, pixels, size, options.sensor, width)
            result = _by_windows(result, axis, final_chunks[axis], taps, device)
        else:
            own_options = options._replace(
                poles=poles[axis] if options.has_poles else None, limits=None
            )
            result = _by_whole_lines(result, axis, sizes[axis], own_options, device)

    def area_means(values: Any, new_sizes: Mapping[int, int] = sizes) -> Any:
        for axis in changing:
            pixels, size = values.shape[axis], new_sizes[axis]
            taps = resizing.gaps.AREA.taps(CPU, pixels, size, "box", pixels / size)
            # Each chunk covers the same part of the image as one of the result.
            ends = np.cumsum((0, *final_chunks[axis])) * size // sizes[axis]
            values = _by_windows(
                values, axis, tuple(np.diff(np.unique(ends)).tolist()), taps, device
            )
        return values

    if has_nan:
        shrinks = any(sizes[axis] < image.shape[axis] for axis in changing)
        result = resizing.gaps.with_gaps_of(da, image, result, area_means, shrinks)
    if options.limits and options.keeps_the_mean and changing:
        old_sizes = {axis: image.shape[axis] for axis in changing}
        result = resizing.limits.keeping_the_mean(
            da, result, options.limits, old_sizes, area_means, lambda small: small.compute()
        )
    elif options.limits:
        result = result.clip(*options.limits)
    return result.astype(dtype).rechunk(final_chunks)


def _nearest_along(image: Any, axis: int, chunks: tuple[int, ...]) -> Any:
    """Return the nearest pixels on one axis, each chunk from the window of the image that it covers."""
    index = resizing.nearest.nearest_pixels(image.shape[axis], sum(chunks))
    leading = (slice(None),) * axis
    parts = [
        image[(*leading, slice(own[0], own[-1] + 1))][(*leading, own - own[0])].rechunk({axis: -1})
        for own in np.split(index, np.cumsum(chunks)[:-1])
    ]
    return da.concatenate(parts, axis)


def _with_nan_for_masks(block: Array) -> Array:
    return on_host("image", block).astype(result_dtype(block.dtype), copy=False)


def _continued_block(block: Array, axis: int) -> Array:
    return resizing.gaps.continued(np, block, axis)


def _continued(image: Any, axis: int) -> Any:
    in_a_block = functools.partial(_continued_block, axis=axis)
    depth = min(2 * resizing.gaps.REACH, image.shape[axis]) if image.numblocks[axis] > 1 else 0
    return image.map_overlap(
        in_a_block, depth={axis: depth}, boundary="none", meta=result_meta(image)
    )


def _fitted_poles(block: Array, axis: int, order: int, sensor: str) -> Any:
    pixels = on_host("image", block).real.astype(float)
    filled = np.where(np.isnan(pixels), np.nanmean(pixels), pixels)
    return resizing.fit_poles(CPU, filled, axis, order, sensor)


def _along(function: Callable[[Array], Array], lines: Any, axis: int, size: int) -> Any:
    """For an array with one chunk on that axis, which the function brings to that size."""
    chunks = (*lines.chunks[:axis], (size,), *lines.chunks[axis + 1 :])
    return lines.map_blocks(function, chunks=chunks, meta=result_meta(lines))


def _by_whole_lines(
    image: Any, axis: int, size: int, options: resizing.ResizeOptions, device: str | None
) -> Any:
    limit = max(math.prod(image.chunksize) * image.dtype.itemsize, _SMALLEST_BLOCK_BYTES)
    whole_on_this_axis = {k: -1 if k == axis else "auto" for k in range(image.ndim)}
    lines = image.rechunk(whole_on_this_axis, block_size_limit=limit)
    function = functools.partial(
        _resized_lines, size=size, axis=axis, options=options, device=device
    )
    return _along(function, lines, axis, size)


def _resized_lines(
    block: Array, size: int, axis: int, options: resizing.ResizeOptions, device: str | None
) -> Array:
    return resizing.resize_with(on_host("image", block), size, options, axes=axis, device=device)


def _by_windows(
    image: Any, axis: int, chunks: tuple[int, ...], taps: Taps, device: str | None
) -> Any:
    """Each chunk of the result from the window of pixels that its taps reach."""
    _, index, weight = taps
    parts = []
    for end, count in zip(np.cumsum(chunks).tolist(), chunks, strict=True):
        outputs = np.s_[:, end - count : end]
        low = int(index[outputs].min())
        high = int(index[outputs].max()) + 1
        window = image[(slice(None),) * axis + (slice(low, high),)].rechunk({axis: -1})
        function = functools.partial(
            _filtered,
            axis=axis,
            index=index[outputs] - low,
            weight=weight[outputs].copy(),
            request=device,
        )
        parts.append(_along(function, window, axis, count))
    return da.concatenate(parts, axis)


def _filtered(block: Array, axis: int, index: Array, weight: Array, request: str | None) -> Array:
    with choose_device(request, CPU) as device:
        pixels, _ = checks.floating(
            device, "a block of image", move(on_host("image", block), device)
        )
        filtered = Taps.upload(device, index, weight).apply(as_real(pixels[..., None]), axis)
        return device.to_host(filtered.view(pixels.dtype)[..., 0])

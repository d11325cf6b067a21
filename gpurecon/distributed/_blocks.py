"""`deconvolve` and `resize` by overlapping blocks."""

import functools
from typing import Any

import dask.array as da
import numpy as np
from dask import delayed

from .._backend import CPU, Array, Device, checks, choose_device, move, result_dtype
from .._deconvolution import api as deconvolution
from .._deconvolution.methods import Settings
from .._deconvolution.spectra import checked_psf
from .._resizing import api as resizing
from .._resizing.exponential import checked_poles, fit_poles
from .._resizing.operators import LOCAL, SOBOLEV, Method
from .._splines.taps import Taps
from ._graphs import as_dask_array

_SAMPLE_PIXELS = 1 << 21
_MARGIN = 16


def _middle(image: Any, axes: list[int]) -> Any:
    """A block from the middle, small enough for one task, to estimate parameters on."""
    side = round(_SAMPLE_PIXELS ** (1 / len(axes)))
    starts = [max(n - side, 0) // 2 if k in axes else None for k, n in enumerate(image.shape)]
    return image[
        tuple(slice(None) if start is None else slice(start, start + side) for start in starts)
    ]


def deconvolve(
    image: Any,
    psf: Array,
    *,
    method: str = "auto",
    boundary: str | None = None,
    regularization: float | None = None,
    iterations: int | None = None,
    noise: float | None = None,
    threshold: str = "hard",
    levels: int = 1,
    channel_axis: int | None = None,
    chunks: Any = None,
    device: str | None = "auto",
) -> Any:
    """`gpurecon.deconvolve` by overlapping blocks.

    What is left to be estimated is estimated once, during the call, on a block from the middle.

    Parameters
    ----------
    image : dask.array.Array
    chunks : optional
        Of the result; by default the image's.
    psf, method, boundary, regularization, iterations, noise, threshold, levels, channel_axis, device
        As for `gpurecon.deconvolve`.

    Returns
    -------
    dask.array.Array

    Examples
    --------
    >>> import dask.array as da, numpy as np, gpurecon.distributed
    >>> image = da.random.default_rng(0).random((128, 128), chunks=64)
    >>> gpurecon.distributed.deconvolve(image, np.ones((3, 3))).compute().shape
    (128, 128)
    """
    return deconvolve_and_report(**locals())[0]


def deconvolve_and_report(
    image: Any,
    psf: Array,
    *,
    channel_axis: int | None,
    chunks: Any,
    device: str | None,
    **options: Any,
) -> tuple[Any, list[Settings]]:
    image = as_dask_array(image)
    if channel_axis is not None or image.dtype.kind == "c":
        axis = (
            None
            if channel_axis is None
            else checks.axis_index("channel_axis", channel_axis, image.ndim)
        )
        parts = [image.real, image.imag] if axis is None else list(da.moveaxis(image, axis, 0))
        arrays, found = zip(
            *(
                deconvolve_and_report(
                    p, psf, channel_axis=None, chunks=chunks, device=device, **options
                )
                for p in parts
            ),
            strict=True,
        )
        joined = (
            (arrays[0] + 1j * arrays[1]).astype(result_dtype(image.dtype))
            if axis is None
            else da.stack(arrays, axis)
        )
        return joined, [settings for own in found for settings in own]
    image, kernel = image if chunks is None else image.rechunk(chunks), checked_psf(psf, image.ndim)
    settings = Settings.checked(**options).for_psf(kernel)
    if settings.noise is None if settings.method == "auto" else settings.needs_pilot:
        settings = delayed(_estimated)(
            _middle(image, list(range(image.ndim))), kernel, vars(settings), device
        ).compute()
    periodic = settings.boundary == "periodic"
    # A block's own edge is not the image's, so there the most tolerant rule applies.
    own = vars(settings) | {"boundary": None if periodic else settings.boundary}
    depth = [
        min(2 * width + _MARGIN, n) * (len(c) > 1 or periodic)
        for width, n, c in zip(kernel.shape, image.shape, image.chunks, strict=True)
    ]
    result = da.map_overlap(
        functools.partial(_deconvolved, psf=kernel, device=device, options=own),
        image,
        depth=tuple(depth),
        boundary="periodic" if periodic else "none",
        meta=np.empty((0,) * image.ndim, result_dtype(image.dtype)),
    )
    return result.rechunk(image.chunks), [settings]


def _estimated(block: Array, psf: Array, options: dict[str, Any], device: str | None) -> Settings:
    quick = options | {"iterations": 1} if options["method"] == "auto" else options
    (found,) = deconvolution.deconvolve_and_report(
        block, psf, channel_axis=None, device=device, progress=False, **quick
    )[1]
    return Settings(
        **vars(found)
        | {
            name: value
            for name, value in options.items()
            if value is not None or (name == "iterations" and quick is not options)
        }
    )


def _deconvolved(block: Array, psf: Array, device: str | None, options: dict[str, Any]) -> Array:
    block = move(block, CPU)
    if np.isnan(block).all():
        return block.astype(result_dtype(block.dtype))
    return deconvolution.deconvolve(block, psf, device=device, **options)


def resize(
    image: Any,
    shape: Any,
    *,
    method: str = "quadratic",
    sensor: str = "box",
    sample: str = "area",
    a: float = -1.0,
    poles: Any = None,
    axes: Any = None,
    channel_axis: int | None = None,
    chunks: Any = None,
    device: str | None = "auto",
) -> Any:
    """`gpurecon.resize`, one axis after another.

    The local models work on overlapping blocks. The others need whole lines, and get thin blocks of
    those; their poles are fitted once, during the call, on a block from the middle.

    Parameters
    ----------
    image : dask.array.Array
    chunks : optional
        Of the result; by default the size of the image's.
    shape, method, sensor, sample, a, poles, axes, channel_axis, device
        As for `gpurecon.resize`.

    Returns
    -------
    dask.array.Array

    Examples
    --------
    >>> import dask.array as da, gpurecon.distributed
    >>> gpurecon.distributed.resize(da.ones((100, 100), chunks=50), (70, 130)).chunks
    ((50, 20), (50, 50, 30))
    """
    image = as_dask_array(image)
    model = Method.checked(method, sensor, sample, a, poles, ("area", "restored", "reconstructed"))
    sizes = resizing.output_sizes(image.shape, shape, axes, channel_axis)
    final, dtype = (
        tuple(sizes.get(k, n) for k, n in enumerate(image.shape)),
        result_dtype(image.dtype),
    )
    wanted = da.core.normalize_chunks(
        image.chunksize if chunks is None else chunks, final, dtype=dtype
    )
    settled = dict(zip(sizes, checked_poles(poles, len(sizes)), strict=True))
    for axis, own in settled.items():
        if model.name in SOBOLEV and isinstance(own, int):
            settled[axis] = delayed(_fitted_poles)(
                _middle(image, list(range(image.ndim))), axis, own, sensor
            ).compute()
    for axis in sorted(sizes, key=lambda k: sizes[k] / image.shape[k]):
        if sizes[axis] == image.shape[axis] and sample != "restored":
            continue
        if model.name in LOCAL:
            image = _resized_locally(image, axis, wanted[axis], model, device)
            continue
        limit = max(int(np.prod(image.chunksize)) * image.dtype.itemsize, 1 << 20)
        lines = image.rechunk(
            {k: -1 if k == axis else "auto" for k in range(image.ndim)}, block_size_limit=limit
        )
        options = {
            "method": method,
            "sensor": sensor,
            "sample": sample,
            "poles": settled[axis] if method in SOBOLEV else None,
        }
        function = functools.partial(
            _resized_lines, shape=sizes[axis], axes=axis, device=device, **options
        )
        image = _along(function, lines, axis, sizes[axis])
    return image.astype(dtype).rechunk(wanted)


def _along(function: Any, lines: Any, axis: int, size: int) -> Any:
    chunks = (*lines.chunks[:axis], (size,), *lines.chunks[axis + 1 :])
    return lines.map_blocks(
        function, chunks=chunks, meta=np.empty((0,) * lines.ndim, result_dtype(lines.dtype))
    )


def _fitted_poles(block: Array, axis: int, order: int, sensor: str) -> Any:
    block = move(block, CPU).real.astype(float)
    return fit_poles(CPU, np.where(np.isnan(block), np.nanmean(block), block), axis, order, sensor)


def _resized_lines(block: Array, **options: Any) -> Array:
    return resizing.resize(move(block, CPU), **options)


def _resized_locally(
    image: Any, axis: int, chunks: tuple[int, ...], model: Method, device: str | None
) -> Any:
    pixels, size, parts = image.shape[axis], sum(chunks), []
    _, index, weight = model.scene(None).taps(
        CPU, pixels, size, model.sensor, model.width(pixels, size)
    )
    for end, count in zip(np.cumsum(chunks).tolist(), chunks, strict=True):
        own = np.s_[:, end - count : end]
        low, high = int(index[own].min()), int(index[own].max()) + 1
        window = image[(slice(None),) * axis + (slice(low, high),)].rechunk({axis: -1})
        function = functools.partial(
            _filtered, axis=axis, index=index[own] - low, weight=weight[own].copy(), request=device
        )
        parts.append(_along(function, window, axis, count))
    return da.concatenate(parts, axis)


def _filtered(block: Array, axis: int, index: Array, weight: Array, request: str | None) -> Array:
    device: Device = choose_device(request, CPU)
    with device:
        pixels = checks.floating(device, "a block of image", move(block, device))[0]
        real = pixels[..., None].view(np.finfo(pixels.dtype).dtype)
        return device.to_host(
            Taps.upload(device, index, weight).apply(real, axis).view(pixels.dtype)[..., 0]
        )

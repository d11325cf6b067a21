"""Pixels as scattered samples: `inpaint` and `warp`."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend import Array, Device, Progress, checks, gather, labels, result_dtype
from .._backend.images import Image
from .api import reconstruct
from .distance import Nodes
from .fitter import UndeterminedSlope
from .resampling import resample

# Little enough to pass for interpolation. Volumes get more, which spares them the patch smoother.
_LIGHT_SMOOTHING = {1: 1e-4, 2: 1e-3, 3: 1e-2}


def inpaint(
    image: Array,
    mask: Array = None,
    *,
    channel_axis: int | None = None,
    smoothing: float | str | None = None,
    tension: float | None = None,
    degree: int = 3,
    order: int | None = None,
    boundary: str | Sequence[str] = "free",
    scale: Any = None,
    tol: float = 1e-4,
    max_iter: int | None = None,
    device: str | None = None,
    progress: Progress = False,
) -> Array:
    """Fill the missing pixels of a signal, picture or volume with a smooth spline.

    Parameters
    ----------
    image : array
        With 1 to 3 axes besides the channels. NaN and masked pixels are missing.
    mask : array of bool, optional
        True where a pixel is missing too. Of the image's shape, with or without the channels.
    channel_axis : int, optional
    smoothing : float, "auto" or "gcv", optional
        In pixel units. If given, the known pixels are smoothed as well; if not, they are kept exactly.
    tension, degree, order, boundary, scale, tol, max_iter, device, progress
        As for `fit`. Some tension, such as 0.1, keeps wide holes from overshooting. The period of a
        periodic axis is its length.

    Returns
    -------
    array
        Of the image's shape, in floating point.

    Examples
    --------
    >>> import numpy as np, gpurecon
    >>> ramp = np.add.outer(np.arange(3.0), np.arange(4.0))
    >>> ramp[1, 1:3] = np.nan
    >>> gpurecon.inpaint(ramp)[1].round(6)
    array([1., 2., 3., 4.])
    """
    target, home, (array, holes) = gather(device, image=image, mask=mask)
    with target:
        xp = target.xp
        if holes is not None:
            array = xp.where(_expanded(holes, array.shape, channel_axis), np.nan, _floating(array))
        picture = Image.checked(target, array, channel_axis)
        table = picture.table
        missing = xp.isnan(table)
        if bool(missing.all(axis=0).any()):
            raise ValueError("image has no known pixel to fill the others from")
        long = [k for k, n in enumerate(picture.shape) if n > 1]
        if not long or (smoothing is None and not bool(missing.any())):
            return labels.like(image, home.deliver(picture.arranged(target, picture.pixels.copy())))
        shape, ndim = [picture.shape[k] for k in long], len(picture.shape)
        rules = [checks.per_axis("boundary", boundary, ndim)[k] for k in long]
        cells = [n - (rule != "periodic") for n, rule in zip(shape, rules, strict=True)]
        known = xp.nonzero(~missing.all(axis=1))[0]
        points = xp.stack(
            [known // math.prod(shape[k + 1 :]) % n for k, n in enumerate(shape)], axis=1
        )
        nodes = _pixel_fit(
            points,
            table[known],
            [(0, n) for n in cells],
            smoothing,
            tension=tension,
            degree=degree,
            order=order,
            boundary=rules,
            tol=tol,
            max_iter=max_iter,
            progress=progress,
            scale=None
            if scale is None
            else [checks.per_axis("scale", scale, ndim)[k] for k in long],
        )
        filled = nodes[tuple(slice(n) for n in shape)].reshape(table.shape)
        if smoothing is None:
            filled = xp.where(missing, filled, table)
        result = home.deliver(picture.arranged(target, filled.reshape(picture.pixels.shape)))
    return labels.like(image, result)


def _floating(array: Array) -> Array:
    return array.astype(result_dtype(array.dtype), copy=False)


def _expanded(mask: Array, shape: tuple[int, ...], channel_axis: int | None) -> Array:
    """The mask as booleans that broadcast against the image."""
    if mask.shape != shape:
        axis = (
            len(shape)
            if channel_axis is None
            else checks.axis_index("channel_axis", channel_axis, len(shape))
        )
        if mask.shape != shape[:axis] + shape[axis + 1 :]:
            raise ValueError(
                f"mask has shape {mask.shape}, which does not match the image's {shape}"
            )
        mask = mask.reshape((*shape[:axis], 1, *shape[axis + 1 :]))
    return mask != 0


def _pixel_fit(
    points: Array, values: Array, bounds: list[tuple[int, int]], smoothing: Any, **options: Any
) -> Array:
    """Node values one pixel apart."""
    if smoothing is None:
        unit = np.prod(options.get("scale") or 1.0) ** (-1 / len(bounds))
        order = options["order"] or min(checks.integer("degree", options["degree"], 1), 2)
        smoothing = _LIGHT_SMOOTHING[len(bounds)] * unit ** (2 * order - len(bounds))
    call = functools.partial(
        reconstruct, points, values, spacing=1, bounds=bounds, smoothing=smoothing
    )
    try:
        return call(**options)
    except UndeterminedSlope:
        if options["tension"] is not None:
            raise
        return call(**options | {"tension": 0.5})  # pixels on one line: stay level across it


def warp(
    image: Array,
    coordinates: Array,
    shape: Any = None,
    *,
    channel_axis: int | None = None,
    fill: complex = math.nan,
    smoothing: float | str | None = None,
    tension: float | None = None,
    degree: int = 3,
    order: int | None = None,
    tol: float = 1e-4,
    max_iter: int | None = None,
    device: str | None = None,
    progress: Progress = False,
) -> Array:
    """Map an image forward, and fit the output to the pixels where they land.

    Every source pixel takes part, so there is no aliasing where the map shrinks, and the spline
    leaves no holes where it stretches. Where the map folds, the layers are averaged.

    Parameters
    ----------
    image : array
        With 1 to 3 axes besides the channels. NaN pixels are missing, and are filled in.
    coordinates : array, shape (axes, *image axes), or a sequence of arrays
        ``coordinates[k]`` is the position of every source pixel on axis k of the output, in output
        pixel indices. If each is a vector, the map is separable and is solved directly, axis by axis.
    shape : sequence of int, optional
        Of the output, less the channels; by default the image's.
    channel_axis : int, optional
    fill : number
        For output pixels outside the region that the source pixels' centres are mapped onto.
    smoothing : float, "auto" or "gcv", optional
        In output pixels; by default very light.
    tension, degree, order, tol, max_iter, device, progress
        As for `fit`.

    Returns
    -------
    array

    Examples
    --------
    >>> import numpy as np, gpurecon
    >>> rows, columns = np.indices((4, 4))
    >>> gpurecon.warp(columns, [rows, 2 * columns + 1], (4, 8))[0].round(6) + 0
    array([nan, 0. , 0.5, 1. , 1.5, 2. , 2.5, 3. ])
    """
    if not hasattr(coordinates, "__len__"):
        raise TypeError("coordinates must hold one array for each axis of the image")
    named = {f"coordinates[{k}]": coordinates[k] for k in range(min(len(coordinates), 4))}
    target, home, (array, *maps) = gather(device, image=image, **named)
    with target:
        picture = Image.checked(target, array, channel_axis)
        ndim = len(picture.shape)
        if ndim == 1 and maps and maps[0].ndim == 0:
            maps = gather(target.name, coordinates=coordinates)[2]
        sizes = picture.shape if shape is None else checks.per_axis("shape", shape, ndim)
        sizes = [checks.integer("shape", n, 1) for n in sizes]
        if not isinstance(fill, numbers.Number) or (complex(fill).imag and array.dtype.kind != "c"):
            raise TypeError(f"fill must be a number that the result can hold, not {fill!r}")
        _check_maps(maps, picture.shape)
        needed = math.prod(sizes) * (picture.table[0].nbytes + 1)
        checks.require_memory(target, needed, "the output", "use a smaller shape")
        options: dict[str, Any] = {"tension": tension, "degree": degree, "order": order, "tol": tol}
        options |= {"max_iter": max_iter, "progress": progress}
        result = target.xp.full((*sizes, picture.pixels.shape[-1]), fill, picture.pixels.dtype)
        method = _warp_separably if all(m.ndim == 1 for m in maps) else _warp_scattered
        method(target, picture, maps, result, smoothing, options)
        result = home.deliver(picture.arranged(target, result))
    # The output's coordinates are its pixel indices.
    indices = {
        k: lambda _, k=k: np.arange(result.shape[k])
        for k in range(array.ndim)
        if k != picture.channel_axis
    }
    return labels.like(image, result, indices)


def _check_maps(maps: list[Array], shape: tuple[int, ...]) -> None:
    if len(maps) != len(shape):
        raise ValueError(
            f"coordinates must hold one array for each of the image's {len(shape)} axes "
            "(for colour, pass channel_axis)"
        )
    if min(shape) < 2:
        raise ValueError(f"an image of shape {shape} has no area to map")
    separable = all(positions.ndim == 1 for positions in maps)
    for axis, positions in enumerate(maps):
        name, wanted = f"coordinates[{axis}]", shape[axis : axis + 1] if separable else shape
        broadcasts = (
            positions.ndim == len(wanted)
            and not separable
            and all(n in (1, m) for n, m in zip(positions.shape, wanted, strict=True))
        )
        if positions.shape != wanted and not broadcasts:
            raise ValueError(f"{name} must have shape {wanted}, not {positions.shape}")
        checks.require_real(name, positions)
        checks.require_finite(name, positions)


def _fit_window(positions: Array, size: int) -> tuple[int, int]:
    """The nodes on one axis that the map reaches, with room for the samples just beyond the edge."""
    step = max(
        float(abs(moved[1:] - moved[:-1]).max())
        for moved in (positions.swapaxes(0, k) for k in range(positions.ndim))
    )
    margin = min(math.ceil(2 * step) + 2, size + 2)
    low = max(math.floor(float(positions.min())), -margin)
    return low, max(min(math.ceil(float(positions.max())), size - 1 + margin), low + 1)


def _overlap(window: tuple[int, int], size: int) -> tuple[slice, slice]:
    """The part that a window and the output share, as a slice of each."""
    first, end = max(window[0], 0), min(window[1] + 1, size)
    return slice(first - window[0], end - window[0]), slice(first, end)


def _warp_scattered(
    device: Device,
    picture: Image,
    maps: list[Array],
    result: Array,
    smoothing: Any,
    options: dict[str, Any],
) -> None:
    xp, shape, sizes = device.xp, picture.shape, result.shape[:-1]
    points = xp.empty((*shape, len(shape)))
    for axis, positions in enumerate(maps):
        points[..., axis] = positions
    covered = xp.zeros(sizes, bool)
    device.run(
        "mark_mapped_nodes",
        math.prod(n - 1 for n in shape[:-1]),
        shape[-1] - 1,
        D=len(shape),
        source=Nodes.of(shape),
        target=Nodes.of(sizes),
        points=points,
        covered=covered,
    )
    if not bool(covered.any()):
        return
    windows = [_fit_window(points[..., axis], size) for axis, size in enumerate(sizes)]
    nodes = _pixel_fit(points.reshape(-1, len(shape)), picture.table, windows, smoothing, **options)
    source, output = zip(*map(_overlap, windows, sizes), strict=True)
    result[output] = xp.where(covered[output][..., None], nodes[source], result[output])


def _warp_separably(
    device: Device,
    picture: Image,
    maps: list[Array],
    result: Array,
    smoothing: Any,
    options: dict[str, Any],
) -> None:
    if options["tension"]:
        raise ValueError("a separable warp takes no tension: pass coordinates of the image's shape")
    pixels, output = picture.pixels, []
    for axis, positions in enumerate(maps):
        positions, size = device.asarray(positions, float), result.shape[axis]
        first = max(math.ceil(float(positions.min()) - 1e-7), 0)
        end = min(math.floor(float(positions.max()) + 1e-7) + 1, size)
        if first >= end:
            return
        low, high = _fit_window(positions, size)
        pixels = resample(
            pixels,
            positions,
            high - low + 1,
            axis=axis,
            bounds=(low, high),
            smoothing=_LIGHT_SMOOTHING[1] if smoothing is None else smoothing,
            **{name: options[name] for name in ("degree", "order", "progress")},
        )
        pixels = pixels[(slice(None),) * axis + (slice(first - low, end - low),)]
        output.append(slice(first, end))
    result[tuple(output)] = pixels

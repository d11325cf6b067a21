"""`resize` and `interpolate`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend import Array, Device, checks, gather, labels, result_dtype
from .._backend.images import Image
from .._splines.taps import Taps
from . import exponential, operators
from .exponential import Poles
from .operators import LOCAL, SOBOLEV, Method


def resize(
    image: Array,
    shape: Any,
    *,
    method: str = "quadratic",
    sensor: str = "box",
    sample: str = "area",
    a: float = -1.0,
    poles: Any = None,
    axes: Any = None,
    channel_axis: int | None = None,
    device: str | None = None,
) -> Array:
    """Resize an array of any dimension, by any factor on each axis.

    Pixel i covers [i, i + 1), and input and output cover the same extent. Each method restores a
    scene that the sensor would see as the input, and samples that.

    Parameters
    ----------
    image : array
        A NaN makes only the output pixels near it NaN.
    shape : int or sequence of int
        The new length of each of ``axes``.
    method : {"quadratic", "two-piece", "sobolev", "min-norm", "least-squares"}
        The model of the scene. The first two are local, with replicated borders (Boult and Wolberg).
        "sobolev" is the best linear estimate and "min-norm" the consistent scaling of Kirshner et
        al., which when reducing is "sobolev". "least-squares" fits a cubic spline at the output's
        resolution. These three mirror the borders.
    sensor : {"box", "gaussian", "point"}
        How an input pixel saw the scene; "gaussian" is the cubic B-spline of one pixel's width. The
        Sobolev models take "box" and "point".
    sample : {"area", "restored", "reconstructed"}
        What an output pixel is: the same sensor scaled to it, the scene at a point, or the unscaled
        sensor at a point.
    a : float
        The cubic-convolution parameter of the local models; 0 gives linear edges.
    poles : sequence of 1 to 3 numbers, one such for each axis, or int, optional
        For the Sobolev models, per input pixel. An int from 1 to 3 fits that many to each axis of
        the image; by default 2.
    axes : int or sequence of int, optional
        By default all but ``channel_axis``.
    channel_axis : int, optional
    device : str, optional
        As for `fit`.

    Returns
    -------
    array

    References
    ----------
    T. E. Boult and G. Wolberg, "Local image reconstruction and sub-pixel restoration algorithms".
    H. Kirshner, M. Porat and M. Unser, "A stochastic minimum-norm approach to image and texture
    interpolation".

    Examples
    --------
    >>> import gpurecon
    >>> (32 * gpurecon.resize([1.0, -2.0, 3.0, 0.0], 8)).round(9)
    array([ 52.,  12., -77., -51.,  83., 109.,  20., -20.])
    """
    model = Method.checked(method, sensor, sample, a, poles, ("area", "restored", "reconstructed"))
    target, home, (array,) = gather(device, image=image)
    sizes = output_sizes(array.shape, shape, axes, channel_axis)
    with target:
        final = [sizes.get(k, n) for k, n in enumerate(array.shape)]
        each = 1.6 * result_dtype(array.dtype).itemsize if model.name in LOCAL else 48
        checks.require_memory(
            target,
            math.prod(final) * each + 120 * sum(sizes.values()),
            "the result",
            "use a smaller shape",
        )
        pixels, has_gaps = checks.floating(target, "image", array)
        real = pixels[..., None].view(np.finfo(pixels.dtype).dtype)
        result = _resized(
            target, real, sizes, model, exponential.checked_poles(poles, len(sizes)), has_gaps
        )
        result = home.deliver(result.view(pixels.dtype)[..., 0])
    return labels.resized(image, result, sizes)


def output_sizes(
    old: Sequence[int], shape: Any, axes: Any, channel_axis: int | None
) -> dict[int, int]:
    """The new length of each axis that is resized."""
    ndim = len(old)
    if not ndim or 0 in old:
        raise ValueError(f"image is empty or has no axes: its shape is {tuple(old)}")
    channels = (
        None if channel_axis is None else checks.axis_index("channel_axis", channel_axis, ndim)
    )
    listed = (
        [k for k in range(ndim) if k != channels] if axes is None else np.atleast_1d(axes).tolist()
    )
    chosen = [checks.axis_index("axes", k, ndim) for k in listed]
    if len(set(chosen)) < len(chosen) or channels in chosen:
        raise ValueError(f"axes must all differ, and leave out channel_axis, but are {listed}")
    if (
        np.ndim(shape) == 1
        and len(shape) == ndim > len(chosen)
        and all(shape[k] == old[k] for k in range(ndim) if k not in chosen)
    ):
        shape = [shape[k] for k in chosen]  # the whole shape of the result
    lengths = checks.per_axis("shape (for colour, pass channel_axis)", shape, len(chosen))
    return {k: checks.integer("shape", n, 1) for k, n in zip(chosen, lengths, strict=True)}


def _resized(
    device: Device,
    image: Array,
    sizes: dict[int, int],
    model: Method,
    poles: list[Any],
    has_gaps: bool,
) -> Array:
    """For a real image with a last axis that is not resized."""
    changing = [k for k in sizes if sizes[k] != image.shape[k] or model.sample == "restored"]
    if not changing:
        return image.copy()
    # The last axis costs most per element, so it goes where the array is smallest.
    changing.sort(key=lambda k: (sizes[k] > image.shape[k], -k if sizes[k] > image.shape[k] else k))
    if model.name in LOCAL:
        for axis in changing:
            image = operators.resize_axis(device, image, axis, sizes[axis], model, None)
        return image
    result, mean = _centred(device, image, list(sizes), has_gaps)
    fitted = _settled_poles(device, result, dict(zip(sizes, poles, strict=True)), changing, model)
    for axis in changing:
        result = operators.resize_axis(device, result, axis, sizes[axis], model, fitted[axis])
    result += mean
    if has_gaps:
        local = Method("quadratic", model.sensor, model.sample, 0.0)
        result += _resized(device, image * 0, sizes, local, poles, has_gaps)
    return result.astype(image.dtype, copy=False)


def _centred(device: Device, image: Array, axes: list[int], has_gaps: bool) -> tuple[Array, Array]:
    """The image less its mean, in float64 and with NaN filled from the neighbours; and that mean.

    Without the mean, models with no pole at 0 keep constants too.
    """
    xp, over = device.xp, tuple(axes)
    if not has_gaps:
        mean = image.mean(axis=over, keepdims=True, dtype=float)
        return image - mean, mean
    missing = xp.isnan(image)
    weight, total = (~missing).astype(float), xp.where(missing, 0, image).astype(float)
    mean = total.sum(axis=over, keepdims=True) / xp.maximum(weight.sum(axis=over, keepdims=True), 1)
    total -= weight * mean
    offsets = device.asarray(np.arange(-3, 4)[:, None])
    for axis in axes:
        index = xp.clip(xp.arange(image.shape[axis]) + offsets, 0, image.shape[axis] - 1)
        blur = Taps(device, index, xp.exp(-1.0 * offsets**2) + 0 * index)
        total, weight = blur.apply(total, axis), blur.apply(weight, axis)
    return xp.where(missing, total / (weight + 1e-30), image - mean), mean


def _settled_poles(
    device: Device, image: Array, poles: dict[int, Any], axes: Sequence[int], model: Method
) -> dict[int, Poles | None]:
    return {
        k: None
        if model.name not in SOBOLEV
        else exponential.fit_poles(device, image, k, poles[k], model.sensor)
        if isinstance(poles[k], int)
        else poles[k]
        for k in axes
    }


def interpolate(
    image: Array,
    coordinates: Array,
    *,
    method: str = "quadratic",
    sensor: str = "box",
    sample: str = "reconstructed",
    a: float = -1.0,
    poles: Any = None,
    channel_axis: int | None = None,
    device: str | None = None,
) -> Array:
    """Evaluate the models of `resize` at any coordinates.

    Parameters
    ----------
    image : array
    coordinates : array, shape (axes, ...)
        In pixel indices, as in `scipy.ndimage.map_coordinates`. Beyond the edge the image goes on
        as the method's border says.
    sample : {"reconstructed", "restored"}
        The first passes through the pixels; the second is the scene before the sensor's blur.
    method, sensor, a, poles, channel_axis, device
        As for `resize`. "min-norm" and "least-squares" need an output grid, and are not offered.

    Returns
    -------
    array
        Of the coordinates' trailing shape, followed by the channels if there are any.

    Examples
    --------
    >>> import gpurecon
    >>> gpurecon.interpolate([0.0, 0.0, 0.0, 32.0, 0.0, 0.0, 0.0], [[3.0, 3.5, 4.5]]).round(9)
    array([32. , 19. , -3.5])
    """
    checks.choice("method of interpolate", method, (*LOCAL, "sobolev"))
    model = Method.checked(method, sensor, sample, a, poles, ("reconstructed", "restored"))
    if (
        isinstance(coordinates, list | tuple)
        and coordinates
        and all(getattr(c, "ndim", 0) for c in coordinates)
    ):
        holder, origin, rows = gather(
            None, **{f"coordinates[{k}]": c for k, c in enumerate(coordinates)}
        )
        with holder:
            coordinates = origin.deliver(holder.xp.stack(rows))
    target, home, (array, places) = gather(device, image=image, coordinates=coordinates)
    with target:
        picture = Image.checked(target, array, channel_axis, most=8)
        ndim = len(picture.shape)
        if places.shape[:1] != (ndim,):
            raise ValueError(
                f"coordinates must have shape ({ndim}, ...), a row for each axis, not {places.shape}"
            )
        checks.require_real("coordinates", places)
        checks.require_finite("coordinates", places)
        needed = places[0].size * (picture.table[0].nbytes + 8 * ndim)
        checks.require_memory(target, needed, "the result", "ask for fewer values")
        real = picture.pixels.view(np.finfo(picture.pixels.dtype).dtype)
        table = target.asarray(places, float).reshape(ndim, -1)
        values = _at_points(target, real, table, model, exponential.checked_poles(poles, ndim))
        values = values.view(picture.pixels.dtype).reshape(
            *places.shape[1:], picture.pixels.shape[-1]
        )
        result = home.deliver(values[..., 0] if channel_axis is None else values)
    return labels.sampled(image, coordinates, result, picture.channel_axis)


def _at_points(
    device: Device, image: Array, coordinates: Array, model: Method, poles: list[Any]
) -> Array:
    xp, axes, (ndim, count) = device.xp, list(range(image.ndim - 1)), coordinates.shape
    weights, mean, scenes = image, None, [model.scene(None)] * ndim if model.name in LOCAL else []
    if not scenes:
        missing = xp.isnan(image)
        weights, mean = _centred(device, image, axes, bool(missing.any()))
        scenes = [
            model.scene(p)
            for p in _settled_poles(device, weights, dict(enumerate(poles)), axes, model).values()
        ]
        for axis, scene in enumerate(scenes):
            weights = operators.coefficients(device, weights, axis, scene, model.sensor)
        weights[missing] = np.nan
    views = [
        s.arguments(device, n, model.sensor, model.width(1, 1))
        for s, n in zip(scenes, image.shape, strict=False)
    ]
    taps, values = (
        max(view["taps"] for view in views),
        xp.empty((count, image.shape[-1]), weights.dtype),
    )
    piece = max(1024, 4 * device.scratch_bytes // (16 * ndim * taps))
    tables = [xp.empty(ndim * taps * min(piece, count), dtype) for dtype in (np.int64, float)]
    for start in range(0, count, piece):
        part = min(piece, count - start)
        index, weight = (table[: ndim * taps * part].reshape(ndim, taps, part) for table in tables)
        for axis, view in enumerate(views):
            device.run(
                "point_taps",
                1,
                part,
                count=part,
                coordinates=coordinates[axis, start:],
                stride=math.prod(image.shape[axis + 1 :]),
                index=index[axis],
                weight=weight[axis],
                **view | {"taps": taps},
            )
        device.run(
            "gather_taps",
            1,
            part,
            axes=ndim,
            taps=taps,
            count=part,
            index=index,
            weight=weight,
            channels=image.shape[-1],
            image=weights,
            values=values[start:],
        )
    return values if mean is None else (values + mean.ravel()).astype(image.dtype, copy=False)

"""`resize` and `interpolate`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._common import (
    Image,
    array_function,
    as_real,
    checks,
    labels,
    meaning,
    real_dtype,
    untraced,
    warn,
    within_memory,
)
from ..._common.types import (
    ArrayLike,
    DeviceName,
    InterpolationMethod,
    Limits,
    PointSample,
    Poles,
    ResizeMethod,
    Sample,
    Sensor,
    Shape,
)
from ..._device import Array, Device, Tape, gather, result_dtype
from . import nearest
from .exponential import checked_poles
from .nodes import on_new_nodes
from .operators import Trace, traced_back
from .options import LOCAL_METHODS, ResizeOptions
from .points import at_points
from .whole_image import resized

# Bytes for each output pixel. The local models hold the result and the pass before it, in copies of
# its type; the others six float64 arrays. Each pixel of an axis has its taps besides.
_LOCAL_COPIES = 1.6
_SOLVED_BYTES = 48
_TAP_BYTES = 120
_COPIES_FOR_LIMITS = 6

_AT_ANY_POINT = (*LOCAL_METHODS, "sobolev", "nearest")  # the methods that need no output grid
_MOST_AXES_TO_INTERPOLATE = 8  # the taps of a point grow as a power of this


@untraced
def resize(
    image: ArrayLike,
    shape: Shape,
    *,
    method: ResizeMethod = "quadratic",
    sensor: Sensor = "box",
    sample: Sample = "area",
    a: float = -1.0,
    poles: Poles | None = None,
    limits: Limits | None = None,
    axes: Shape | None = None,
    channel_axis: int | None = None,
    device: DeviceName = None,
) -> Array:
    """Resize an array of any dimension, by any factor on each axis.

    Pixel i covers [i, i + 1), and input and output cover the same extent. Each method restores a
    scene that the sensor would see as the input, and samples that.

    Parameters
    ----------
    image : array
        NaN is a missing pixel. An output pixel is NaN only if most of its own area is missing.
    shape : int or sequence of int
        The new length of each of ``axes``.
    method : {"quadratic", "two-piece", "sobolev", "min-norm", "least-squares", "nearest"}
        The model of the scene. The first two are local, with replicated borders (Boult and Wolberg).
        "sobolev" is the best linear estimate and "min-norm" the consistent scaling of Kirshner et
        al., which when reducing is "sobolev". "least-squares" fits a cubic spline at the output's
        resolution. These three mirror the borders. "nearest" is for labels: it copies the pixel under
        each new centre, whatever the ``sensor`` and ``sample``.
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
    limits : (low, high), optional
        The result stays within these; None leaves a side open. With ``sample="area"``, it keeps the mean
        of the image, once that has been clipped to them.
    axes : int or sequence of int, optional
        By default all but ``channel_axis``.
    channel_axis : int, optional
        The axis of colours or other channels, if there is one.
    device : str, optional
        As for `fit`.

    Returns
    -------
    array
        With the new lengths on those axes: in floating point or, for "nearest", in the image's type.

    Raises
    ------
    ValueError
        For bad arguments, or a combination of them that has no meaning.
    MemoryError
        If the result would not fit.

    See Also
    --------
    interpolate : The same models at any coordinates.
    superresolve : Finer pixels from several frames.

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
    options = ResizeOptions.checked(method, sensor, sample, a, poles, limits)
    return resize_with(image, shape, options, axes, channel_axis, device)


def resize_with(
    image: Any,
    shape: Any,
    options: ResizeOptions,
    axes: Any = None,
    channel_axis: int | None = None,
    device: str | None = None,
) -> Array:
    """`resize`, with checked options."""
    job = (image, shape, options, axes, channel_axis)
    return within_memory(
        device,
        [image],
        lambda request: _resized(request, *job),
        lambda overflow, gpu: overflow.resized(gpu, *job),
    )


def _resized(
    device: str | None,
    image: Any,
    shape: Any,
    options: ResizeOptions,
    axes: Any,
    channel_axis: int | None,
) -> Array:
    tape = Tape(image=image)
    _refuse_gradients(tape, options)
    (image,) = tape.inputs
    trace: Trace = [] if tape else None
    target, origin, (array,) = gather(device, image=image)
    sizes = output_sizes(array.shape, shape, axes, channel_axis)
    poles = dict(zip(sizes, checked_poles(options.poles, len(sizes)), strict=True))
    on_nodes = labels.is_labelled(image) and _keeps_its_nodes(image, options)
    with target:
        options.check_type(array.dtype)
        outputs = math.prod(sizes.get(axis, length) for axis, length in enumerate(array.shape))
        needed = outputs * _bytes_per_output(array.dtype, options) + _TAP_BYTES * sum(
            sizes.values()
        )
        checks.require_memory(target, needed, "the result", "use a smaller shape")
        if options.method == "nearest":
            result = nearest.clipped(
                nearest.resized(target, array, sizes, on_nodes), options.limits
            )
            return labels.resized(image, origin.deliver(result), sizes, on_nodes)
        pixels, has_nan = checks.floating(target, "image", array)
        tape.refuse(NaN_in_the_image=has_nan)
        parts = as_real(pixels[..., None])
        if on_nodes:
            parts = on_new_nodes(target, parts, sizes, options, poles, has_nan)
        else:
            parts = resized(target, parts, sizes, options, poles, has_nan, trace)
        result = origin.deliver(parts.view(pixels.dtype)[..., 0])
    dtype = pixels.dtype

    def backward(of_result: Array) -> dict[str, Array]:
        return {"image": _gradient_for(target, trace, of_result[..., None], dtype)[..., 0]}

    return labels.resized(image, tape.attach(result, target, backward), sizes, on_nodes)


def _refuse_gradients(tape: Tape, options: ResizeOptions) -> None:
    tape.refuse(limits=options.limits, the_nearest_pixel=options.method == "nearest")


def _bytes_per_output(dtype: Any, options: ResizeOptions) -> float:
    if options.method == "nearest":
        return float(2 * dtype.itemsize)
    itemsize = result_dtype(dtype).itemsize
    of_model = _LOCAL_COPIES * itemsize if options.is_local else _SOLVED_BYTES
    return max(of_model, _COPIES_FOR_LIMITS * itemsize) if options.limits else of_model


def _gradient_for(device: Device, trace: Trace, of_result: Array, dtype: Any) -> Array:
    """The image's, from the result's. Both have their channels last."""
    of_parts = traced_back(trace, as_real(device.asarray(of_result, dtype)))
    return device.asarray(of_parts, real_dtype(dtype)).view(dtype)


def _keeps_its_nodes(image: Any, options: ResizeOptions) -> bool:
    """Whether a DataArray's first and last values lie on its edges, and the method can keep them there."""
    if not meaning.is_on_nodes(image):
        return False
    if options.method in _AT_ANY_POINT:
        return True
    warn(
        f"method={options.method!r} takes each node for the centre of a cell, so the region changes"
    )
    return False


def output_sizes(
    old: Sequence[int], shape: Any, axes: Any, channel_axis: int | None
) -> dict[int, int]:
    """The new length of each axis that is resized, for an image of the old shape."""
    ndim = len(old)
    if not ndim or 0 in old:
        raise ValueError(f"image is empty or has no axes: its shape is {tuple(old)}")
    channel_axis = checks.optional_axis("channel_axis", channel_axis, ndim)
    all_but_channels = [axis for axis in range(ndim) if axis != channel_axis]
    listed = all_but_channels if axes is None else np.atleast_1d(axes).tolist()
    chosen = [checks.axis_index("axes", axis, ndim) for axis in listed]
    if len(set(chosen)) < len(chosen) or channel_axis in chosen:
        raise ValueError(f"axes must all differ, and leave out channel_axis, but are {listed}")
    # The whole shape of the result will do too.
    kept = [axis for axis in range(ndim) if axis not in chosen]
    if (
        kept
        and np.ndim(shape) == 1
        and len(shape) == ndim
        and all(shape[k] == old[k] for k in kept)
    ):
        shape = [shape[axis] for axis in chosen]
    lengths = checks.per_axis("shape (for colour, pass channel_axis)", shape, len(chosen))
    return {axis: checks.integer("shape", n, 1) for axis, n in zip(chosen, lengths, strict=True)}


@array_function
def interpolate(
    image: ArrayLike,
    coordinates: ArrayLike | Sequence[ArrayLike],
    *,
    method: InterpolationMethod = "quadratic",
    sensor: Sensor = "box",
    sample: PointSample = "reconstructed",
    a: float = -1.0,
    poles: Poles | None = None,
    limits: Limits | None = None,
    channel_axis: int | None = None,
    device: DeviceName = None,
) -> Array:
    """Evaluate the models of `resize` at any coordinates.

    Parameters
    ----------
    image : array
        A NaN makes only the values near it NaN.
    coordinates : array, shape (axes, ...)
        In pixel indices, as in `scipy.ndimage.map_coordinates`. Beyond the edge the image goes on
        as the method's border says.
    sample : {"reconstructed", "restored"}
        The first passes through the pixels; the second is the scene before the sensor's blur.
    limits : (low, high), optional
        The values are clipped to these; None leaves a side open.
    method, sensor, a, poles, channel_axis, device
        As for `resize`. "min-norm" and "least-squares" need an output grid, and are not offered.

    Returns
    -------
    array
        Of the coordinates' trailing shape, followed by the channels if there are any.

    Raises
    ------
    ValueError
        For bad arguments, or coordinates that are not finite.

    See Also
    --------
    resize : The same models on a regular grid.
    warp : Maps forward, from each pixel of the image to a position in the output.

    Examples
    --------
    >>> import gpurecon
    >>> gpurecon.interpolate([0.0, 0.0, 0.0, 32.0, 0.0, 0.0, 0.0], [[3.0, 3.5, 4.5]]).round(9)
    array([32. , 19. , -3.5])
    """
    checks.choice("method of interpolate", method, _AT_ANY_POINT)
    samples = ("reconstructed", "restored")
    options = ResizeOptions.checked(method, sensor, sample, a, poles, limits, samples)
    named = _named_coordinates(coordinates)
    tape = Tape(image=image, **named)
    _refuse_gradients(tape, options)
    image, *given = tape.inputs
    trace: Trace = [] if tape else None
    slopes: list[Callable[[], Array]] = []
    target, origin, (array, *places) = gather(
        device, image=image, **dict(zip(named, given, strict=True))
    )
    with target:
        options.check_type(array.dtype)
        is_nearest = options.method == "nearest"
        picture = Image.checked(
            target, array, channel_axis, most_axes=_MOST_AXES_TO_INTERPOLATE, as_it_is=is_nearest
        )
        rows = _checked_rows(dict(zip(named, places, strict=True)), len(picture.shape))
        needed = rows[0].size * picture.pixels.itemsize * picture.pixels.shape[-1]
        checks.require_memory(target, needed, "the result", "ask for fewer values")
        tape.refuse(NaN_in_the_image=tape and bool(target.xp.isnan(picture.pixels).any()))
        vectors = [row.reshape(-1) for row in rows]
        if is_nearest:
            values = nearest.at_points(target, picture.pixels, vectors)
        else:
            own_poles = checked_poles(poles, len(rows))
            parts = at_points(
                target, as_real(picture.pixels), vectors, options, own_poles, trace, slopes
            )
            values = parts.view(picture.pixels.dtype)
        values = nearest.clipped(values, options.limits).reshape(*rows[0].shape, values.shape[-1])
        result = origin.deliver(values[..., 0] if channel_axis is None else values)

    def backward(of_result: Array) -> dict[str, Array]:
        dtype = picture.pixels.dtype
        of_values = target.asarray(of_result, dtype).reshape(-1, picture.pixels.shape[-1])
        found = {}
        if "image" in tape.wanted:
            found["image"] = picture.arranged(
                target, _gradient_for(target, trace, of_values, dtype)
            )
        if tape.wanted - {"image"}:
            of_rows = [(slope() * as_real(of_values)).sum(axis=1) for slope in slopes]
            found |= dict(zip(named, of_rows, strict=False))
            found["coordinates"] = target.xp.stack(of_rows)
        return found

    result = tape.attach(result, target, backward)
    return labels.sampled(image, coordinates, result, picture.channel_axis)


def _named_coordinates(coordinates: Any) -> dict[str, Any]:
    """Return them by name: one array, or those of a list, which would take memory to stack."""
    is_list = isinstance(coordinates, list | tuple) and len(coordinates) > 0
    if is_list and all(getattr(row, "ndim", 0) for row in coordinates):
        return {f"coordinates[{k}]": row for k, row in enumerate(coordinates)}
    return {"coordinates": coordinates}


def _checked_rows(named: dict[str, Array], ndim: int) -> list[Array]:
    """Return the coordinates on each axis."""
    whole, shapes = named.get("coordinates"), {own.shape for own in named.values()}
    if len(shapes) > 1:
        raise ValueError(
            f"the coordinates of all axes must have the same shape, not {sorted(shapes)}"
        )
    shape = (len(named), *shapes.pop()) if whole is None else whole.shape
    if shape[:1] != (ndim,):
        raise ValueError(
            f"coordinates must have shape ({ndim}, ...), a row for each axis, not {shape}"
        )
    for name, array in named.items():
        checks.require_real(name, array)
        checks.require_finite(name, array)
    return list(named.values()) if whole is None else [whole[axis, ...] for axis in range(ndim)]

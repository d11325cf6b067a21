"""`warp`: mapping an image forward."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._common import Image, Progress, array_function, checks, labels, ticker
from ..._common.types import ArrayLike, DeviceName, Limits, Shape, Smoothing
from ..._device import Array, Tape, count_true, gather
from ..pixel_fit import PixelFit
from .affine import AffineMap
from .fitted import warp_scattered, warp_separably


@array_function
def warp(
    image: ArrayLike,
    coordinates: ArrayLike | Sequence[ArrayLike],
    shape: Shape | None = None,
    *,
    channel_axis: int | None = None,
    fill: complex = math.nan,
    smoothing: Smoothing | None = None,
    tension: float | None = None,
    degree: int = 3,
    order: int | None = None,
    limits: Limits | None = None,
    tol: float = 1e-4,
    max_iter: int | None = None,
    device: DeviceName = None,
    progress: Progress = False,
) -> Array:
    """Map an image forward, and fit the output to the pixels where they land.

    Every source pixel takes part, so there is no aliasing where the map shrinks, and the spline
    leaves no holes where it stretches. Where the map folds, the layers are averaged. An affine map
    needs no fit and is much faster, unless the image has NaN or an option of the spline is given.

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
        The axis of colours or other channels, if there is one.
    fill : number
        For output pixels outside the region that the source pixels' centres are mapped onto.
    smoothing : float, "auto" or "gcv", optional
        In output pixels; by default very light.
    limits : (low, high), optional
        As for `fit`. They stop ringing at sharp edges. A separable map is then solved like any other.
    tension, degree, order, tol, max_iter, device, progress
        As for `fit`.

    Returns
    -------
    array
        Of that shape, with the channels where the image had them.

    Raises
    ------
    ValueError
        If the coordinates do not match the image or are not finite, or a separable map has tension.

    See Also
    --------
    interpolate : Maps backward, from each output pixel to a position in the image.

    Examples
    --------
    >>> import numpy as np, gpurecon
    >>> rows, columns = np.indices((4, 4))
    >>> gpurecon.warp(columns, [rows, 2 * columns + 1], (4, 8))[0].round(6) + 0
    array([nan, 0. , 0.5, 1. , 1.5, 2. , 2.5, 3. ])
    """
    named = _named_maps(coordinates)
    tape = Tape(image=image, **named)
    tape.refuse(limits=checks.limits(limits))
    image, *given_maps = tape.inputs
    target, origin, (array, *maps) = gather(
        device, image=image, **dict(zip(named, given_maps, strict=True))
    )
    with target, ticker(progress, "warp") as tick:
        picture = Image.checked(target, array, channel_axis)
        ndim = len(picture.shape)
        given_sizes = picture.shape if shape is None else checks.per_axis("shape", shape, ndim)
        sizes = [checks.integer("shape", n, 1) for n in given_sizes]
        if not isinstance(fill, numbers.Number) or (complex(fill).imag and array.dtype.kind != "c"):
            raise TypeError(f"fill must be a number that the result can hold, not {fill!r}")
        is_separable = all(positions.ndim == 1 for positions in maps)
        _check_maps(maps, picture.shape, is_separable)
        on_their_axes = [
            m.reshape(-1, *(1,) * (ndim - 1 - axis))[(None,) * axis] if is_separable else m
            for axis, m in enumerate(maps)
        ]
        if checks.limits(limits) and array.dtype.kind == "c":
            raise ValueError("limits need real values: warp the two parts as channels")
        is_plain = degree == 3 and all(own is None for own in (smoothing, tension, order))
        affine = None
        if is_plain and tape.wanted <= {"image"}:
            has_nan = count_true(target, target.xp.isnan(picture.pixels))
            affine = None if has_nan else AffineMap.found_in(target, on_their_axes, picture.shape)
        if checks.limits(limits):  # they tie the axes together
            maps, is_separable = on_their_axes, False
        if is_separable and tension:
            raise ValueError(
                "a separable warp takes no tension: pass coordinates of the image's shape"
            )
        pixel_fit = PixelFit.checked(
            1 if is_separable or affine else ndim,
            smoothing=smoothing,
            tension=tension,
            degree=degree,
            order=order,
            limits=limits,
            tol=tol,
            max_iter=max_iter,
        )
        needed = math.prod(sizes) * (picture.table[0].nbytes + 1)  # and a flag for each pixel
        checks.require_memory(target, needed, "the output", "use a smaller shape")
        output = target.xp.full((*sizes, picture.pixels.shape[-1]), fill, picture.pixels.dtype)
        method = affine.warp if affine else warp_separably if is_separable else warp_scattered
        way_back = method(target, picture, maps, output, pixel_fit, tick, [] if tape else None)
        output = origin.deliver(picture.arranged(target, output))

    def backward(of_output: Array) -> dict[str, Array]:
        if way_back is None:  # nothing landed in the output
            of_pixels, of_maps = (
                target.xp.zeros_like(picture.pixels),
                [target.xp.zeros_like(m) for m in maps],
            )
        else:
            wanted = {"points"} if tape.wanted - {"image"} else set()
            of_pixels, of_maps = way_back(picture.channels_last(target, of_output), wanted)
        return {"image": picture.arranged(target, of_pixels)} | dict(
            zip(named, of_maps, strict=False)
        )

    output = tape.attach(output, target, backward)
    # The output's coordinates are its pixel indices.
    spatial_axes = [k for k in range(array.ndim) if k != picture.channel_axis]
    return labels.like(
        image, output, {k: labels.at(np.arange(output.shape[k])) for k in spatial_axes}
    )


def _named_maps(coordinates: Any) -> dict[str, Any]:
    if not hasattr(coordinates, "__len__"):
        raise TypeError("coordinates must hold one array for each axis of the image")
    if len(coordinates) and not getattr(coordinates[0], "ndim", hasattr(coordinates[0], "__len__")):
        return {"coordinates": coordinates}  # a signal's one map, not wrapped in a list
    # Four are enough to show that there are too many.
    return {f"coordinates[{k}]": coordinates[k] for k in range(min(len(coordinates), 4))}


def _check_maps(maps: list[Array], shape: tuple[int, ...], is_separable: bool) -> None:
    if len(maps) != len(shape):
        raise ValueError(
            f"coordinates must hold one array for each of the image's {len(shape)} axes "
            "(for colour, pass channel_axis)"
        )
    if min(shape) < 2:
        raise ValueError(f"an image of shape {shape} has no area to map")
    for axis, positions in enumerate(maps):
        name = f"coordinates[{axis}]"
        if is_separable:
            wanted = shape[axis : axis + 1]
            fits = positions.shape == wanted
        else:  # it may broadcast
            wanted = shape
            pairs = zip(positions.shape, shape, strict=False)
            fits = positions.ndim == len(shape) and all(own in (1, length) for own, length in pairs)
        if not fits:
            raise ValueError(f"{name} must have shape {wanted}, not {positions.shape}")
        checks.require_real(name, positions)
        checks.require_finite(name, positions)

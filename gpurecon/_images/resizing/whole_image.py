"""Resizing along all axes. Images here are real, with a last axis that is not resized."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._device import Array, Device
from ..._splines import Taps
from . import gaps, limits
from .exponential import Poles, fit_poles
from .operators import Trace, around_the_mean, resize_axis
from .options import ResizeOptions

_FILL_REACH = 3  # pixels, of the Gaussian that fills NaN for the solves


def resized(
    device: Device,
    image: Array,
    sizes: Mapping[int, int],
    options: ResizeOptions,
    poles: Mapping[int, Poles | int],
    has_nan: bool,
    trace: Trace = None,
) -> Array:
    """``sizes`` and ``poles`` have an entry for each axis that is resized."""
    changing = [axis for axis, size in sizes.items() if options.changes(image.shape[axis], size)]
    if options.limits:
        image = image.clip(*options.limits)
    if not changing:
        return image.copy()

    def area_means(values: Array, new_sizes: Mapping[int, int] = sizes) -> Array:
        for axis in changing:
            pixels, size = values.shape[axis], new_sizes[axis]
            taps = gaps.AREA.taps(device, pixels, size, "box", pixels / size)
            values = taps.apply(device.asarray(values), axis)
        return values

    filled = image
    for axis in changing if has_nan else ():
        filled = gaps.continued(device.xp, filled, axis)
    result = _by_axes(
        device, device.asarray(filled), changing, sizes, options, poles, has_nan, trace
    )
    if has_nan:
        shrinks = any(sizes[axis] < image.shape[axis] for axis in changing)
        result = gaps.with_gaps_of(device.xp, image, result, area_means, shrinks)
    if options.limits and options.keeps_the_mean:
        old_sizes = {axis: image.shape[axis] for axis in changing}
        return limits.keeping_the_mean(device.xp, result, options.limits, old_sizes, area_means)
    return result.clip(*options.limits) if options.limits else result


def _by_axes(
    device: Device,
    image: Array,
    changing: Sequence[int],
    sizes: Mapping[int, int],
    options: ResizeOptions,
    poles: Mapping[int, Poles | int],
    has_nan: bool,
    trace: Trace = None,
) -> Array:
    """A NaN spoils the output as far as a local model reaches."""
    # The last axis costs most per element, so it goes where the array is smallest: after the
    # other axes that shrink, and before the other axes that grow.
    growing = [axis for axis in changing if sizes[axis] > image.shape[axis]]
    order = sorted(set(changing) - set(growing)) + sorted(growing, reverse=True)
    if options.is_local:
        for axis in order:
            image = resize_axis(device, image, axis, sizes[axis], options, None, trace)
        return image

    result, mean = centred(device, image, list(sizes), has_nan)
    settled = {axis: settled_poles(device, result, axis, poles[axis], options) for axis in order}
    for axis in order:
        result = resize_axis(device, result, axis, sizes[axis], options, settled[axis], trace)
    result += mean
    around_the_mean(trace, tuple(sizes), tuple(sizes))
    if has_nan:
        # These solves would spread a NaN everywhere, so it reaches as far as a local model's.
        local = options._replace(method="quadratic", a=0.0)
        result += _by_axes(device, image * 0, changing, sizes, local, poles, has_nan)
    return result.astype(image.dtype, copy=False)


def centred(
    device: Device, image: Array, axes: Sequence[int], has_nan: bool
) -> tuple[Array, Array]:
    """The image less its mean, in float64 and with NaN filled from the neighbours; and that mean.

    Without the mean, models with no pole at 0 keep constants too.
    """
    xp = device.xp
    axes = tuple(axes)
    if not has_nan:
        mean = image.mean(axis=axes, keepdims=True, dtype=float)
        return image - mean, mean
    missing = xp.isnan(image)
    weight = (~missing).astype(float)
    total = xp.where(missing, 0, image).astype(float)
    mean = total.sum(axis=axes, keepdims=True) / xp.maximum(weight.sum(axis=axes, keepdims=True), 1)
    total -= weight * mean
    offsets = device.asarray(np.arange(-_FILL_REACH, _FILL_REACH + 1)[:, None])
    gaussian = xp.exp(-1.0 * offsets**2)
    for axis in axes:
        index = xp.clip(xp.arange(image.shape[axis]) + offsets, 0, image.shape[axis] - 1)
        blur = Taps(device, index, device.asarray(xp.broadcast_to(gaussian, index.shape)))
        total = blur.apply(total, axis)
        weight = blur.apply(weight, axis)
    from_neighbours = total / (weight + 1e-30)  # the mean, where none is near
    return xp.where(missing, from_neighbours, image - mean), mean


def settled_poles(
    device: Device, image: Array, axis: int, poles: Poles | int, options: ResizeOptions
) -> Poles | None:
    """Those given, or so many fitted to a centred image; None if the method has none."""
    if not options.has_poles:
        return None
    return (
        fit_poles(device, image, axis, poles, options.sensor) if isinstance(poles, int) else poles
    )

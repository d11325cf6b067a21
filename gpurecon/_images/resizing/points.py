"""The models of `resize` at any coordinates."""

import math
from collections.abc import Sequence

import numpy as np

from ..._device import Array, Device
from .exponential import Poles
from .models import SceneModel
from .operators import coefficients
from .options import ResizeOptions
from .whole_image import centred, settled_poles

_BYTES_PER_TAP = 16  # its index and its weight
_FEWEST_POINTS_AT_ONCE = 1024


def at_points(
    device: Device,
    image: Array,
    coordinates: Array,
    options: ResizeOptions,
    poles: Sequence[Poles | int],
) -> Array:
    """For a real image with its channels last, and float64 coordinates of shape (axes, points)."""
    axes = range(len(coordinates))
    if options.is_local:
        return _gathered(device, image, coordinates, [options.model(None) for _ in axes], options)
    missing = device.xp.isnan(image)
    weights, mean = centred(device, image, axes, bool(missing.any()))
    models = [
        options.model(settled_poles(device, weights, axis, poles[axis], options)) for axis in axes
    ]
    for axis, model in enumerate(models):
        weights = coefficients(device, weights, axis, model, options.sensor)
    weights[missing] = np.nan
    values = _gathered(device, weights, coordinates, models, options)
    return (values + mean.ravel()).astype(image.dtype, copy=False)


def _gathered(
    device: Device,
    weights: Array,
    coordinates: Array,
    models: list[SceneModel],
    options: ResizeOptions,
) -> Array:
    """The tensor product of each axis's taps at each point, applied to the scene's coefficients."""
    xp = device.xp
    ndim, count = coordinates.shape
    width = options.output_width(1, 1)
    by_axis = [
        model.kernel_arguments(device, weights.shape[axis], options.sensor, width)
        for axis, model in enumerate(models)
    ]
    taps = max(arguments["taps"] for arguments in by_axis)
    values = xp.empty((count, weights.shape[-1]), weights.dtype)

    # The taps are computed for a few caches' worth of points at a time.
    at_once = max(
        _FEWEST_POINTS_AT_ONCE, 4 * device.scratch_bytes // (_BYTES_PER_TAP * ndim * taps)
    )
    index_buffer = xp.empty(ndim * taps * min(at_once, count), np.int64)
    weight_buffer = xp.empty(index_buffer.shape)
    for start in range(0, count, at_once):
        points = min(at_once, count - start)
        shape = (ndim, taps, points)
        index = index_buffer[: math.prod(shape)].reshape(shape)
        weight = weight_buffer[: math.prod(shape)].reshape(shape)
        for axis, arguments in enumerate(by_axis):
            device.run(
                "point_taps",
                1,
                points,
                count=points,
                coordinates=coordinates[axis, start:],
                stride=math.prod(weights.shape[axis + 1 :]),
                index=index[axis],
                weight=weight[axis],
                **arguments | {"taps": taps},
            )
        device.run(
            "gather_taps",
            1,
            points,
            axes=ndim,
            taps=taps,
            count=points,
            index=index,
            weight=weight,
            channels=weights.shape[-1],
            image=weights,
            values=values[start:],
        )
    return values

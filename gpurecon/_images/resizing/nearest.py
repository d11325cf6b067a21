"""The value of the nearest pixel, for labels. Pixels are only copied, so any type keeps all its digits."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..._common import labels
from ..._device import Array, Device


def nearest_pixels(pixels: int, outputs: int, on_nodes: bool = False) -> Array:
    """Return the pixel that holds the centre of each output pixel on an axis. A tie goes to the later."""
    if on_nodes:
        return np.floor(labels.places_among(pixels, outputs, on_nodes) + 0.5).astype(np.int64)
    return (2 * np.arange(outputs) + 1) * pixels // (2 * outputs)


def resized(device: Device, image: Array, sizes: Mapping[int, int], on_nodes: bool) -> Array:
    """Return a new array with those lengths on some axes."""
    result = image if sizes else image.copy()
    for axis in sorted(sizes, key=lambda k: sizes[k] / image.shape[k]):  # axes that shrink go first
        index = nearest_pixels(image.shape[axis], sizes[axis], on_nodes)
        result = result.take(device.asarray(index), axis)
    return result


def at_points(device: Device, image: Array, coordinates: Sequence[Array]) -> Array:
    """Return a row of channels for each point. Beyond the edge, the image repeats its edge pixels."""
    count = len(coordinates[0])
    values = device.xp.empty((count, image.shape[-1]), image.dtype)
    at_once = device.scratch_bytes // 8
    for start in range(0, count, at_once):
        piece = slice(start, start + at_once)
        index = [
            (row[piece].astype(float) + 0.5).clip(0, length - 1).astype(np.int64)
            for row, length in zip(coordinates, image.shape, strict=False)
        ]
        values[piece] = image[tuple(index)]
    return values


def clipped(values: Array, limits: tuple[float, float] | None) -> Array:
    """Return the values within the limits, in their own type."""
    if limits is None:
        return values
    low, high = limits
    if values.dtype.kind != "f":
        whole = np.iinfo(values.dtype if values.dtype.kind in "iu" else np.uint8)
        low, high = math.ceil(max(low, whole.min)), math.floor(min(high, whole.max))
        if low > high:
            raise ValueError(
                f"the limits {limits} hold no value of the image's type, {values.dtype}"
            )
    return values.clip(low, high).astype(values.dtype, copy=False)

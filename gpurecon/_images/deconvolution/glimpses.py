"""Where an image is worth looking at, judged from a bounded sample of its pixels.

An image is a device's array or a lazy one, so that a job in chunks chooses as a whole one does.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._common import ceil_div, sides_within
from ..._device import Array

ToHost = Callable[[Array], Array]
"""Makes a NumPy array of a small part of an image."""

# These two bound the cost of looking.
_GLIMPSE_PIXELS = 1 << 14  # that are brought to the host to find the window
_WINDOW_PIXELS = 1 << 18  # 512², or 64³
_WHOLE_UP_TO = 2  # times a window: cropping would save little


def glimpse_of(image: Array, to_host: ToHost, whole_axes: int = 0) -> tuple[Array, list[int]]:
    """Evenly spread pixels in float64, and their strides. The first ``whole_axes`` lose none."""
    lengths = image.shape[whole_axes:]
    room = max(_GLIMPSE_PIXELS // math.prod(image.shape[:whole_axes]), 1)
    strides = [1] * whole_axes + list(map(ceil_div, lengths, sides_within(lengths, room)))
    every = tuple(slice(None, None, stride) for stride in strides)
    return to_host(image[every]).astype(float), strides


def _squares_about_the_mean(samples: Array, axis: tuple[int, ...] | None = None) -> Array:
    """In some unit; 0 for NaN."""
    known = ~np.isnan(samples)
    values = np.where(known, samples, 0)
    values /= np.abs(values).max() or 1
    mean = values.sum(axis, keepdims=True) / np.maximum(known.sum(axis, keepdims=True), 1)
    return known * (values - mean) ** 2


def busiest_moment(series: Array, to_host: ToHost) -> int:
    """The index on the first axis at which the pixels vary most."""
    if len(series) == 1:
        return 0
    in_space = tuple(range(1, series.ndim))
    samples, _ = glimpse_of(series, to_host, whole_axes=1)
    return int(_squares_about_the_mean(samples, in_space).sum(axis=in_space).argmax())


def busiest_window(
    image: Array, to_host: ToHost, pixels: int = _WINDOW_PIXELS
) -> tuple[slice, ...]:
    """A box of bounded size in which the pixels vary most."""
    from scipy.ndimage import uniform_filter

    if math.prod(image.shape) <= _WHOLE_UP_TO * pixels:
        return tuple(slice(0, length) for length in image.shape)
    samples, strides = glimpse_of(image, to_host)
    sides = sides_within(image.shape, pixels)
    in_samples = list(map(ceil_div, sides, strides))
    energy = uniform_filter(_squares_about_the_mean(samples), in_samples, mode="constant")
    centre = np.multiply(strides, np.unravel_index(energy.argmax(), energy.shape))
    starts = np.clip(centre - np.array(sides) // 2, 0, np.subtract(image.shape, sides)).tolist()
    return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))

"""What the functions that work on blocks of a picture share."""

from typing import Any

import dask
import numpy as np

from .._device import Array, result_dtype
from .tables import on_host

_PIXELS_TO_ESTIMATE_ON = 1 << 21  # small enough for one task, and twice what the estimates look at


def block_to_estimate_on(image: Any) -> Any:
    """The middle of the image; or, if that is blank and so says nothing, the block that varies most."""
    side = round(_PIXELS_TO_ESTIMATE_ON ** (1 / image.ndim))
    starts = [max(length - side, 0) // 2 for length in image.shape]
    middle = image[tuple(slice(start, start + side) for start in starts)]
    if middle.shape == image.shape or dask.delayed(_variation)(middle).compute() > 0:
        return middle
    blocks = list(image.rechunk(side).blocks.ravel())
    variations = dask.compute(*map(dask.delayed(_variation), blocks))
    return blocks[int(np.argmax(variations))]


def _variation(block: Array) -> float:
    """The sum of squares about the mean, of the pixels that are known."""
    pixels = on_host("image", block)
    known = pixels[~np.isnan(pixels)]
    if known.size == 0 or (known == known[0]).all():
        return 0.0
    return float(known.size * np.var(known.astype(np.promote_types(known.dtype, float))))


def result_meta(image: Any) -> Array:
    """Tells Dask the type of the result's blocks, so that it does not try the function out."""
    return np.empty((0,) * image.ndim, result_dtype(image.dtype))

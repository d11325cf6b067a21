"""Whether an image continues from one face to the opposite one.

Light that leaves a simulated volume often comes back on the other side, and a sample with dark
surroundings loses none. Either way there is no need to estimate what lies beyond, which is quicker
and more accurate.
"""

import math
from collections.abc import Callable

import numpy as np

from ...._device import Array

_LAYERS = 6  # from each face
_FACE_PIXELS = 1 << 13  # that are compared
_SCALES = (
    (1, 2),
    (1, 8),
    (2, 8),
)  # the thickness and width of the means that lift a jump from noise
_FEWEST_MEANS = 12
_USUAL_RATIO = 1.3  # of mean squares, at the seam and beside it
_CHANCE_DEVIATIONS = 3


def wrapping_axes(image: Array, to_host: Callable[[Array], Array]) -> tuple[bool, ...]:
    """For each axis. The image may be an array of any kind that can be sliced."""
    if image.ndim == 1:
        return (False,)
    side = round(_FACE_PIXELS ** (1 / (image.ndim - 1)))
    wraps = []
    for axis, length in enumerate(image.shape):
        if length < 2 * _LAYERS:
            wraps.append(False)
            continue
        across = [slice(None, None, -(-n // side)) for n in image.shape]
        last, first = (
            np.moveaxis(to_host(image[(*across[:axis], layers, *across[axis + 1 :])]), axis, 0)
            for layers in (slice(-_LAYERS, None), slice(_LAYERS))
        )
        wraps.append(_is_seamless(np.concatenate([last, first]).astype(float)))
    return tuple(wraps)


def _is_seamless(slab: Array) -> bool:
    """Whether it has no more of a jump or a kink between its two halves than within them."""
    if np.isnan(slab).any():
        return False
    slab /= np.abs(slab).max() or 1
    verdicts = []
    for thickness, width in _SCALES:
        means = _binned(slab, (thickness, *(min(width, n) for n in slab.shape[1:])))
        count = means[0].size
        if count < _FEWEST_MEANS:
            continue
        allowed = _USUAL_RATIO + _CHANCE_DEVIATIONS * math.sqrt(3 / count)
        for order in (1, 2):
            squares = (np.diff(means, order, axis=0) ** 2).reshape(-1, count).mean(axis=1)
            start = len(means) // 2 - order  # so many differences span the seam
            beside = (squares[start - 1] + squares[start + order]) / 2
            verdicts.append(squares[start : start + order].mean() <= allowed * beside)
    return bool(verdicts) and all(verdicts)


def _binned(array: Array, sides: tuple[int, ...]) -> Array:
    counts = [length // side for length, side in zip(array.shape, sides, strict=True)]
    whole = array[tuple(slice(count * side) for count, side in zip(counts, sides, strict=True))]
    split = whole.reshape([n for pair in zip(counts, sides, strict=True) for n in pair])
    return split.mean(axis=tuple(range(1, split.ndim, 2)))

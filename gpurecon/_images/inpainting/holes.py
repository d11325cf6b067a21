"""The shapes of holes. A mask of *gaps* is true where a value is missing, and has its channels last."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..._common import ceil_div
from ..._device import Array, Device, count_true

_NARROWEST_HOLE = 4  # pixels: across fewer, a thin plate does not overshoot
_EXPECTED_IN_A_BLOCK = 16  # known pixels: chance leaves one such block in ten million empty


def block_sums(device: Device, array: Array, side: int, dtype: type) -> Array:
    """Return each channel's sums over blocks that tile a picture. The last on an axis may be cut short."""
    *shape, channels = array.shape
    counts = [ceil_div(length, side) for length in shape]
    padded = device.xp.zeros([*(side * count for count in counts), channels], array.dtype)
    padded[_corner(shape)] = array
    by_block = padded.reshape(*itertools.chain(*((count, side) for count in counts)), channels)
    for axis in range(1, array.ndim):  # one at a time is quicker
        by_block = by_block.sum(axis=axis, dtype=dtype)
    return by_block


def gaps_by_block(device: Device, gaps: Array, side: int) -> Array:
    """Return how many values are missing in each block, on the host."""
    return device.to_host(block_sums(device, gaps, side, np.int32).sum(axis=-1))


def wide_parts(device: Device, gaps: Array) -> Array:
    """Return the gaps that fill whole blocks, which are too large for that to be chance."""
    shape = gaps.shape[:-1]
    known_share = max(gaps.size - count_true(device, gaps), 1) / gaps.size
    side = max(math.ceil((_EXPECTED_IN_A_BLOCK / known_share) ** (1 / len(shape))), _NARROWEST_HOLE)
    in_a_block = math.prod(min(side, length) for length in shape)
    is_empty = block_sums(device, gaps, side, np.int32) == in_a_block
    for axis in range(len(shape)):
        is_empty = is_empty.repeat(side, axis)
    return is_empty[_corner(shape)]


def _corner(shape: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(length) for length in shape)

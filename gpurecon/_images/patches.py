"""Denoising by shrinking the cosine spectra of patches, for deconvolution and inpainting."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common import ceil_div, on_three_axes
from .._device import Array, Device

TILE = 4
"""Pixels a side."""

_LARGE_PATCH = 64  # pixels; such patches skip every other line, which costs little quality
_OWN_WEIGHT = 1e-6  # of each pixel as it is, for those that no patch covers


class _Sliding(NamedTuple):
    """The record ``Sliding`` of ``kernels/images/shrink.h``."""

    size: tuple[int, ...]
    first: tuple[int, ...]
    period: tuple[int, ...]
    members: int


class _Tiling(NamedTuple):
    """The record ``Tiling`` of ``kernels/images/wide_patches.h``."""

    size: tuple[int, ...]
    wraps: tuple[int, ...]
    first: tuple[int, ...]
    patches: tuple[int, ...]


def shrink_overlapping(
    device: Device, x: Array, threshold: float, step: int, result: Array, is_rough: bool = False
) -> None:
    """Denoise x. The size and placing of the patches change with the step, so that none leaves a mark.

    A result that ``is_rough`` takes half of the patches.
    """
    side = 8 if step % 2 and x.ndim < 3 else 4
    size = on_three_axes(x.shape, 1)
    period = on_three_axes((side,) * x.ndim, 1)[:2]
    result[...] = x
    result *= np.float32(_OWN_WEIGHT)
    weights = device.xp.full(x.shape, _OWN_WEIGHT, np.float32)
    launches = []
    # Patches that start on lines one period apart do not overlap, and share a launch.
    along_z, along_y = _first_lines(x.ndim, side, step)
    for first in itertools.product(
        along_z, along_y[step // 4 % len(along_y) % 2 :: 2] if is_rough else along_y
    ):
        planes, lines = ((size[k] - first[k]) // period[k] for k in range(2))
        launches.append(
            device.bind(
                "shrink_patches",
                planes * lines,
                size[2] // side,
                side,
                Shape=10 * x.ndim + side,
                slide=_Sliding(size, first, period, lines),
                x=x,
                threshold=threshold,
                sum=result,
                weights=weights,
            )
        )
    device.program(launches)()
    result /= weights


def _first_lines(ndim: int, side: int, step: int) -> tuple[range, range]:
    """Along z and y: the offsets within one period at which patches start."""
    only_zero = range(1)
    if ndim == 1:
        return only_zero, only_zero
    if side**ndim < _LARGE_PATCH:
        return only_zero, range(side)
    # Even and odd lines take turns from step to step.
    along_y = range(step // 2 % 2, side, 2)
    return (range(step % 2, side, 2) if ndim == 3 else only_zero), along_y


def shrink_wide(
    device: Device,
    planes: Array,
    threshold: float,
    side: int,
    offsets: Sequence[Sequence[int]],
    wraps: Sequence[bool],
) -> Array:
    """Return float32 pictures or volumes, stacked on the first axis, denoised by patches of any side.

    The patches tile them once for each offset. Beyond an edge they are mirrored, unless that axis wraps.
    """
    channels, *shape = planes.shape
    result, weights = device.xp.zeros((2, *planes.shape), np.float32)
    frequencies, places = np.indices((side, side))
    cosines = np.cos(np.pi * frequencies * (places + 0.5) / side)
    cosines /= np.linalg.norm(cosines, axis=1, keepdims=True)
    shared = {
        "Shape": 100 * len(shape) + side,
        "cosines": device.asarray(np.array([cosines.T, cosines], np.float32)),
        "x": planes,
        "threshold": threshold,
        "sum": result,
        "weights": weights,
    }
    launches = []
    for offset in offsets:
        first = [-(own % side) for own in offset]
        patches = [ceil_div(n - own, side) for n, own in zip(shape, first, strict=True)]
        tiling = _Tiling(
            on_three_axes(shape, 1),
            on_three_axes(wraps, 0),
            on_three_axes(first, 0),
            on_three_axes(patches, 1),
        )
        rows = channels * math.prod(patches)
        launches.append(device.bind("shrink_wide_patches", rows, 1, tiling=tiling, **shared))
    device.program(launches)()
    result /= weights
    return result


def shrink_tiles(
    device: Device, x: Array, origin: Sequence[int], threshold: float, damping: float, step: int
) -> None:
    """In place, on three axes: take that share off the small coefficients of patches that tile x.

    Over the steps the tiling takes every offset from the origin. Short leading axes are not tiled.
    """
    is_long = [length >= 2 * TILE for length in x.shape]
    ndim = [*reversed(is_long), False].index(False)
    if ndim == 0:
        return
    sides = on_three_axes((TILE,) * ndim, 1)
    # Each offset moves at every step, and all 64 combinations come round.
    offsets = (2 * step + step // 2 + step // 16, 3 * step + step // 4, step)
    first = [(origin[k] + offsets[k]) % sides[k] for k in range(3)]
    planes, lines, columns = ((x.shape[k] - first[k]) // sides[k] for k in range(3))
    device.run(
        "shrink_tiles",
        planes * lines,
        columns,
        Shape=10 * ndim + TILE,
        slide=_Sliding(x.shape, tuple(first[:2]), sides[:2], lines),
        left=first[2],
        threshold=threshold,
        least=1 - damping,
        x=x,
    )

"""Denoising by shrinking the cosine spectra of small patches."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._common import on_three_axes
from ..._device import Array, Device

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

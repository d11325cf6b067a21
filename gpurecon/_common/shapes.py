"""Arithmetic on shapes."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

T = TypeVar("T")


def ceil_div(count: int, size: int) -> int:
    """How many groups of that size it takes to hold so many items."""
    return -(-count // size)


def on_three_axes(values: Sequence[T], filler: T) -> tuple[T, ...]:
    """Kernels always see the axes z, y and x. A grid with fewer lacks the leading ones."""
    return (filler,) * (3 - len(values)) + tuple(values)


def sides_within(shape: Sequence[int], pixels: float) -> list[int]:
    """Return the sides of a box of about so many pixels, as nearly a cube as the shape allows."""
    sides = list(shape)
    room = float(pixels)
    for rank, axis in enumerate(np.argsort(shape, kind="stable")):
        sides[axis] = max(min(shape[axis], round(room ** (1 / (len(shape) - rank)))), 1)
        room /= sides[axis]
    return sides


def shape_text(shape: Iterable[int]) -> str:
    """As in "30 x 40"."""
    return " x ".join(map(str, shape))

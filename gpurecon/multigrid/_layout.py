"""The storage of vectors and stencils, as ``kernels/layout.h`` describes it, and colourings."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

from .._backend import Array, Device, Launch
from .._splines.axis import ABSENT, Axis

HALO = 4


@dataclasses.dataclass(frozen=True)
class Layout:
    axes: tuple[Axis, ...]
    channels: int = 1

    @classmethod
    def of(cls, axes: Sequence[Axis]) -> Self:
        return cls((ABSENT,) * (3 - len(axes)) + tuple(axes))

    def with_channels(self, channels: int) -> "Layout":
        return self if channels == self.channels else Layout(self.axes, channels)

    def with_axis(self, index: int, axis: Axis) -> Self:
        return dataclasses.replace(self, axes=(*self.axes[:index], axis, *self.axes[index + 1 :]))

    @functools.cached_property
    def size(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @functools.cached_property
    def radius(self) -> tuple[int, ...]:
        return tuple(axis.degree for axis in self.axes)

    @functools.cached_property
    def periodic(self) -> tuple[bool, ...]:
        return tuple(axis.boundary == "periodic" for axis in self.axes)

    @functools.cached_property
    def lines(self) -> int:
        return self.axes[0].size * self.axes[1].size

    @functools.cached_property
    def columns(self) -> int:
        return self.axes[2].size

    @functools.cached_property
    def rows(self) -> int:
        return self.lines * self.channels

    @functools.cached_property
    def nodes(self) -> int:
        return self.lines * self.columns

    @functools.cached_property
    def pitch(self) -> int:
        return -(-self.columns // 8) * 8 + 2 * HALO

    @functools.cached_property
    def blocks(self) -> int:
        return ((2 * self.axes[0].degree + 1) * (2 * self.axes[1].degree + 1) + 1) // 2

    @functools.cached_property
    def vector_shape(self) -> tuple[int, ...]:
        return (*self.size[:2], self.channels, self.pitch)

    @functools.cached_property
    def stencil_shape(self) -> tuple[int, ...]:
        return (*self.size[:2], self.blocks, 2 * self.radius[2] + 1, self.pitch)

    @functools.cached_property
    def inside(self) -> tuple[Any, slice]:
        """The index that strips the padding from a vector or stencil."""
        return (..., slice(HALO, HALO + self.columns))

    def zeros(self, device: Device, dtype: Any = float) -> Array:
        return device.xp.zeros(self.vector_shape, dtype)


def clear(device: Device, x: Array) -> Launch:
    return device.bind("clear", 1, x.size, x=x)


def combine(device: Device, x: Array, y: Array, factor: float = 1, keep: float = 0) -> Launch:
    """``y = keep * y + factor * x``, by default a copy."""
    return device.bind("combine", 1, x.size, factor=factor, x=x, keep=keep, y=y)


class Colours(NamedTuple):
    """A colouring of items on three axes, and one of its colours on the first two."""

    period: tuple[int, ...]
    body: tuple[int, ...]
    count: tuple[int, ...]  # type: ignore[assignment]
    colour: tuple[int, ...] = (0, 0)
    members: tuple[int, ...] = (1, 1)

    @classmethod
    def of(
        cls,
        lengths: Sequence[int],
        strides: Sequence[int],
        reach: Sequence[int],
        periodic: Sequence[bool],
    ) -> Self:
        """Colour items ``strides`` apart so that two of a colour are at least ``reach`` apart."""
        axes = []
        for length, stride, least, ring in zip(lengths, strides, reach, periodic, strict=True):
            items = -(-length // stride)
            period = min(-(-least // stride), items)
            body = length // (stride * period) * period if ring else items
            body = body or items
            axes.append((period, body, period + items - body))
        return cls(*zip(*axes, strict=True))

    def members_of(self, axis: int, colour: int) -> int:
        period = self.period[axis]
        return -(-(self.body[axis] - colour) // period) if colour < period else 1

    def each(self) -> Iterator[Self]:
        """This record once for each colour of lines."""
        for z, y in itertools.product(range(self.count[0]), range(self.count[1])):
            members = (self.members_of(0, z), self.members_of(1, y))
            yield self._replace(colour=(z, y), members=members)

    @property
    def lines(self) -> int:
        return self.members[0] * self.members[1]

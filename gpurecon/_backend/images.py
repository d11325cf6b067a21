"""Arrays with 1 to 3 spatial axes and perhaps one of channels."""

import math
from typing import Any, NamedTuple, Self

from . import checks
from .device import Array, Device


class Image(NamedTuple):
    """A checked image in floating point, with its channels on a last axis."""

    pixels: Array
    channel_axis: int | None

    @classmethod
    def checked(
        cls, device: Device, array: Array, channel_axis: Any, name: str = "image", most: int = 3
    ) -> Self:
        if channel_axis is not None:
            channel_axis = checks.axis_index("channel_axis", channel_axis, array.ndim)
        if not 1 <= array.ndim - (channel_axis is not None) <= most:
            raise ValueError(
                f"{name} must have 1 to {most} axes besides channel_axis, "
                f"but has shape {array.shape}"
            )
        if array.size == 0:
            raise ValueError(f"{name} is empty: its shape is {array.shape}")
        last = (
            array[..., None]
            if channel_axis is None
            else device.xp.moveaxis(array, channel_axis, -1)
        )
        return cls(checks.floating(device, name, array, last)[0], channel_axis)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.pixels.shape[:-1])

    @property
    def table(self) -> Array:
        """A row for each pixel."""
        return self.pixels.reshape(math.prod(self.shape), -1)

    def arranged(self, device: Device, pixels: Array) -> Array:
        """A result with channels last, as the caller laid the input out."""
        if self.channel_axis is None:
            return pixels[..., 0]
        return device.asarray(device.xp.moveaxis(pixels, -1, self.channel_axis))

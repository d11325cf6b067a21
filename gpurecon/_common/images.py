"""Arrays with some spatial axes and perhaps one of channels."""

import math
from typing import Any, NamedTuple, Self

from .._device import Array, Device
from . import checks


class Image(NamedTuple):
    """A checked image in floating point, with its channels on a last axis."""

    pixels: Array
    channel_axis: int | None
    """Where the caller had the channels."""

    @classmethod
    def checked(
        cls,
        device: Device,
        array: Array,
        channel_axis: Any,
        name: str = "image",
        most_axes: int = 3,
        as_it_is: bool = False,
    ) -> Self:
        """Return the image of an argument. ``as_it_is`` leaves its type and its values alone."""
        channel_axis = checks.optional_axis("channel_axis", channel_axis, array.ndim)
        spatial_axes = array.ndim if channel_axis is None else array.ndim - 1
        if not 1 <= spatial_axes <= most_axes:
            raise ValueError(
                f"{name} must have 1 to {most_axes} axes besides channel_axis, "
                f"but has shape {array.shape}"
            )
        if array.size == 0:
            raise ValueError(f"{name} is empty: its shape is {array.shape}")
        if channel_axis is None:
            channels_last = array[..., None]
        else:
            channels_last = device.xp.moveaxis(array, channel_axis, -1)
        if as_it_is:
            return cls(channels_last, channel_axis)
        pixels, _ = checks.floating(device, name, array, channels_last)
        return cls(pixels, channel_axis)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the spatial axes."""
        return tuple(self.pixels.shape[:-1])

    @property
    def table(self) -> Array:
        """A row for each pixel, and a column for each channel."""
        return self.pixels.reshape(math.prod(self.shape), -1)

    def channels_last(self, device: Device, array: Array) -> Array:
        """The inverse of `arranged`."""
        if self.channel_axis is None:
            return device.asarray(array[..., None])
        return device.asarray(device.xp.moveaxis(array, self.channel_axis, -1))

    def arranged(self, device: Device, pixels: Array) -> Array:
        """A result with channels last, laid out as the caller's input was."""
        if self.channel_axis is None:
            return pixels[..., 0]
        return device.asarray(device.xp.moveaxis(pixels, -1, self.channel_axis))

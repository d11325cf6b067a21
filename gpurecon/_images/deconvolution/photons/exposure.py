"""Counts, and the light that a scene sends to them."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ...._common import on_three_axes
from ...._device import Array, Device
from ..frames import Frames
from .blur import Blur


class Exposure(Protocol):
    blur: Blur
    counts: Array
    """Above the camera's zero, in float32. NaN where nothing was seen."""

    def light(self) -> Array:
        """What the scene in the blur adds to each count. This uses the scene up."""

    def workspace(self) -> Array:
        """An array like the counts, which may be the scene's memory."""

    def back_project(self, values: Array) -> None:
        """The adjoint of `light`, from what that or `workspace` returned into the blur's scene."""

    def seen(self, values: Array) -> Array:
        """A view of the part of an array like the counts that belongs to the image, with its axes."""


class PixelExposure:
    """Each pixel of the window is counted."""

    def __init__(self, blur: Blur, counts: Array) -> None:
        self.blur = blur
        self._shape: Sequence[int] = counts.shape
        self._window = (slice(None), *blur.extent.window[1:])
        self.counts = blur.device.xp.full(blur.seen.shape, np.nan, np.float32)
        self.counts[self._window] = counts.reshape(on_three_axes(counts.shape, 1))

    def light(self) -> Array:
        self.blur.forward()
        return self.blur.seen

    def workspace(self) -> Array:
        return self.blur.seen

    def back_project(self, values: Array) -> None:
        self.blur.adjoint()

    def seen(self, values: Array) -> Array:
        return values[self._window].reshape(self._shape)


class FrameExposure:
    """Shifted frames, whose pixels average squares of the scene."""

    def __init__(self, device: Device, blur: Blur, frames: Frames) -> None:
        self.blur = blur
        self.counts = frames.data
        self._frames = frames
        self._xp = device.xp

    def light(self) -> Array:
        self.blur.forward()
        return -self._frames.misfit(self.blur.seen[0], with_data=False)

    def workspace(self) -> Array:
        return self._xp.empty_like(self.counts)

    def back_project(self, values: Array) -> None:
        self._frames.spread(values, self.blur.seen[0])
        self.blur.adjoint()

    def seen(self, values: Array) -> Array:
        return values

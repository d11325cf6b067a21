"""The fill that continues texture, after Guleryuz (2006).

Each step shrinks the small cosine coefficients of overlapping patches, and puts the known pixels back.
The threshold falls from step to step, so the strongest waves of a texture cross the holes first.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ..._common import as_real
from ..._device import Array, Device
from ..._splines import Taps
from ..patches import shrink_wide

# Set on crops of scikit-image's pictures and of Barbara and Boat, with 30 to 80 % of them missing.
STEPS = 36
_FIRST_THRESHOLD = 3.0
_LAST_THRESHOLD = 0.15
"""In units of the spline's error."""
_OVERRELAXATION = 1.7  # of each step; 2 would not settle

# By the number of axes: the sides of the patches, which take turns, and how many cover a pixel on an axis.
_SIDES = {2: (32, 16, 8), 3: (16, 8, 4)}
_OVERLAP = {2: 4, 3: 2}
_MOST_COMPARED = 2048  # pixels, for the correlations between the channels


class PatchFill:
    """An iteration on one picture, which has its channels last.

    ``start`` is the picture with the spline's fill, and ``errors`` the RMS error of that in each real
    channel.
    """

    def __init__(
        self,
        device: Device,
        start: Array,
        gaps: Array,
        errors: Array,
        wraps: Sequence[bool],
        limits: tuple[float, float] | None,
    ) -> None:
        self._device, self._wraps, self._dtype = device, wraps, start.dtype
        parts = as_real(start)
        self._means = parts.reshape(-1, parts.shape[-1]).mean(axis=0)
        self._units = device.asarray(errors, parts.dtype)
        self._planes = self._as_planes(parts)
        in_parts = gaps.repeat(parts.shape[-1] // gaps.shape[-1], axis=-1)
        self._missing = device.asarray(device.xp.moveaxis(in_parts, -1, 0))
        on_each_axis = (1,) * (start.ndim - 1)
        self._limits = limits and [
            self._as_planes(device.xp.full((*on_each_axis, 1), own, parts.dtype)) for own in limits
        ]

    def _as_planes(self, parts: Array) -> Array:
        scaled = (parts - self._means) / self._units
        return self._device.asarray(self._device.xp.moveaxis(scaled, -1, 0), np.float32)

    @property
    def pixels(self) -> Array:
        """The latest estimate. Its known pixels are rounded to single precision."""
        parts = self._device.xp.moveaxis(self._planes, 0, -1) * self._units + self._means
        return self._device.asarray(parts).view(self._dtype)

    def steps(self) -> Iterator[float]:
        """Take one step after another, and yield the threshold of each."""
        device, planes = self._device, self._planes
        ndim = planes.ndim - 1
        to_components, to_channels = self._principal_axes()
        thresholds = np.geomspace(_FIRST_THRESHOLD, _LAST_THRESHOLD, STEPS).tolist()
        for step, threshold in enumerate(thresholds):
            turn, kind = divmod(step, len(_SIDES[ndim]))
            side = _SIDES[ndim][kind]
            stride = side // _OVERLAP[ndim]
            # The patches move at every turn, so that their edges leave no mark.
            along_axes = (range(turn * (2 * k + 1) % stride, side, stride) for k in range(ndim))
            offsets = list(itertools.product(*along_axes))
            components = to_components.apply(planes, 0) if to_components else planes
            shrunk = shrink_wide(device, components, threshold, side, offsets, self._wraps)
            change = to_channels.apply(shrunk, 0) if to_channels else shrunk
            change -= planes
            change *= self._missing
            change *= np.float32(_OVERRELAXATION)
            planes += change
            if self._limits:
                device.xp.copyto(planes, planes.clip(*self._limits), where=self._missing)
            yield threshold

    def _principal_axes(self) -> tuple[Taps, Taps] | tuple[None, None]:
        """Return the rotation of the channels that gathers their detail in the fewest, and its inverse."""
        device, channels = self._device, len(self._planes)
        if channels == 1:
            return None, None
        flat = self._planes.reshape(channels, -1)
        step = 1 + flat.shape[1] // _MOST_COMPARED
        differences = device.to_host(flat[:, 1::step] - flat[:, :-1:step]).astype(float)
        _, axes = np.linalg.eigh(differences @ differences.T)
        index = np.indices(axes.shape)[0]
        return Taps.upload(device, index, axes), Taps.upload(device, index, axes.T)

"""Where shifted, coarse frames lie on a scene, and what they see of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

from ..._device import Array, Device
from . import spectra

_ROOM = 4  # pixels around all that the frames see: half of the denoiser's largest patch


class FrameLayout(NamedTuple):
    """A scene that holds the result, and whatever the frames see beyond it through the PSF."""

    shape: tuple[int, ...]
    window: tuple[slice, ...]
    """The result."""
    factor: int
    corners: Array
    """Where on the scene each frame starts."""

    @classmethod
    def of(
        cls, frame_shape: Sequence[int], factor: int, shifts: Array, psf_shape: Sequence[int]
    ) -> Self:
        shape, window = [], []
        for length, width, moves in zip(frame_shape, psf_shape, factor * shifts.T, strict=True):
            before = math.ceil(max(-moves.min(), 0)) + width // 2 + _ROOM
            after = math.ceil(max(moves.max(), 0)) + width // 2 + _ROOM + 1  # one is partly seen
            window.append(slice(before, before + factor * length))
            shape.append(spectra.fast_length(window[-1].stop + after))
        corners = factor * shifts + [part.start for part in window]
        return cls(tuple(shape), tuple(window), factor, corners)


class _Geometry(NamedTuple):
    """The record ``Frames`` of ``kernels/images/sensors.h``."""

    count: int  # type: ignore[assignment]
    rows: int
    columns: int
    factor: int
    pitch: int


class Frames:
    """A `Sensor` whose pixels average squares of the scene."""

    is_overestimated = False

    def __init__(self, device: Device, data: Array, layout: FrameLayout) -> None:
        count, rows, columns = data.shape
        self.device = device
        self.data = data
        self.weights = device.xp.ones((count, 1, 1))
        self._geometry = _Geometry(count, rows, columns, layout.factor, layout.shape[1])
        self._corners = device.asarray(layout.corners)

    def misfit(self, blurred: Array, with_data: bool = True) -> Array:
        geometry = self._geometry
        misfit = self.device.xp.empty_like(self.data)
        self.device.run(
            "frame_misfits",
            geometry.count * geometry.rows,
            geometry.columns,
            frames=geometry,
            corners=self._corners,
            data=self.data,
            factor=with_data,
            scene=blurred,
            misfit=misfit,
        )
        return misfit

    def spread(self, misfit: Array, scene: Array, sign: int = 1) -> Array:
        """``scene = sign * AᵀW misfit``."""
        factor = self._geometry.factor
        self.device.run(
            "spread_frames",
            len(scene),
            math.ceil(scene.shape[1] / factor),
            factor,
            frames=self._geometry,
            corners=self._corners,
            weights=self.weights,
            misfit=misfit,
            sign=sign,
            scene=scene,
        )
        return scene

    def pull(self, blurred: Array, with_data: bool) -> Array:
        return self.spread(self.misfit(blurred, with_data), blurred, 1 if with_data else -1)

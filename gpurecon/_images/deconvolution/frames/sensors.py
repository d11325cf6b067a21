"""Where coarse frames lie on a scene, and what they see of it."""

import abc
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ...._common import on_three_axes
from ...._device import Array, Device
from .. import spectra
from .motions import Motions

_ROOM = 4  # pixels around all that the frames see: half of the denoiser's largest patch
_ROUND_OFF = 1e-9


class FrameLayout(NamedTuple):
    """A scene that holds the result, and whatever the frames see beyond it through the PSF."""

    shape: tuple[int, ...]
    window: tuple[slice, ...]
    """The result."""
    factors: tuple[int, ...]
    to_scene: Array
    """For each frame, the matrix that takes its pixel indices to the scene's."""
    is_shifted_only: bool

    @classmethod
    def of(
        cls,
        frame_shape: Sequence[int],
        factors: Sequence[int],
        motions: Motions,
        psf_shape: Sequence[int],
    ) -> Self:
        """Lay frames out under a result that covers the reference frame."""
        corners = motions.corners(frame_shape)
        # What turning or zooming adds to the extent of a pixel.
        bulges = np.abs(motions.matrices[..., :-1]).sum(axis=2).max(axis=0) - 1
        lows = corners.min(axis=(0, 2)) - bulges
        highs = corners.max(axis=(0, 2)) + bulges - np.subtract(frame_shape, 1)
        shape, window = [], []
        for length, factor, width, low, high in zip(
            frame_shape, factors, psf_shape, lows, highs, strict=True
        ):
            before = math.ceil(max(-factor * low - _ROUND_OFF, 0)) + width // 2 + _ROOM
            after = (
                math.ceil(max(factor * high - _ROUND_OFF, 0)) + width // 2 + _ROOM + 1
            )  # one is partly seen
            window.append(slice(before, before + factor * length))
            shape.append(spectra.fast_length(window[-1].stop + after))
        to_scene = motions.matrices * np.array(factors)[:, None]
        to_scene[..., -1] += [
            own.start + (k - 1) / 2 for own, k in zip(window, factors, strict=True)
        ]
        return cls(tuple(shape), tuple(window), tuple(factors), to_scene, motions.are_shifts)

    def coverage(self, device: Device) -> Array:
        """Return the spectrum of AᵀA less its aliases: for each axis, the mean power of the frames' masks."""
        coverage = len(self.to_scene) / math.prod(self.factors)
        for axis, angles in enumerate(spectra.angles_of(device, self.shape)):
            factor = self.factors[axis]
            of_box = sum(
                (factor - abs(k)) * device.xp.cos(k * angles) for k in range(1 - factor, factor)
            )
            of_shift = 1 - self._mixing(axis) * (1 - device.xp.cos(angles))
            coverage = coverage * device.xp.maximum(of_box, 0) * of_shift / factor**2
        return coverage

    def _mixing(self, axis: int) -> float:
        """Return the mean of 2 t (1 − t), with t the fraction by which frames lie between scene pixels."""
        if self.is_shifted_only:
            fractions = (self.to_scene[:, axis, -1] - (self.factors[axis] - 1) / 2) % 1
            return float(np.mean(2 * fractions * (1 - fractions)))
        return 1 / 3

    def interpolation_error(self, device: Device) -> Array:
        """Return the share of each frequency that is lost by interpolating linearly between scene pixels."""
        angles = spectra.angles_of(device, self.shape)
        return sum(self._mixing(k) / 2 * (1 - device.xp.cos(own)) for k, own in enumerate(angles))


class Frames(abc.ABC):
    """A `Sensor` whose pixels average boxes of the scene."""

    is_overestimated = False

    def __init__(self, device: Device, data: Array) -> None:
        self.device = device
        self.data = data
        self.weights = device.xp.ones((len(data),) + (1,) * (data.ndim - 1))

    @staticmethod
    def of(device: Device, data: Array, layout: FrameLayout) -> "Frames":
        """Return the quickest sensor for a layout."""
        is_square = layout.factors == (layout.factors[0],) * 2
        if is_square and layout.is_shifted_only:
            return _Shifted(device, data, layout)
        return AffineFrames(device, data, layout.to_scene, layout.shape)

    @abc.abstractmethod
    def misfit(self, blurred: Array, with_data: bool = True) -> Array:
        """Return ``data − A blurred`` or ``−A blurred``, and 0 where nothing was seen."""

    @abc.abstractmethod
    def spread(self, misfit: Array, scene: Array, sign: int = 1) -> Array:
        """Set the scene to ``sign * AᵀW misfit``, and return it."""

    def pull(self, blurred: Array, with_data: bool) -> Array:
        return self.spread(self.misfit(blurred, with_data), blurred, 1 if with_data else -1)


class _Geometry(NamedTuple):
    """The record ``Frames`` of ``kernels/images/sensors.h``."""

    count: int  # type: ignore[assignment]
    rows: int
    columns: int
    factor: int
    pitch: int


class _Shifted(Frames):
    """Pictures that are only shifted, so that all pixels of one have the same weights."""

    def __init__(self, device: Device, data: Array, layout: FrameLayout) -> None:
        super().__init__(device, data)
        count, rows, columns = data.shape
        factor = layout.factors[0]
        self._geometry = _Geometry(count, rows, columns, factor, layout.shape[1])
        self._corners = device.asarray(layout.to_scene[..., -1] - (factor - 1) / 2)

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


class _Boxes(NamedTuple):
    """The record ``Boxes`` of ``kernels/images/boxes.h``."""

    count: int  # type: ignore[assignment]
    frame: tuple[int, ...]
    scene: tuple[int, ...]


class AffineFrames(Frames):
    """Pictures or volumes under any affine maps. Their pixels that lie mostly beyond the scene become NaN."""

    def __init__(
        self, device: Device, data: Array, matrices: Array, scene_shape: Sequence[int]
    ) -> None:
        super().__init__(device, data)
        ndim = len(scene_shape)
        self._boxes = _Boxes(
            len(data), on_three_axes(data.shape[1:], 1), on_three_axes(scene_shape, 1)
        )
        to_scene = np.tile(np.eye(4), (len(data), 1, 1))
        to_scene[:, 3 - ndim : 3, 3 - ndim :] = matrices
        to_frame = np.linalg.inv(to_scene)
        widths = np.linalg.norm(to_frame[:, :3, :3], axis=2)
        reaches = np.einsum("fjk,fk->fj", abs(to_scene[:, :3, :3]), (1 + widths) / 2)
        maps = np.c_[
            to_frame[:, :3].reshape(-1, 12), to_scene[:, :3].reshape(-1, 12), widths, reaches
        ]
        self._shared = {"D": ndim, "boxes": self._boxes, "maps": device.asarray(maps)}
        totals = self._view(None, None)
        whole = (widths.prod(axis=1) * abs(np.linalg.det(to_scene))).reshape(self.weights.shape)
        is_outside = totals < device.asarray(whole / 2, np.float32)
        data[is_outside] = totals[is_outside] = np.nan
        self._norms = device.xp.where(is_outside, np.float32(0), 1 / totals)

    def _view(self, scene: Array, norms: Array) -> Array:
        seen = self.device.xp.empty_like(self.data)
        columns = seen.shape[-1]
        arrays = {"scene": scene, "norms": norms, "seen": seen}
        self.device.run("view_boxes", seen.size // columns, columns, **self._shared, **arrays)
        return seen

    def misfit(self, blurred: Array, with_data: bool = True) -> Array:
        seen = self._view(blurred, self._norms)
        self.device.run(
            "pixel_misfits", 1, seen.size, data=self.data, factor=with_data, sign=1, scene=seen
        )
        return seen

    def spread(self, misfit: Array, scene: Array, sign: int = 1, adds: bool = False) -> Array:
        columns = scene.shape[-1]
        shares = misfit * self._norms
        arguments = {
            "weights": self.weights,
            "shares": shares,
            "sign": sign,
            "adds": adds,
            "scene": scene,
        }
        self.device.run("spread_boxes", scene.size // columns, columns, **self._shared, **arguments)
        return scene

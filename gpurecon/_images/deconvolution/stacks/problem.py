"""The scene whose means over the stacks' voxels are nearest to their values, and which bends least."""

from collections.abc import Sequence

import numpy as np

from ...._common import Tick, ignore, shape_text
from ...._device import Array, Device
from .. import spectra
from ..arrays import spread_means, window_at
from ..frames import AffineFrames
from ..scene import Scene, require_room
from .geometry import Stack, VoxelGrid

_GUESS_REACH = 0.5  # voxels
# The power of a box falls as 1 − phase² / 12. A slower fall stands for its side lobes and aliases too, and
# keeps the first steps from overshooting.
_BOX_FALL = 1 / 24

# With little regularisation, the first steps would put errors where the stacks cannot see them, and those
# take long to go. So it is lowered by stages.
_LEAST_AT_FIRST = 0.009
_STEEPEST_FALL = 5

_MEAN_PRIOR = 1e-5  # beside the squared Laplacian, which leaves the mean free


class StackSensor:
    """A `Sensor` for stacks of any shapes. Voxels that lie mostly beyond the scene are missing."""

    is_overestimated = False

    def __init__(self, device: Device, stacks: Sequence[Stack], scene: VoxelGrid) -> None:
        self._device, self._shape = device, scene.shape
        near = [own for stack in stacks if (own := stack.near(scene)).voxels.size]
        self._matrices = [np.linalg.solve(scene.affine, own.affine)[:3] for own in near]
        sizes = [own.voxels.size for own in near]
        self.data = device.xp.empty(sum(sizes), np.float32)
        """Of all the stacks, end to end."""
        self.weights = device.xp.ones(1)
        self._spans = [
            slice(end - n, end) for end, n in zip(np.cumsum(sizes).tolist(), sizes, strict=True)
        ]
        self._views = []
        for own, matrix, span in zip(near, self._matrices, self._spans, strict=True):
            voxels = self.data[span].reshape(1, *own.voxels.shape)
            voxels[0] = own.voxels
            self._views.append(AffineFrames(device, voxels, matrix[None], scene.shape))

    def misfit(self, blurred: Array) -> Array:
        """Return ``data − A blurred``, and 0 where nothing was seen."""
        misfits = [view.misfit(blurred).ravel() for view in self._views]
        return self._device.xp.concatenate([self.data[:0], *misfits])

    def pull(self, blurred: Array, with_data: bool) -> Array:
        """Turn a scene into ``Aᵀ (data − A blurred)`` or, without the data, ``AᵀA blurred``."""
        misfits = [view.misfit(blurred, with_data) for view in self._views]
        for k, (view, misfit) in enumerate(zip(self._views, misfits, strict=True)):
            view.spread(misfit, blurred, 1 if with_data else -1, adds=k > 0)
        return blurred

    def spread(self, values: Array) -> Array:
        """Return ``Aᵀ values``."""
        scene = self._device.xp.zeros(self._shape, np.float32)
        for view, span in zip(self._views, self._spans, strict=True):
            view.spread(values[span].astype(np.float32).reshape(view.data.shape), scene, adds=True)
        return scene

    def back_projection(self) -> tuple[Array, Array]:
        """Return the sum of the data that see each voxel of the scene, and the sum of their weights."""
        missing = self._device.xp.isnan(self.data)
        return self.spread(self._device.xp.where(missing, 0, self.data)), self.spread(~missing)

    def coverage(self) -> Array:
        """Return a spectrum that stands for AᵀA, for the preconditioner."""
        xp = self._device.xp
        angles = spectra.angles_of(self._device, self._shape)
        total = xp.zeros((), np.float32)
        for matrix in self._matrices:
            edges = matrix[:, :3].T.tolist()
            power: Array = 1 / abs(np.linalg.det(edges)).item()
            for edge in edges:
                phase = sum(step * own for step, own in zip(edge, angles, strict=True) if step)
                power = power / (1 + phase * phase * _BOX_FALL)
            total = total + power
        return total


class Problem:
    """Standardised stacks, and a scene that holds a grid and all the voxels that reach into that."""

    def __init__(self, device: Device, stacks: Sequence[Stack], grid: VoxelGrid) -> None:
        self._device = device
        margins = self.margins_if_there_is_room(device, stacks, grid)
        shape = [spectra.fast_length(int(length)) for length in grid.shape + 2 * margins]
        self._grid = grid.part(-margins, shape)
        self.window = window_at(margins.astype(int).tolist(), grid.shape)
        """The grid, in the scene."""
        self.sensor = self.sensor_for(stacks)
        self._scene = Scene(
            device, shape, spectra.Psf(np.ones((1, 1, 1))), self.sensor, self.sensor.coverage()
        )
        self._spectrum: Array = None
        self._regularization = _LEAST_AT_FIRST * _STEEPEST_FALL

    @staticmethod
    def margins_if_there_is_room(device: Device, stacks: Sequence[Stack], grid: VoxelGrid) -> Array:
        """Return how far the scene reaches beyond the grid, or raise MemoryError."""
        extents = [
            abs(np.linalg.solve(grid.affine, own.affine)[:3, :3]).sum(axis=1) for own in stacks
        ]
        margins = np.ceil(np.max(extents, axis=0)) + 1
        job = f"a volume of {shape_text(grid.shape)} voxels"
        require_room(device, (grid.shape + 2 * margins).tolist(), job, "use a wider spacing")
        return margins

    def sensor_for(self, stacks: Sequence[Stack]) -> StackSensor:
        """Return what other stacks see of the same scene."""
        return StackSensor(self._device, stacks, self._grid)

    def solve(
        self, regularization: float, most_steps: int, tolerance: float, tick: Tick = ignore
    ) -> Array:
        """Return the whole scene. Each solve starts from the one before."""
        device, scene = self._device, self._scene
        if self._spectrum is None:
            self._spectrum = scene.to_spectrum(
                spread_means(device, *self.sensor.back_projection(), _GUESS_REACH)
            )
        bending = (spectra.laplacian(device, scene.shape) ** 2 + _MEAN_PRIOR) * np.float32(
            scene.strength
        )
        while True:
            self._regularization = max(regularization, self._regularization / _STEEPEST_FALL)
            prior = bending * np.float32(self._regularization)
            scene.improve(self._spectrum, prior, True, most_steps, tolerance, tick)
            if self._regularization == regularization:
                break
        return scene.to_pixels(self._spectrum.copy())

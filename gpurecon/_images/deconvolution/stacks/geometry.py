"""Where stacks and volumes lie. An *affine* is the (4, 4) matrix from voxel indices to positions."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ...._common import checks
from ...._device import Array, host_parameter

_MOST_CONDITION = 1e4  # of an affine: no scanner's voxels are that flat


def checked_affine(name: str, value: Any) -> Array:
    """Return an affine in float64, on the host."""
    affine = host_parameter(name, value)
    checks.require_real(name, affine)
    if affine.shape != (4, 4):
        raise ValueError(f"{name} must have shape (4, 4), not {affine.shape}")
    checks.require_finite(name, affine)
    if not np.allclose(affine[3], [0, 0, 0, 1]):
        raise ValueError(f"{name} must end in the row [0, 0, 0, 1], not {affine[3].tolist()}")
    if not np.linalg.cond(affine[:3, :3]) < _MOST_CONDITION:
        raise ValueError(f"{name} is singular: its voxels have next to no volume")
    return affine.astype(float)


def steps_of(affine: Array) -> Array:
    """Return the lengths of a voxel's edges."""
    return np.linalg.norm(affine[:3, :3], axis=0)


def translation(offset: Any) -> Array:
    """Return the affine that only shifts."""
    affine = np.eye(4)
    affine[:3, 3] = offset
    return affine


class VoxelGrid(NamedTuple):
    """The voxels of a volume, without their values."""

    shape: tuple[int, ...]
    affine: Array

    @classmethod
    def checked(cls, like: Any) -> Self:
        """Return the grid of the caller's pair of a shape and an affine."""
        if not (isinstance(like, Sequence) and len(like) == 2):
            raise ValueError("like must be a pair (shape, affine)")
        lengths = checks.per_axis("like's shape", like[0], 3)
        shape = tuple(checks.integer("like's shape", length, 1) for length in lengths)
        return cls(shape, checked_affine("like's affine", like[1]))

    def with_spacing(self, spacing: float) -> Self:
        """Return the grid of cubic voxels along the same axes, with the same centre and about its extent."""
        zooms = spacing / steps_of(self.affine)
        shape = np.maximum(np.rint(self.shape / zooms), 1)
        first = (np.subtract(self.shape, 1) - zooms * (shape - 1)) / 2
        affine = self.affine @ translation(first) @ np.diag([*zooms, 1])
        return type(self)(tuple(map(int, shape)), affine)

    def part(self, starts: Any, shape: Any) -> Self:
        """Return some voxels of the same lattice, which may lie beyond this grid."""
        return type(self)(tuple(map(int, shape)), self.affine @ translation(starts))

    def corners_in(self, affine: Array) -> Array:
        """Return the corners of its extent in the voxel indices of another affine, as (3, 8)."""
        corners = itertools.product(*((-0.5, length - 0.5) for length in self.shape), [1])
        return np.linalg.solve(affine, self.affine @ np.array(list(corners)).T)[:3]


class Stack(NamedTuple):
    """Voxels in float32, with NaN where they are missing, and their affine."""

    voxels: Array
    affine: Array

    @property
    def grid(self) -> VoxelGrid:
        """Where its voxels lie."""
        return VoxelGrid(self.voxels.shape, self.affine)

    def near(self, grid: VoxelGrid) -> Self:
        """Return a view of the smallest box of voxels that holds all those in a grid. It may be empty."""
        corners = grid.corners_in(self.affine) + 0.5
        starts = np.floor(corners.min(axis=1)).clip(0, self.voxels.shape).astype(int)
        ends = np.ceil(corners.max(axis=1)).clip(0, self.voxels.shape).astype(int)
        window = tuple(map(slice, starts.tolist(), ends.tolist()))
        return type(self)(self.voxels[window], self.affine @ translation(starts))

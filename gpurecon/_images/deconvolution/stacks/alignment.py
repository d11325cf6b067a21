"""How each stack has moved against the first, and its gain.

All are brought to one coarse grid and blurred alike. There they can be registered like frames.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ...._device import Array, Device
from .. import spectra
from ..frames import SMALLEST_SIDE, matched_motions
from .geometry import Stack, VoxelGrid, steps_of, translation
from .problem import StackSensor

_SPACING = 0.5  # of the thickest slice
_MOST_VOXELS = 1 << 20
_LEAST_COVERAGE = 0.9  # of a stack's fullest, for a voxel of the coarse grid to count
_MARGIN = 4  # voxels of the coarse grid, so that the blur does not wrap


class Alignment(NamedTuple):
    """For each stack, on the host: the rigid motion that corrects its positions, and its gain."""

    motions: Array
    gains: Array

    @classmethod
    def none(cls, count: int) -> Self:
        """Return the alignment that takes the stacks as they are."""
        return cls(np.tile(np.eye(4), (count, 1, 1)), np.ones(count))

    def applied_to(self, stacks: Sequence[Stack], zero: float) -> list[Stack]:
        """Return the corrected stacks. ``zero`` is the value of no signal, which a gain leaves alone."""
        return [
            Stack(
                own.voxels if gain == 1 else (own.voxels - zero) / gain + zero, motion @ own.affine
            )
            for own, motion, gain in zip(stacks, self.motions, self.gains.tolist(), strict=True)
        ]


def estimated(device: Device, stacks: Sequence[Stack], zero: float) -> list[Alignment]:
    """Return the alignments that are worth a test: of the gains alone, and then of the motions too."""
    first = stacks[0].grid
    thickest = max(steps_of(own.affine).max() for own in stacks)
    volume = abs(np.linalg.det(first.affine)) * math.prod(first.shape)
    grid = first.with_spacing(max(_SPACING * thickest, (volume / _MOST_VOXELS) ** (1 / 3)))
    volumes = _blurred_alike(device, stacks, grid)
    still = Alignment.none(len(stacks))._replace(gains=_gains(device, volumes - zero))
    if min(grid.shape) < SMALLEST_SIDE:
        return [still]

    found, is_lost = matched_motions(device, volumes, 0, "affine")
    centre = np.r_[np.subtract(grid.shape, 1) / 2, 1]
    moved = Alignment.none(len(stacks))
    for k in np.flatnonzero(~is_lost)[1:]:
        motion = grid.affine @ np.r_[found.matrices[k], [[0, 0, 0, 1]]] @ np.linalg.inv(grid.affine)
        moved.motions[k] = _nearest_rigid(motion, grid.affine @ centre)
    volumes = _blurred_alike(device, moved.applied_to(stacks, zero), grid)
    return [still, moved._replace(gains=_gains(device, volumes - zero))]


def _blurred_alike(device: Device, stacks: Sequence[Stack], grid: VoxelGrid) -> Array:
    """Return each stack on a grid, as blurred as the thickest slices are, and NaN where it does not reach."""
    xp = device.xp
    padded = grid.part(-_MARGIN, [spectra.fast_length(n + 2 * _MARGIN) for n in grid.shape])
    inner = tuple(slice(_MARGIN, _MARGIN + length) for length in grid.shape)
    angles = spectra.angles_of(device, padded.shape)
    # A voxel's box blurs once as it is taken, and again as it is spread on the grid.
    edges = [np.linalg.solve(grid.affine, own.affine)[:3, :3] for own in stacks]
    covariances = [own @ own.T / 6 for own in edges]
    widest = max(np.linalg.eigvalsh(own).max() for own in covariances)
    volumes = []
    for stack, covariance in zip(stacks, covariances, strict=True):
        lacking = (widest * np.eye(3) - covariance).tolist()
        exponent = sum(lacking[j][k] * angles[j] * angles[k] for j, k in np.ndindex(3, 3))
        gaussian = xp.exp(-exponent / 2).astype(np.float32)
        total, weight = (
            device.fft("irfftn", device.fft("rfftn", own) * gaussian, s=padded.shape)[inner]
            for own in StackSensor(device, [stack], padded).back_projection()
        )
        fullest = 1 / abs(np.linalg.det(np.linalg.solve(grid.affine, stack.affine))).item()
        is_seen = weight > _LEAST_COVERAGE * fullest
        volumes.append(xp.where(is_seen, total / xp.where(is_seen, weight, 1), np.float32(np.nan)))
    return xp.stack(volumes)


def _gains(device: Device, volumes: Array) -> Array:
    """Return the RMS of each volume over that of the first, where both are known; 1 if that is nowhere."""
    xp = device.xp
    in_both = ~xp.isnan(volumes + volumes[0])
    own, first = (
        device.to_host(xp.square(xp.where(in_both, values, 0)).sum(axis=(1, 2, 3), dtype=float))
        for values in (volumes, volumes[:1])
    )
    return np.sqrt(np.divide(own, first, out=np.ones(len(own)), where=own * first > 0))


def _nearest_rigid(motion: Array, centre: Array) -> Array:
    """Return the rotation and shift that agree best with an affine motion around a point."""
    left, _, right = np.linalg.svd(motion[:3, :3])
    rotation = np.eye(4)
    rotation[:3, :3] = left @ right
    return translation((motion @ centre - rotation @ centre)[:3]) @ rotation

"""The choices of `fuse`, by how well a fit to one part of the volume predicts voxels hidden from it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._common import Tick, hashed_uniform
from ...._device import Device, count_true
from ..glimpses import busiest_window
from .alignment import Alignment
from .geometry import Stack, VoxelGrid
from .problem import Problem, StackSensor

_TESTED_VOXELS = 48**3
_SEEN_SHARE = 0.7  # of the most data that any voxel has
_HIDDEN_SHARE = 0.1
_REGULARIZATIONS = np.geomspace(30, 3e-4, 11)
_USUAL = 0.03  # regularisation: alignments are compared at this
_TIE = 1.03  # squared errors within this factor are level, and the simpler choice is taken
_MOST_STEPS = 25
_TOLERANCE = 1e-3


class Choice(NamedTuple):
    """What was chosen, and its RMS error at the hidden voxels."""

    alignment: Alignment
    regularization: float
    error: float


class _Test:
    """A fit to some stacks that lack a tenth of their voxels."""

    def __init__(
        self, device: Device, stacks: Sequence[Stack], grid: VoxelGrid, tick: Tick
    ) -> None:
        self._device, self._tick = device, tick
        shown, hidden = [], []
        for k, (voxels, affine) in enumerate(stacks):
            is_hidden = (
                hashed_uniform(device, 1, voxels.size, seed=k).reshape(voxels.shape) < _HIDDEN_SHARE
            )
            shown.append(Stack(device.xp.where(is_hidden, np.float32(np.nan), voxels), affine))
            hidden.append(Stack(device.xp.where(is_hidden, voxels, np.float32(np.nan)), affine))
        self._problem = Problem(device, shown, grid)
        self._judge = self._problem.sensor_for(hidden)

    def squared_error(self, regularization: float) -> float:
        misfits = self._judge.misfit(self._problem.solve(regularization, _MOST_STEPS, _TOLERANCE))
        count = count_true(self._device, ~self._device.xp.isnan(self._judge.data))
        error = float(self._device.xp.square(misfits).sum(dtype=float)) / max(count, 1)
        self._tick(math.sqrt(error))
        return error


def chosen(
    device: Device,
    stacks: Sequence[Stack],
    grid: VoxelGrid,
    alignments: Sequence[Alignment],
    regularization: float | None,
    zero: float,
    tick: Tick,
) -> Choice:
    """Choose among alignments, from the simplest on, and then the regularisation unless it is given."""
    part = _busiest_part(device, stacks, grid)
    near = [own.near(part) for own in stacks]
    least, best = math.inf, None
    for alignment in alignments:
        test = _Test(device, alignment.applied_to(near, zero), part, tick)
        error = test.squared_error(regularization or _USUAL)
        if best is None or _TIE * error < least:
            least, best = error, (alignment, test)
    assert best
    alignment, test = best
    if regularization:
        return Choice(alignment, regularization, math.sqrt(least))

    errors = []
    for candidate in _REGULARIZATIONS.tolist():
        errors.append(test.squared_error(candidate))
        if errors[-1] > _TIE * min(errors):
            break
    best_one = int(np.argmax(np.array(errors) <= _TIE * min(errors)))
    return Choice(alignment, float(_REGULARIZATIONS[best_one]), math.sqrt(errors[best_one]))


def _busiest_part(device: Device, stacks: Sequence[Stack], grid: VoxelGrid) -> VoxelGrid:
    """Return a small box of the grid, where the stacks vary most."""
    zoom = (math.prod(grid.shape) / _TESTED_VOXELS) ** (1 / 3)
    if zoom**3 <= 2:
        return grid
    coarse = grid.with_spacing(zoom * abs(np.linalg.det(grid.affine)) ** (1 / 3))
    totals, weights = StackSensor(device, stacks, coarse).back_projection()
    # Only where most stacks reach can they be compared.
    is_seen = weights > _SEEN_SHARE * weights.max()
    means = device.xp.where(is_seen, totals / device.xp.where(is_seen, weights, 1), np.nan)
    window = busiest_window(means, device.to_host, round(_TESTED_VOXELS / zoom**3))
    box = coarse.part([own.start for own in window], [own.stop - own.start for own in window])
    corners = np.rint(box.corners_in(grid.affine) + 0.5).clip(0, np.array(grid.shape)[:, None])
    return grid.part(corners.min(axis=1), np.maximum(np.ptp(corners, axis=1), 1))

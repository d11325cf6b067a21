"""A spline's posterior deviation, from its variance on a lattice of points."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._device import Array, Device, move
from ..grid import Grid

# A lattice that is too coarse for a dip can be interpolated to below zero there. The variance is then
# kept above this share of the least in its cell.
_FLOOR = 0.1


class Deviation(NamedTuple):
    variances: Array
    """Shape (lattices, *points). A lattice has a whole number of steps to each cell."""
    lattices: Array
    """On the host, shaped like the channels: which lattice each has."""
    factors: Array
    """Likewise: what the root of its variance is multiplied by."""
    corrections: Array = None
    """Factors for the variances, on coarser lattices, if there are any."""

    def on(self, device: Device) -> "Deviation":
        corrections = None if self.corrections is None else move(self.corrections, device)
        return self._replace(variances=move(self.variances, device), corrections=corrections)

    def on_nodes(self, device: Device, grid: Grid, dtype: Any) -> Array:
        def at_nodes(lattices: Array) -> Array:
            return lattices[
                (slice(None), *(slice(None, None, _per_cell(lattices, grid)),) * grid.ndim)
            ]

        return self._by_channel(device, at_nodes, dtype)

    def at_points(
        self, device: Device, grid: Grid, degree: int, points: Array, dtype: Any
    ) -> Array:
        def interpolated(lattices: Array) -> Array:
            per_cell = _per_cell(lattices, grid)
            found = device.xp.empty((len(lattices), len(points)))
            device.run(
                "interpolate_lattice",
                *found.shape,
                domain=grid.domain,
                per_cell=per_cell,
                lattice=lattices,
                size=math.prod(lattices.shape[1:]),
                floor=0 if per_cell == 2 * degree else _FLOOR,
                count=len(points),
                points=points,
                values=found,
            )
            return found

        return self._by_channel(device, interpolated, dtype)

    def _by_channel(self, device: Device, sample: Callable[[Array], Array], dtype: Any) -> Array:
        variances = sample(self.variances)
        if self.corrections is not None:
            variances = variances * sample(self.corrections)
        chosen = variances[device.asarray(self.lattices.ravel(), np.int64)]
        deviations = device.xp.sqrt(device.xp.moveaxis(chosen, 0, -1))
        deviations = deviations * device.asarray(self.factors.ravel())
        return device.asarray(deviations, dtype).reshape(
            (*variances.shape[1:], *self.factors.shape)
        )


def _per_cell(lattices: Array, grid: Grid) -> int:
    return int(lattices.shape[1] - 1) // grid.cells[0]

"""A spline's posterior deviation, from its variance on a lattice of points."""

import math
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

    def on(self, device: Device) -> "Deviation":
        return self._replace(variances=move(self.variances, device))

    def per_cell(self, grid: Grid) -> int:
        return int(self.variances.shape[1] - 1) // grid.cells[0]

    def on_nodes(self, device: Device, grid: Grid, dtype: Any) -> Array:
        nodes = (slice(None, None, self.per_cell(grid)),) * grid.ndim
        return self._by_channel(device, self.variances[(slice(None), *nodes)], dtype)

    def at_points(
        self, device: Device, grid: Grid, degree: int, points: Array, dtype: Any
    ) -> Array:
        per_cell = self.per_cell(grid)
        found = device.xp.empty((len(self.variances), len(points)))
        device.run(
            "interpolate_lattice",
            *found.shape,
            domain=grid.domain,
            per_cell=per_cell,
            lattice=self.variances,
            size=math.prod(self.variances.shape[1:]),
            floor=0 if per_cell == 2 * degree else _FLOOR,
            count=len(points),
            points=points,
            values=found,
        )
        return self._by_channel(device, found, dtype)

    def _by_channel(self, device: Device, variances: Array, dtype: Any) -> Array:
        chosen = variances[device.asarray(self.lattices.ravel(), np.int64)]
        deviations = device.xp.sqrt(device.xp.moveaxis(chosen, 0, -1))
        deviations = deviations * device.asarray(self.factors.ravel())
        return device.asarray(deviations, dtype).reshape(
            (*variances.shape[1:], *self.factors.shape)
        )

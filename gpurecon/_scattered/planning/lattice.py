"""The points at which an error map's variance is kept: the nodes, and some more in each cell.

Within a cell the variance is a polynomial of twice the spline's degree, so that many steps to a
cell hold it exactly. Fewer will do unless it dips sharply at each sample.
"""

import math

from ..grid import Grid

# The most points in a lattice that is exact unasked; that is finer because the data are nearly
# exact; and that has any between the nodes.
_SMALL = 1 << 18
_AFFORDABLE = 1 << 23
_LARGEST = 1 << 25


def points_per_cell(grid: Grid, degree: int, has_heavy_data: bool) -> int:
    """Along each axis."""
    if grid.ndim == 1:
        return 2 * degree
    for steps in range(2 * degree, 0, -2):
        most = _LARGEST if steps == 2 else _AFFORDABLE if has_heavy_data else _SMALL
        if steps**grid.ndim * math.prod(grid.cells) <= most:
            return steps
    return 1

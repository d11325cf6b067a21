"""How strongly the penalty weighs each partial derivative. This is small, and on the host."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._common import on_three_axes
from ..._device import Array
from ..._splines import bspline_pieces, cell_gram
from ..grid import Grid
from ..options import FitOptions, Regularisation, geometric_mean

# Beyond these limits the fit no longer changes, as far as double precision can tell: a penalty whose
# diagonal is this share of the data's, and this smoothing in grid units.
_WEAKEST_PENALTY = 1e-9
_STRONGEST_SMOOTHING = 1e30


class PenaltyWeights(NamedTuple):
    """λR is the sum of ``table[z, y, x]`` times the integral of the squared derivative of those orders.

    The integrals are over cells of side 1.
    """

    smoothing: float
    """In grid units."""
    per_smoothing: Array
    radius: tuple[int, ...]
    """The degree on the axes z, y and x; 0 on one that the grid lacks."""

    @classmethod
    def of(
        cls, grid: Grid, options: FitOptions, regularisation: Regularisation, weight_unit: float = 1
    ) -> Self:
        """Relative to samples whose weights are in that unit."""
        smoothing = regularisation.smoothing / weight_unit / options.smoothing_unit(grid)
        table = _derivative_weights(options.steps(grid), options.order, regularisation.tension)
        return cls(smoothing, table, on_three_axes((options.degree,) * grid.ndim, 0))

    @property
    def table(self) -> Array:
        return self.per_smoothing * self.smoothing

    def within_precision(self, grid: Grid, samples: int) -> Self:
        """With the smoothing brought into the range that can be solved, beside so many samples."""
        density = max(1.0, samples / math.prod(grid.shape))
        weakest = _WEAKEST_PENALTY * density / self._replace(smoothing=1.0).diagonal()
        return self._replace(smoothing=min(max(self.smoothing, weakest), _STRONGEST_SMOOTHING))

    def diagonal(self, widths: Sequence[int] = (1, 1, 1)) -> float:
        """Of λR away from the ends, on a level whose cells are so many fine ones wide."""
        # An integral of squared derivatives of order k scales as width ** (1 - 2 k).
        z, y, x = (
            _gram_diagonals(degree) * float(width) ** np.array([1, -1, -3])
            for degree, width in zip(self.radius, on_three_axes(widths, 1), strict=True)
        )
        return float(self.table @ x @ y @ z)


@functools.lru_cache(maxsize=64)
def _derivative_weights(steps: tuple[float, ...], order: int, tension: float) -> Array:
    """The table for unit smoothing, with lengths measured in the geometric mean step."""
    relative_steps = np.array(steps) / geometric_mean(steps)
    share_by_order = {1: tension, order: 1 - tension}
    table = np.zeros((3, 3, 3))
    for orders in itertools.product(range(3), repeat=len(steps)):
        share = share_by_order.get(sum(orders), 0)
        # A mixed derivative appears once for each order in which it can be taken.
        ways = math.factorial(sum(orders)) / math.prod(map(math.factorial, orders))
        chain_rule = np.prod(relative_steps ** (-2.0 * np.array(orders)))
        table[on_three_axes(orders, 0)] = share * ways * chain_rule
    return table


@functools.cache
def _gram_diagonals(degree: int) -> Array:
    """The integrals of the squares of a B-spline and of its first two derivatives."""
    return np.array([np.trace(cell_gram(bspline_pieces(degree), order)) for order in range(3)])

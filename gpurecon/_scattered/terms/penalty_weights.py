"""How strongly the penalty weighs each partial derivative. This is small, and on the host."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._common import on_three_axes
from ..._device import Array
from ..._splines import ORDER_PAIRS, bspline_pieces, cell_gram
from ..grid import Grid
from ..options import FitOptions, Regularisation, geometric_mean

# Beyond these limits the fit no longer changes, as far as double precision can tell: a penalty whose
# diagonal is this share of the data's, and this smoothing in grid units.
_WEAKEST_PENALTY = 1e-9
_STRONGEST_SMOOTHING = 1e30


class PenaltyWeights(NamedTuple):
    """λR is the sum of ``table[z, y, x]`` times the integral of a product of two derivatives.

    Each index is the place in `ORDER_PAIRS` of their orders along that axis. The table has only the
    squares, and so 3 × 3 × 3 entries, unless the metric is rotated. Cells have the side 1.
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
        steps = options.steps(grid)
        relative_steps = np.array(steps) / geometric_mean(steps)
        metric = options.squared_anisotropy / np.outer(relative_steps, relative_steps)
        table = _derivative_weights(tuple(metric.flat), options.order, regularisation.tension)
        table = table[(slice(options.order_pairs),) * 3]
        return cls(smoothing, table, on_three_axes((options.degree,) * grid.ndim, 0))

    @property
    def table(self) -> Array:
        return self.per_smoothing * self.smoothing

    def within_precision(self, grid: Grid, samples: int) -> Self:
        """With the smoothing brought into the range that can be solved, beside so many samples."""
        density = max(1.0, samples / math.prod(grid.shape))
        weakest = _WEAKEST_PENALTY * density / self._replace(smoothing=1.0).diagonal()
        return self._replace(smoothing=min(max(self.smoothing, weakest), _STRONGEST_SMOOTHING))

    def square_root(self) -> tuple[list[tuple[int, ...]], Array]:
        """Derivatives, by their orders along z, y and x, and a lower triangular L.

        The penalty is the integral of ``‖Lᵀ (those derivatives)‖²``.
        """
        table = self.table

        def weight(first: Sequence[int], second: Sequence[int]) -> float:
            places = tuple(map(ORDER_PAIRS.index, zip(first, second, strict=True)))
            return float(table[places]) if max(places) < len(table) else 0.0

        derivatives = [d for d in itertools.product(range(3), repeat=3) if weight(d, d) > 0]
        weights = [[weight(first, second) for second in derivatives] for first in derivatives]
        return derivatives, np.linalg.cholesky(weights)

    def diagonal(self, widths: Sequence[int] = (1, 1, 1)) -> float:
        """Of λR away from the ends, on a level whose cells are so many fine ones wide."""
        # An integral of derivatives of orders j and k scales as width ** (1 - j - k).
        pairs = len(self.per_smoothing)
        powers = 1 - np.sum(ORDER_PAIRS[:pairs], axis=1)
        z, y, x = (
            _gram_diagonals(degree)[:pairs] * float(width) ** powers
            for degree, width in zip(self.radius, on_three_axes(widths, 1), strict=True)
        )
        return float(self.table @ x @ y @ z)


@functools.lru_cache(maxsize=64)
def _derivative_weights(flat_metric: tuple[float, ...], order: int, tension: float) -> Array:
    """The table for unit smoothing. With M the metric in cells, and a subscript for a derivative,
    the membrane is ``Σ M_ij S_i S_j`` and the plate ``Σ M_ij M_kl S_ik S_jl``.
    """
    ndim = math.isqrt(len(flat_metric))
    metric = np.reshape(flat_metric, (ndim, ndim))
    table = np.zeros((len(ORDER_PAIRS),) * 3)
    for own_order, share in {1: tension, order: 1 - tension}.items():
        derivatives = list(itertools.product(range(ndim), repeat=own_order))
        for first, second in itertools.product(derivatives, repeat=2):
            pairs = [ORDER_PAIRS.index((first.count(k), second.count(k))) for k in range(ndim)]
            table[on_three_axes(pairs, 0)] += share * metric[first, second].prod()
    return table


@functools.cache
def _gram_diagonals(degree: int) -> Array:
    """The integrals of the products of one B-spline's derivatives."""
    return np.array([np.trace(cell_gram(bspline_pieces(degree), *pair)) for pair in ORDER_PAIRS])

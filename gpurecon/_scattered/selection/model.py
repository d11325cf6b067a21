"""What the samples say of their field, and the penalty that follows from it on any grid.

Lengths are in the geometric mean step of the grid that the samples were given with, as the penalty's
scale measures it.
"""

import math
from typing import NamedTuple

from ..._device import Array
from .. import tuned
from ..grid import Grid
from ..options import FitOptions, Regularisation
from .variogram import prediction_variance, unresolved_variance


class Model(NamedTuple):
    """The field of `variogram`, in a metric, seen through noise."""

    scale: tuple[float, ...]
    anisotropy: Array
    kappa: float
    """0 for a thin plate."""
    nugget: float
    """The noise's variance in the field's units, for weights in the unit of the observations'."""
    spacing: float
    caution: float = 1.0
    """Where tracks meet and disagree, a tight fit makes steep slopes, which run far into the gaps.
    So this multiplies κ², and raises the least nugget."""
    extra_smoothing: float = 1.0
    """A factor, for a field that is smoother than this model."""
    search_bound: str | None = None
    noise: Array = None
    """The deviation for each of the observations' rows, in its units."""
    remarks: tuple[str, ...] = ()

    def nugget_on(self, grid: Grid, step: float) -> float:
        """With what is too fine for a grid, whose mean step is so many of the model's."""
        nearly_kappa = max(self.kappa * step, 1 / max(grid.cells))
        # Where samples crowd the cells, they pin the fit down whatever it is, and the spectrum's own
        # figure would blur exact data.
        too_fine = step ** (4 - grid.ndim) * min(
            unresolved_variance(nearly_kappa, grid.ndim),
            prediction_variance(self.spacing / step, nearly_kappa, grid.ndim),
        )
        if self.search_bound == "lower" and self.caution == 1:
            too_fine = min(too_fine, self.nugget)  # the field is smoother than the model's
        nugget = self.nugget * self.extra_smoothing
        if self.caution > 1:
            along_the_track = prediction_variance(self.spacing, nearly_kappa / step, grid.ndim)
            nugget = max(nugget, tuned.NUGGET_PER_CAUTION * (self.caution - 1) * along_the_track)
        return nugget + too_fine

    def noise_factor(self, grid: Grid, step: float) -> float:
        """By which the noise's deviation grows on such a grid. A smoother field has nothing too fine."""
        return (
            1.0 if self.extra_smoothing > 1 else math.sqrt(self.nugget_on(grid, step) / self.nugget)
        )

    def regularisation(self, grid: Grid, options: FitOptions, step: float) -> Regularisation:
        """On such a grid, for weights in the model's unit."""
        kappa_squared = (self.kappa * step) ** 2
        plate = self.nugget_on(grid, step) * step ** (grid.ndim - 4)
        tension = options.tension
        if tension is None:
            kappa_squared *= self.caution
            tension = kappa_squared / (1 + kappa_squared)
        smoothing = plate * (1 + kappa_squared) * options.smoothing_unit(grid)
        return Regularisation(smoothing, tension, self.search_bound)

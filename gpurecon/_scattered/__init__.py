"""The smoothing-spline fit to scattered samples.

Each part imports only from those listed before it:

- `grid`, `grid_warnings`, `coordinates`, `metric`, `options`, `inputs`, `covariates`, `report`, `tuned`:
  what a fit is asked, and what it tells.
- `terms`: the data term and the penalty.
- `planning`: the solver's levels, and the memory that they take.
- `solvers`: the normal equations at one smoothing and tension.
- `selection`: the automatic choice of those two, and of the metric.
- `driver`: the steps of every fit, whatever form its samples are held in.
- `result`, `spline`: evaluating and saving.
- `posterior`: error maps, and random draws.
- `adjoint`: gradients with respect to the samples.
- `sources`: the forms, which are samples, sums and the rows of an array.
- `problem`: the checks on a call.
- `api`, `loading`, `simulation`, `plan`, `accumulator`, `resampling`: the public functions.

The fit in chunks is one more source, built from the parts that are listed in ``__all__`` here.
"""

from . import driver, planning, result, selection, solvers, terms
from .accumulator import Accumulator
from .adjoint import Pullback
from .api import estimate_memory, fit, grid_with_spline, reconstruct
from .covariates import checked_covariates, with_effects
from .driver import UndeterminedSlope
from .grid import Grid, checked_bounds, extent_of, make_grid
from .grid_warnings import rows_to_inspect, warn_of_a_poor_grid
from .inputs import Values
from .loading import load
from .options import FitOptions, Regularisation, geometric_mean
from .plan import Plan
from .report import Report, describe_outcome
from .resampling import resample
from .simulation import simulate
from .sources import PointSet, fit_rows
from .spline import Spline, data_of, grid_of

__all__ = [
    "Accumulator",
    "FitOptions",
    "Grid",
    "Plan",
    "PointSet",
    "Pullback",
    "Regularisation",
    "Report",
    "Spline",
    "UndeterminedSlope",
    "Values",
    "checked_bounds",
    "checked_covariates",
    "data_of",
    "describe_outcome",
    "driver",
    "estimate_memory",
    "extent_of",
    "fit",
    "fit_rows",
    "geometric_mean",
    "grid_of",
    "grid_with_spline",
    "load",
    "make_grid",
    "planning",
    "reconstruct",
    "resample",
    "result",
    "rows_to_inspect",
    "selection",
    "simulate",
    "solvers",
    "terms",
    "warn_of_a_poor_grid",
    "with_effects",
]

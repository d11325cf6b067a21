"""Huber's weights for samples that are spread over tiles."""

import operator

import numpy as np

from .._device import Array
from .._scattered import solvers
from . import tasks
from .decomposition import ChannelFit
from .graphs import Tasks, call, coefficients_over, persisted, reduced, shared_value
from .tables import WEIGHT

# The median misfit is read from a histogram, since no process holds all the misfits. Its bins are
# 0.2 % wide, in units of a large misfit.
_EDGES = np.r_[0, np.geomspace(1e-12, 1e6, 20_000), np.inf]


def reweighted(
    fit: ChannelFit, tables: Tasks, blocks: Tasks, unit: float, solver_error: float
) -> Tasks:
    """With outliers from the spline at hand weighted down.

    ``unit`` is the size of a large misfit. Those below ``solver_error`` times that are never outliers.
    """
    tiling = fit.tiling
    shared = shared_value(fit)
    sizes = {}
    for key, table in tables.items():
        coefficients = coefficients_over(tiling, blocks, tiling.core(key))
        sizes[key] = call(tasks.misfit_sizes, shared, key, table, coefficients)
    counts = reduced(operator.add, [call(_histogram, own, unit) for own in sizes.values()])
    threshold = call(_threshold, counts, solver_error, unit)
    return persisted({key: call(_discounted, tables[key], sizes[key], threshold) for key in tables})


def _histogram(sizes: Array, unit: float) -> Array:
    counts, _ = np.histogram(sizes / unit, _EDGES)
    return counts


def _threshold(counts: Array, least: float, unit: float) -> float:
    median = np.interp(counts.sum() / 2, counts[:-1].cumsum(), _EDGES[1:-1])
    return unit * max(solvers.HUBER_THRESHOLD * float(median), least)


def _discounted(table: Array, sizes: Array, threshold: float) -> Array:
    table = table.copy()
    table[WEIGHT] *= threshold / np.maximum(sizes, threshold)
    return table

"""Huber's weights for samples that are spread over tiles."""

import operator

import numpy as np

from .._backend import Array
from .._scattered.robust import THRESHOLD
from . import _tasks
from ._graphs import Tasks, call, coefficients_over, persisted, reduced, whole
from ._setting import Setting

# The median misfit is read from a histogram, since no process holds all the misfits.
_EDGES = np.r_[0, np.geomspace(1e-12, 1e6, 20_000), np.inf]


def reweighted(setting: Setting, tables: Tasks, blocks: Tasks, unit: float) -> Tasks:
    """With outliers from the spline at hand weighted down. ``unit`` is the size of a large misfit."""
    tiling, shared = setting.tiling, whole(setting)
    sizes = {
        key: call(
            _tasks.misfit_sizes,
            shared,
            key,
            table,
            coefficients_over(tiling, blocks, tiling.core(key)),
        )
        for key, table in tables.items()
    }
    counts = reduced(operator.add, [call(_histogram, own, unit) for own in sizes.values()])
    # Misfits below the solver's own error say nothing about outliers.
    threshold = call(_threshold, counts, 0.03 * setting.model.tol, unit)
    return persisted({key: call(_discounted, tables[key], sizes[key], threshold) for key in tables})


def _histogram(sizes: Array, unit: float) -> Array:
    return np.histogram(sizes / unit, _EDGES)[0]


def _threshold(counts: Array, least: float, unit: float) -> float:
    median = np.interp(counts.sum() / 2, counts[:-1].cumsum(), _EDGES[1:-1])
    return unit * max(THRESHOLD * float(median), least)


def _discounted(table: Array, sizes: Array, threshold: float) -> Array:
    table = table.copy()
    table[:, -1] *= threshold / np.maximum(sizes, threshold)
    return table

"""Generalised cross-validation for each form of samples: "gcv", and "auto" in one dimension.

Where several groups of channels take part, the first sets the method and the range.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

from ..._common import Tick
from ..._device import Array
from ..options import FitOptions, Regularisation
from ..solvers import equations_for, huber_fit
from ..terms import DataTerm, SampledLines, Samples, SummedTerm, sampled_term
from .blocks import gaps_between
from .scores import ExactGcv, GcvOfSums, StochasticGcv, combined
from .search import Search

# The choice under Huber's loss.
_MOST_CLEANINGS = 3
_PILOT_TOL = 1e-3
_OUTLIER_FACTOR = 0.3  # a misfit of 4.5 deviations
_SETTLED_RATIO = 10  # the smoothing has settled once a cleaning lowers it by less than this


class Trial(NamedTuple):
    """Samples, and the sorted values of some channels, to be fitted at many settings."""

    samples: Samples
    rows: Array


def choose_for_samples(
    trials: Sequence[Trial], options: FitOptions, is_flat: bool, tick: Tick
) -> Regularisation:
    """The smoothing that predicts the values best."""
    if options.loss == "squared":
        return _choose(trials, options, is_flat, tick)
    # Outliers call for too much smoothing: find them with that, and choose again without them.
    # A very smooth pilot discounts them too little, so this is repeated until the choice settles.
    choice = _choose(trials, options, is_flat, tick)
    one_by_one = [Trial(samples, row[None]) for samples, rows in trials for row in rows]
    for _ in range(_MOST_CLEANINGS):
        last = choice
        cleaned = [_without_outliers(trial, options, last, tick) for trial in one_by_one]
        choice = _choose(cleaned, options, is_flat, tick)
        if choice.smoothing > last.smoothing / _SETTLED_RATIO:
            break
    return choice


def _without_outliers(
    trial: Trial, options: FitOptions, regularisation: Regularisation, tick: Tick
) -> Trial:
    term = sampled_term(trial.samples, options)
    system = equations_for(term, options).system(regularisation)
    rough = dataclasses.replace(options, tol=_PILOT_TOL)
    factors = huber_fit(term, system, trial.rows, rough, regularisation, tick).factors
    discounts = term.device.xp.where(factors < _OUTLIER_FACTOR, factors**2, 1.0)
    return trial._replace(samples=trial.samples.reweighted(discounts))


def _choose(
    trials: Sequence[Trial], options: FitOptions, is_flat: bool, tick: Tick
) -> Regularisation:
    first = trials[0].samples
    if first.grid.ndim == 1:
        if options.tension is None and not first.moments.fixes_a_plane:
            return _for_one_position(first, options)
        lines = [
            (SampledLines(samples, options.pieces, options.order), rows) for samples, rows in trials
        ]
        return choose_for_lines(lines, options, tick)

    side, blocks = gaps_between(first)
    search = Search(first, options, density=first.count / (blocks * side**first.grid.ndim))
    if is_flat:
        return search.smoothest()
    reusable = len(trials) == 1  # several groups' stencils need not fit in memory at once
    scorers = [StochasticGcv(*trial, options, reusable, tick) for trial in trials]
    return search.descend(combined(scorers, [len(trial.rows) for trial in trials]))


def _for_one_position(term: DataTerm, options: FitOptions) -> Regularisation:
    """Any membrane gives the samples' mean."""
    return Regularisation(term.weight_unit * options.smoothing_unit(term.grid), 1.0, "upper")


def choose_for_lines(
    trials: Sequence[tuple[SampledLines, Array]], options: FitOptions, tick: Tick
) -> Regularisation:
    """The least of the exact score, with no tension unless it is given."""
    first, _ = trials[0]
    scorers = [ExactGcv(term, rows, options, tick) for term, rows in trials]
    search = Search(first, options, density=first.count / (first.lines * first.chain.cells))
    return search.scan(combined(scorers, [len(rows) for _, rows in trials]))


def choose_for_sums(
    trials: Sequence[tuple[SummedTerm, Array]], options: FitOptions, is_flat: bool, tick: Tick
) -> Regularisation:
    """For some channels of each term."""
    first, _ = trials[0]
    if options.tension is None and not first.sums.moments.fixes_a_plane:
        return _for_one_position(first, options)
    search = Search(first, options, density=first.count / math.prod(first.grid.cells))
    if is_flat:
        return search.smoothest()
    scorers = [GcvOfSums(*trial, options, len(trials) == 1, tick) for trial in trials]
    scorer = combined(scorers, [len(channels) for _, channels in trials])
    return search.scan(scorer) if first.grid.ndim == 1 else search.descend(scorer)

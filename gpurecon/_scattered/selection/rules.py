"""Which score and which search serve "auto" and "gcv", for each form of samples.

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
from ..terms import SampledLines, Samples, SummedTerm, sampled_term
from .blocks import gaps_between
from .scores import ExactGcv, GcvOfSums, HeldOutBlocks, Scorer, StochasticGcv, combined
from .search import Search

_SAMPLES_PER_BLOCK_ON_TRACKS = 6  # even samples put one to four in the smallest blocks that fill

# Holding out a fifth of few blocks is noisy, and GCV does the same job unless the samples form tracks
# or have outliers.
_FEWEST_BLOCKS_TO_HOLD_OUT = 30
_FEWEST_EVEN_BLOCKS_TO_HOLD_OUT = 2000
_FEWEST_BLOCKS_TO_WIDEN = 200

_GAP_OF_SUMS = 2  # cells: samples are summed only once they are many to a cell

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
    """The smoothing, and the tension if that is open, that predict the values best."""
    if options.loss == "squared":
        return _choose(trials, options, is_flat, tick)
    # Outliers call for too much smoothing: find them with that, and choose again without them.
    # A very smooth pilot discounts them too little, so this is repeated until the choice settles.
    choice = _choose(trials, options, is_flat, tick, has_outliers=True)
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
    trials: Sequence[Trial],
    options: FitOptions,
    is_flat: bool,
    tick: Tick,
    has_outliers: bool = False,
) -> Regularisation:
    first = trials[0].samples
    if first.grid.ndim == 1 and not has_outliers:
        if options.tension is None and not first.moments.fixes_a_plane:  # all at one position
            return Regularisation(
                first.weight_unit * options.smoothing_unit(first.grid), 1.0, "upper"
            )
        lines = [
            (SampledLines(samples, options.pieces, options.order), rows) for samples, rows in trials
        ]
        return choose_for_lines(lines, options, tick)

    side, blocks = gaps_between(first)
    density = first.count / (blocks * side**first.grid.ndim)
    search = Search(first, options, density, side, first.moments.fixes_a_plane)
    if is_flat:
        return search.smoothest()

    on_tracks = first.count >= _SAMPLES_PER_BLOCK_ON_TRACKS * blocks
    needs_blocks = on_tracks or has_outliers
    fewest = _FEWEST_BLOCKS_TO_HOLD_OUT if needs_blocks else _FEWEST_EVEN_BLOCKS_TO_HOLD_OUT
    reusable = len(trials) == 1  # several groups' stencils need not fit in memory at once
    channels = [len(trial.rows) for trial in trials]
    scorers: list[Scorer]
    if options.smoothing == "gcv" or blocks < fewest:
        scorers = [StochasticGcv(*trial, options, reusable, tick) for trial in trials]
        return search.descend(combined(scorers, channels))
    # Errors along a track are alike, so its held-out stretches have to be longer than the gaps.
    if on_tracks and side > 1 and blocks > _FEWEST_BLOCKS_TO_WIDEN:
        side *= 2
    scorers = [HeldOutBlocks(*trial, options, side, reusable, tick) for trial in trials]
    return search.descend(combined(scorers, channels), on_tracks)


def choose_for_lines(
    trials: Sequence[tuple[SampledLines, Array]], options: FitOptions, tick: Tick
) -> Regularisation:
    """The least of the exact GCV score, with no tension unless it is given."""
    first, _ = trials[0]
    options = dataclasses.replace(options, tension=options.tension or 0.0)
    density = first.count / (first.lines * first.chain.cells)
    scorers = [ExactGcv(term, rows, options, tick) for term, rows in trials]
    search = Search(first, options, density, gap=1, fixes_a_plane=True)
    return search.scan(combined(scorers, [len(rows) for _, rows in trials]))


def choose_for_sums(
    trials: Sequence[tuple[SummedTerm, Array]], options: FitOptions, is_flat: bool, tick: Tick
) -> Regularisation:
    """By GCV, for some channels of each term: holding samples out would need the samples."""
    first, _ = trials[0]
    fixes_a_plane = first.sums.moments.fixes_a_plane
    is_a_line = first.grid.ndim == 1
    if is_a_line and fixes_a_plane:  # as for samples
        options = dataclasses.replace(options, tension=options.tension or 0.0)
    density = first.count / math.prod(first.grid.cells)
    search = Search(first, options, density, _GAP_OF_SUMS, fixes_a_plane)
    if is_flat:
        return search.smoothest()
    scorers = [GcvOfSums(*trial, options, len(trials) == 1, tick) for trial in trials]
    scorer = combined(scorers, [len(channels) for _, channels in trials])
    return (
        search.scan(scorer) if is_a_line and options.tension is not None else search.descend(scorer)
    )

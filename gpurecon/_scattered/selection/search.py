"""The search over smoothing and tension, by way of two lengths whose effects are nearly independent.

The *width* is that of the equivalent smoothing kernel: the fit halves a wave of that many cells to the
radian. Over distances beyond the *reach* the fit acts as a membrane, and within it as a thin plate:
``tension = 1 / (1 + reach²)``. The search works on the logarithms of both.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import tuned
from ..options import FitOptions, Regularisation
from ..terms import DataTerm
from .scores import Score, Scorer

# The narrowest width tried is where the penalty is this share of the data term at the samples' spacing.
_LEAST_SMOOTHING = 1e-4
_SHORTEST_REACH = 0.25  # cells: a pure membrane

# Steps in the logarithms. The first two multiply the smoothing by 9 and the tension by about 11.
_WIDTH_STEP_TIMES_ORDER = 1.1
_REACH_STEP = 1.2
_CAUTIOUS_STEP = 0.7  # of a step in width
_MOST_CAUTIOUS_STEPS = 2
_STEP_GROWTH = 1.5
_LEVEL = 1e-6  # a rise of the score as small as this is the solver's error

_SCAN_STEP = 1.3
_SCAN_PRECISION = 4e-3
_WORST_SCORE = 1e3  # stands for an infinite one, which Brent's method cannot take


class _Range(NamedTuple):
    low: float
    high: float

    def clipped(self, x: float) -> float:
        return min(max(x, self.low), self.high)


class Search:
    """For a data term with so many samples to a cell where it has any, and gaps of so many cells."""

    def __init__(
        self, term: DataTerm, options: FitOptions, density: float, gap: int, fixes_a_plane: bool
    ) -> None:
        cells = max(term.grid.cells)
        self._options = options
        self._density = density
        self._unit = term.weight_unit * options.smoothing_unit(term.grid)
        self._log_gap = math.log(gap)
        self._fixes_a_plane = fixes_a_plane
        spacing = min(density ** (-1 / term.grid.ndim), cells)
        self._log_spacing = math.log(max(spacing, 1))
        narrowest = self._log_spacing + math.log(_LEAST_SMOOTHING) / (2 * options.order)
        self._widths = _Range(narrowest, math.log(2 * cells))
        # Samples on a line leave a thin plate free to tilt, so they always get some tension.
        self._reaches = _Range(math.log(_SHORTEST_REACH), math.log(cells if fixes_a_plane else gap))

    def _at(self, width: float, reach: float, bound: str | None = None) -> Regularisation:
        tension = self._options.tension
        if tension is None:
            tension = 1 / (1 + math.exp(2 * reach))
            at_the_top = reach >= self._reaches.high and self._fixes_a_plane
            if reach <= self._reaches.low or at_the_top:
                tension = float(round(tension))
        plate = (1 - tension) * math.exp(-2 * self._options.order * width)
        membrane = tension * math.exp(-2 * width)
        return Regularisation(self._density / (plate + membrane) * self._unit, tension, bound)

    def smoothest(self) -> Regularisation:
        return self._at(self._widths.high, self._reaches.low, "upper")

    def scan(self, scorer: Scorer) -> Regularisation:
        """The least score over all widths, for scores that are cheap. The tension must be given."""

        def cost(width: float) -> float:
            return min(scorer(self._at(width, 0)).error, _WORST_SCORE)

        low, high = self._widths
        count = math.ceil((high - low) / _SCAN_STEP) + 2
        widths = np.linspace(low - 1 / self._options.order, high, count)
        costs = [cost(width) for width in widths]
        best = count - 1 - int(np.argmin(costs[::-1]))  # of equal scores, the smoothest
        if best == 0:
            return self._at(widths[best], 0, "lower")
        if best == count - 1:
            return self._at(widths[best], 0, "upper")
        from scipy.optimize import minimize_scalar

        bracket = (widths[best - 1], widths[best + 1])
        found = minimize_scalar(cost, bounds=bracket, options={"xatol": _SCAN_PRECISION})
        return self._at(found.x if found.fun < costs[best] else widths[best], 0)

    def descend(self, scorer: Scorer, on_tracks: bool = False) -> Regularisation:
        """Downhill in the width, then in the reach if the tension is open, and in the width again."""

        @functools.cache
        def score(width: float, reach: float) -> Score:
            return scorer(self._at(width, reach))

        usual_width = self._log_spacing + math.log(0.5)
        width = usual_width
        reach = min(self._log_gap, self._reaches.high)
        step = _WIDTH_STEP_TIMES_ORDER / self._options.order
        widths = self._widths
        if on_tracks:
            gain = score(width, reach).error - score(width - step, reach).error
            if not gain >= tuned.GAIN_FOR_LESS_SMOOTHING:
                widths = widths._replace(low=usual_width)

        if self._options.tension is None:
            width, _ = _walk_downhill(lambda w: score(w, reach).error, width, step, widths)
            reach, _ = _walk_downhill(
                lambda r: score(width, r).error, reach, _REACH_STEP, self._reaches
            )
            margin = tuned.GAIN_FOR_LESS_TENSION if on_tracks and width <= usual_width else 0
            reach = self._cautious_reach(functools.partial(score, width), reach, margin)

        width, vertex = _walk_downhill(lambda w: score(w, reach).error, width, step, widths)
        wider = self._cautious_width(lambda w: score(w, reach), width, step)
        width = vertex if wider is None else wider
        bound = {self._widths.low: "lower", self._widths.high: "upper"}.get(width)
        return self._at(width, reach, bound)

    def _cautious_reach(
        self, score: Callable[[float], Score], reach: float, margin: float
    ) -> float:
        """Tension guards against overshoot in gaps, so more is taken unless it is clearly worse."""
        best = score(reach)
        if best.shares is None:  # there is no standard error to judge by
            return reach
        for shorter in (max(self._log_gap - _REACH_STEP, self._reaches.low), self._log_gap):
            if shorter < reach and not score(shorter).is_worse_than(best, margin):
                return shorter
        return reach

    def _cautious_width(
        self, score: Callable[[float], Score], width: float, step: float
    ) -> float | None:
        """Too little smoothing fails rarely but badly, which a sample of the errors tends to miss.

        So this gives the greatest width that is not clearly worse than the best, if there is one.
        """
        best = score(width)
        if best.shares is None or width <= self._widths.low:
            return None
        accepted = None
        for _ in range(_MOST_CAUTIOUS_STEPS):
            width = min(width + _CAUTIOUS_STEP * step, self._widths.high)
            if score(width).is_worse_than(best):
                break
            accepted = width
        return accepted


def _walk_downhill(
    cost: Callable[[float], float], start: float, step: float, limits: _Range
) -> tuple[float, float]:
    """In growing steps, until the cost rises or a limit is met.

    Returns the best point, and the vertex of the parabola through it and its neighbours.
    """
    behind, here = start, limits.clipped(start + step)
    if here == start or cost(behind) <= cost(here):  # downhill is the other way
        behind, here = here, start
        step = -step
    while True:
        ahead = limits.clipped(here + step)
        if ahead == here or not cost(ahead) <= cost(here) + _LEVEL:
            break
        behind, here = here, ahead
        step *= _STEP_GROWTH

    left = behind - here
    right = ahead - here
    rise_left = cost(behind) - cost(here)
    rise_right = cost(ahead) - cost(here)
    bend = rise_left * right - rise_right * left
    if not (left and right and bend and math.isfinite(bend)):
        return here, here
    move = 0.5 * (rise_left * right**2 - rise_right * left**2) / bend
    return here, here + _Range(min(left, right), max(left, right)).clipped(move)

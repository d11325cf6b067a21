"""The search for smoothing and tension. Everything here is in grid units."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, Tick
from .lines import Lines
from .model import Model
from .samples import Samples
from .scores import Build, HeldOutBlocks, Score, StochasticGcv, gap_scale, gcv_score

_MOST_CHANNELS = 6

# Real tracks disagree where they pass close by, and little smoothing or tension turns that into steep
# slopes. Blocks hold both tracks out together and cannot show it. So on tracks a step towards less
# must lower the logarithm of the error by this much.
_GAIN_FOR_WIDTH = 0.12
_GAIN_FOR_LENGTH = 0.07


class Choice(NamedTuple):
    smoothing: float
    tension: float
    bound: str | None


def choose(
    samples: Samples, build: Build, values: Array, model: Model, tick: Tick, robust: bool = False
) -> Choice:
    """The smoothing, and the tension if the model leaves it open, that predict sorted values best."""
    if samples.grid.ndim == 1 and not robust:
        return choose_on_lines(Lines(samples, model), values, tick)
    side, blocks = gap_scale(samples)
    density = samples.count / (blocks * side**samples.grid.ndim)
    space = Space(model, density, side, max(samples.grid.cells), samples.spread.fixes_a_plane)
    rest = samples.detrend(values, model.order >= 2).rest
    varying = np.flatnonzero(samples.device.to_host(abs(rest).max(axis=1)) > 1e-13)
    if not len(varying) or samples.count <= samples.grid.ndim + 2:
        return space.smoothest()
    values = values[samples.device.asarray(varying[:: -(-len(varying) // _MOST_CHANNELS)])]
    # Holding out a fifth of few samples is noisy. Unless they form tracks, GCV does the same job.
    tracks = samples.count >= 6 * blocks
    few = blocks < 30 or (blocks < 2000 and not tracks and not robust)
    if model.smoothing == "gcv" or few:
        return space.search(StochasticGcv(samples, build, values, tick))
    # Errors along a track are alike, so its held-out stretches have to be longer than the gaps.
    side *= 2 if tracks and side > 1 and blocks > 200 else 1
    return space.search(HeldOutBlocks(samples, build, values, side, tick), tracks)


def choose_on_lines(lines: Lines, values: Array, tick: Tick) -> Choice:
    """The least of the exact GCV score. It is cheap enough to scan its whole range."""
    samples, model, cells = lines.samples, lines.model, lines.chain.cells
    density = samples.count / (lines.count * cells)
    space = Space(dataclasses.replace(model, tension=model.tension or 0.0), density, 1, cells, True)
    if not samples.spread.fixes_a_plane and samples.grid.ndim == 1 and model.tension is None:
        return Choice(1.0, 1.0, "upper")
    side = lines.right_side(values[:: -(-len(values) // 64)].copy())

    def score(smoothing: float, tension: float) -> Score:
        system = lines.system(smoothing, tension)
        # Misfits of the size of round-off count as none, so that exact data end at a bound.
        sizes = abs(system.misfits(system.solve_for(side))) + 1e-13
        tick(0.0)
        return gcv_score(samples, sizes, samples.count - system.degrees_of_freedom())

    return space.scan(score)


class Space:
    """Smoothing and tension by way of two lengths whose effects are nearly independent.

    The width is that of the equivalent smoothing kernel. Over distances beyond the other length
    the fit acts as a membrane, and within it as a thin plate. Both are logarithms, of cells.
    """

    def __init__(self, model: Model, density: float, gap: int, cells: int, plane: bool) -> None:
        self._model, self._density, self._gap = model, density, gap
        self._spacing = min(density ** (-1 / len(model.scale)), cells)
        order = model.order
        least = math.log(max(self._spacing, 1)) + math.log(1e-4) / (2 * order)
        self.widths = (least, math.log(2 * cells))
        # Samples on a line leave a thin plate free to tilt, so they always get some tension.
        self.lengths = (math.log(0.25), math.log(cells if plane else gap))
        self._plane = plane

    def parameters(self, width: float, length: float) -> tuple[float, float]:
        tension = self._model.tension
        if tension is None:
            tension = 1 / (1 + math.exp(2 * length))
            if length <= self.lengths[0] or (length >= self.lengths[1] and self._plane):
                tension = float(round(tension))
        response = (1 - tension) * math.exp(-2 * self._model.order * width)
        return self._density / (response + tension * math.exp(-2 * width)), tension

    def smoothest(self) -> Choice:
        return Choice(*self.parameters(self.widths[1], self.lengths[0]), "upper")

    def scan(self, scorer: Callable[[float, float], Score]) -> Choice:
        """The least score over all widths at the model's tension, for scores that are cheap."""

        def cost(width: float) -> float:
            return min(scorer(*self.parameters(width, 0)).error, 1e3)

        low, high = self.widths
        widths = np.linspace(low - 1 / self._model.order, high, math.ceil((high - low) / 1.3) + 2)
        costs = [cost(width) for width in widths]
        best = len(costs) - 1 - int(np.argmin(costs[::-1]))
        if best in (0, len(widths) - 1):
            return Choice(*self.parameters(widths[best], 0), "upper" if best else "lower")
        from scipy.optimize import minimize_scalar

        bracket = (widths[best - 1], widths[best + 1])
        found = minimize_scalar(cost, bounds=bracket, options={"xatol": 4e-3})
        width = found.x if found.fun < costs[best] else widths[best]
        return Choice(*self.parameters(width, 0), None)

    def search(self, scorer: Callable[[float, float], Score], tracks: bool = False) -> Choice:
        @functools.cache
        def at(width: float, length: float) -> Score:
            return scorer(*self.parameters(width, length))

        width = usual = math.log(0.5 * max(self._spacing, 1))
        length = min(math.log(self._gap), self.lengths[1])
        step, widths = 1.1 / self._model.order, self.widths
        if tracks and at(width, length).error < at(width - step, length).error + _GAIN_FOR_WIDTH:
            widths = (width, widths[1])
        if self._model.tension is None:
            width = _descend(lambda w: at(w, length).error, width, step, widths)[0]
            length = _descend(lambda k: at(width, k).error, length, 1.2, self.lengths)[0]
            # Tension guards against overshoot in gaps, so more is taken unless it is clearly worse.
            best, gap = at(width, length), math.log(self._gap)
            margin = _GAIN_FOR_LENGTH if tracks and width <= usual else 0
            for shorter in (max(gap - 1.2, self.lengths[0]), gap) * (best.shares is not None):
                if shorter < length and not at(width, shorter).is_worse_than(best, margin):
                    length = shorter
        width, vertex = _descend(lambda w: at(w, length).error, width, step, widths)
        # Too little smoothing fails rarely but badly, which a sample of the errors tends to miss.
        # So take the most smoothing that is not clearly worse than the best.
        best, wider = at(width, length), width
        for _ in range(2 * (best.shares is not None and width > self.widths[0])):
            wider = min(wider + 0.7 * step, self.widths[1])
            if at(wider, length).is_worse_than(best):
                break
            vertex = wider
        width = vertex
        bound = {self.widths[0]: "lower", self.widths[1]: "upper"}.get(width)
        return Choice(*self.parameters(width, length), bound)


def _descend(
    cost: Callable[[float], float], start: float, step: float, bounds: tuple[float, float]
) -> tuple[float, float]:
    """Walk downhill in growing steps until the cost rises or a bound is met.

    Returns the best point, and the vertex of the parabola through it and its neighbours.
    """

    def clipped(x: float) -> float:
        return min(max(x, bounds[0]), bounds[1])

    behind, here = start, clipped(start + step)
    if here == start or cost(behind) <= cost(here):
        behind, here, step = here, start, -step
    while (ahead := clipped(here + step)) != here and cost(ahead) <= cost(here) + 1e-6:
        behind, here, step = here, ahead, step * 1.5
    left, right = behind - here, ahead - here
    rise_left, rise_right = cost(behind) - cost(here), cost(ahead) - cost(here)
    bend = rise_left * right - rise_right * left
    if not (left and right and bend and math.isfinite(bend)):
        return here, here
    move = 0.5 * (rise_left * right**2 - rise_right * left**2) / bend
    return here, here + min(max(move, min(left, right)), max(left, right))

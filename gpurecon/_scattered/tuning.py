"""The search for smoothing and tension. Everything here is in grid units."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, Tick
from .model import Model
from .samples import Samples
from .scores import Build, HeldOutBlocks, StochasticGcv, gap_scale

Score = Callable[[float, float], float]

_MOST_CHANNELS = 6
_NEGLIGIBLE = 2e-3  # a change of the log squared error
GCV_BLOCKS = 2000

class Choice(NamedTuple):
    smoothing: float
    tension: float
    bound: str | None


def choose(
    samples: Samples, build: Build, values: Array, model: Model, tick: Tick, robust: bool = False
) -> Choice:
    """The smoothing, and the tension if the model leaves it open, that predict sorted values best."""
    side, blocks = gap_scale(samples)
    density = samples.count / (blocks * side**samples.grid.ndim)
    space = _Space(model, density, side, max(samples.grid.cells), samples.fix_a_plane)
    rest = samples.detrend(values, model.order >= 2).rest
    varying = np.flatnonzero(samples.device.to_host(abs(rest).max(axis=1)) > 1e-13)
    if not len(varying) or samples.count <= samples.grid.ndim + 2:
        return Choice(*space.parameters(space.widths[1], space.lengths[0]), "upper")
    values = values[samples.device.asarray(varying[:: -(-len(varying) // _MOST_CHANNELS)])]
    # Holding out a fifth of few samples is too noisy; if they do not cluster, GCV does the same job.
    few = blocks < 30 or (blocks < GCV_BLOCKS and samples.count < 3 * blocks and not robust)
    if model.smoothing == "gcv" or few:
        return space.search(StochasticGcv(samples, build, values, tick))
    return space.search(HeldOutBlocks(samples, build, values, side, robust, tick))


class _Space:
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

    def search(self, score: Score) -> Choice:
        @functools.cache
        def at(width: float, length: float) -> float:
            return score(*self.parameters(width, length))

        width = max(math.log(0.5 * max(self._spacing, 1)), self.widths[0])
        length = min(math.log(self._gap), self.lengths[1])
        step = 1.1 / self._model.order
        if self._model.tension is None:
            width = _descend(lambda w: at(w, length), width, step, self.widths, refine=False)
            length = _descend(lambda k: at(width, k), length, 1.2, self.lengths, refine=False)
        width = _descend(lambda w: at(w, length), width, step, self.widths, refine=True)
        bound = {self.widths[0]: "lower", self.widths[1]: "upper"}.get(width)
        return Choice(*self.parameters(width, length), bound)


def _descend(
    cost: Callable[[float], float], start: float, step: float, bounds: tuple[float, float],
    refine: bool,
) -> float:  # fmt: skip
    """Walk downhill in growing steps until the cost rises or a bound is met."""

    def clipped(x: float) -> float:
        return min(max(x, bounds[0]), bounds[1])

    behind, here = start, clipped(start + step)
    if here == start or cost(behind) <= cost(here):
        behind, here, step = here, start, -step
    while (ahead := clipped(here + step)) != here and cost(ahead) <= cost(here) + 1e-6:
        behind, here, step = here, ahead, step * 1.5
    if not refine or len({behind, here, ahead}) < 3:
        return here
    # The vertex of the parabola through the bracket.
    left, right = behind - here, ahead - here
    rise_left, rise_right = cost(behind) - cost(here), cost(ahead) - cost(here)
    bend = rise_left * right - rise_right * left
    if not math.isfinite(bend) or bend == 0:
        return here
    vertex = here + 0.5 * (rise_left * right**2 - rise_right * left**2) / bend
    vertex = min(max(vertex, min(behind, ahead)), max(behind, ahead))
    return vertex if cost(vertex) < cost(here) else here

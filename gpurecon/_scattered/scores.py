"""Estimates of the prediction error at a given smoothing and tension, as logarithms."""

import math
from collections.abc import Callable

import numpy as np

from .._backend import Array, Tick
from .equations import Equations, Solution
from .samples import Samples

Build = Callable[[Samples], Equations]

_MOST_ITERATIONS = 40


def _uniform(samples: Samples, keys: Array, rows: int) -> Array:
    numbers = samples.device.xp.empty((rows, samples.count))
    samples.device.run(
        "hash_uniform", *numbers.shape, keys=keys, count=samples.count, seed=0, uniform=numbers
    )
    return numbers


def _block_numbers(samples: Samples, side: int) -> Array:
    blocks = samples.device.xp.empty(samples.count, np.int64)
    samples.device.run(
        "block_numbers", 1, samples.count, domain=samples.domain, count=samples.count,
        positions=samples.positions, side=side, blocks=blocks,
    )  # fmt: skip
    return blocks


def gap_scale(samples: Samples) -> tuple[int, int]:
    """The side of the smallest blocks that the samples fill the space with, and how many they occupy.

    Along tracks, halving the side only doubles the occupied blocks; once blocks are as wide as the
    gaps, it multiplies them by 2 ** axes. Holding out blocks of that size asks the fit to bridge
    the distances that the grid's nodes will ask it to.
    """
    xp, cells = samples.device.xp, samples.grid.cells

    def occupied(side: int) -> int:
        flags = xp.zeros(math.prod(n // side + 1 for n in cells), bool)
        flags[_block_numbers(samples, side)] = True
        return int(flags.sum())

    side, blocks = 1, occupied(1)
    while side < max(cells):
        wider = occupied(2 * side)
        growth = math.prod((n // side + 1) / (n // (2 * side) + 1) for n in cells)
        if blocks >= FILL * growth * wider or wider < min(FEWEST, samples.count / 2):
            break
        side, blocks = 2 * side, wider
    return side, blocks

FILL = 0.65
FEWEST = 300

def _log_total(samples: Samples, squares: Array, weights: Array) -> float:
    """The mean logarithm over the channels, so that their units do not matter."""
    totals = (squares if weights is None else squares * weights).sum(axis=1)
    return float(np.log(samples.device.to_host(totals) + 1e-300).mean())


class HeldOutBlocks:
    """The misfit at a fifth of the blocks, of a fit to the others."""

    def __init__(
        self, samples: Samples, build: Build, values: Array, side: int, robust: bool, tick: Tick
    ) -> None:
        held = (_uniform(samples, _block_numbers(samples, side), 1)[0] < 0.2).astype(float)
        self._held = samples.reweighted(held).weights
        self._equations = build(samples.reweighted(1 - held))
        self._values, self._robust, self._tick = values, robust, tick
        self._last: Solution | None = None
        self._tol = 3e-3

    def __call__(self, smoothing: float, tension: float) -> float:
        samples, system = self._equations.samples, self._equations.system(smoothing, tension)
        self._last = system.solve(self._values, self._tol, _MOST_ITERATIONS, self._last, self._tick)
        sizes = samples.device.xp.abs(system.misfits(self._last))
        score = _log_total(samples, sizes * sizes, self._held)
        # The solver's error has to stay well below the misfit that is being measured.
        spread = _log_total(samples, self._last.data.rest**2, self._held)
        self._tol = min(max(TOLF * math.exp((score - spread) / 2), 1e-7), 1e-2)
        return 2 * _log_total(samples, sizes, self._held) if self._robust else score

TOLF=0.03

class StochasticGcv:
    """Generalised cross-validation, with the trace estimated from random signs fitted as channels."""

    def __init__(self, samples: Samples, build: Build, values: Array, tick: Tick) -> None:
        xp = samples.device.xp
        probes = min(max(1, 4000 // samples.count), 8)
        self._signs = xp.where(_uniform(samples, samples.order, probes) < 0.5, -1.0, 1.0)
        root = 1.0 if samples.weights is None else xp.sqrt(samples.weights)
        self._rows, self._signs = xp.concatenate([values, self._signs / root]), self._signs * root
        self._equations, self._tick = build(samples), tick
        self._last: Solution | None = None
        self._tol = 3e-3

    def __call__(self, smoothing: float, tension: float) -> float:
        samples, system = self._equations.samples, self._equations.system(smoothing, tension)
        probes = len(self._signs)
        for _ in range(3):
            used = self._tol
            self._last = system.solve(self._rows, used, _MOST_ITERATIONS, self._last, self._tick)
            misfits = system.misfits(self._last)
            squares = _log_total(samples, misfits[:-probes] ** 2, samples.weights)
            spread = _log_total(samples, self._last.data.rest[:-probes] ** 2, samples.weights)
            self._tol = min(max(TOLF * math.exp((squares - spread) / 2), 1e-9), 1e-2)
            if used <= 2 * self._tol:
                break
        assert self._last is not None
        traces = samples.device.to_host((misfits[-probes:] * self._signs).sum(axis=1))
        freedom = float((traces * self._last.data.scale[-probes:]).mean())
        return squares - 2 * math.log(freedom) if freedom > 1e-6 * samples.count else math.inf

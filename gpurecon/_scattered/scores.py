"""Estimates of the prediction error at a given smoothing and tension, as logarithms."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Tick
from .samples import Samples
from .system import Assembled

Build = Callable[[Samples], Assembled]

_MOST_ITERATIONS = 40
_FEWEST_BLOCKS = 300
_GROUPS = 20


def _uniform(samples: Samples, keys: Array, rows: int, seed: int = 0) -> Array:
    numbers = samples.device.xp.empty((rows, samples.count))
    samples.device.run(
        "hash_uniform", *numbers.shape, keys=keys, count=samples.count, seed=seed, uniform=numbers
    )
    return numbers


def random_signs(samples: Samples, rows: int, seed: int = 0) -> Array:
    return samples.device.xp.where(_uniform(samples, samples.order, rows, seed) < 0.5, -1.0, 1.0)


def _block_numbers(samples: Samples, side: int) -> Array:
    blocks = samples.device.xp.empty(samples.count, np.int64)
    samples.device.run(
        "block_numbers",
        1,
        samples.count,
        domain=samples.domain,
        count=samples.count,
        positions=samples.positions,
        side=side,
        blocks=blocks,
    )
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
        if blocks >= 0.65 * growth * wider or wider < min(_FEWEST_BLOCKS, samples.count / 2):
            break
        side, blocks = 2 * side, wider
    return side, blocks


class Score(NamedTuple):
    error: float
    """The logarithm of the error, averaged over channels so that their units do not matter."""
    shares: Array = None
    """If known, the fraction of the error in each of some independent groups of samples."""

    def is_worse_than(self, best: "Score", margin: float = 0) -> bool:
        """By more than the margin, and more than one standard error of the difference."""
        if self.shares is None or self.error <= best.error + margin:
            return self.error > best.error + margin
        excess = self.shares * math.exp(min(self.error - best.error, 50)) - best.shares
        return bool(excess.sum() > excess.std() * math.sqrt(len(excess)))


def _log_total(samples: Samples, squares: Array, weights: Array) -> float:
    totals = (squares if weights is None else squares * weights).sum(axis=1)
    return float(np.log(samples.device.to_host(totals) + 1e-300).mean())


class _WarmSolver:
    """Solves at one setting after another, each from the last, and only as exactly as needed."""

    def __init__(self, equations: Assembled, rows: Array, tick: Tick) -> None:
        self.equations, self._rows, self._tick = equations, rows, tick
        self.last: Any = None
        self._tol = 3e-3

    def misfits(self, smoothing: float, tension: float, weights: Array, channels: int) -> Array:
        """The solver's error is kept well below the weighted misfit of the first channels."""
        samples, system = self.equations.samples, self.equations.system(smoothing, tension)
        for _ in range(3):
            tol = self._tol
            self.last = system.solve(self._rows, tol, _MOST_ITERATIONS, self.last, self._tick)
            misfits = system.misfits(self.last)
            left, whole = (
                _log_total(samples, rows[:channels] ** 2, weights)
                for rows in (misfits, self.last.data.rest)
            )
            self._tol = min(max(0.03 * math.exp((left - whole) / 2), 1e-9), 1e-2)
            if tol <= 3 * self._tol:
                break
        return misfits


class HeldOutBlocks:
    """The absolute misfit at a fifth of the blocks, of a fit to the others.

    Errors across gaps have heavy tails: a few blocks would decide a sum of squares.
    """

    def __init__(
        self, samples: Samples, build: Build, values: Array, side: int, tick: Tick
    ) -> None:
        xp = samples.device.xp
        draw = _uniform(samples, _block_numbers(samples, side), 1)[0] * (_GROUPS / 0.2)
        held = (draw < _GROUPS).astype(float)
        self._held: Array = samples.reweighted(held).weights
        self._members = xp.nonzero(held)[0]
        self._groups = draw[self._members].astype(np.int64)
        self._solver = _WarmSolver(build(samples.reweighted(1 - held)), values, tick)
        self._channels = len(values)

    def __call__(self, smoothing: float, tension: float) -> Score:
        samples = self._solver.equations.samples
        device, members = samples.device, self._members
        misfits = self._solver.misfits(smoothing, tension, self._held, self._channels)[:, members]
        losses = abs(misfits) * device.xp.sqrt(self._held[members])
        shares = (losses / (losses.sum(axis=1, keepdims=True) + 1e-300)).mean(axis=0)
        by_group = [(shares * (self._groups == group)).sum() for group in range(_GROUPS)]
        return Score(_log_total(samples, losses, None), device.to_host(device.xp.stack(by_group)))


class StochasticGcv:
    """Generalised cross-validation, with the trace estimated from random signs fitted as channels."""

    def __init__(self, samples: Samples, build: Build, values: Array, tick: Tick) -> None:
        xp = samples.device.xp
        probes = min(max(1, 2000 // samples.count), 4)
        signs = random_signs(samples, probes)
        root = 1.0 if samples.weights is None else xp.sqrt(samples.weights)
        self._solver = _WarmSolver(build(samples), xp.concatenate([values, signs / root]), tick)
        self._signs, self._channels = signs * root, len(values)

    def __call__(self, smoothing: float, tension: float) -> Score:
        samples, channels = self._solver.equations.samples, self._channels
        misfits = self._solver.misfits(smoothing, tension, samples.weights, channels)
        traces = samples.device.to_host((misfits[channels:] * self._signs).sum(axis=1))
        freedom = float((traces * self._solver.last.data.scale[channels:]).mean())
        return gcv_score(samples, misfits[:channels], freedom)


def gcv_score(samples: Samples, misfits: Array, freedom: float) -> Score:
    return gcv_of_total(_log_total(samples, misfits**2, samples.weights), freedom, samples.count)


def gcv_of_total(log_squares: float, freedom: float, count: int) -> Score:
    """From the residual degrees of freedom, the trace of I - H."""
    return Score(log_squares - 2 * math.log(freedom) if freedom > 1e-6 * count else math.inf)

"""Conjugate gradients in double precision around a V-cycle, stopped on an estimate of the error."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from .._backend import Array, Device, Launch, Tick, ignore, sum_launches
from ._cycle import Cycle
from ._layout import Layout, combine


class Operator(Protocol):
    def product(
        self, x: Array, y: Array, factor: float = 1, base: Array = None
    ) -> list[Launch]: ...


class Readout(NamedTuple):
    """The filter from unknowns to the values whose error counts."""

    taps: tuple[int, ...] = (1, 1, 1)
    filter: tuple[float, ...] = (1, 0, 0) * 3


class Groups(NamedTuple):
    count: int  # type: ignore[assignment]
    lines: int


class Outcome(NamedTuple):
    converged: bool
    history: list[float]
    """The estimated relative error after each iteration, of the worst channel."""


class ConjugateGradients:
    """Solves for the right-hand sides in ``r``, each scaled to about 1, and leaves them in ``x``."""

    def __init__(
        self, device: Device, grid: Layout, operator: Operator, cycle: Cycle, readout: Readout
    ) -> None:
        xp = device.xp
        self._device = device
        self.x, self.r, p, q = (grid.zeros(device) for _ in range(4))
        self.plane = xp.zeros((grid.channels, 4))
        """What will be added to the solution: its spread counts in the relative error."""
        self._nodes = math.prod(n - t + 1 for n, t in zip(grid.size, readout.taps, strict=True))
        self._sums = xp.zeros((7, grid.channels))
        z_sums, p_sums, node_sums = self._sums[:2], self._sums[2:4], self._sums[4:]
        lines = min(32, math.isqrt(grid.lines))
        groups = Groups(-(-grid.lines // lines), lines)
        parts = xp.empty((3, grid.channels, groups.count, grid.columns))

        def summed(kernel: str, totals: Array, **arguments: object) -> list[Launch]:
            own = parts[: len(totals)]
            rows = grid.channels * groups.count
            first = device.bind(
                kernel, rows, grid.columns, grid=grid, groups=groups, parts=own, **arguments
            )
            return [first, *sum_launches(device, own, totals)]

        def each_node(kernel: str, **arguments: object) -> Launch:
            return device.bind(kernel, grid.rows, grid.columns, grid=grid, p=p, **arguments)

        rounded = combine(device, self.r, cycle.b)
        self._guess = device.program([rounded, *cycle.coarse_to_fine(self.x)])
        self._begin = device.program([*operator.product(self.x, self.r, -1, self.r), rounded])
        self._iterate = device.program(
            [
                *cycle.launches,
                *summed("dot_pair", z_sums, u=cycle.x, v=self.r, w=q),
                each_node("next_direction", z=cycle.x, z_sums=z_sums, p_sums=p_sums),
                *operator.product(p, q),
                *summed("dot_pair", p_sums, u=p, v=self.r, w=q),
                each_node("take_step", q=q, p_sums=p_sums, x=self.x, r=self.r, rounded=cycle.b),
                *summed(
                    "measure_nodes", node_sums, readout=readout, plane=self.plane, p=p, x=self.x
                ),
            ]
        )

    def solve(
        self,
        tol: float,
        max_iter: int,
        warm: bool = False,
        tick: Tick = ignore,
        negligible: float = 0,
    ) -> Outcome:
        """Until the RMS error is ``tol`` of the spread, or ``negligible``; if ``warm``, from ``x``."""
        if not warm:
            self._guess()
        self._begin()
        self._sums.fill(0)
        steps: list[Array] = []
        history: list[float] = []
        errors = np.inf
        while len(history) < max_iter:
            self._iterate()
            sums = np.array(self._device.to_host(self._sums))
            if not np.isfinite(sums).all():
                raise np.linalg.LinAlgError("the system is not positive definite")
            step, spread = self._step_and_spread(sums)
            steps.append(step)
            spread = np.maximum(spread, negligible / tol)
            estimate = np.maximum(_error_left(steps) - _ROUND_OFF, 0) / spread
            # No step is taken along negative curvature, which must not pass for convergence.
            estimate[(sums[3] < 0) & (sums[4] > self._nodes * (tol * spread) ** 2)] = np.inf
            errors = np.where(errors <= tol, np.minimum(errors, estimate), estimate)
            history.append(float(errors.max()))
            tick(history[-1])
            if history[-1] <= tol:
                return Outcome(True, history)
        return Outcome(False, history)

    def _step_and_spread(self, sums: Array) -> tuple[Array, Array]:
        """The RMS of the last change of the values, and their standard deviation."""
        _, _, along, curvature, change, total, square = sums
        length = np.abs(along) / np.where(curvature > 0, curvature, np.inf)
        mean_square = square / self._nodes
        variance = np.maximum(mean_square - (total / self._nodes) ** 2, 1e-14 * mean_square)
        return length * np.sqrt(change / self._nodes), np.sqrt(variance) + 1e-30


_ROUND_OFF = 1e-15


def _error_left(steps: list[Array]) -> Array:
    """The sum of the steps to come, were they to shrink as the recent ones have."""
    if len(steps) == 1:
        return 4 * steps[0]
    tiny = np.finfo(float).tiny
    spans = range(1, min(len(steps), 2 + len(steps) // 3))
    rate = np.max([(steps[-1] / (steps[-1 - n] + tiny)) ** (1 / n) for n in spans], axis=0)
    rate = np.clip(rate, 0.1, 0.97)
    # One step of conjugate gradients can be short by chance, so the one before has a say.
    return np.maximum(steps[-1], rate * steps[-2]) * rate / (1 - rate)

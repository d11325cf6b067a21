"""The minimiser among coefficients that lie within limits.

B-splines are not negative and sum to 1, so the spline then lies within the limits everywhere. Both
methods here tie coefficients to springs, and solve the normal equations again:

- The primal-dual active-set method (Hintermüller, Ito and Kunisch) holds at the limit those that were
  beyond it, and lets go of those that pull away. It usually ends in a few steps. But the edge of a
  wide held region moves only a few cells a step, and it can cycle.
- If it stalls, Mehrotra's interior-point method takes over, which needs 10 to 20 steps on any grid.
"""

import functools
import math
from typing import Any, NamedTuple

from ..._common import Tick, ignore
from ..._device import Array, Device, summary_of_all
from ..._multigrid import Outcome
from ..regularisation import Regularisation
from ..terms import RightSide, Trend
from .protocols import Equations, LinearSystem, Solution

# A holding spring, in the matrix's largest row sums. Each step cuts its give by as much.
_HOLD = 4
_MOST_ACTIVE_SET_STEPS = 12
_STALLED = 0.5  # a step that is no shorter than this share of the one two before it
_MOST_INTERIOR_STEPS = 60

# The interior-point method starts so many last steps inside the limits, or this share of the spread.
_DEPTH_IN_STEPS = 3
_DEEPEST = 0.1
_TO_THE_LIMIT = 0.995  # of the longest step that stays inside

# A solve need only be exact to this share of the step before it.
_SOLVE_SHARE = 0.02
# The limits can flatten a fit altogether. Errors then count against this share of the free fit's spread.
_LEAST_SPREAD = 1e-2
_ROUND_OFF = 1e-13  # of values scaled to about 1


class BoundedSystem:
    """A `System` for one channel at a time. ``free`` is the same without the limits."""

    def __init__(
        self,
        device: Device,
        equations: Equations,
        regularisation: Regularisation,
        limits: tuple[float, float],
    ) -> None:
        self.free = equations.system(regularisation)
        self.with_springs = functools.partial(equations.system, regularisation)
        self.device = device
        self.limits = limits
        self._free_gain: Array = None

    def solve(
        self,
        side: RightSide,
        tol: float,
        max_iter: int,
        start: Solution | None = None,
        tick: Tick = ignore,
    ) -> Solution:
        free = self.free.solve(side, tol, max_iter, start, tick)
        self._free_gain = self.free.gain(side, free)
        search = _Search(self, side, free, tol, max_iter, tick)
        is_settled = search.is_within_limits() or search.by_active_sets() or search.by_interior()
        return search.result(is_settled)

    def gain(self, side: RightSide, solution: Solution) -> Array:
        """That of the free fit, which is what the noise is estimated from."""
        return self._free_gain

    def export(self, solution: Solution, coefficients: Array, columns: Array) -> None:
        self.free.export(solution, coefficients, columns)
        own = coefficients[..., int(columns[0])]
        self.device.xp.clip(own, *self.limits, out=own)  # what is left is within the tolerance

    def free_vectors(self) -> None:
        self.free.free_vectors()

    def describe(self) -> list[str]:
        return self.free.describe()


class _Limit(NamedTuple):
    sign: int
    """1 for a lower limit, and -1 for an upper one."""
    level: Array
    """For each unknown, in its own terms: scaled, and less the plane."""

    def slack(self, x: Array) -> Array:
        return x - self.level if self.sign > 0 else self.level - x


class _PushedSide(NamedTuple):
    """A `RightSide` with further forces on the unknowns."""

    side: RightSide
    inside: Any
    forces: Array

    @property
    def trend(self) -> Trend:
        return self.side.trend

    @property
    def squares(self) -> Array:
        return self.side.squares

    def write_to(self, vector: Array) -> None:
        self.side.write_to(vector)
        vector[self.inside] += self.forces


class _Search:
    """From the free fit on. Arrays have an entry for each unknown, and no padding."""

    def __init__(
        self,
        system: BoundedSystem,
        side: RightSide,
        free: Solution,
        tol: float,
        max_iter: int,
        tick: Tick,
    ) -> None:
        self._system = system
        self._device = system.device
        self._side = side
        self._tol = tol
        self._max_iter = max_iter
        self._tick = tick
        self._latest = free
        self._history = list(free.outcome.history)
        self._unknowns = unknowns = system.free.unknowns(side.trend)
        self._limits = [
            _Limit(sign, limit / float(side.trend.scale[0]) - unknowns.plane)
            for sign, limit in zip((1, -1), system.limits, strict=True)
            if math.isfinite(limit)
        ]
        self._x = free.x[unknowns.inside].copy()
        self._least_spread = _ROUND_OFF / tol
        self._least_spread = max(_LEAST_SPREAD * self._spread(), self._least_spread)
        self._pushes = [self._device.xp.zeros_like(self._x) for _ in self._limits]
        """The forces that each limit bears: Lagrange's multipliers."""
        self._step = 1.0
        """The last change, relative to the spread."""

    def _mean(self, array: Array) -> float:
        return float(summary_of_all(self._device, array).total[0]) / array.size

    def _least(self, array: Array) -> float:
        return float(summary_of_all(self._device, array).least[0])

    def _rms(self, array: Array) -> float:
        """Of the values at the nodes."""
        nodes = self._device.asarray(self._unknowns.readout.of(array))
        return math.sqrt(summary_of_all(self._device, nodes).squares[0] / nodes.size)

    def _spread(self) -> float:
        coefficients = self._x + self._unknowns.plane
        return max(self._rms(coefficients - self._mean(coefficients)), self._least_spread)

    def _solve(self, system: LinearSystem, forces: Array, tol: float) -> Array:
        side = _PushedSide(self._side, self._unknowns.inside, forces)
        negligible = tol * self._least_spread
        self._latest = system.solve(side, tol, self._max_iter, self._latest, self._tick, negligible)
        self._history += self._latest.outcome.history
        return self._latest.x[self._unknowns.inside].copy()

    def _tol_after(self, step: float) -> float:
        return max(self._tol, _SOLVE_SHARE * min(step, 1))

    def is_within_limits(self) -> bool:
        """Or so nearly that clipping is within the tolerance."""
        least_slack = min(self._least(limit.slack(self._x)) for limit in self._limits)
        return least_slack >= -_SOLVE_SHARE * self._tol * self._spread()

    def by_active_sets(self) -> bool:
        """Whether it settled."""
        stiffness = _HOLD * self._unknowns.largest_row_sum
        pushes = self._pushes
        steps = [math.inf, math.inf]
        for _ in range(_MOST_ACTIVE_SET_STEPS):
            springs = forces = 0.0
            held = []
            for limit, push in zip(self._limits, pushes, strict=True):
                is_held = push > stiffness * limit.slack(self._x)
                springs = springs + stiffness * is_held
                forces = forces + is_held * (limit.sign * push + stiffness * limit.level)
                held.append(is_held)
            tol = self._tol_after(steps[-1])
            before, self._x = self._x, self._solve(self._system.with_springs(springs), forces, tol)

            overshoot = 0.0
            for limit, push, is_held in zip(self._limits, pushes, held, strict=True):
                slack = limit.slack(self._x)
                push[...] = is_held * self._device.xp.maximum(push - stiffness * slack, 0)
                overshoot = max(overshoot, self._rms(self._device.xp.minimum(slack, 0)))

            spread = self._spread()
            step = self._step = self._rms(self._x - before) / spread
            # Steps shrink ever faster, so the next is less than this one times its ratio to the last.
            rate = min(step / steps[-1], 1) if math.isfinite(steps[-1]) and step else 1
            if max(step * rate, overshoot / spread, tol) <= self._tol:
                return True
            if step > _STALLED * steps[-2]:
                break
            steps.append(step)
        return False

    def by_interior(self) -> bool:
        """Whether it settled. It keeps every slack s and push z positive, and takes s z to 0."""
        xp = self._device.xp
        low, high = self._system.limits
        distance = min(max(_DEPTH_IN_STEPS * self._step, self._tol), _DEEPEST)
        spread = self._spread()
        depth = min(distance * spread, (high - low) / float(self._side.trend.scale[0]) / 4)
        for limit in self._limits:
            self._x += limit.sign * xp.maximum(depth - limit.slack(self._x), 0)
        # These are stepped on their own, since a small slack would be lost in x less the level.
        slacks = [limit.slack(self._x) for limit in self._limits]
        mean_push = max(map(self._mean, self._pushes)) or spread
        pushes = [push + mean_push * distance / _DEEPEST for push in self._pushes]

        step = distance
        for _ in range(_MOST_INTERIOR_STEPS):
            springs = sum(z / s for s, z in zip(slacks, pushes, strict=True))
            system = self._system.with_springs(springs)
            tol = self._tol_after(_SOLVE_SHARE * step)

            # The predictor aims at s z = 0, and so shows how far off the solution is.
            move = self._newton(system, springs, slacks, pushes, [0.0] * len(slacks), tol)
            step = self._rms(move.x) / self._spread()
            if max(step, tol) <= self._tol:
                self._x += move.x
                return True

            # The corrector aims at a gap that the predictor shows to be within reach.
            gap = self._gap(slacks, pushes, move, 0)
            target = gap * (self._gap(slacks, pushes, move, move.longest) / gap) ** 3
            targets = [target - ds * dz for ds, dz in zip(move.slacks, move.pushes, strict=True)]
            move = self._newton(system, springs, slacks, pushes, targets, tol)
            del system  # before the next is made
            length = _TO_THE_LIMIT * move.longest
            arrays, changes = [self._x, *slacks, *pushes], [move.x, *move.slacks, *move.pushes]
            for array, change in zip(arrays, changes, strict=True):
                array += length * change
        return False

    def _newton(
        self,
        system: LinearSystem,
        springs: Array,
        slacks: list[Array],
        pushes: list[Array],
        targets: list[Array],
        tol: float,
    ) -> "_Move":
        """Newton's step towards ``s z = target``, with the forces in balance."""
        by_limit = list(zip(self._limits, slacks, pushes, targets, strict=True))
        forces = springs * self._x + sum(
            limit.sign * target / s for limit, s, _, target in by_limit
        )
        change = self._solve(system, forces, tol) - self._x
        of_slacks = [limit.sign * change for limit in self._limits]
        of_pushes = [(target - z * limit.sign * change) / s - z for limit, s, z, target in by_limit]
        pairs = zip([*slacks, *pushes], [*of_slacks, *of_pushes], strict=True)
        fastest_fall = max(-self._least(own_change / array) for array, own_change in pairs)
        return _Move(change, of_slacks, of_pushes, longest=1 / max(fastest_fall, 1))

    def _gap(self, slacks: list[Array], pushes: list[Array], move: "_Move", length: float) -> float:
        """The mean of s z, after so much of a move."""
        parts = zip(slacks, move.slacks, pushes, move.pushes, strict=True)
        means = [self._mean((s + length * ds) * (z + length * dz)) for s, ds, z, dz in parts]
        return sum(means) / len(means)

    def result(self, is_settled: bool) -> Solution:
        self._latest.x[self._unknowns.inside] = self._x
        converged = is_settled and self._latest.outcome.converged
        unsettled = None if is_settled else "the coefficients that are held at the limits"
        return self._latest._replace(outcome=Outcome(converged, self._history), unsettled=unsettled)


class _Move(NamedTuple):
    """Changes, and the longest share of them that leaves no slack or push negative."""

    x: Array
    slacks: list[Array]
    pushes: list[Array]
    longest: float

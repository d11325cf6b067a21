"""Huber's loss, by iteratively reweighted least squares."""

from collections.abc import Callable

from .._backend import Array, Tick
from .model import Model
from .samples import Samples
from .system import Solution, System

THRESHOLD = 1.345 * 1.4826
"""In median absolute misfits: 95 % efficient on Gaussian noise."""
_MOST_ROUNDS = 60


def huber_fit(
    samples: Samples,
    system: System,
    build: Callable[[Samples], System],
    values: Array,
    model: Model,
    tick: Tick,
) -> tuple[System, Solution, Array]:
    """Fit one channel, starting from the least-squares ``system``. Also returns the weight factors."""
    xp = samples.device.xp
    solution, previous, factors = None, None, None
    for _ in range(_MOST_ROUNDS):
        solution = system.solve(values, model.tol, model.max_iter, solution, tick)
        misfits = system.misfits(solution)[0]
        if samples.weights is not None:
            misfits *= xp.sqrt(samples.weights)
        sizes = xp.abs(misfits)
        # Misfits below the solver's own error say nothing about outliers.
        floor = model.tol * float(xp.median(xp.abs(solution.data.rest))) + 1e-14
        threshold = max(THRESHOLD * float(xp.median(sizes)), floor)
        factors = threshold / xp.maximum(sizes, threshold)
        if previous is not None:
            change = float(xp.square(misfits - previous).mean()) ** 0.5
            if change <= max(min(20 * model.tol, 0.02) * threshold, floor):
                return system, solution, factors
        previous, last = misfits, system
        system = build(samples.reweighted(factors))
    assert solution is not None
    return last, solution._replace(outcome=solution.outcome._replace(converged=False)), factors

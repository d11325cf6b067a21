"""The steps of every fit, whatever form its samples are held in.

1. If anything is left open, choose a model of the field from a subset of the samples. It gives the
   metric, and with that a default grid; and for "auto", the smoothing and the tension.
2. For "gcv", and for "auto" in 1-D: see what each channel, row or tile shows, pick those that inform
   the choice, and search on them.
3. For each group of channels, check that its samples determine the fit, and solve.
4. Report, and warn if any solve fell short.

With covariates, `sources.points` takes their effects off the values between steps 2 and 3.

A `Source` holds the samples and receives the result. `sources` has those for one machine.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol, Self

from .._common import ConvergenceWarning, Tick, warn
from .grid import Grid
from .options import FitOptions, Regularisation
from .report import Report
from .selection import Choice, Evidence, Signals, informative
from .solvers import Solution
from .terms import Coverage

__all__ = [
    "Fitted",
    "Group",
    "Solved",
    "Source",
    "UndeterminedSlope",
    "require_solvable",
    "run_fit",
]


class UndeterminedSlope(ValueError):
    """The samples do not fix the polynomial that the penalty leaves free."""


class Solved(NamedTuple):
    """How the solve for some channels went."""

    history: list[float]
    levels: list[str]
    shortfall: str | None
    """If it did not converge, what happened and what to do about it."""
    noise: Mapping[int, float] = {}
    """By column, where the source estimates it from the solve."""

    @classmethod
    def of(
        cls, solution: Solution, levels: list[str], options: FitOptions, noise: Mapping[int, float]
    ) -> Self:
        converged, history, _ = solution.outcome
        if converged:
            shortfall = None
        elif solution.unsettled:
            shortfall = f"{solution.unsettled} did not settle: raise the smoothing or tol"
        else:
            shortfall = (
                f"the fit stopped after {len(history)} iterations with an estimated error of "
                f"{history[-1]:.1e}, above tol={options.tol:g}: raise max_iter, tol or the smoothing"
            )
        return cls(history, levels, shortfall, noise)


class Group(Protocol):
    """Channels that have the same samples, and so share their set-up."""

    def coverage(self) -> Coverage: ...

    def signals(self) -> Signals:
        """What each of its candidates for informing a choice shows."""

    def solve(self, regularisation: Regularisation, tick: Tick) -> Iterator[Solved]:
        """Fit all its channels, and put them into the source's result."""


class Source(Protocol):
    """Samples in some form, and a place for their fit."""

    grid: Grid
    options: FitOptions
    device_name: str
    offered: int
    """How many samples the caller gave."""
    most_candidates: int
    """That one search can afford."""

    @property
    def groups(self) -> Sequence[Group]: ...

    def choose_model(self, tick: Tick) -> Choice | None:
        """Run `selection.choose_model` on a subset of the samples, where they are."""

    def adopt(self, grid: Grid, options: FitOptions) -> None:
        """Before any group is asked for anything. Only a default grid can have changed."""

    def search(self, evidence: Evidence, tick: Tick) -> Regularisation:
        """Run the search of `selection` that suits this form, where the samples are."""

    def samples_used(self) -> int:
        """By any channel, once all are solved."""


class Fitted(NamedTuple):
    """What a fit settled, and how it went."""

    grid: Grid
    options: FitOptions
    regularisation: Regularisation
    report: Report
    noise: Mapping[int, float]
    """By column."""


class Settled(NamedTuple):
    choice: Choice | None
    regularisation: Regularisation


def run_fit(source: Source, tick: Tick) -> Fitted:
    """Fit a source, which keeps the result."""
    return solve(source, settle(source, tick), tick)


def settle(source: Source, tick: Tick) -> Settled:
    """Steps 1 and 2. The source adopts the grid and the metric."""
    choice = source.choose_model(tick) if source.options.needs_a_model else None
    if choice:
        options = choice.options(source.options)
        source.adopt(source.grid.suited_to(options.scale), options)
    return Settled(choice, source.options.given or _regularisation(source, choice, tick))


def solve(source: Source, settled: Settled, tick: Tick) -> Fitted:
    """Steps 3 and 4."""
    choice, regularisation = settled
    solves: list[Solved] = []
    for group in source.groups:
        coverage = group.coverage()
        require_solvable(
            source.grid, source.options, source.offered, coverage, regularisation.tension
        )
        solves += group.solve(regularisation, tick)

    worst = max(solves, key=lambda solved: (solved.shortfall is not None, len(solved.history)))
    if worst.shortfall:
        warn(worst.shortfall, ConvergenceWarning)
    used = source.samples_used()
    report = Report(
        iterations=len(worst.history),
        converged=worst.shortfall is None,
        samples_used=used,
        samples_skipped=source.offered - used,
        history=tuple(worst.history),
        device=source.device_name,
        levels=tuple(worst.levels),
        search_bound=regularisation.search_bound,
        remarks=choice.model.remarks if choice else (),
    )
    noise = {column: size for solved in solves for column, size in solved.noise.items()}
    if choice and source.options.smoothing == "auto":
        # The solve's own estimate takes all errors as independent, and the smoothing as the channel's.
        noise |= choice.noise(source.grid, source.options)
    return Fitted(source.grid, source.options, regularisation, report, noise)


def _regularisation(source: Source, choice: Choice | None, tick: Tick) -> Regularisation:
    grid, options = source.grid, source.options
    needs_a_search = choice is None or options.smoothing == "gcv"
    signals = []
    all_are_determined = True
    for group in source.groups:
        coverage = group.coverage()
        require_solvable(grid, options, source.offered, coverage, options.tension)
        all_are_determined &= coverage.is_determined
        if needs_a_search:
            signals.append(group.signals())

    if choice is None or needs_a_search:
        chosen = source.search(informative(signals, source.most_candidates), tick)
    else:
        chosen = choice.regularisation(grid, options)
        if not isinstance(options.smoothing, str):
            chosen = Regularisation(options.smoothing, chosen.tension)
    if chosen.tension == 0 and not all_are_determined:
        # Some group lies on a line. Tension that acts only beyond the grid's extent keeps it level
        # across the line, and hardly changes the others.
        return chosen._replace(tension=1 / (1 + max(grid.cells) ** 2))
    return chosen


def require_solvable(
    grid: Grid, options: FitOptions, offered: int, coverage: Coverage, tension: float | None
) -> None:
    """Raise ValueError unless samples determine the fit. A tension of None is yet to be chosen."""
    count = coverage.count
    if count == 0:
        raise ValueError(
            f"no usable samples: each of the {offered} has a NaN value, has weight 0 or "
            f"lies outside the bounds {grid.bounds}"
        )
    if coverage.is_determined or tension != 0:
        return
    if grid.ndim == 1:
        raise UndeterminedSlope(
            f"order {options.order} needs samples at {options.order} distinct positions, but the {count} "
            f"usable sample(s) have {coverage.distinct}: add samples, or lower the order"
        )
    raise UndeterminedSlope(
        f"the {count} usable sample(s) lie {'on one line' if grid.ndim == 2 else 'in one plane'}, "
        "which leaves the slope across it undetermined: add samples, or use tension > 0, "
        "order=1 or smoothing='auto'"
    )

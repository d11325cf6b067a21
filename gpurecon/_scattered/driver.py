"""The steps of every fit, whatever form its samples are held in.

1. Unless smoothing and tension are given, see what each channel, row or tile shows, pick those that
   inform the choice, and search on them.
2. For each group of channels, check that its samples determine the fit, and solve.
3. Report, and warn if any solve fell short.

A `Source` holds the samples and receives the result. `sources` has those for one machine.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, Self

from .._common import ConvergenceWarning, Tick, warn
from .._multigrid import Outcome
from .grid import Grid
from .options import FitOptions, Regularisation
from .report import Report
from .selection import Evidence, Signals, informative
from .terms import Coverage

__all__ = ["Group", "Solved", "Source", "UndeterminedSlope", "require_solvable", "run_fit"]


class UndeterminedSlope(ValueError):
    """The samples do not fix the polynomial that the penalty leaves free."""


class Solved(NamedTuple):
    """How the solve for some channels went."""

    history: list[float]
    levels: list[str]
    shortfall: str | None
    """If it did not converge, what happened and what to do about it."""

    @classmethod
    def of(cls, outcome: Outcome, levels: list[str], options: FitOptions) -> Self:
        """From the outcome of a `System` or of Huber's rounds."""
        converged, history = outcome
        if converged:
            shortfall = None
        elif len(history) < options.max_iter:
            shortfall = "the Huber weights did not settle: raise the smoothing or tol"
        else:
            shortfall = (
                f"the fit stopped after {len(history)} iterations with an estimated error of "
                f"{history[-1]:.1e}, above tol={options.tol:g}: raise max_iter, tol or the smoothing"
            )
        return cls(history, levels, shortfall)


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

    def search(self, evidence: Evidence, tick: Tick) -> Regularisation:
        """Run the search of `selection` that suits this form, where the samples are."""

    def samples_used(self) -> int:
        """By any channel, once all are solved."""


def run_fit(source: Source, tick: Tick) -> tuple[Regularisation, Report]:
    """Fit a source, which keeps the result."""
    regularisation = source.options.given or _choose(source, tick)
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
    )
    return regularisation, report


def _choose(source: Source, tick: Tick) -> Regularisation:
    signals = []
    all_are_determined = True
    for group in source.groups:
        coverage = group.coverage()
        require_solvable(
            source.grid, source.options, source.offered, coverage, source.options.tension
        )
        all_are_determined &= coverage.is_determined
        signals.append(group.signals())
    choice = source.search(informative(signals, source.most_candidates), tick)
    if choice.tension == 0 and not all_are_determined:
        # A group that had no say lies on a line. Tension that acts only beyond the grid's extent
        # keeps it level across the line, and hardly changes the others.
        return choice._replace(tension=1 / (1 + max(source.grid.cells) ** 2))
    return choice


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

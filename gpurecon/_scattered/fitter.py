"""From checked points and options to splines: what `fit` and `Plan` share."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from .._backend import Array, Device, Tick, checks
from ..multigrid._conjugate_gradients import Outcome
from . import memory, tuning
from .equations import Equations
from .grid import Grid
from .inputs import Group, Values
from .lines import Lines, distinct_positions
from .model import Model
from .report import Report
from .robust import huber_fit
from .samples import Samples
from .storage import Content
from .system import Assembled, Solution, System


class UndeterminedSlope(ValueError):
    """The samples do not fix the polynomial that the penalty leaves free."""


class Fitter:
    """Keeps the set-up for the full set of samples between fits."""

    def __init__(self, device: Device, grid: Grid, model: Model, points: Array, weights: Array):
        self.device, self.grid, self.model = device, grid, model
        self.points, self.weights = points, weights
        self._unit = model.smoothing_unit(grid)
        self._kept: System | None = None
        model.require_nodes(grid)
        self._channels = 1

    @functools.cached_property
    def _all_samples(self) -> Samples:
        return self._sorted(None)

    def _sorted(self, missing: Array) -> Samples:
        samples = Samples(self.device, self.grid, self.points, self.weights, missing)
        if samples.count == 0:
            raise ValueError(
                f"no usable samples: each of the {len(self.points)} lies outside the bounds "
                f"{self.grid.bounds}{', has weight 0' * (self.weights is not None)}"
                f"{' or has a NaN value' * (missing is not None)}"
            )
        return samples

    def samples(self, missing: Array) -> Samples:
        return self._all_samples if missing is None else self._sorted(missing)

    def forget_samples(self) -> None:
        vars(self).pop("_all_samples", None)

    def prepare(self) -> None:
        """Do now whatever does not depend on the values."""
        self._require_memory(1, 8)
        samples, smoothing = self._all_samples, self.model.smoothing
        if not isinstance(smoothing, str):
            self._kept = self._system(samples, smoothing, self.model.tension or 0)

    def _require_memory(self, channels: int, itemsize: int) -> None:
        self._channels = channels
        memory.require(
            self.device, job_of(self.grid, self.model, len(self.points), channels, itemsize)
        )

    def _require_plane(self, samples: Samples, tension: float | None) -> None:
        order, count = self.model.order, samples.count
        if order < 2 or tension != 0:
            return
        if self.grid.ndim == 1:
            distinct = int(distinct_positions(samples, order)[0])
            if distinct < order and self.grid.boundary == ("free",):
                raise UndeterminedSlope(
                    f"order {order} needs samples at {order} distinct positions, but the {count} "
                    f"usable sample(s) have {distinct}: add samples, or lower the order"
                )
        elif not samples.spread.fixes_a_plane:
            raise UndeterminedSlope(
                f"the {count} usable sample(s) lie {'on one line' if self.grid.ndim == 2 else 'in one plane'}"
                ", which leaves the slope across it undetermined: add samples, or use tension > 0, "
                "order=1 or smoothing='auto'"
            )

    def _equations(self, samples: Samples, reusable: bool = False) -> Assembled:
        if self.grid.ndim == 1:
            return Lines(samples, self.model)
        return Equations(samples, self.model, reusable, channels=self._channels)

    def _system(self, samples: Samples, smoothing: float, tension: float) -> System:
        self._require_plane(samples, tension)
        equations = self._equations(samples)
        return equations.system(smoothing / samples.unit / self._unit, tension)

    def choose(self, samples: Samples, rows: Array, tick: Tick) -> tuning.Choice:
        model = self.model
        self._require_plane(samples, model.tension)
        build = functools.partial(self._equations, reusable=True)
        choice = tuning.choose(samples, build, rows, model, tick, robust=model.loss == "huber")
        # Outliers call for too much smoothing: find them with that, and choose again without them.
        # A very smooth pilot discounts them too little, so this is repeated until the choice settles.
        for _ in range(3 * (model.loss == "huber")):
            cleaned, last = self._without_outliers(samples, rows[:1], choice, tick), choice
            choice = tuning.choose(cleaned, build, rows, model, tick)
            if choice.smoothing > last.smoothing / 10:
                break
        return choice._replace(smoothing=choice.smoothing * samples.unit * self._unit)

    def _without_outliers(
        self, samples: Samples, row: Array, choice: tuning.Choice, tick: Tick
    ) -> Samples:
        def pilot(reweighted: Samples) -> System:
            return self._equations(reweighted).system(choice.smoothing, choice.tension)

        rough = dataclasses.replace(self.model, tol=1e-3)
        factors = huber_fit(samples, pilot(samples), pilot, row, rough, tick)[2]
        return samples.reweighted(self.device.xp.where(factors < 0.3, factors**2, 1.0))

    def _solutions(
        self, samples: Samples, group: Group, table: Array, choice: tuning.Choice, tick: Tick
    ) -> Iterator[tuple[System, Solution, Array]]:
        """The fits of a group's columns, as many at a time as pays."""
        model = self.model
        build = functools.partial(self._system, smoothing=choice.smoothing, tension=choice.tension)
        system = self._kept if self._kept and group.missing is None else build(samples)
        batch = 1 if model.loss == "huber" else memory.channels_at_once(self.grid, samples.count)
        for part in np.array_split(group.columns, math.ceil(len(group.columns) / batch)):
            columns = self.device.asarray(part)
            rows = samples.sort(table, columns)
            if model.loss == "huber":
                yield *huber_fit(samples, system, build, rows, model, tick)[:2], columns
            else:
                yield system, system.solve(rows, model.tol, model.max_iter, tick=tick), columns

    def fit(self, values: Values, tick: Tick) -> Content:
        model, table, xp = self.model, values.table, self.device.xp
        if self._kept is None:
            self._require_memory(table.shape[1], table.dtype.itemsize)
        shape = [n + len(model.pieces) - 1 for n in self.grid.cells]
        coefficients = xp.empty((*shape, table.shape[1]), table.dtype)
        choice, outcomes, levels = None, [], []
        if not isinstance(model.smoothing, str):
            choice = tuning.Choice(model.smoothing, model.tension or 0.0, None)
        used = xp.zeros(len(table), bool) if len(values.groups) > 1 else None
        for group in values.groups:
            samples = self.samples(group.missing)
            if used is not None:
                used[samples.order] = True
            if choice is None:
                some = group.columns[:: math.ceil(len(group.columns) / 16)]
                choice = self.choose(samples, samples.sort(table, self.device.asarray(some)), tick)
            for system, solution, columns in self._solutions(samples, group, table, choice, tick):
                system.export(solution, coefficients, columns)
                outcomes.append(solution.outcome)
                levels = system.describe()
        assert choice is not None
        count = samples.count if used is None else int(used.sum())
        return finished(
            self.device,
            self.grid,
            model,
            values.shaped(coefficients),
            choice,
            outcomes,
            levels,
            count,
            len(table),
        )


def job_of(grid: Grid, model: Model, samples: int, channels: int, itemsize: int) -> memory.Job:
    """For weights of about 1."""
    smoothing = (
        None if isinstance(model.smoothing, str) else model.smoothing / model.smoothing_unit(grid)
    )
    return memory.Job(grid, model, samples, channels, itemsize, smoothing)


def finished(
    device: Device,
    grid: Grid,
    model: Model,
    coefficients: Array,
    choice: tuning.Choice,
    outcomes: list[Outcome],
    levels: list[str],
    used: int,
    offered: int,
) -> Content:
    """The result with its report, after a warning if any channel fell short."""
    converged, history = max(outcomes, key=lambda o: (not o.converged, len(o.history)))
    report = Report(
        len(history),
        converged,
        used,
        offered - used,
        tuple(history),
        device.name,
        tuple(levels),
        choice.bound,
    )
    if not converged:
        checks.warn_not_converged(_complaint(report, model))
    return Content(grid, model.pieces, coefficients, choice.smoothing, choice.tension, report)


def _complaint(report: Report, model: Model) -> str:
    if report.iterations < model.max_iter:
        return "the Huber weights did not settle: raise the smoothing or tol"
    return (
        f"the fit stopped after {report.iterations} iterations with an estimated error of "
        f"{report.history[-1]:.1e}, above tol={model.tol:g}: raise max_iter, tol or the smoothing"
    )

"""Samples that are held as they came: for `fit`, `Plan`, `inpaint` and `warp`."""

import functools
from collections.abc import Iterator

import numpy as np

from ..._common import Tick, ceil_div
from ..._device import Array, Device
from ..driver import Solved, require_solvable, run_fit
from ..grid import Grid
from ..inputs import ColumnGroup, Values
from ..options import FitOptions, Regularisation
from ..planning import Job, channels_at_once, require_memory
from ..result import SplineData
from ..selection import (
    Choice,
    Evidence,
    Signals,
    Subset,
    Trial,
    choose_for_samples,
    choose_from_subset,
    choose_model,
    most_candidates,
    signals_of_samples,
    subset_capacity,
)
from ..solvers import System, equations_for, huber_fit, implied_noise
from ..terms import Coverage, SampledSide, SampledTerm, Samples, sampled_term


class PointSet:
    """Checked points and weights on a grid. It fits any values at them."""

    def __init__(
        self, device: Device, grid: Grid, options: FitOptions, points: Array, weights: Array = None
    ) -> None:
        options.require_suitable(grid)
        self.device = device
        self.grid = grid
        self.options = options
        self.points = points
        self.weights = weights
        # Once prepared, for values of which none is missing:
        self.complete_term: SampledTerm | None = None
        self.complete_system: System | None = None

    def prepare(self) -> None:
        """Do now, and keep, whatever does not depend on the values."""
        require_memory(self.device, Job.of(self.grid, self.options, len(self.points)))
        self.complete_term = self.term(None)
        coverage = self.complete_term.coverage(self.options.order)
        require_solvable(self.grid, self.options, len(self.points), coverage, self.options.tension)
        if given := self.options.given:
            self.complete_system = equations_for(self.complete_term, self.options).system(given)

    def term(self, missing: Array) -> SampledTerm:
        """The data term of the samples that are not missing."""
        if missing is None and self.complete_term:
            return self.complete_term
        samples = Samples(self.device, self.grid, self.points, self.weights, missing)
        return sampled_term(samples, self.options)

    def fit(self, values: Values, tick: Tick) -> SplineData:
        table = values.table
        job = Job.of(self.grid, self.options, len(table), table.shape[1], table.dtype.itemsize)
        reuses_set_up = self.complete_system and all(g.missing is None for g in values.groups)
        require_memory(self.device, job, is_set_up=bool(reuses_set_up))
        source = _Source(self, values)
        fitted = run_fit(source, tick)
        return SplineData.of(fitted, values.shaped(source.coefficients))


class _Source:
    """One fit of values at a `PointSet`."""

    def __init__(self, points: PointSet, values: Values) -> None:
        xp = points.device.xp
        self.points = points
        self.grid = points.grid
        self.options = points.options
        self.device_name = points.device.name
        self.offered = len(values.table)
        self.most_candidates = most_candidates(self.grid.ndim)
        self.table = values.table
        self._values = values
        self._column_groups = values.groups
        self._is_used = xp.zeros(self.offered, bool) if len(values.groups) > 1 else None
        self._latest: tuple[ColumnGroup, SampledTerm] | None = None

    @functools.cached_property
    def coefficients(self) -> Array:
        shape = (*self.options.coefficient_shape(self.grid), self.table.shape[1])
        return self.points.device.xp.empty(shape, self.table.dtype)

    @property
    def groups(self) -> list["_Group"]:
        return [_Group(self, columns) for columns in self._column_groups]

    def term(self, columns: ColumnGroup) -> SampledTerm:
        """Only the latest group's is kept, so that memory does not grow with the groups."""
        if self._latest is None or self._latest[0] is not columns:
            self._latest = None
            term = self.points.term(columns.missing)
            if self._is_used is not None:
                self._is_used[term.samples.order] = True
            self._latest = (columns, term)
        return self._latest[1]

    def choose_model(self, tick: Tick) -> Choice | None:
        held = self.points
        if self.offered <= subset_capacity(self.grid, self.table.shape[1]):

            def samples_of(columns: ColumnGroup) -> Samples:
                return self.term(columns).samples

            return choose_model(self.grid, self.options, self._values, samples_of, 1.0, tick)
        subset = Subset.of(held.device, self.grid, held.points, self.table, held.weights)
        return choose_from_subset(held.device, self.grid, self.options, subset, tick)

    def adopt(self, grid: Grid, options: FitOptions) -> None:
        before = self.points
        self.points = PointSet(before.device, grid, options, before.points, before.weights)
        if grid == before.grid:
            self.points.complete_term = before.complete_term
        else:
            self._latest = None
        self.grid, self.options = grid, options

    def search(self, evidence: Evidence, tick: Tick) -> Regularisation:
        trials = []
        for number, places in evidence.members:
            group = self._column_groups[number]
            samples = self.term(group).samples
            trials.append(Trial(samples, samples.sort(self.table, group.columns[places])))
        return choose_for_samples(trials, self.options, evidence.is_flat, tick)

    def samples_used(self) -> int:
        if self._is_used is None:
            return self.term(self._column_groups[0]).count
        return int(self._is_used.sum())


class _Group:
    def __init__(self, source: _Source, columns: ColumnGroup) -> None:
        self._source = source
        self._columns = columns
        self._options = source.options
        self._term = functools.partial(source.term, columns)

    def _batches(self, most: int) -> list[Array]:
        columns = self._columns.columns
        return np.array_split(columns, ceil_div(len(columns), most))

    def coverage(self) -> Coverage:
        return self._term().coverage(self._options.order)

    def signals(self) -> Signals:
        samples, table = self._term().samples, self._source.table
        is_alone = table.shape[1] == 1
        batches = self._batches(channels_at_once(samples.grid, samples.count))
        return Signals.joined(
            [
                signals_of_samples(samples, samples.sort(table, columns), self._options, is_alone)
                for columns in batches
            ]
        )

    def solve(self, regularisation: Regularisation, tick: Tick) -> Iterator[Solved]:
        source, options, term = self._source, self._options, self._term()
        system = source.points.complete_system if self._columns.missing is None else None
        if system is None:
            system = equations_for(term, options, source.table.shape[1]).system(regularisation)
        # Under Huber's loss each channel has weights of its own.
        together = 1 if options.loss == "huber" else channels_at_once(term.grid, term.count)
        for columns in self._batches(together):
            rows = term.samples.sort(source.table, columns)
            if options.loss == "huber":
                used, side, solution, _ = huber_fit(
                    term, system, rows, options, regularisation, tick
                )
            else:
                used, side = system, SampledSide.of(term, rows, options)
                solution = system.solve(side, options.tol, options.max_iter, tick=tick)
            used.export(solution, source.coefficients, columns)
            noise = implied_noise(term, used, side, solution, options)
            by_column = dict(zip(columns.tolist(), noise.tolist(), strict=True))
            yield Solved.of(solution.outcome, used.describe(), options, by_column)

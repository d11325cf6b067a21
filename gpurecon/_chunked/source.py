"""Samples on tiles, as a source for the fit's driver. Each real channel is a group of its own."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._common import Tick
from .._device import Array
from .._scattered import FitOptions, Grid, Regularisation, driver, inspection, selection, terms
from . import tables, tasks
from .checking import inspect_tiles
from .decomposition import Decomposition, TaskMemory
from .graphs import (
    Tasks,
    call,
    coefficients_over,
    computed,
    persisted,
    result_of,
    samples_around,
    shared_value,
    surveys_of,
)
from .masking import masked
from .routing import RowChunks
from .sweeps import sweep_until_settled
from .tables import Survey
from .tiling import Key

_SEARCH_MARGIN = 16  # cells around a tile whose samples take part when it informs the choice


class TiledSource:
    """Samples in chunks of rows, which are routed to tiles of so many nodes a side once the grid is
    settled. Their values have so many real ``columns``. The result is left in ``chunks``.

    A job that ``is_overflow`` has just failed to fit this process's GPU. It keeps nothing there between
    tasks, and leaves its ``coefficients`` too.
    """

    most_candidates = 3  # tiles, which one task holds together, and sets up again for every score

    def __init__(
        self,
        grid: Grid,
        options: FitOptions,
        samples: RowChunks,
        columns: int,
        sides: list[int],
        device: str | None,
        dtype: Any,
        max_distance: float | None,
        is_overflow: bool = False,
    ) -> None:
        self.grid = grid
        self.options = options
        self.device_name = str(device)
        self.offered = len(samples.points)
        self.dtype = dtype
        self.max_distance = max_distance
        self.groups = [_Channel(self, column) for column in range(columns)]
        self.chunks: list[Tasks] = []
        """For each real channel, each tile's node values."""
        self.is_overflow = is_overflow
        self.coefficients: list[Array] = []
        """For each real channel, those of the whole grid."""
        self.findings: list[inspection.Findings] = []
        self._samples = samples
        self._sides = sides
        self._device = device
        self._latest: tuple[int, Tasks] = (-1, {})

    def choose_model(self, tick: Tick) -> selection.Choice | None:
        subset = self._samples.subset(self.grid)
        arguments = map(shared_value, (self._device, self.grid, self.options))
        return result_of(call(tasks.choose_model, *arguments, subset))

    def adopt(self, grid: Grid, options: FitOptions) -> None:
        self.grid, self.options = grid, options
        vars(self).pop("parts", None)

    def begin(self, regularisation: Regularisation, tick: Tick) -> None:
        self.chunks, self.coefficients, self.findings = [], [], []

    def inspect(self) -> inspection.Findings:
        return inspection.Findings.joined(self.findings)

    @functools.cached_property
    def parts(self) -> Decomposition:
        memory = result_of(call(TaskMemory.here, self._device, self.options.memory_limit))
        memory = memory._replace(kept_share=0) if self.is_overflow else memory
        return Decomposition.of(self.grid, self.options, self._sides, self._device, memory)

    @functools.cached_property
    def _routed(self) -> Tasks:
        return persisted(self._samples.routed(self.grid, self.parts.tiling))

    def tables(self, column: int) -> Tasks:
        """Each tile's, of one channel. The workers keep only the latest channel's."""
        if len(self.groups) == 1:
            return self._routed
        if self._latest[0] != column:
            cut_down = {
                key: call(tables.one_channel, table, self.grid.ndim, column)
                for key, table in self._routed.items()
            }
            self._latest = (column, persisted(cut_down))
        return self._latest[1]

    def search(self, evidence: selection.Evidence, tick: Tick) -> Regularisation:
        tiling = self.parts.tiling
        boxes, trial_tables = [], []
        for column, places in evidence.members:
            own_tables = self.tables(column)
            candidates = list(self.groups[column].surveys)
            for key in (candidates[place] for place in places):
                box = tiling.widened(key, [_SEARCH_MARGIN] * len(key))
                around = samples_around(tiling, own_tables, key, box)
                boxes.append(box)
                trial_tables.append(call(tables.joined, own_tables[key], around))
        shared = shared_value(self.parts)
        return result_of(call(tasks.choose, shared, tuple(boxes), evidence.is_flat, *trial_tables))

    def samples_used(self) -> int:
        return sum(
            computed({key: call(len, table) for key, table in self._routed.items()}).values()
        )


class _Channel:
    """A `Group` whose candidates for informing a choice are its tiles."""

    def __init__(self, source: TiledSource, column: int) -> None:
        self._source = source
        self._tables = functools.partial(source.tables, column)

    @property
    def _parts(self) -> Decomposition:
        return self._source.parts

    @functools.cached_property
    def surveys(self) -> dict[Key, Survey]:
        """Of the tiles that have samples."""
        return surveys_of(self._parts.fine, self._tables(), self._parts.options.order)

    def coverage(self) -> terms.Coverage:
        if not self.surveys:
            return terms.Coverage(0, is_determined=False)
        total = Survey.total(self.surveys.values())
        return terms.Coverage.on_a_grid(total.moments, self._parts.options.order, total.samples)

    def signals(self) -> selection.Signals:
        shared = shared_value(self._parts)
        own_tables = self._tables()
        is_alone = len(self.surveys) == 1 and len(self._source.groups) == 1
        by_tile = {
            key: call(tasks.signals, shared, key, own_tables[key], is_alone) for key in self.surveys
        }
        return selection.Signals.joined(list(computed(by_tile).values()))

    def solve(self, regularisation: Regularisation, tick: Tick) -> Iterator[driver.Solved]:
        source, tiling = self._source, self._parts.tiling
        own_tables = self._tables()
        fit, blocks, errors = sweep_until_settled(
            self._parts, regularisation, own_tables, self.surveys, tick
        )
        shared = shared_value(fit)
        nodes = {}
        for key in blocks:
            coefficients = coefficients_over(tiling, blocks, tiling.core(key))
            nodes[key] = call(tasks.node_values, shared, key, coefficients, source.dtype)
        if source.max_distance is not None:
            nodes = masked(self._parts, source.grid, own_tables, nodes, source.max_distance)
        nodes = persisted(nodes)
        source.chunks.append(nodes)
        if source.is_overflow:
            whole = np.empty(source.options.coefficient_shape(source.grid), source.dtype)
            for key, block in computed(blocks).items():
                box = tiling.owned(key)
                whole[tuple(slice(*span) for span in box)] = tasks.with_trend(fit, box, block)
            source.coefficients.append(whole)
        source.findings.append(inspect_tiles(fit, own_tables, blocks, nodes, self.surveys))

        shortfall = None
        if not errors[-1] <= source.options.tol:
            shortfall = (
                f"the tiles still differ by about {errors[-1]:.1e} of the range after {len(errors)} "
                "sweeps: raise max_iter, the chunks, the smoothing or the tension"
            )
        yield driver.Solved(errors, [f"{len(blocks)} tiles"], shortfall)

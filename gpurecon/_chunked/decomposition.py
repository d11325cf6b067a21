"""What every task of a fit is told: the tiles, the coarse grid, the options and the memory."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from .._common import ceil_div, shape_text
from .._device import CPU, Array, Device, choose_device
from .._scattered import FitOptions, Grid, Regularisation, planning, terms
from . import tables
from .tiling import Box, Key, Tiling, grid_over, shape_of

Widths = tuple[int, ...]
"""Of a level's cells on each axis, in fine cells."""

# Dask spills a worker's data from 60 % of its limit, and pauses it at 80 %.
_EASY_SHARE_OF_WORKER = 0.4
_MOST_SHARE_OF_WORKER = 0.7
_EASY_SHARE_OF_FREE = 0.9
_KEPT_SHARE = 0.5

_NARROWEST_GAP = 4  # cells: chance leaves smaller blocks empty, even among dense samples

# The coarse grid is solved by one task in every sweep, so it must be small beside the tiles.
_LEAST_COARSE_STEP = 8
_FEW_COARSE_NODES = 4096  # so few cost nothing, and are not coarsened further
_MOST_COARSE_NODES = {2: 520**2, 3: 70**3}

# By the number of axes: the sums, their copy in the solver's unit, and the levels; about three stencils.
_COARSE_BYTES_PER_NODE = {2: 900, 3: 4500}
_TILE_BYTES_PER_NODE = 160  # of a matrix-free solve, with its coefficients and residual
_BYTES_PER_SUMMED_SAMPLE = 400  # while it is sorted and spread on the coarse grid


class TaskMemory(NamedTuple):
    """The bytes that one task may take."""

    easy: float
    """What it aims at."""
    most: float
    limited_by: str
    kept_share: float = _KEPT_SHARE

    @property
    def to_keep(self) -> float:
        """For the tiles' set-ups between sweeps."""
        return self.kept_share * self.easy

    @classmethod
    def here(cls, request: str | None, memory_limit: float | None) -> "TaskMemory":
        """On the worker that runs this."""
        device = choose_device(request, CPU)
        free = device.free_bytes()
        limits = [cls(_EASY_SHARE_OF_FREE * free, free, f"the free memory of {device.name}")]
        if memory_limit is not None:
            limits.append(cls(memory_limit, memory_limit, "memory_limit"))
        if device is CPU:
            limits += cls._of_worker()
        tightest = min(limits, key=lambda limit: limit.most)
        return tightest._replace(easy=min(limit.easy for limit in limits))

    @classmethod
    def _of_worker(cls) -> list["TaskMemory"]:
        from distributed import get_worker

        try:
            worker = get_worker()
        except ValueError:  # a scheduler with no workers
            return []
        limit = worker.memory_manager.memory_limit or math.inf
        easy = _EASY_SHARE_OF_WORKER * limit / worker.state.nthreads
        return [cls(easy, _MOST_SHARE_OF_WORKER * limit, "a worker's memory limit")]


class Decomposition(NamedTuple):
    """The tiles and the coarse grid. Tasks measure positions in fine cells from the grid's corner."""

    tiling: Tiling
    options: FitOptions
    """Its scale makes cells of unit side as long as the real ones, so the smoothing keeps its meaning."""
    device: str | None
    memory: TaskMemory
    widths: list[Widths]
    """Of the multigrid levels down to the coarse grid. Short sides of cells are doubled first."""

    @classmethod
    def of(
        cls,
        grid: Grid,
        options: FitOptions,
        sides: Sequence[int],
        device: str | None,
        memory: TaskMemory,
    ) -> Self:
        tiling = Tiling.of(grid.cells, options.degree, sides)
        scale = tuple(1 / step for step in options.steps(grid))
        in_cells = dataclasses.replace(options, scale=scale, memory_limit=memory.easy)
        levels = [shape.widths[-grid.ndim :] for shape in planning.level_shapes(grid, options)]
        widths = levels[:2]
        for wider in levels[2:]:
            if not _is_too_fine(tiling, widths[-1], wider, memory):
                break
            widths.append(wider)
        return cls(tiling, in_cells, device, memory, widths)

    def open_device(self) -> Device:
        """Of the worker that runs this."""
        return choose_device(self.device, CPU)

    @property
    def fine(self) -> Grid:
        return grid_over(tuple((0, cells) for cells in self.tiling.cells))

    @property
    def coarse(self) -> Grid:
        return _coarsened(self.tiling, self.widths[-1])

    @property
    def coarse_options(self) -> FitOptions:
        """For positions in coarse cells."""
        scale = np.divide(self.options.scale, self.widths[-1])
        return dataclasses.replace(self.options, scale=tuple(scale.tolist()))

    @property
    def samples_per_sum(self) -> float:
        """So many cost a task about as much memory as their sums on the coarse grid."""
        sums_bytes = _COARSE_BYTES_PER_NODE[self.coarse.ndim] * math.prod(self.coarse.shape)
        return sums_bytes / _BYTES_PER_SUMMED_SAMPLE


class ChannelFit(NamedTuple):
    """A decomposition, and what the sweeps for one real channel need besides."""

    parts: Decomposition
    regularisation: Regularisation
    negligible: float = 0.0
    """The RMS error at which a solve may stop, however small its correction."""
    plane: Array = None
    """Of the samples: the value at the low corner, then the slopes. Coefficients have it off."""
    identity: str = ""
    """New whenever the plane or the weights are."""

    @property
    def tiling(self) -> Tiling:
        return self.parts.tiling

    @property
    def penalty_weights(self) -> terms.PenaltyWeights:
        """Beside the caller's own weights."""
        return terms.PenaltyWeights.of(self.parts.fine, self.parts.options, self.regularisation)

    def covered_widths(self, key: Key, table: Array) -> Widths | None:
        """Of the finest level on which the data outweigh the penalty all over a tile, if any.

        Errors at the tile's edge die out over that width.
        """
        core = self.tiling.core(key)
        for widths in self.parts.widths:
            if math.prod(widths) < _NARROWEST_GAP ** len(key):
                continue
            if tables.lightest_block(table, core, widths) >= self.penalty_weights.diagonal(widths):
                return widths
        return None

    def overlap_for(self, covered: Widths | None) -> Widths:
        """In a sweep. What is wider than a coarse cell is left to the coarse grid."""
        return _overlap(self.tiling, covered or self.parts.widths[-1])

    def with_overlaps(self, overlaps: Mapping[Key, Widths]) -> Self:
        tiling = self.tiling._replace(overlaps=overlaps)
        return self._replace(parts=self.parts._replace(tiling=tiling))

    def memory_plan(self, cells: Box, samples: int) -> planning.MemoryPlan:
        """For the solve on a tile."""
        options = self.parts.options.fixed_at(self.regularisation)
        with self.parts.open_device() as device:
            return planning.plan_memory(device, planning.Job.of(grid_over(cells), options, samples))

    def require_memory(self, cells: Box, samples: int) -> None:
        memory = self.parts.memory
        needed = self.memory_plan(cells, samples).needed
        if needed > memory.most:
            raise MemoryError(
                f"a tile of {shape_text(shape_of(cells))} cells, overlap included, with "
                f"{samples:,} samples needs about {needed:,} bytes, but {memory.limited_by} "
                f"leaves a task {int(memory.most):,}: raise that, or use smaller chunks"
            )


def _coarsened(tiling: Tiling, widths: Widths) -> Grid:
    return grid_over(tuple((0, cells) for cells in map(ceil_div, tiling.cells, widths)))


def _overlap(tiling: Tiling, widths: Widths) -> Widths:
    """Two cells of that width, beyond the coefficients that are held."""
    return tuple(2 * width + tiling.degree for width in widths)


def _is_too_fine(tiling: Tiling, widths: Widths, wider: Widths, memory: TaskMemory) -> bool:
    """For the coarse grid. A coarser one takes less memory itself, but needs wider overlaps in gaps."""
    ndim = len(widths)
    nodes = math.prod(_coarsened(tiling, widths).shape)
    if nodes <= _FEW_COARSE_NODES:
        return False
    if math.prod(widths) < _LEAST_COARSE_STEP**ndim or nodes > _MOST_COARSE_NODES[ndim]:
        return True
    reach_if_wider = np.minimum(tiling.sides + 2 * np.array(_overlap(tiling, wider)), tiling.cells)
    tile_bytes_if_wider = _TILE_BYTES_PER_NODE * float(reach_if_wider.prod(dtype=float))
    return _COARSE_BYTES_PER_NODE[ndim] * nodes > max(memory.easy, tile_bytes_if_wider)

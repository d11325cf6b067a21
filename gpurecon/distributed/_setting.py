"""What every task of a fit is told: the tiles, the coarse grid, the model and the memory."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._backend import CPU, Array, Device, choose_device
from .._scattered import memory
from .._scattered.grid import Grid
from .._scattered.model import Model
from .._scattered.penalty import inner_diagonal, term_weights
from . import _tables
from ._tiling import Box, Key, Tiling, grid_over, shape_of

Widths = tuple[int, ...]
"""Of a level's cells on each axis, in fine cells."""

_NARROWEST = 4  # of the blocks in which gaps are looked for
_LEAST_COARSE_STEP = 8
_FEW_COARSE_NODES = 4096
_MOST_COARSE_NODES = {2: 520**2, 3: 70**3}
_COARSE_BYTES_PER_NODE = {2: 900, 3: 4500}
_TILE_BYTES_PER_NODE = 160


class Room(NamedTuple):
    """The bytes that one task may take."""

    easy: float
    most: float
    limited_by: str

    @classmethod
    def here(cls, request: str | None, memory_limit: float | None) -> "Room":
        """Of the worker that runs this."""
        device = choose_device(request, CPU)
        free = device.free_bytes()
        rooms = [cls(0.9 * free, free, f"the free memory of {device.name}")]
        if memory_limit is not None:
            rooms.append(cls(memory_limit, memory_limit, "memory_limit"))
        if device is CPU:
            from distributed import get_worker

            try:
                worker = get_worker()
            except ValueError:
                return min(rooms)
            # Dask spills a worker's data from 60 % of its limit, and pauses it at 80 %.
            limit = worker.memory_manager.memory_limit or math.inf
            easy = 0.4 * limit / worker.state.nthreads
            rooms.append(cls(easy, 0.7 * limit, "a worker's memory limit"))
        return min(rooms, key=lambda room: room.most)._replace(easy=min(rooms).easy)


class Setting(NamedTuple):
    tiling: Tiling
    model: Model
    """Its scale makes cells of unit side as long as the real ones."""
    device: str | None
    room: Room
    widths: list[Widths]
    """Of the multigrid levels down to the coarse grid. Short sides of cells are doubled first."""
    smoothing: float = 0.0
    """In grid units."""
    tension: float = 0.0
    plane: Array = None
    """Of the samples: the value at the low corner, then the slopes. Coefficients have it off."""
    negligible: float = 0.0
    """The RMS error at which a solve may stop, however small its correction."""

    @classmethod
    def of(
        cls, grid: Grid, model: Model, sides: Sequence[int], device: str | None, room: Room
    ) -> Self:
        tiling, scale = Tiling.of(grid.cells, model.degree, sides), np.reciprocal(model.steps(grid))
        in_cells = dataclasses.replace(model, scale=tuple(scale.tolist()), memory_limit=room.easy)
        widths = [stage.widths[-grid.ndim :] for stage in memory.stages_of(grid, model)]
        depth = min(2, len(widths))
        while depth < len(widths) and _is_too_fine(tiling, widths[depth - 1], widths[depth], room):
            depth += 1
        return cls(tiling, in_cells, device, room, widths[:depth])

    def open(self) -> Device:
        return choose_device(self.device, CPU)

    @property
    def fine(self) -> Grid:
        return grid_over(tuple((0, n) for n in self.tiling.cells))

    @property
    def coarse(self) -> Grid:
        return _coarsened(self.tiling, self.widths[-1])

    @property
    def coarse_model(self) -> Model:
        scale = np.divide(self.model.scale, self.widths[-1])
        return dataclasses.replace(self.model, scale=tuple(scale.tolist()))

    @property
    def samples_per_sum(self) -> float:
        """So many cost a task about as much as their sums on the coarse grid."""
        return _COARSE_BYTES_PER_NODE[self.coarse.ndim] * math.prod(self.coarse.shape) / 400

    @property
    def penalty_weights(self) -> Array:
        steps = self.model.steps(self.fine)
        return self.smoothing * term_weights(steps, self.model.order, self.tension)

    def penalty_diagonal(self, widths: Widths) -> float:
        unused = 3 - len(widths)
        radius = (0,) * unused + (self.model.degree,) * len(widths)
        return inner_diagonal(self.penalty_weights, radius, (1,) * unused + widths)

    def overlap_for(self, key: Key, table: Array) -> Widths:
        """Errors at a tile's edge die out over the width at which the data outweigh the penalty.

        What is wider than a coarse cell is left to the coarse grid.
        """
        for widths in self.widths:
            if math.prod(widths) >= _NARROWEST ** len(key) and (
                _tables.lightest_block(table, self.tiling.core(key), widths)
                >= self.penalty_diagonal(widths)
            ):
                break
        return _overlap(self.tiling, widths)

    def require_room(self, cells: Box, samples: int) -> None:
        """For the solve on a tile."""
        grid = grid_over(cells)
        job = memory.Job(grid, self.model, samples, smoothing=self.smoothing)
        with self.open() as device:
            needed = memory.plan(device, job).needed
        if needed > self.room.most:
            raise MemoryError(
                f"a tile of {' x '.join(map(str, shape_of(cells)))} cells, overlap included, with "
                f"{samples:,} samples needs about {needed:,} bytes, but {self.room.limited_by} "
                f"leaves a task {int(self.room.most):,}: raise that, or use smaller chunks"
            )


def _coarsened(tiling: Tiling, widths: Widths) -> Grid:
    return grid_over(tuple((0, -(-n // w)) for n, w in zip(tiling.cells, widths, strict=True)))


def _overlap(tiling: Tiling, widths: Widths) -> Widths:
    return tuple(2 * width + tiling.degree for width in widths)


def _is_too_fine(tiling: Tiling, widths: Widths, wider: Widths, room: Room) -> bool:
    """For the coarse grid. A coarser one takes less memory itself, but needs wider overlaps in gaps."""
    ndim, nodes = len(widths), math.prod(_coarsened(tiling, widths).shape)
    if nodes <= _FEW_COARSE_NODES:
        return False
    if math.prod(widths) < _LEAST_COARSE_STEP**ndim or nodes > _MOST_COARSE_NODES[ndim]:
        return True
    reach = np.minimum(tiling.sides + 2 * np.array(_overlap(tiling, wider)), tiling.cells)
    tile = _TILE_BYTES_PER_NODE * float(reach.prod(dtype=float))
    return _COARSE_BYTES_PER_NODE[ndim] * nodes > max(room.easy, tile)

"""The normal equations (S'WS + λR) c = S'Wf in two and three dimensions, and their hierarchy.

Smoothing here is in grid units and per unit of mean sample weight.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backend import Array, Launch, Tick, ignore
from .._splines.pieces import bspline_pieces
from ..multigrid._conjugate_gradients import ConjugateGradients, Readout
from ..multigrid._cycle import Cycle
from ..multigrid._levels import DirectLevel, Level, StoredLevel
from ..multigrid._patches import Patches
from ..multigrid._stencil import PackedStencil
from ..multigrid._transfer import Transfer
from . import memory
from .data_term import DataTerm
from .grid import Grid
from .matrix_free import MatrixFreeLevel
from .model import Model
from .penalty import Grams, Penalty
from .samples import Samples
from .system import Solution

# On a coarse level that the data cover this evenly, the finer levels have left patches nothing to do.
_EVENNESS = 0.01


class Equations:
    """What the samples' positions and weights fix, whatever the smoothing.

    With ``reusable``, the data term of each level is kept for any number of `system` calls. With
    ``summed``, the samples are a `Summed`, which is its own data term. ``grams`` replace the
    finest level's.
    """

    def __init__(
        self,
        samples: Samples,
        model: Model,
        reusable: bool = False,
        summed: bool = False,
        channels: int = 1,
        grams: Grams | None = None,
    ) -> None:
        self.samples, self.device = samples, samples.device
        self.model, self.reusable = model, reusable
        self.data: Any = samples if summed else DataTerm(samples, model.degree)
        self._summed, self._channels = summed, channels
        self._stages = memory.stages_of(samples.grid, model)
        self.transfers = [Transfer(self.device, s.layout, s.halved) for s in self._stages[:-1]]
        self.grams = [grams or Grams.finest(self.device, self._stages[0].layout)]
        for transfer in self.transfers:
            self.grams.append(self.grams[-1].coarser(transfer))
        self._kept: list[DataTerm | PackedStencil] = []
        self._budget: memory.Budget | None = None

    def system(self, smoothing: float, tension: float) -> "MultigridSystem":
        samples = self.samples
        weights = memory.penalty_weights(
            samples.grid, self.model, samples.count, smoothing, tension
        )
        dtypes = memory.precisions(self._stages, weights, samples.fullest * samples.heaviest)
        job = memory.Job(
            samples.grid,
            self.model,
            samples.count,
            self._channels,
            smoothing=None if self.reusable else smoothing,
        )
        if self._summed:
            self._budget = memory.Budget(0, 0, 0, self.device.free_bytes() / 3)
        elif self._budget is None:
            self._budget = memory.plan(self.device, job._replace(per_bin=samples.per_bin))
        # One crowded bin would leave a product from the samples waiting on one thread.
        exact = self._summed or job.is_crowded or samples.fullest > 4096
        levels: list[Level] = []
        stored, spare = None, self._budget.spare
        for k, data in enumerate(self._data_terms(dtypes, self._budget.matrix_free, exact)):
            penalty = Penalty(self.grams[k], weights)
            if isinstance(data, DataTerm):
                levels.append(MatrixFreeLevel(data, penalty, dtypes[k]))
                continue
            stored = data if k == 0 and exact else stored
            level = self._stored_level(
                k, data, penalty, dtypes[k], self.reusable or data is stored, spare
            )
            spare -= level.patches.nbytes if isinstance(level, StoredLevel) and level.patches else 0
            levels.append(level)
        return MultigridSystem(self, levels, Penalty(self.grams[0], weights), stored)

    def _sampled(self, k: int) -> DataTerm:
        """The data term of a level, from the samples."""
        if k == 0:
            return self.data
        layout, widths, _, _ = self._stages[k]
        cells = tuple(axis.cells for axis in layout.axes if axis.degree)
        grid = Grid(tuple((0.0, float(n)) for n in cells), cells, self.samples.grid.boundary)
        return DataTerm(self.samples.coarsened(grid, widths), self.model.degree)

    def _data_terms(
        self, dtypes: list[Any], matrix_free: int, exact: bool
    ) -> Iterator[DataTerm | PackedStencil]:
        """Each level's. The next stencil is computed first, so the caller may overwrite this one."""
        if self._kept:
            yield from self._kept
            return
        data: Any = None
        for k in range(len(self._stages)):
            if k < matrix_free:
                data = self._sampled(k)
            elif k == matrix_free:
                data = self._sampled(k).assemble(
                    np.float64 if self.reusable or (exact and k == 0) else dtypes[k]
                )
            coarser = None
            if matrix_free <= k < len(self.transfers):
                coarser = self.transfers[k].galerkin(
                    data.astype(np.promote_types(data.dtype, dtypes[k + 1]))
                )
            if self.reusable:
                self._kept.append(data)
            yield data
            data = coarser

    def _stored_level(
        self, k: int, data: PackedStencil, penalty: Penalty, dtype: Any, keep: bool, spare: float
    ) -> Level:
        stretched, need = self._stages[k].stretched, data.diagonal().astype(dtype, copy=False)
        a = penalty.added_to(data, dtype, overwrite=not keep)
        if k == len(self.transfers):
            return DirectLevel(a)
        need /= self.device.xp.maximum(a.diagonal() - need, 1e-7 * need + 1e-30)
        if not stretched and float(need.max()) < memory.PATCH_RATIO:
            return StoredLevel(a)
        patches = Patches(a, None if stretched else need, memory.PATCH_RATIO, _EVENNESS if k else 1)
        if patches.coverage == 0 or patches.nbytes > spare:
            return StoredLevel(a)
        patches.factor()
        return StoredLevel(a, patches)


class MultigridSystem:
    """The equations at one smoothing and tension, ready for any values."""

    def __init__(
        self,
        equations: Equations,
        levels: list[Level],
        penalty: Penalty,
        stored: PackedStencil | None,
    ) -> None:
        self.samples, self.device, self._data = equations.samples, equations.device, equations.data
        self.levels, self._transfers = levels, equations.transfers
        self._penalty, self._stored, self._sloped = penalty, stored, equations.model.order == 2
        self._solver: ConjugateGradients | None = None

    def product(self, x: Array, y: Array, factor: float = 1, base: Array = None) -> list[Launch]:
        """The exact operator. Its two terms stay apart: their sum would round the penalty away."""
        penalty = self._penalty.product(x, y, factor, base)
        if self._stored is None:
            return penalty + self._data.add_product(x, y, factor)
        return penalty + self._stored.product(x, y, factor, y)

    def _solver_for(self, channels: int) -> ConjugateGradients:
        if self._solver is None or self._solver.x.shape[2] != channels:
            self._solver = None  # free its vectors first
            grid = self._data.layout.with_channels(channels)
            filters = np.zeros((3, 3))
            for row, axis in zip(filters, grid.axes, strict=True):
                # Folded ends have no plain filter; their coefficients overstate the error at worst.
                at_node = bspline_pieces(axis.degree if axis.boundary == "free" else 0)[:3, 0]
                row[: len(at_node)] = at_node
            readout = Readout(tuple(np.count_nonzero(filters, axis=1)), tuple(filters.flat))
            cycle = Cycle(self.device, self.levels, self._transfers, channels)
            self._solver = ConjugateGradients(self.device, grid, self, cycle, readout)
        return self._solver

    def solve(
        self,
        values: Array,
        tol: float,
        max_iter: int,
        start: Solution | None = None,
        tick: Tick = ignore,
    ) -> Solution:
        data = self.samples.detrend(values, self._sloped)
        solver = self._solver_for(len(values))
        self._data.spread_into(data.rest, solver.r)
        solver.plane[...] = self.device.asarray(data.plane)
        if start is not None:
            solver.x[...] = start.x
        return Solution(data, solver.x, solver.solve(tol, max_iter, start is not None, tick))

    def correction(self, residual: Array, tol: float, negligible: float) -> Array:
        """Solve for a right-hand side in vector storage. The result is valid until the next call."""
        solver, size = self._solver_for(residual.shape[2]), float(abs(residual).max()) or 1.0
        solver.r[...] = residual / size
        solver.solve(tol, 200, negligible=negligible / size)
        solver.x *= size
        return solver.x

    def misfits(self, solution: Solution) -> Array:
        return self._data.misfits(solution.data.rest, solution.x)

    def export(self, solution: Solution, coefficients: Array, columns: Array) -> None:
        *lines, length, width = coefficients.shape
        self.device.run(
            "export_coefficients",
            math.prod(lines) * len(columns),
            length,
            domain=self.samples.domain,
            grid=self._data.layout.with_channels(len(columns)),
            x=solution.x,
            plane=self.device.asarray(solution.data.plane),
            scale=self.device.asarray(solution.data.scale),
            columns=columns,
            width=width,
            coefficients=coefficients,
        )

    def describe(self) -> list[str]:
        axes = self.samples.grid.ndim
        return [
            f"{' x '.join(map(str, level.layout.size[-axes:]))}: {level.describe()}"
            for level in self.levels
        ]

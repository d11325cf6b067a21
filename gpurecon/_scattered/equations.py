"""The normal equations (S'WS + λR) c = S'Wf in two and three dimensions, and their hierarchy.

Smoothing here is in grid units and per unit of mean sample weight.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Launch, Tick, checks, ignore
from .._splines.pieces import bspline_pieces
from ..multigrid._conjugate_gradients import ConjugateGradients, Readout
from ..multigrid._cycle import Cycle
from ..multigrid._levels import DirectLevel, Level, StoredLevel
from ..multigrid._patches import Patches
from ..multigrid._stencil import PackedStencil
from ..multigrid._transfer import Transfer, coarsening_plan
from .data_term import DataTerm
from .model import Model
from .penalty import Grams, Penalty, inner_diagonal, term_weights
from .samples import Samples
from .system import Solution

# Single precision serves in the preconditioner while round-off in the data term stays well below
# the penalty, on levels that are large enough for it to matter.
_SINGLE_RATIO = 1e5
_SINGLE_NODES = 10_000

# Patches pay where the data's part of the diagonal is this many times the penalty's.
_PATCH_RATIO = 8.0
_EVENNESS = 0.1


class _Stage(NamedTuple):
    grams: Grams
    widths: tuple[int, ...]
    """Of its cells, in fine cells."""
    stretched: bool
    """Whether an axis has run out of cells while the others were halved further."""


class Equations:
    """What the samples' positions and weights fix, whatever the smoothing.

    With ``reusable``, the data term of each level is kept for any number of `system` calls.
    """

    def __init__(self, samples: Samples, model: Model, reusable: bool = False) -> None:
        steps = model.steps(samples.grid)
        self.samples, self.order, self.steps, self.reusable = samples, model.order, steps, reusable
        self.device, self.data = samples.device, DataTerm(samples, model.degree)
        layout, aligned = self.data.layout, (1.0,) * (3 - len(steps)) + tuple(steps)
        self.transfers: list[Transfer] = []
        self.stages = [_Stage(Grams.finest(self.device, layout), (1, 1, 1), False)]
        for halved in coarsening_plan(layout, aligned):
            grams, widths, _ = self.stages[-1]
            self.transfers.append(Transfer(self.device, grams.layout, halved))
            widths = tuple(2 * w if k in halved else w for k, w in enumerate(widths))
            self.stages.append(_Stage(grams.coarser(self.transfers[-1]), widths, False))
        for k, stage in enumerate(self.stages):
            sides = np.multiply(aligned, stage.widths)
            able = np.array([axis.can_coarsen for axis in stage.grams.layout.axes])
            spent = ~able & (np.array(layout.radius) > 0)
            if able.any() and spent.any() and sides[able].min() > 1.5 * sides[spent].min():
                self.stages[k] = stage._replace(stretched=True)
        # Many samples to a node make a stencil cheaper to apply than the samples themselves.
        self.crowded = samples.count > 2 * layout.nodes or samples.fullest > 4096
        self._kept: list[PackedStencil] = []

    def system(self, smoothing: float, tension: float) -> "MultigridSystem":
        unit = term_weights(self.steps, self.order, tension)
        diagonal = inner_diagonal(unit, self.data.layout.radius, (1, 1, 1))
        # Beyond these limits the fit no longer changes, in so far as double precision can tell.
        least = 1e-9 * max(1.0, self.samples.count / self.data.layout.nodes) / diagonal
        weights = unit * min(max(smoothing, least), 1e30)
        dtypes = list(self._precisions(weights))
        levels: list[Level] = []
        stored = None
        for k, data in enumerate(self._data_stencils(dtypes)):
            if k == 0 and self.crowded:
                stored = data
            keep = self.reusable or data is stored
            levels.append(self._level(k, data, weights, dtypes[k], overwrite=not keep))
        return MultigridSystem(self, levels, Penalty(self.stages[0].grams, weights), stored)

    def _precisions(self, weights: Array) -> Iterator[Any]:
        heaviest, single = self.samples.fullest * self.samples.heaviest, True
        for grams, widths, stretched in self.stages:
            penalty = inner_diagonal(weights, grams.layout.radius, widths)
            ratio = heaviest * math.prod(widths) / penalty
            single &= 1e-9 < ratio < _SINGLE_RATIO and not stretched
            single &= grams.layout.nodes > _SINGLE_NODES
            yield np.dtype(np.float32 if single else np.float64)

    def _data_stencils(self, dtypes: list[Any]) -> Iterator[PackedStencil]:
        """Each level's data term. The next is computed first, so the caller may overwrite it."""
        if self._kept:
            yield from self._kept
            return
        data = self.data.assemble(np.float64 if self.reusable or self.crowded else dtypes[0])
        for k in range(len(self.stages)):
            coarser = data
            if k < len(self.transfers):
                dtype = np.promote_types(data.dtype, dtypes[k + 1])
                coarser = self.transfers[k].galerkin(data.astype(dtype))
            if self.reusable:
                self._kept.append(data)
            yield data
            data = coarser

    def _level(self, k: int, data: PackedStencil, weights: Array, dtype: Any, overwrite: bool) -> Level:
        stage = self.stages[k]
        need = data.diagonal().astype(dtype, copy=False)
        a = Penalty(stage.grams, weights).added_to(data, dtype, overwrite)
        if k == len(self.transfers):
            return DirectLevel(a)
        need /= self.device.xp.maximum(a.diagonal() - need, 1e-7 * need + 1e-30)
        if not stage.stretched and float(need.max()) < _PATCH_RATIO:
            return StoredLevel(a)
        # On a coarse level that the data cover evenly, the finer levels have left nothing to do.
        patches = Patches(a, None if stage.stretched else need, _PATCH_RATIO, _EVENNESS if k else 1)
        if patches.coverage == 0 or not checks.fits(self.device, 2 * patches.nbytes):
            return StoredLevel(a)
        patches.factor()
        return StoredLevel(a, patches)


class MultigridSystem:
    """The equations at one smoothing and tension, ready for any values."""

    def __init__(
        self, equations: Equations, levels: list[Level], penalty: Penalty, stored: PackedStencil | None
    ) -> None:
        self.samples, self.device, self._data = equations.samples, equations.device, equations.data
        self.levels, self._transfers = levels, equations.transfers
        self._penalty, self._stored, self._sloped = penalty, stored, equations.order == 2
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
        self, values: Array, tol: float, max_iter: int, start: Solution | None = None,
        tick: Tick = ignore,
    ) -> Solution:  # fmt: skip
        data = self.samples.detrend(values, self._sloped)
        solver = self._solver_for(len(values))
        self._data.spread(data.rest, solver.r)
        solver.plane[...] = self.device.asarray(data.plane)
        if start is not None:
            solver.x[...] = start.x
        return Solution(data, solver.x, solver.solve(tol, max_iter, start is not None, tick))

    def misfits(self, solution: Solution) -> Array:
        return self._data.misfits(solution.data.rest, solution.x)

    def export(self, solution: Solution, coefficients: Array, columns: Array) -> None:
        *lines, length, width = coefficients.shape
        self.device.run(
            "export_coefficients", math.prod(lines) * len(columns), length,
            domain=self.samples.domain, grid=self._data.layout.with_channels(len(columns)),
            x=solution.x, plane=self.device.asarray(solution.data.plane),
            scale=self.device.asarray(solution.data.scale), columns=columns, width=width,
            coefficients=coefficients,
        )  # fmt: skip

    def describe(self) -> list[str]:
        axes = self.samples.grid.ndim
        return [
            f"{' x '.join(map(str, level.layout.size[-axes:]))}: {level.describe()}"
            for level in self.levels
        ]

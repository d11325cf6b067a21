"""The normal equations (SᵀWS + λR) c = SᵀWf in two and three dimensions, and their hierarchy.

Every level is the Galerkin product of the one above. The finest may be matrix-free; the others hold
a stencil, with patches where the data outweigh the penalty; the coarsest is solved directly.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._common import Tick, ignore
from ..._device import Array, Launch
from ..._multigrid import (
    ConjugateGradients,
    Cycle,
    DirectLevel,
    Layout,
    Level,
    PackedStencil,
    Patches,
    Readout,
    StoredLevel,
    Transfer,
    describe_levels,
)
from ..._splines import bspline_pieces
from .. import tuned
from ..options import FitOptions, Regularisation
from ..planning import Job, MemoryPlan, has_heavy_data, level_shapes, plan_memory, precisions
from ..terms import Grams, GridTerm, Penalty, PenaltyWeights, RightSide, Roughness, SampledGrid
from .matrix_free import MatrixFreeLevel
from .protocols import Solution

# One bin with more samples than this would leave a product from the samples waiting on one thread.
_CROWDED_BIN = 4096

_PATCH_SHARE_BESIDE_SUMS = 1 / 3  # of the free memory; the stencils themselves are there already
_MOST_CORRECTION_ITERATIONS = 200


class MultigridEquations:
    """For so many ``channels`` in all. If ``reusable``, each level's data term is kept between systems."""

    def __init__(
        self, term: GridTerm, options: FitOptions, channels: int = 1, reusable: bool = False
    ) -> None:
        self._term = term
        self._options = options
        self._channels = channels
        self._reusable = reusable
        self._shapes = level_shapes(term.grid, options)
        self._transfers = [Transfer(term.device, s.layout, s.halved) for s in self._shapes[:-1]]
        self._grams = Grams.finest(term.device, term.layout, options.order_pairs)
        self._kept_terms: list[SampledGrid | PackedStencil] = []
        self._plan: MemoryPlan | None = None

    def roughness(self, regularisation: Regularisation) -> Roughness:
        term = self._term
        weights = PenaltyWeights.of(term.grid, self._options, regularisation, term.weight_unit)
        return Roughness(self._grams, weights.within_precision(term.grid, term.count))

    def system(self, regularisation: Regularisation) -> "MultigridSystem":
        return self.system_with(self.roughness(regularisation))

    def system_with(self, penalty: Penalty) -> "MultigridSystem":
        term = self._term
        dtypes = precisions(self._shapes, penalty.weights, term.heaviest_bin)
        # Conjugate gradients need the exact data term: the samples, or else a float64 stencil.
        if isinstance(term, SampledGrid):
            known_penalty = None if self._reusable else penalty.weights
            job = Job(term.grid, self._options, term.count, known_penalty, self._channels)
            self._plan = self._plan or plan_memory(
                term.device, job._replace(per_bin=term.samples.per_bin)
            )
            matrix_free, spare = self._plan.matrix_free, self._plan.spare
            is_crowded = job.is_crowded or term.samples.fullest > _CROWDED_BIN
            exact: SampledGrid | PackedStencil = term
            stencil_is_exact = is_crowded and matrix_free == 0
            with_penalty = job._replace(penalty=penalty.weights, per_bin=term.samples.per_bin)
            degree = tuned.CHEBYSHEV_DEGREE * (2 if has_heavy_data(with_penalty) else 1)
        else:
            matrix_free, spare = 0, _PATCH_SHARE_BESIDE_SUMS * term.device.free_bytes()
            stencil_is_exact = True

        levels: list[Level] = []
        level_penalty = penalty
        for k, data in enumerate(self._data_terms(dtypes, matrix_free, stencil_is_exact)):
            if k > 0:
                level_penalty = level_penalty.coarser(self._transfers[k - 1])
            if isinstance(data, SampledGrid):
                levels.append(MatrixFreeLevel(data, level_penalty, dtypes[k], degree))
                continue
            is_exact = k == 0 and stencil_is_exact
            if is_exact:
                exact = data
            keep_data = self._reusable or is_exact
            level = self._stored_level(k, data, level_penalty, dtypes[k], keep_data, spare)
            if isinstance(level, StoredLevel) and level.patches:
                spare -= level.patches.nbytes
            levels.append(level)
        return MultigridSystem(term, exact, penalty, levels, self._transfers)

    def _is_skewed(self) -> bool:
        metric = self._options.squared_anisotropy
        correlation = abs(metric[0, 1]) / math.sqrt(metric[0, 0] * metric[1, 1])
        return len(metric) == 2 and correlation > tuned.SKEW_FOR_PATCHES

    def _term_on_level(self, k: int) -> Any:
        """Coarse levels have one only if there are samples."""
        if k == 0:
            return self._term
        assert isinstance(self._term, SampledGrid)
        return self._term.coarsened(self._shapes[k].layout, self._shapes[k].widths)

    def _data_terms(
        self, dtypes: list[Any], matrix_free: int, first_is_exact: bool
    ) -> Iterator[SampledGrid | PackedStencil]:
        """Each level's. The next stencil is computed first, so the caller may overwrite this one."""
        if self._kept_terms:
            yield from self._kept_terms
            return
        data: Any = None
        for k in range(len(self._shapes)):
            if k < matrix_free:
                data = self._term_on_level(k)
            elif k == matrix_free:
                in_double = self._reusable or first_is_exact
                data = self._term_on_level(k).stencil(np.float64 if in_double else dtypes[k])
            coarser = None
            if matrix_free <= k < len(self._transfers):
                wider = np.promote_types(data.dtype, dtypes[k + 1])
                coarser = self._transfers[k].galerkin(data.astype(wider))
            if self._reusable:
                self._kept_terms.append(data)
            yield data
            data = coarser

    def _stored_level(
        self,
        k: int,
        data: PackedStencil,
        penalty: Penalty,
        dtype: Any,
        keep_data: bool,
        spare: float,
    ) -> Level:
        """With patches where they pay, if those fit in so many spare bytes."""
        a, ratio = penalty.added_to(data, dtype, overwrite=not keep_data)
        if k == len(self._transfers):
            return DirectLevel(a)
        # Point sweeps smooth neither along the long sides of cells, nor across a diagonal grain.
        if self._shapes[k].is_stretched or self._is_skewed():
            patches = Patches(a)
        else:
            # On a CPU this spares a look at every patch. A GPU would only wait for the answer.
            if not a.device.is_massively_parallel and ratio.max() < tuned.PATCH_RATIO:
                return StoredLevel(a)
            evenness = tuned.PATCH_EVENNESS if k > 0 else 1
            patches = Patches(a, ratio, tuned.PATCH_RATIO, evenness)
        if patches.coverage == 0 or patches.nbytes > spare:
            return StoredLevel(a)
        patches.factor()
        return StoredLevel(a, patches)


class MultigridSystem:
    """A `System`."""

    def __init__(
        self,
        term: GridTerm,
        exact_data: SampledGrid | PackedStencil,
        penalty: Penalty,
        levels: list[Level],
        transfers: list[Transfer],
    ) -> None:
        self._device = term.device
        self._domain = term.grid.domain
        self._layout = term.layout
        self._exact_data = exact_data
        self._penalty = penalty
        self._levels = levels
        self._transfers = transfers
        self._solver: ConjugateGradients | None = None

    def product(self, x: Array, y: Array, factor: float = 1, base: Array = None) -> list[Launch]:
        """The exact operator. Its two terms stay apart: their sum would round the penalty away."""
        launches = self._penalty.product(x, y, factor, base)
        if isinstance(self._exact_data, SampledGrid):
            return launches + self._exact_data.add_product(x, y, factor)
        return launches + self._exact_data.product(x, y, factor, base=y)

    def _solver_for(self, channels: int) -> ConjugateGradients:
        grid = self._layout.with_channels(channels)
        if self._solver is None or self._solver.x.shape != grid.vector_shape:
            self._solver = None  # free its vectors first
            cycle = Cycle(self._device, self._levels, self._transfers, channels)
            self._solver = ConjugateGradients(self._device, grid, self, cycle, _node_readout(grid))
        return self._solver

    def solve(
        self,
        side: RightSide,
        tol: float,
        max_iter: int,
        start: Solution | None = None,
        tick: Tick = ignore,
    ) -> Solution:
        solver = self._solver_for(len(side.trend.scale))
        side.write_to(solver.r)
        solver.plane[...] = self._device.asarray(side.trend.plane)
        if start is not None:
            solver.x[...] = start.x
        outcome = solver.solve(tol, max_iter, warm=start is not None, tick=tick)
        return Solution(solver.x, side.trend, outcome)

    def gain(self, side: RightSide, solution: Solution) -> Array:
        return solution.outcome.gain

    def correction(self, residual: Array, tol: float, negligible: float) -> Array:
        """Solve for a vector, to ``tol`` or to a ``negligible`` RMS error. Valid until the next call."""
        solver = self._solver_for(self._layout.like(residual).channels)
        size = float(abs(residual).max()) or 1.0
        solver.r[...] = residual / size
        solver.solve(tol, _MOST_CORRECTION_ITERATIONS, negligible=negligible / size)
        solver.x *= size
        return solver.x

    def export(self, solution: Solution, coefficients: Array, columns: Array) -> None:
        device = self._device
        *lines, length, width = coefficients.shape
        device.run(
            "export_coefficients",
            math.prod(lines) * len(columns),
            length,
            domain=self._domain,
            grid=self._layout.like(solution.x),
            x=solution.x,
            plane=device.asarray(solution.trend.plane),
            scale=device.asarray(solution.trend.scale),
            columns=device.asarray(columns, np.int64),
            width=width,
            coefficients=coefficients,
        )

    def describe(self) -> list[str]:
        return describe_levels(self._levels)


def _node_readout(layout: Layout) -> Readout:
    """From coefficients to the values at the nodes."""
    filters = np.zeros((3, 3))
    for row, axis in zip(filters, layout.axes, strict=True):
        # Folded ends have no plain filter; their coefficients overstate the error at worst.
        degree = axis.degree if axis.boundary == "free" else 0
        at_a_knot = bspline_pieces(degree)[:3, 0]
        row[: len(at_a_knot)] = at_a_knot
    return Readout(tuple(np.count_nonzero(filters, axis=1)), tuple(filters.flat))

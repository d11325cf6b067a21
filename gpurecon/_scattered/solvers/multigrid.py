"""The normal equations (SᵀWS + λR) c = SᵀWf in two and three dimensions, and their hierarchy.

Every level is the Galerkin product of the one above. The finest may be matrix-free; the others hold
a stencil, with patches where the data outweigh the penalty; the coarsest is solved directly.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._common import Tick, ignore
from ..._device import Array, Launch, summary_of_all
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
    diagonal_product,
)
from ..._splines import bspline_pieces
from .. import tuned
from ..options import FitOptions
from ..planning import (
    Job,
    MemoryPlan,
    data_over_penalty,
    grid_suits_single,
    has_heavy_data,
    iterates_in_single,
    level_shapes,
    plan_memory,
    precisions,
)
from ..regularisation import Regularisation
from ..terms import (
    Grams,
    GridTerm,
    Penalty,
    PenaltyWeights,
    RightSide,
    Roughness,
    SampledGrid,
    Trend,
)
from .matrix_free import MatrixFreeLevel
from .protocols import Solution, Unknowns

# One bin with more samples than this would leave a product from the samples waiting on one thread.
_CROWDED_BIN = 4096

_PATCH_SHARE_BESIDE_SUMS = 1 / 3  # of the free memory; the stencils themselves are there already
_MOST_CORRECTION_ITERATIONS = 200
_ROW_SUM_OVER_DIAGONAL = 4  # of the penalty, roughly


class _Form(NamedTuple):
    """How the levels are held, and how the iteration runs."""

    matrix_free: int
    """How many of the finest levels are."""
    spare: float
    """The bytes that patches may take."""
    stencil_is_exact: bool
    """Whether the finest data term is kept as a float64 stencil, for conjugate gradients."""
    data_over_penalty: float = 0.0
    in_single: bool = False

    @property
    def degree(self) -> int:
        """Of the smoother on matrix-free levels."""
        least, most = tuned.CHEBYSHEV_DEGREES
        return min(round(least * (1 + self.data_over_penalty) ** tuned.DEGREE_POWER), most)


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
        self._grams = functools.cache(functools.partial(Grams.finest, term.device, term.layout))
        self._kept_terms: list[SampledGrid | PackedStencil] = []
        self._bare_stencil: PackedStencil | None = None
        self._plan: MemoryPlan | None = None

    def roughness(self, regularisation: Regularisation) -> Roughness:
        term = self._term
        weights = PenaltyWeights.of(term.grid, self._options, regularisation, term.weight_unit)
        return Roughness(
            self._grams(weights.pairs), weights.within_precision(term.grid, term.count)
        )

    def system(self, regularisation: Regularisation, springs: Array = None) -> "MultigridSystem":
        return self.system_with(self.roughness(regularisation), springs)

    def system_with(self, penalty: Penalty, springs: Array = None) -> "MultigridSystem":
        term = self._term
        heaviest = term.heaviest_bin
        if springs is not None:
            heaviest += float(summary_of_all(term.device, springs).largest[0])
            springs = term.layout.pack(term.device, springs.swapaxes(2, 3))
        dtypes = precisions(self._shapes, penalty.weights, heaviest)
        form = self._form(penalty, dtypes[0], has_springs=springs is not None)
        spare = form.spare

        # Conjugate gradients need the exact data term: the samples, or else a float64 stencil.
        exact: Any = term
        levels: list[Level] = []
        level_penalty = penalty
        for k, data in enumerate(self._data_terms(dtypes, form, springs)):
            if k > 0:
                level_penalty = level_penalty.coarser(self._transfers[k - 1])
            if isinstance(data, SampledGrid):
                levels.append(MatrixFreeLevel(data, level_penalty, dtypes[k], form.degree, springs))
                continue
            is_exact = k == 0 and form.stencil_is_exact
            if is_exact:
                exact = data
            keep_data = self._reusable or is_exact
            level = self._stored_level(k, data, level_penalty, dtypes[k], keep_data, spare)
            if isinstance(level, StoredLevel) and level.patches:
                spare -= level.patches.nbytes
            levels.append(level)
        own_springs = None if form.stencil_is_exact else springs
        return MultigridSystem(term, exact, own_springs, penalty, levels, self._transfers, form)

    def _form(self, penalty: Penalty, finest_dtype: Any, has_springs: bool) -> _Form:
        term = self._term
        if not isinstance(term, SampledGrid):
            return _Form(0, _PATCH_SHARE_BESIDE_SUMS * term.device.free_bytes(), True)
        job = Job(term.grid, self._options, term.count, penalty.weights, self._channels)
        job = job._replace(per_bin=term.samples.per_bin)
        if grid_suits_single(job):
            job = job._replace(sparsest=term.samples.sparsest_block())
        if self._plan is None:
            self._plan = plan_memory(
                term.device, job._replace(penalty=None) if self._reusable else job
            )
        matrix_free = self._plan.matrix_free
        is_crowded = job.is_crowded or term.samples.fullest > _CROWDED_BIN
        in_single = matrix_free > 0 and iterates_in_single(job, finest_dtype)
        # Data so even leave patches nothing to do. Nor do springs, which would pass for heavy data.
        is_light = in_single or (has_springs and not has_heavy_data(job))
        is_stretched = any(shape.is_stretched for shape in self._shapes)
        needs_patches = not is_light or is_stretched or self._is_skewed()
        return _Form(
            matrix_free,
            spare=self._plan.spare if needs_patches else 0,
            stencil_is_exact=is_crowded and matrix_free == 0,
            data_over_penalty=data_over_penalty(job),
            in_single=in_single,
        )

    def _is_skewed(self) -> bool:
        return self._term.grid.ndim == 2 and self._options.skew > tuned.SKEW_FOR_PATCHES

    def _term_on_level(self, k: int) -> Any:
        """Coarse levels have one only if there are samples."""
        if k == 0:
            return self._term
        assert isinstance(self._term, SampledGrid)
        return self._term.coarsened(self._shapes[k].widths)

    def _data_terms(
        self, dtypes: list[Any], form: _Form, springs: Array
    ) -> Iterator[SampledGrid | PackedStencil]:
        """Each level's. The next stencil is computed first, so the caller may overwrite this one."""
        if self._kept_terms:
            yield from self._kept_terms
            return
        matrix_free = form.matrix_free
        data: Any = None
        for k in range(len(self._shapes)):
            if k < matrix_free:
                data = self._term_on_level(k).approximation()
            elif k == matrix_free and springs is not None:
                data = self._stencil_with_springs(k, springs)
            elif k == matrix_free:
                in_double = self._reusable or form.stencil_is_exact
                data = self._term_on_level(k).stencil(np.float64 if in_double else dtypes[k])
            coarser = None
            if matrix_free <= k < len(self._transfers):
                wider = np.promote_types(data.dtype, dtypes[k + 1])
                coarser = self._transfers[k].galerkin(data, wider)
            if self._reusable:
                self._kept_terms.append(data)
            yield data
            data = coarser

    def _stencil_with_springs(self, k: int, springs: Array) -> PackedStencil:
        """On one of the two finest levels. The samples' share is kept, since springs come many times."""
        self._bare_stencil = self._bare_stencil or self._term_on_level(k).stencil(np.float64)
        stencil = self._bare_stencil._replace(entries=self._bare_stencil.entries.copy())
        if k == 0:
            return stencil.add_to_diagonal(springs)
        return self._transfers[0].add_galerkin_of_diagonal(springs, stencil)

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
    """A `LinearSystem`. ``springs`` are those that the exact data term lacks."""

    def __init__(
        self,
        term: GridTerm,
        exact_data: SampledGrid | PackedStencil,
        springs: Array,
        penalty: Penalty,
        levels: list[Level],
        transfers: list[Transfer],
        form: _Form,
    ) -> None:
        self.has_heavy_data = form.data_over_penalty > tuned.PATCH_RATIO
        self._in_single = form.in_single
        self._springs = springs
        self._heaviest_bin = term.heaviest_bin
        self._device = term.device
        self._domain = term.grid.domain
        self._layout = term.layout
        self._exact_data = exact_data
        self.penalty = penalty
        self.levels = levels
        self._transfers = transfers
        self._solver: ConjugateGradients | None = None

    def product(self, x: Array, y: Array, factor: float = 1, base: Array = None) -> list[Launch]:
        """The exact operator. Its two terms stay apart: their sum would round the penalty away."""
        launches = self.penalty.product(x, y, factor, base)
        if self._springs is not None:
            launches.append(diagonal_product(self._device, self._springs, x, y, factor))
        if isinstance(self._exact_data, SampledGrid):
            return launches + self._exact_data.add_product(x, y, factor)
        return launches + self._exact_data.product(x, y, factor, base=y)

    def _solver_for(self, channels: int, write_side: Callable[[Array], None]) -> ConjugateGradients:
        """With the right-hand side written, and whatever that frees gone before the rest is made."""
        grid = self._layout.with_channels(channels)
        if self._solver and self._solver.x.shape == grid.vector_shape:
            write_side(self._solver.r)
            return self._solver
        self._solver = None  # free its vectors first
        r = grid.zeros(self._device)
        write_side(r)
        cycle = Cycle(self._device, self.levels, self._transfers, channels)
        self._solver = ConjugateGradients(
            self._device, r, grid, self, cycle, _node_readout(grid), self._in_single
        )
        return self._solver

    def solve(
        self,
        side: RightSide,
        tol: float,
        max_iter: int,
        start: Solution | None = None,
        tick: Tick = ignore,
        negligible: float = 0,
    ) -> Solution:
        solver = self._solver_for(len(side.trend.scale), side.write_to)
        solver.plane[...] = self._device.asarray(side.trend.plane)
        if start is not None:
            solver.x[...] = start.x
        outcome = solver.solve(tol, max_iter, start is not None, tick, negligible)
        return Solution(solver.x, side.trend, outcome)

    def gain(self, side: RightSide, solution: Solution) -> Array:
        return solution.outcome.gain

    def unknowns(self, trend: Trend) -> Unknowns:
        level, *slopes = trend.plane[0].tolist()
        lag = (self._layout.radius[2] - 1) / 2  # from a coefficient's number to its centre
        z, y, x = (
            slope * (self._device.xp.arange(size) - lag)
            for slope, size in zip(slopes, self._layout.size, strict=True)
        )
        plane = level + z[:, None, None, None] + y[:, None, None] + x
        row_sum = self._heaviest_bin + _ROW_SUM_OVER_DIAGONAL * self.penalty.weights.diagonal()
        return Unknowns(self._layout.inside, plane, row_sum, _node_readout(self._layout))

    def correction(self, residual: Array, tol: float, negligible: float) -> tuple[Array, bool]:
        """The solution for a vector, and whether it is within ``tol`` or a ``negligible`` RMS error.

        It is valid until the next call.
        """
        size = float(abs(residual).max()) or 1.0

        def write_side(r: Array) -> None:
            self._device.xp.divide(residual, size, out=r)

        solver = self._solver_for(self._layout.like(residual).channels, write_side)
        outcome = solver.solve(tol, _MOST_CORRECTION_ITERATIONS, negligible=negligible / size)
        solver.x *= size
        return solver.x, outcome.converged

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

    def free_vectors(self) -> None:
        self._solver = None

    def describe(self) -> list[str]:
        return describe_levels(self.levels)


def _node_readout(layout: Layout) -> Readout:
    """From coefficients to the values at the nodes."""
    filters = np.zeros((3, 3))
    for row, axis in zip(filters, layout.axes, strict=True):
        # Folded ends have no plain filter; their coefficients overstate the error at worst.
        degree = axis.degree if axis.boundary == "free" else 0
        at_a_knot = bspline_pieces(degree)[:3, 0]
        row[: len(at_a_knot)] = at_a_knot
    return Readout(tuple(np.count_nonzero(filters, axis=1)), tuple(filters.flat))

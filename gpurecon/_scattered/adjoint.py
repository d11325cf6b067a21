"""The gradient of a fit's node values with respect to its samples, by one more solve.

The coefficients solve ``A c = BᵀW f``. Given the gradient g with respect to the nodes, let the spline a
solve ``A a = Eᵀg``, where E takes coefficients to nodes. With S the fit and r = f − S at a sample:

    by its value:     w a
    by its weight:    a r
    by its position:  w (r ∇a − a ∇S)

Under tension the fit also leans on the samples' least-squares plane. That is a small fit of its own,
and adds terms of the same form.
"""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._common import ConvergenceWarning, warn
from .._device import Array, summary
from .._splines import reproduces_lines
from .grid import Grid
from .posterior import SolvedColumns
from .result import at_points
from .terms import SampledGrid, SampledLines, SampledTerm, Samples, Trend

# The solver's tolerance is relative to a's size in the gaps, where it is far larger than at the samples.
_TIGHTER = 0.1
_LEAST_TOL = 1e-13


class Gradients(NamedTuple):
    """In float64, with a row for each sample. Those that were not wanted are None."""

    values: Array
    weights: Array
    points: Array


Pullback = Callable[[Array, Collection[str]], Gradients]
"""Takes the gradient with respect to the nodes, and which of "weights" and "points" are wanted too."""


class _Field(NamedTuple):
    """A function at the sorted samples, with a row for each channel."""

    values: Array
    slope: Callable[[int], Array]
    """Along an axis, per cell."""


class _NodeSide:
    """The `RightSide` Eᵀg."""

    def __init__(self, term: SampledTerm, solved: SolvedColumns, table: Array) -> None:
        device, grid = term.device, _in_cells(term.grid)
        nodes = device.xp.indices(grid.shape, float).reshape(grid.ndim, -1)
        on_nodes: SampledTerm
        if isinstance(term, SampledLines):
            none_missing = device.xp.zeros((term.lines, *grid.shape), bool)
            pieces, order = solved.options.pieces, solved.options.order
            on_nodes = SampledLines.of_many(device, grid, nodes, None, none_missing, pieces, order)
        else:
            on_nodes = SampledGrid(
                Samples(device, grid, device.asarray(nodes.T)), solved.options.degree
            )
        rows = on_nodes.samples.sort(table, solved.columns)
        found = summary(device, rows)
        self.trend = Trend.none(len(rows))._replace(scale=np.where(found.size > 0, found.size, 1))
        self.squares = found.squares / self.trend.scale**2
        self._vector = on_nodes.spread(rows / device.asarray(self.trend.scale[:, None]))

    def write_to(self, vector: Array) -> None:
        vector[...] = self._vector


def _in_cells(grid: Grid) -> Grid:
    return Grid(tuple((0.0, float(n)) for n in grid.cells), grid.cells, grid.boundary)


def gradients_of(
    solves: Sequence[SolvedColumns],
    table: Array,
    coefficients: Array,
    tension: float,
    of_nodes: Array,
    wanted: Collection[str],
) -> Gradients:
    """The values, the coefficients and the nodes' gradient are real, with the same columns last."""
    first = solves[0].term
    device, ndim = first.device, first.grid.ndim
    xp, count = device.xp, len(table)
    of_nodes = device.asarray(xp.where(xp.isnan(of_nodes), 0, of_nodes)).reshape(-1, table.shape[1])
    result = Gradients(
        xp.zeros(table.shape),
        xp.zeros(count) if "weights" in wanted else None,
        xp.zeros((count, ndim)) if "points" in wanted else None,
    )
    for solved in solves:
        term, columns = solved.term, device.asarray(solved.columns)
        samples = term.samples
        weights: Array = 1.0 if samples.weights is None else samples.weights
        values = samples.sort(table, solved.columns)
        adjoint = _spline_field(solved, _adjoint_coefficients(solved, of_nodes))
        fit = (
            _spline_field(solved, coefficients[..., columns])
            if {"weights", "points"} & set(wanted)
            else None
        )
        pairs = [(adjoint, fit)]
        if tension and (ndim > 1 or reproduces_lines(solved.options.pieces)):
            pairs.append(_plane_fields(term, values, adjoint.values, of_nodes[:, columns]))

        result.values[samples.order[:, None], columns] = (
            weights * sum(a.values for a, _ in pairs)
        ).T
        for a, fitted in pairs if fit else ():
            assert fitted
            misfits = values - fitted.values
            if result.weights is not None:
                result.weights[samples.order] += (a.values * misfits).sum(axis=0) / term.weight_unit
            for axis, step in enumerate(term.grid.steps if result.points is not None else ()):
                per_cell = (a.slope(axis) * misfits - a.values * fitted.slope(axis)).sum(axis=0)
                result.points[samples.order, axis] += weights * per_cell / step
    return result


def _adjoint_coefficients(solved: SolvedColumns, of_nodes: Array) -> Array:
    term, system, options, columns = solved
    tol = max(_TIGHTER * options.tol, _LEAST_TOL)
    solution = system.solve(_NodeSide(term, solved, of_nodes), tol, options.max_iter)
    if not solution.outcome.converged and solution.outcome.history[-1] > options.tol:
        warn(
            "the solve for the gradient did not converge: raise max_iter, tol or the smoothing",
            ConvergenceWarning,
        )
    lines = (term.lines,) if isinstance(term, SampledLines) else ()
    coefficients = term.device.xp.empty(
        (*lines, *options.coefficient_shape(term.grid), len(columns))
    )
    system.free_vectors()
    system.export(solution, coefficients, np.arange(len(columns)))
    return coefficients


def _spline_field(solved: SolvedColumns, coefficients: Array) -> _Field:
    term, pieces = solved.term, solved.options.pieces
    device, ndim = term.device, term.grid.ndim
    coefficients = device.asarray(coefficients, float)
    if isinstance(term, SampledLines):
        lines = term
        return _Field(lines.at_samples(coefficients), lambda _: lines.at_samples(coefficients, 1))
    grid, points = _in_cells(term.grid), device.asarray(term.samples.positions.T)

    def derivative(axis: int | None) -> Array:
        orders = [int(k == axis) for k in range(ndim)]
        return at_points(device, grid, pieces, coefficients, points, orders).T

    return _Field(derivative(None), derivative)


def _plane_fields(
    term: SampledTerm, values: Array, adjoint: Array, of_nodes: Array
) -> tuple[_Field, _Field]:
    """The adjoint of the least-squares plane, and that plane."""
    device, samples = term.device, term.samples
    moments = samples.moments
    anchor = device.asarray(moments.anchor[:, None])
    offsets = samples.positions - anchor
    node_offsets = device.xp.indices(term.grid.shape, float).reshape(len(anchor), -1) - anchor

    def sums(rows: Array, places: Array, weights: Array) -> Array:
        """Of the rows, and of their products with each coordinate."""
        terms = [rows, *(rows * place for place in places)]
        return np.stack(
            [summary(device, device.asarray(part, float), weights).total for part in terms], axis=1
        )

    def field(products: Array) -> _Field:
        level, *slopes = device.asarray(moments.plane(products, sloped=True).T[..., None])
        return _Field(level + sum(map(device.xp.multiply, slopes, offsets)), slopes.__getitem__)

    unexplained = sums(of_nodes.T, node_offsets, None) - sums(adjoint, offsets, samples.weights)
    return field(unexplained), field(sums(values, offsets, samples.weights))

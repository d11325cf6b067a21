"""The numerical tasks of `separate` and `sweeps`. Arrays come and go on the host."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._common import ignore
from .._device import CPU, Array, Device, choose_device
from .._scattered import (
    FitOptions,
    Grid,
    Regularisation,
    geometric_mean,
    result,
    selection,
    solvers,
    terms,
)
from .._splines import Axis, Taps, refinement_matrix
from .decomposition import ChannelFit, Decomposition
from .kept import kept
from .tables import POSITION, VALUE, WEIGHT
from .tiling import Box, Key, grid_over, shape_of, within

# A tile need not be solved more exactly than a sweep converges. The coarse grid's errors reach every
# tile, and its solve is cheap, so it is held tighter.
_TILE_TOL = 3e-3
_COARSE_TOL = 1e-4
_COARSE_SHARE_OF_NEGLIGIBLE = 0.1

_SEPARATE_TOL = 1e-12  # no sweep need follow, so only a negligible error ends that solve

_BIN_BYTES_PER_NODE = 2

_CLAMP = 1e3  # times the largest diagonal: the held coefficients then move by a thousandth at most


def _sorted(device: Device, grid: Grid, table: Array, widths: Any = 1) -> terms.Samples:
    """On a grid whose cells are so many fine ones wide."""
    points = device.asarray(table[POSITION] / widths)
    return terms.Samples(device, grid, points, device.asarray(table[WEIGHT]))


def _sorted_row(samples: terms.Samples, values: Array) -> Array:
    return samples.sort(samples.device.asarray(values[:, None]))


def _trial(device: Device, cells: Box, table: Array) -> selection.Trial:
    samples = _sorted(device, grid_over(cells), table)
    return selection.Trial(samples, _sorted_row(samples, table[VALUE]))


def signals(parts: Decomposition, key: Key, table: Array, is_alone: bool) -> selection.Signals:
    """What a tile's own samples show."""
    with parts.open_device() as device:
        samples, row = _trial(device, parts.tiling.core(key), table)
        return selection.signals_of_samples(samples, row, parts.options, is_alone)


def choose_model(
    request: str | None, grid: Grid, options: FitOptions, subset: selection.Subset
) -> selection.Choice | None:
    with choose_device(request, CPU) as device:
        return selection.choose_model(device, grid, options, subset.on(device), ignore)


def choose(
    parts: Decomposition, boxes: Sequence[Box], is_flat: bool, *tables: Array
) -> Regularisation:
    """The smoothing by cross-validation, from the samples in some boxes."""
    with parts.open_device() as device:
        trials = [_trial(device, *pair) for pair in zip(boxes, tables, strict=True)]
        return selection.choose_for_samples(trials, parts.options, is_flat, ignore)


def _between_levels(
    device: Device, parts: Decomposition, box: Box, array: Array, down: bool
) -> Array:
    """From all the coarse coefficients to a box of fine ones or, if ``down``, the adjoint of that."""
    for axis, ((low, high), cells) in enumerate(zip(box, parts.tiling.cells, strict=True)):
        fine, coarse = (Axis(n, parts.options.degree) for n in (cells, parts.coarse.cells[axis]))
        matrix = refinement_matrix(fine, coarse)[low:high]
        array = Taps.from_sparse(device, matrix.T if down else matrix).apply(array, axis)
    return array


class _TileSamples(NamedTuple):
    """Those in a box of cells, on the device."""

    term: terms.SampledGrid
    rest: Array
    """The sorted values less the plane."""

    @classmethod
    def of(cls, device: Device, fit: ChannelFit, cells: Box, table: Array) -> Self:
        samples = _sorted(device, grid_over(cells), table)
        rest = table[VALUE] - fit.plane[0] - table[POSITION] @ fit.plane[1:]
        return cls(terms.SampledGrid(samples, fit.tiling.degree), _sorted_row(samples, rest))

    def residual(self, fit: ChannelFit, coefficients: Array) -> Array:
        """What they and their cells add to the residual of the normal equations."""
        term = self.term
        device, layout = term.device, term.layout
        x = layout.pack(device, device.asarray(coefficients))
        residual = layout.zeros(device)
        if term.count:
            term.spread_into(term.misfits(self.rest, x) * term.weight_unit, residual)
        weights = fit.penalty_weights
        penalty = terms.Roughness(terms.Grams.finest(device, layout, weights.pairs), weights)
        device.program(penalty.product(x, residual, factor=-1, base=residual))()
        return layout.unpack(device, residual)[..., 0]


def misfit_sizes(fit: ChannelFit, key: Key, table: Array, coefficients: Array) -> Array:
    """Of a tile's own samples, in their order, times the roots of their weights."""
    sizes = np.zeros(len(table))
    if len(table):
        with fit.parts.open_device() as device:
            term, rest = _TileSamples.of(device, fit, fit.tiling.core(key), table)
            x = term.layout.pack(device, device.asarray(coefficients))
            (misfits,) = term.misfits(rest, x)
            sizes[device.to_host(term.samples.order)] = device.to_host(abs(misfits))
    return sizes * np.sqrt(table[WEIGHT])


def coarse_sums(parts: Decomposition, *tables: Array) -> terms.Sums:
    """Their share of the coarse equations."""
    table = np.concatenate(tables)
    with parts.open_device() as device:
        samples = _sorted(device, parts.coarse, table, parts.widths[-1])
        return terms.Sums.of(samples, _sorted_row(samples, table[VALUE]), parts.options).on(CPU)


def added_sums(first: terms.Sums, second: terms.Sums) -> terms.Sums:
    total = first.copy(CPU)
    total.add(second)
    return total


def coarse_residual(fit: ChannelFit, key: Key, table: Array, coefficients: Array) -> Array:
    """A tile's share of the residual, restricted to the coarse grid."""
    core = fit.tiling.core(key)
    with fit.parts.open_device() as device:
        sort = functools.partial(_TileSamples.of, device, fit, core, table)
        size = table.nbytes + _BIN_BYTES_PER_NODE * coefficients.size
        with kept(
            table, (fit.identity, device.name, "core"), sort, size, fit.parts.memory.to_keep
        ) as samples:
            residual = samples.residual(fit, coefficients)
        box = fit.tiling.coefficients(core)
        return device.to_host(_between_levels(device, fit.parts, box, residual, down=True))


def coarse_correction(fit: ChannelFit, sums: terms.Sums, residual: Array) -> Array:
    options = fit.parts.coarse_options
    regularisation = fit.regularisation.on_longer_steps(geometric_mean(fit.parts.widths[-1]))
    with fit.parts.open_device() as device:
        term = terms.SummedGrid(device, sums.on(device), options)
        system = solvers.MultigridEquations(term, options).system(regularisation)
        vector = term.layout.pack(device, device.asarray(residual / term.weight_unit))
        x, _ = system.correction(vector, _COARSE_TOL, _COARSE_SHARE_OF_NEGLIGIBLE * fit.negligible)
        return device.to_host(term.layout.unpack(device, x)[..., 0])


def with_coarse_correction(fit: ChannelFit, key: Key, block: Array, coarse: Array) -> Array:
    with fit.parts.open_device() as device:
        box = fit.tiling.owned(key)
        change = _between_levels(device, fit.parts, box, device.asarray(coarse), down=False)
        return block + device.to_host(change)


def tile_correction(fit: ChannelFit, key: Key, coefficients: Array, *tables: Array) -> Array:
    """For the coefficients within the tile's reach, with those that extend beyond it held."""
    degree = fit.tiling.degree
    cells = fit.tiling.reach(key)
    held = [
        (low > 0, high < last) for (low, high), last in zip(cells, fit.tiling.cells, strict=True)
    ]

    def zero_where_held(array: Array) -> Array:
        for axis, (low, high) in enumerate(held):
            layers = array.swapaxes(0, axis)
            if low:
                layers[:degree] = 0
            if high:
                layers[-degree:] = 0
        return array

    def set_up() -> tuple[_TileSamples, solvers.MultigridSystem]:
        samples = _TileSamples.of(device, fit, cells, np.concatenate(tables))
        equations = solvers.MultigridEquations(samples.term, fit.parts.options)
        roughness = equations.roughness(fit.regularisation)
        # Were the clamp softer than the data, cutting the correction off would raise the energy.
        stiffness = _CLAMP * (samples.term.heaviest_bin + roughness.weights.diagonal())
        return samples, equations.system_with(terms.ClampedRoughness.of(roughness, held, stiffness))

    plan = fit.memory_plan(cells, sum(map(len, tables)))
    size = plan.needed - plan.per_fit + plan.patches + sum(table.nbytes for table in tables)
    room = min(fit.parts.memory.to_keep, fit.parts.memory.easy - plan.needed)
    with (
        fit.parts.open_device() as device,
        kept(tables[0], (fit.identity, device.name, "reach"), set_up, size, room) as (
            samples,
            system,
        ),
    ):
        term = samples.term
        residual = zero_where_held(samples.residual(fit, coefficients))
        residual = term.layout.pack(device, residual / term.weight_unit)
        x, _ = system.correction(residual, _TILE_TOL, fit.negligible)
        system.free_vectors()
        return device.to_host(zero_where_held(term.layout.unpack(device, x)[..., 0]))


class SeparateFit(NamedTuple):
    coefficients: Array
    """Those that overlap the tile's core."""
    converged: bool


def separate_fit(fit: ChannelFit, key: Key, *tables: Array) -> SeparateFit:
    """To the samples within a tile's reach, as if there were no others."""
    tiling = fit.tiling
    cells = tiling.reach(key)
    with fit.parts.open_device() as device:
        term, rest = _TileSamples.of(device, fit, cells, np.concatenate(tables))
        system = solvers.MultigridEquations(term, fit.parts.options).system(fit.regularisation)
        x, converged = system.correction(term.spread(rest), _SEPARATE_TOL, fit.negligible)
        core = within(tiling.coefficients(tiling.core(key)), tiling.coefficients(cells))
        coefficients = term.layout.unpack(device, x)[..., 0][core].copy()
        return SeparateFit(device.to_host(coefficients), converged)


def largest_move(fit: ChannelFit, before: Array, after: Array) -> float:
    """Of the nodes that a tile's own coefficients settle, or of those if there are too few."""
    degree = fit.tiling.degree
    change = after - before
    if min(change.shape) > degree:
        grid = grid_over(tuple((0, size - degree) for size in change.shape))
        change = result.on_nodes(CPU, grid, fit.parts.options.pieces, change)
    return float(np.abs(change).max())


def with_trend(fit: ChannelFit, box: Box, coefficients: Array) -> Array:
    """Return a box of coefficients with the samples' plane put back."""
    indices = np.ogrid[tuple(slice(*span) for span in box)]
    centres = [index - (fit.tiling.degree - 1) / 2 for index in indices]
    return (
        coefficients
        + fit.plane[0]
        + sum(slope * c for slope, c in zip(fit.plane[1:], centres, strict=True))
    )


def node_values(fit: ChannelFit, key: Key, coefficients: Array, dtype: Any) -> Array:
    """The tile's chunk of the result."""
    tiling = fit.tiling
    core = tiling.core(key)
    with fit.parts.open_device() as device:
        whole = device.asarray(with_trend(fit, tiling.coefficients(core), coefficients))
        nodes = result.on_nodes(device, grid_over(core), fit.parts.options.pieces, whole)
        own_nodes = tuple(map(slice, shape_of(tiling.nodes(key))))
        return device.to_host(device.asarray(nodes[own_nodes], dtype))

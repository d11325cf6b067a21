"""The numerical tasks of the iteration in ``_sweeps``. Arrays come and go on the host."""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backend import CPU, Array, Device, ignore
from .._scattered import evaluation
from .._scattered.data_term import DataTerm
from .._scattered.equations import Equations
from .._scattered.fitter import Fitter
from .._scattered.grid import Grid
from .._scattered.penalty import Grams, Penalty, mean_step
from .._scattered.samples import Samples
from .._scattered.sums import Summed, Sums
from .._splines.axis import Axis, two_scale
from .._splines.taps import Taps
from ..multigrid._layout import Layout
from ._setting import Setting
from ._tiling import Box, Key, grid_over, shape_of

_LOCAL_TOL = 3e-3
_CLAMP = 1e3


def _sorted(device: Device, grid: Grid, table: Array, widths: Any = 1) -> Samples:
    points, weights = device.asarray(table[:, :-2] / widths), device.asarray(table[:, -1])
    return Samples(device, grid, points, weights)


def _in_storage(device: Device, layout: Layout, dense: Array) -> Array:
    vector = layout.zeros(device)
    vector[layout.inside] = device.asarray(dense).reshape(*layout.size[:2], 1, -1)
    return vector


def _dense(device: Device, layout: Layout, vector: Array, ndim: int) -> Array:
    return device.asarray(vector[layout.inside]).reshape(layout.size[-ndim:])


@functools.lru_cache(maxsize=8)
def _refinement(cells: int, degree: int, width: int) -> Any:
    """From coarse coefficients to fine ones, on one axis."""
    axis = Axis(cells, degree)
    matrix = sp.eye_array(axis.size, format="csr")
    for _ in range(width.bit_length() - 1):
        coarse, first, weight = two_scale(axis)
        columns, taps = np.nonzero(weight)
        matrix = matrix @ sp.csr_array(
            (weight[columns, taps], (first[columns] + taps, columns)), (axis.size, coarse.size)
        )
        axis = coarse
    return matrix


def _between_levels(device: Device, setting: Setting, box: Box, array: Array, down: bool) -> Array:
    """Between a box of fine coefficients and all the coarse ones."""
    for axis, ((low, high), cells) in enumerate(zip(box, setting.tiling.cells, strict=True)):
        matrix = _refinement(cells, setting.model.degree, setting.widths[-1][axis])[low:high]
        array = Taps.from_sparse(device, matrix.T if down else matrix).apply(array, axis)
    return array


def _misfits(setting: Setting, data: DataTerm, table: Array, x: Array) -> Array:
    """The sorted values of a table, less the plane and the spline ``x``."""
    rest = table[:, -2] - setting.plane[0] - table[:, :-2] @ setting.plane[1:]
    return data.misfits(data.samples.sort(data.device.asarray(rest[:, None])), x)


def _data_term(device: Device, setting: Setting, cells: Box, table: Array) -> DataTerm:
    return DataTerm(_sorted(device, grid_over(cells), table), setting.model.degree)


def _residual(setting: Setting, data: DataTerm, table: Array, coefficients: Array) -> Array:
    """What a box of cells and the samples in it add to the residual of the normal equations."""
    device, layout = data.device, data.layout
    x, r = _in_storage(device, layout, coefficients), layout.zeros(device)
    if len(table):
        data.spread_into(_misfits(setting, data, table, x) * data.samples.unit, r)
    penalty = Penalty(Grams.finest(device, layout), setting.penalty_weights)
    device.program(penalty.product(x, r, -1, r))()
    return _dense(device, layout, r, coefficients.ndim)


def misfit_sizes(setting: Setting, key: Key, table: Array, coefficients: Array) -> Array:
    """Of a tile's own samples, in their order, times the roots of their weights."""
    sizes, cells = np.zeros(len(table)), setting.tiling.core(key)
    if len(table):
        with setting.open() as device:
            data = _data_term(device, setting, cells, table)
            misfits = _misfits(setting, data, table, _in_storage(device, data.layout, coefficients))
            sizes[device.to_host(data.samples.order)] = device.to_host(abs(misfits[0]))
    return sizes * np.sqrt(table[:, -1])


def coarse_sums(setting: Setting, *tables: Array) -> Sums:
    """Their share of the coarse equations, and of the plane."""
    table = np.concatenate(tables)
    with setting.open() as device:
        samples = _sorted(device, setting.coarse, table, setting.widths[-1])
        values = samples.sort(device.asarray(table[:, -2:-1]))
        return Sums.of(samples, values, setting.model, 0).on(CPU)


def added_sums(first: Sums, second: Sums) -> Sums:
    total = first.only(np.arange(1), CPU)
    total.add(second)
    return total


def plane_of(setting: Setting, sums: Sums) -> tuple[Array, bool]:
    """As `Setting` has it; and whether the samples fix it."""
    plane = sums.spread.at_corner(sums.spread.plane(sums.products, setting.model.order > 1))[0]
    slopes = plane[4 - len(setting.tiling.cells) :] / setting.widths[-1]
    return np.r_[plane[0] + sums.level[0], slopes], sums.spread.fixes_a_plane


def choose(setting: Setting, cells: Box, *tables: Array) -> tuple[float, float]:
    """Smoothing and tension from the samples in a box."""
    grid, table = grid_over(cells), np.concatenate(tables)
    with setting.open() as device:
        samples = _sorted(device, grid, table)
        rows = samples.sort(device.asarray(table[:, -2:-1]))
        choice = Fitter(device, grid, setting.model, None, None).choose(samples, rows, ignore)
    return choice.smoothing / setting.model.smoothing_unit(grid), choice.tension


def coarse_residual(setting: Setting, key: Key, table: Array, coefficients: Array) -> Array:
    core = setting.tiling.core(key)
    with setting.open() as device:
        residual = _residual(setting, _data_term(device, setting, core, table), table, coefficients)
        box = setting.tiling.coefficients(core)
        return device.to_host(_between_levels(device, setting, box, residual, down=True))


def coarse_correction(setting: Setting, sums: Sums, residual: Array) -> Array:
    grid, order, step = setting.coarse, setting.model.order, mean_step(setting.widths[-1])
    bending = setting.smoothing * (1 - setting.tension) * step ** (grid.ndim - 2 * order)
    stretching = setting.smoothing * setting.tension * step ** (grid.ndim - 2)
    with setting.open() as device:
        summed = Summed(device, grid, setting.coarse_model, sums.on(device))
        system = summed.equations().system(
            (bending + stretching) / summed.unit, stretching / (bending + stretching)
        )
        residual = _in_storage(device, summed.layout, residual / summed.unit)
        x = system.correction(residual, 1e-4, setting.negligible / 10)
        return device.to_host(_dense(device, summed.layout, x, grid.ndim))


def tile_correction(setting: Setting, key: Key, coefficients: Array, *tables: Array) -> Array:
    """For the coefficients within the tile's reach, with those that extend beyond it held."""
    tiling, cells, table = setting.tiling, setting.tiling.reach(key), np.concatenate(tables)
    held = [(low > 0, high < n) for (low, high), n in zip(cells, tiling.cells, strict=True)]

    def inner(array: Array) -> Array:
        for axis, (low, high) in enumerate(held):
            lines = array.swapaxes(0, axis)
            lines[: tiling.degree * low] = 0
            lines[len(lines) - tiling.degree * high :] = 0
        return array

    with setting.open() as device:
        data = _data_term(device, setting, cells, table)
        samples, layout = data.samples, data.layout
        residual = inner(_residual(setting, data, table, coefficients))
        residual = _in_storage(device, layout, residual / samples.unit)
        # Were the clamp softer than the data, cutting the correction off would raise the energy.
        stiffest = (
            samples.fullest * samples.heaviest
            + setting.penalty_diagonal(setting.widths[0]) / samples.unit
        )
        grams = Grams.finest(device, layout).clamped(
            held, setting.penalty_weights / samples.unit, _CLAMP * stiffest
        )
        system = Equations(samples, setting.model, grams=grams).system(
            setting.smoothing / samples.unit, setting.tension
        )
        x = system.correction(residual, _LOCAL_TOL, setting.negligible)
        del system  # before the result is copied out
        return device.to_host(inner(_dense(device, layout, x, len(cells))))


def with_coarse_correction(setting: Setting, key: Key, block: Array, coarse: Array) -> Array:
    with setting.open() as device:
        box = setting.tiling.owned(key)
        return block + device.to_host(
            _between_levels(device, setting, box, device.asarray(coarse), down=False)
        )


def largest_move(setting: Setting, before: Array, after: Array) -> float:
    """Of the nodes that a tile's own coefficients settle, or of those if there are too few."""
    change, degree = after - before, setting.model.degree
    if min(change.shape) > degree:
        grid = grid_over(tuple((0, n - degree) for n in change.shape))
        change = evaluation.on_grid(
            CPU, grid, setting.model.pieces, change, grid.shape, [0] * grid.ndim
        )
    return float(np.abs(change).max())


def node_values(setting: Setting, key: Key, coefficients: Array, dtype: Any) -> Array:
    """The tile's chunk of the result."""
    tiling, plane = setting.tiling, setting.plane
    grid = grid_over(tiling.core(key))
    centres = np.ogrid[tuple(slice(*span) for span in tiling.coefficients(tiling.core(key)))]
    trend = plane[0] + sum(
        slope * (c - (tiling.degree - 1) / 2) for slope, c in zip(plane[1:], centres, strict=True)
    )
    with setting.open() as device:
        whole = device.asarray(coefficients + trend)
        nodes = evaluation.on_grid(
            device, grid, setting.model.pieces, whole, grid.shape, [0] * grid.ndim
        )
        kept = tuple(map(slice, shape_of(tiling.nodes(key))))
        return device.to_host(device.asarray(nodes[kept], dtype))

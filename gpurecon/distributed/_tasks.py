"""The tasks of a two-level Schwarz iteration for the scattered fit.

A sweep corrects the coefficients by one global solve on a coarse grid, which carries information
across gaps of any width, and then by a solve on each overlapping tile, colour by colour. Each corrects
the residual of the exact equations and lowers the energy, so the iteration ends at the single-machine fit.

Samples are tables of rows (position in cells..., value, weight), and values have their plane off.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._backend import CPU, Array, Device, choose_device, ignore
from .._scattered import evaluation
from .._scattered.data_term import DataTerm
from .._scattered.equations import Equations
from .._scattered.fitter import Fitter
from .._scattered.grid import Grid
from .._scattered.inputs import Values
from .._scattered.model import Model
from .._scattered.penalty import Grams, Penalty, inner_diagonal, term_weights
from .._scattered.samples import Samples
from .._scattered.sums import Summed, Sums
from .._splines.axis import Axis, two_scale
from .._splines.taps import Taps
from ..multigrid._layout import Layout
from ._tiling import Box, Key, Tiling, in_cells

_LOCAL_TOL = 3e-3
_PIN = 30.0  # times the penalty's diagonal


class Setting(NamedTuple):
    tiling: Tiling
    model: Model
    """Its scale makes cells of unit side as long as the real ones."""
    halvings: int
    """From the grid to the coarse grid."""
    device: str | None
    smoothing: float = 0.0
    """In grid units."""
    tension: float = 0.0

    def open(self) -> Device:
        return choose_device(self.device, CPU)

    @property
    def coarse(self) -> Grid:
        return grid_over(tuple((0, -(-n >> self.halvings)) for n in self.tiling.cells))

    @property
    def penalty_weights(self) -> Array:
        return self.smoothing * term_weights(
            self.model.steps(self.coarse), self.model.order, self.tension
        )


def grid_over(box: Box) -> Grid:
    bounds = tuple((float(low), float(high)) for low, high in box)
    return Grid(bounds, tuple(high - low for low, high in box), ("free",) * len(box))


def _sorted(device: Device, grid: Grid, table: Array, scale: float = 1.0) -> tuple[Samples, Array]:
    samples = Samples(
        device, grid, device.asarray(table[:, :-2] * scale), device.asarray(table[:, -1])
    )
    return samples, samples.sort(device.asarray(table[:, -2:-1]))


def in_core(table: Array, tiling: Tiling, key: Key) -> Array:
    for axis, span in enumerate(tiling.core(key)):
        table = in_cells(table, axis, span, tiling.cells[axis])
    return table


def _in_storage(device: Device, layout: Layout, dense: Array) -> Array:
    vector = layout.zeros(device)
    vector[layout.inside] = device.asarray(dense).reshape(*layout.size[:2], 1, -1)
    return vector


def _dense(device: Device, layout: Layout, vector: Array, ndim: int) -> Array:
    return device.asarray(vector[layout.inside]).reshape(layout.size[-ndim:])


@functools.lru_cache(maxsize=8)
def _refinement(cells: int, degree: int, halvings: int) -> Any:
    """From coarse coefficients to fine ones, on one axis."""
    axis = Axis(cells, degree)
    matrix = sp.eye_array(axis.size, format="csr")
    for _ in range(halvings):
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
        matrix = _refinement(cells, setting.model.degree, setting.halvings)[low:high]
        array = Taps.from_sparse(device, matrix.T if down else matrix).apply(array, axis)
    return array


def _residual(
    device: Device, setting: Setting, cells: Box, table: Array, coefficients: Array
) -> Array:
    """What these cells and the samples in them add to the residual of the normal equations."""
    grid, degree = grid_over(cells), setting.model.degree
    layout = Layout.of(grid.axes(degree))
    x, r = _in_storage(device, layout, coefficients), layout.zeros(device)
    if len(table):
        samples, values = _sorted(device, grid, table)
        data = DataTerm(samples, degree)
        data.spread_into(data.misfits(values, x) * samples.unit, r)
    device.program(
        Penalty(Grams.finest(device, layout), setting.penalty_weights).product(x, r, -1, r)
    )()
    return _dense(device, layout, r, grid.ndim)


def coarse_sums(setting: Setting, key: Key, table: Array) -> Sums | None:
    """The tile's share of the coarse equations, and of the plane."""
    table = in_core(table, setting.tiling, key)
    if not len(table):
        return None
    with setting.open() as device:
        return Sums.of(
            *_sorted(device, setting.coarse, table, 0.5**setting.halvings), setting.model, 0
        ).on(CPU)


def added_sums(*parts: Sums | None) -> Sums | None:
    present = [part for part in parts if part]
    total = present[0].only(np.arange(1), CPU) if present else None
    for part in present[1:]:
        assert total
        total.add(part)
    return total


def plane_of(setting: Setting, sums: Sums | None) -> tuple[Array, bool] | None:
    """The value at the low corner and the slopes per cell; and whether the samples fix them."""
    if sums is None:
        return None
    plane = sums.spread.at_corner(sums.spread.plane(sums.products, setting.model.order > 1))[0]
    slopes = plane[4 - len(setting.tiling.cells) :] * 0.5**setting.halvings
    return np.r_[plane[0] + sums.level[0], slopes], sums.spread.fixes_a_plane


def less_plane(table: Array, plane: Array) -> Array:
    table = table.copy()
    table[:, -2] -= plane[0] + table[:, :-2] @ plane[1:]
    return table


def choose(setting: Setting, key: Key, table: Array) -> tuple[float, float]:
    """Smoothing and tension from one tile's samples."""
    grid = grid_over(setting.tiling.reach(key))
    with setting.open() as device:
        points, values, weights = (
            device.asarray(c) for c in (table[:, :-2], table[:, -2], table[:, -1])
        )
        found = Fitter(device, grid, setting.model, points, weights).fit(
            Values.checked(device, values, len(table)), ignore
        )
    return found.smoothing / setting.model.smoothing_unit(grid), found.tension


def coarse_residual(setting: Setting, key: Key, table: Array, coefficients: Array) -> Array:
    tiling = setting.tiling
    with setting.open() as device:
        residual = _residual(
            device, setting, tiling.core(key), in_core(table, tiling, key), coefficients
        )
        box = tiling.coefficients(tiling.core(key))
        return device.to_host(_between_levels(device, setting, box, residual, down=True))


def coarse_correction(setting: Setting, sums: Sums, residual: Array) -> Array:
    grid, order, factor = setting.coarse, setting.model.order, 2.0**setting.halvings
    bending = setting.smoothing * (1 - setting.tension) * factor ** (grid.ndim - 2 * order)
    stretching = setting.smoothing * setting.tension * factor ** (grid.ndim - 2)
    with setting.open() as device:
        summed = Summed(device, grid, setting.model, sums.on(device))
        system = summed.equations().system(
            (bending + stretching) / summed.unit, stretching / (bending + stretching)
        )
        x = system.correction(_in_storage(device, summed.layout, residual / summed.unit), 1e-4)
        return device.to_host(_dense(device, summed.layout, x, grid.ndim))


def _pins(setting: Setting, cells: Box) -> Array:
    """Heavy samples of value 0 that clamp a tile's correction where it meets the rest of the grid."""
    model, tables = setting.model, [np.empty((0, len(cells) + 2))]
    radius = (0,) * (3 - len(cells)) + (model.degree,) * len(cells)
    weight = _PIN * inner_diagonal(setting.penalty_weights, radius, (1, 1, 1))
    for axis, ((low, high), n) in enumerate(zip(cells, setting.tiling.cells, strict=True)):
        layers = [low + k for k in range(model.degree) if low > 0] + [
            high - k for k in range(model.degree) if high < n
        ]
        nodes = [layers if k == axis else np.arange(a, b + 1) for k, (a, b) in enumerate(cells)]
        tables.append(
            np.stack(np.meshgrid(*nodes, [0.0], [weight], indexing="ij"), -1).reshape(
                -1, len(cells) + 2
            )
        )
    return np.concatenate(tables)


def tile_correction(setting: Setting, key: Key, table: Array, coefficients: Array) -> Array:
    """For the coefficients within the tile's reach, with those beyond it held."""
    tiling, model = setting.tiling, setting.model
    cells, degree = tiling.reach(key), model.degree
    grid = grid_over(cells)
    layout = Layout.of(grid.axes(degree))

    def inner(array: Array) -> Array:
        """Without the coefficients that reach beyond the tile."""
        for axis, ((low, high), n) in enumerate(zip(cells, tiling.cells, strict=True)):
            lines = array.swapaxes(0, axis)
            lines[: degree * (low > 0)] = 0
            lines[len(lines) - degree * (high < n) :] = 0
        return array

    with setting.open() as device:
        residual = _in_storage(
            device, layout, inner(_residual(device, setting, cells, table, coefficients))
        )
        samples = _sorted(device, grid, np.concatenate([table, _pins(setting, cells)]))[0]
        residual /= samples.unit
        system = Equations(samples, model).system(setting.smoothing / samples.unit, setting.tension)
        return device.to_host(
            inner(_dense(device, layout, system.correction(residual, _LOCAL_TOL), grid.ndim))
        )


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


def node_values(setting: Setting, key: Key, coefficients: Array, plane: Array, dtype: Any) -> Array:
    """The tile's chunk of the result: its nodes, less those that the next tile starts with."""
    cells, degree = setting.tiling.core(key), setting.model.degree
    grid, centres = (
        grid_over(cells),
        np.ogrid[tuple(slice(low, high + degree) for low, high in cells)],
    )
    trend = plane[0] + sum(
        slope * (c - (degree - 1) / 2) for slope, c in zip(plane[1:], centres, strict=True)
    )
    with setting.open() as device:
        nodes = evaluation.on_grid(
            device,
            grid,
            setting.model.pieces,
            device.asarray(coefficients + trend),
            grid.shape,
            [0] * grid.ndim,
        )
        kept = tuple(
            slice(None if high == n else -1)
            for (_, high), n in zip(cells, setting.tiling.cells, strict=True)
        )
        return device.to_host(device.asarray(nodes[kept], dtype))

"""All that a fit needs of some samples, in a size that does not depend on their number."""

import dataclasses
import itertools
import math
from typing import Any, Self

import numpy as np

from .._backend import Array, Device, Tick, move
from ..multigrid._layout import Layout
from ..multigrid._stencil import PackedStencil
from . import tuning
from .data_term import DataTerm
from .equations import Equations
from .grid import Grid
from .lines import Lines
from .model import Model
from .plane import Spread
from .samples import Detrended, Samples
from .scores import Score, gcv_of_total, random_signs
from .system import Solution


@dataclasses.dataclass
class Sums:
    """Sums over samples with their own weights. With t as in `Spread`, the rows are:

    each channel's values less its ``level``; the entries of t; and random signs over √w.
    """

    count: int
    spread: Spread
    distinct: int
    level: Array
    products: Array
    """On the host: the sums of w f t for each channel."""
    squares: Array
    """On the host: the sums of w f²."""
    matrix: Array
    """S'WS: stencil entries or, in 1-D, each cell's Gram matrix."""
    sides: Array
    """S'W times the rows, the first axis running over them."""

    @classmethod
    def of(cls, samples: Samples, values: Array, model: Model, seed: int) -> Self:
        """For sorted values."""
        device, xp, unit = samples.device, samples.device.xp, samples.unit
        anchor, weights = samples.spread.anchor, 1.0 if samples.weights is None else samples.weights
        level = device.to_host(values[:, samples.count // 2]).copy()
        centred = values - device.asarray(level[:, None])
        signs = random_signs(samples, 1, seed) / (weights * unit) ** 0.5
        rows = xp.concatenate(
            [
                centred,
                xp.ones((1, samples.count)),
                samples.positions - device.asarray(anchor[:, None]),
                signs,
            ]
        )
        if samples.grid.ndim == 1:
            lines = Lines(samples, model)
            matrix, sides, distinct = lines.grams, lines.spread(rows)[0].T, int(lines.distinct[0])
        else:
            data, distinct = DataTerm(samples, model.degree), 0
            matrix, sides = (
                data.assemble(float).entries,
                data.layout.with_channels(len(rows)).zeros(device),
            )
            data.spread_into(rows, sides)
            sides = xp.moveaxis(sides, 2, 0)
        matrix *= unit
        return cls(
            count=samples.count,
            spread=samples.spread._replace(moments=samples.spread.moments * unit),
            distinct=distinct,
            level=level,
            products=samples.moments(values) * unit,
            squares=device.to_host((centred**2 * weights).sum(axis=1)) * unit,
            matrix=matrix,
            sides=device.asarray(sides * unit),
        )

    def on(self, device: Device) -> Self:
        return dataclasses.replace(
            self, matrix=move(self.matrix, device), sides=move(self.sides, device)
        )

    def only(self, channels: Array, device: Device) -> Self:
        """A copy with some of the channels."""
        rows = device.asarray(np.r_[channels, len(self.level) : len(self.sides)])
        return dataclasses.replace(
            self,
            level=self.level[channels],
            products=self.products[channels],
            squares=self.squares[channels],
            matrix=self.matrix.copy(),
            sides=self.sides[rows],
        )

    def add(self, other: Self) -> None:
        """In place, once the other's sums are referred to this anchor and level."""
        shift, rise, channels = (
            other.spread.moved(self.spread.anchor),
            other.level - self.level,
            len(self.level),
        )
        moments = shift @ other.spread.moments @ shift.T
        self.squares = (
            self.squares + other.squares + rise * (2 * other.products[:, 0] + rise * moments[0, 0])
        )
        self.products = self.products + other.products @ shift.T + rise[:, None] * moments[0]
        self.spread = self.spread._replace(moments=self.spread.moments + moments)
        self.count += other.count
        self.distinct = max(self.distinct, other.distinct, 1 + self.spread.fixes_a_plane)
        self.matrix += other.matrix
        self.sides += other.sides
        for row, factor in enumerate([*rise.tolist(), 0, *shift[1:, 0].tolist()]):
            self.sides[row] += factor * other.sides[channels]


class Summed:
    """Sums in the part of sorted samples and of their data term, for the solvers.

    The "values" that they pass on are row numbers of the sums.
    """

    weights, heaviest = None, 1.0

    def __init__(self, device: Device, grid: Grid, model: Model, sums: Sums) -> None:
        self.device, self.grid, self.domain, self._model, self._sums = (
            device,
            grid,
            grid.domain,
            model,
            sums,
        )
        self.count, self.spread, self.unit = (
            sums.count,
            sums.spread,
            sums.spread.moments[0, 0] / sums.count,
        )
        self.layout, self.samples = Layout.of(grid.axes(model.degree)), self
        self.matrix = sums.matrix / self.unit
        self.distinct = device.asarray(np.array([min(sums.distinct, model.order)]))
        self.fullest = 16 * float(self.matrix.max())  # as many samples would give that diagonal

    def scaled(self, rows: Array) -> Detrended:
        return self._less(rows, np.zeros((len(rows), self.grid.ndim + 1)), 0)

    def detrend(self, rows: Array, sloped: bool) -> Detrended:
        products = np.r_[self._sums.products, np.zeros((self.grid.ndim + 2, self.grid.ndim + 1))]
        return self._less(rows, self.spread.plane(products[rows], sloped), 1)

    def _less(self, rows: Array, plane: Array, levelled: int) -> Detrended:
        sums, channels = self._sums, len(self._sums.level)
        level, squares = (
            np.r_[own, np.zeros(self.grid.ndim + 2)][rows] for own in (sums.level, sums.squares)
        )
        scale = np.where(squares > 0, np.sqrt(squares / sums.spread.moments[0, 0]), self.unit**-0.5)
        rest = sums.sides[self.device.asarray(rows)]
        for k, factors in enumerate(
            (plane - (1 - levelled) * level[:, None] * np.eye(1, plane.shape[1])).tolist()
        ):
            for term, factor in enumerate(factors):
                rest[k] -= factor * sums.sides[channels + term]
            rest[k] /= float(scale[k] * self.unit)
        plane[:, 0] += levelled * level
        return Detrended(rest, self.spread.at_corner(plane) / scale[:, None], scale)

    def assemble(self, dtype: Any) -> PackedStencil:
        return PackedStencil(self.device, self.layout, self.matrix)

    def spread_into(self, rest: Array, y: Array) -> None:
        y[...] = self.device.xp.moveaxis(rest, 0, 2)

    def equations(self, reusable: bool = False) -> Any:
        if self.grid.ndim == 1:
            return Lines(self, self._model, summed=True)  # type: ignore[arg-type]
        return Equations(self, self._model, reusable=reusable, summed=True)  # type: ignore[arg-type]

    def _fit_terms(self, system: Any, solution: Solution) -> tuple[Array, Array]:
        """cᵀb and cᵀ(SᵀWS)c for each row."""
        device, xp, x, rest = self.device, self.device.xp, solution.x, solution.data.rest
        if self.grid.ndim > 1:
            y = xp.zeros_like(x)
            device.program(self.assemble(float).product(x, y))()
            linear, square = ((x * v).sum(axis=(0, 1, 3)) for v in (xp.moveaxis(rest, 0, 2), y))
        else:
            taps = [x[0, k : k + self.grid.cells[0]] for k in range(len(self._model.pieces))]
            linear, square = (system.ordered[0] * rest.T).sum(axis=0), xp.zeros(len(rest))
            for k, (a, b) in enumerate(itertools.combinations_with_replacement(taps, 2)):
                square += (2 - (a is b)) * (self.matrix[0, :, k, None] * a * b).sum(axis=0)
        return device.to_host(linear), device.to_host(square)

    def choose(self, tick: Tick) -> tuning.Choice:
        """By generalised cross-validation: holding samples out would need the samples."""
        sums, model, equations = self._sums, self._model, self.equations(reusable=True)
        plane = self.spread.plane(sums.products, model.order > 1)
        unexplained = 1 - (plane * sums.products).sum(axis=1) / np.maximum(sums.squares, 1e-300)
        varying = np.flatnonzero((sums.squares > 0) & (unexplained > 1e-12))[:6]
        if self.grid.ndim == 1 and self.spread.fixes_a_plane:  # as the one-call fit does
            model = dataclasses.replace(model, tension=model.tension or 0.0)
        space = tuning.Space(
            model,
            self.count / math.prod(self.grid.cells),
            2,
            max(self.grid.cells),
            self.spread.fixes_a_plane,
        )
        if not len(varying):
            return space.smoothest()
        rows, last = np.r_[varying, len(sums.sides) - 1], None

        def score(smoothing: float, tension: float) -> Score:
            nonlocal last
            system = equations.system(smoothing, tension)
            last = system.solve(rows, 1e-4, 60, last, tick)
            linear, square = self._fit_terms(system, last)
            whole = unexplained[varying] if last.data.plane.any() else 1 + self._offsets(varying)
            left = np.maximum(
                self.count * whole - 2 * linear[:-1] + square[:-1], 1e-12 * self.count
            )
            freedom = self.count - (
                linear[-1] if self.grid.ndim > 1 else system.degrees_of_freedom()
            )
            return gcv_of_total(float(np.log(left).mean()), freedom, self.count)

        is_cheap = self.grid.ndim == 1 and model.tension is not None
        return space.scan(score) if is_cheap else space.search(score)

    def _offsets(self, rows: Array) -> Array:
        """What the level adds to the mean square, in units of the scale, if it is not taken off."""
        sums = self._sums
        return (sums.level * (2 * sums.products[:, 0] + sums.level * sums.spread.moments[0, 0]))[
            rows
        ] / sums.squares[rows]

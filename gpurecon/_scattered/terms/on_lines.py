"""The data term in one dimension, on one line of samples or on many at once."""

import copy
import functools
import math
from typing import Any, NamedTuple, Self

import numpy as np

from ..._device import Array, Device, summary
from ..._splines import MOST_TAPS, Axis, differentiate
from ..grid import Grid
from .plane import Coverage, Trend
from .samples import Samples


class Chain(NamedTuple):
    """The unknowns of a line, in an order that makes the matrix banded.

    The record of that name in ``kernels/scattered/line_sums.h``. A vector on lines has the shape
    (lines, size, channels).
    """

    cells: int
    taps: int
    size: int
    periodic: bool
    mirror: bool
    width: int

    @classmethod
    def of(cls, grid: Grid, taps: int) -> Self:
        """For a grid of one axis."""
        (cells,), (rule,) = grid.cells, grid.boundary
        is_ring = rule == "periodic"
        width = 2 * taps - 1 if is_ring else taps
        return cls(cells, taps, Axis(cells, taps - 1, rule).size, is_ring, rule == "mirror", width)

    def coefficients(self, device: Device, x: Array) -> Array:
        """From a vector, an array of shape (lines, cells + taps − 1, channels)."""
        lines, _, channels = x.shape
        coefficients = device.xp.empty((lines, self.cells + self.taps - 1, channels))
        self.export(device, x, coefficients)
        return coefficients

    def export(
        self,
        device: Device,
        x: Array,
        coefficients: Array,
        trend: Trend | None = None,
        columns: Array = None,
    ) -> None:
        """Write a vector, with any trend put back, into some columns of `coefficients`; by default all."""
        lines, _, channels = x.shape
        device.run(
            "export_lines",
            lines,
            (self.cells + self.taps - 1) * channels,
            chain=self,
            channels=channels,
            x=x,
            plane=None if trend is None else device.asarray(trend.plane),
            scale=None if trend is None else device.asarray(trend.scale),
            columns=None if columns is None else device.asarray(columns, np.int64),
            width=coefficients.shape[-1],
            coefficients=coefficients,
        )


class SampledLines:
    """A `LineTerm` from samples. Rows of values are sorted like the samples.

    Many lines are sorted as one set, with the number of its line as each sample's first coordinate.
    """

    def __init__(self, samples: Samples, pieces: Array, order: int) -> None:
        sorted_on = samples.grid
        self.samples = samples
        self.device = samples.device
        self.grid = Grid(sorted_on.bounds[-1:], sorted_on.cells[-1:], sorted_on.boundary[-1:])
        self.count = samples.count
        self.weight_unit = samples.weight_unit
        self.lines = samples.domain.cells[1]
        self.chain = Chain.of(self.grid, len(pieces))
        self._host_pieces = np.pad(pieces, [(0, 0), (0, MOST_TAPS - pieces.shape[1])])
        self._pieces = self.device.asarray(self._host_pieces)
        self.distinct = self._count_positions(order)

    @classmethod
    def of_many(
        cls,
        device: Device,
        grid: Grid,
        positions: Array,
        weights: Array,
        missing: Array,
        pieces: Array,
        order: int,
    ) -> Self:
        """``missing`` has a row for each line. Positions and weights, if any, broadcast to it."""
        xp = device.xp
        lines = len(missing)
        points = xp.empty((*missing.shape, 2))
        points[..., 0] = xp.arange(lines, dtype=float)[:, None] + 0.5
        points[..., 1] = positions
        stack = Grid(
            ((0.0, float(lines)), *grid.bounds),
            (lines, *grid.cells),
            ("free", *grid.boundary),
            grid.rounding,
        )
        if weights is not None:
            weights = device.asarray(xp.broadcast_to(weights, missing.shape)).ravel()
        samples = Samples(device, stack, points.reshape(-1, 2), weights, missing.ravel())
        return cls(samples, pieces, order)

    def _count_positions(self, most: int) -> Array:
        samples = self.samples
        distinct = self.device.xp.empty(self.lines, np.int64)
        self.device.run(
            "count_positions",
            1,
            self.lines,
            domain=samples.domain,
            starts=samples.starts,
            positions=samples.positions[-1],
            weights=samples.weights,
            most=most,
            distinct=distinct,
        )
        return distinct

    def coverage(self, order: int) -> Coverage:
        """Of a single line."""
        return Coverage.on_a_line(self.grid, order, self.count, int(self.distinct[0]))

    def _over_samples(self, kernel: str, rows: int, **arguments: Any) -> None:
        samples = self.samples
        self.device.run(
            kernel,
            rows,
            samples.domain.bins,
            N=self.chain.taps - 1,
            domain=samples.domain,
            pieces=self._pieces,
            starts=samples.starts,
            positions=samples.positions[-1],
            **arguments,
        )

    def _sums_by_cell(self, kernel: str, shape: tuple[int, ...], **arguments: Any) -> Array:
        """The last two axes of the shape are the cells, and what each cell sums."""
        copies = self.samples.copies(math.prod(shape))
        parts = self.device.xp.zeros((copies, *shape))
        rows = math.prod(parts.shape[:-2])
        self._over_samples(
            kernel, rows, copies=copies, weights=self.samples.weights, sums=parts, **arguments
        )
        return parts.sum(axis=0) if copies > 1 else parts[0]

    @functools.cached_property
    def grams(self) -> Array:
        taps = self.chain.taps
        shape = (self.lines, self.chain.cells, taps * (taps + 1) // 2)
        return self._sums_by_cell("cell_grams", shape)

    def spread(self, rows: Array) -> Array:
        """``SᵀW rows``, as a new vector."""
        chain, channels = self.chain, len(rows)
        shape = (channels, self.lines, chain.cells, chain.taps)
        sums = self._sums_by_cell(
            "cell_sums", shape, channels=channels, count=self.count, values=rows
        )
        vector = self.device.xp.empty((self.lines, chain.size, channels))
        self.device.run(
            "fold_sums",
            channels * self.lines,
            chain.size,
            chain=chain,
            lines=self.lines,
            channels=channels,
            sums=sums,
            b=vector,
        )
        return vector

    def misfits(self, rows: Array, x: Array) -> Array:
        """``rows − S x``."""
        return self._misfits(rows, self.chain.coefficients(self.device, x))

    def at_samples(self, coefficients: Array, derivative: int = 0) -> Array:
        """The sorted values of splines, or a derivative per cell, from float64 coefficients."""
        term = copy.copy(self)
        term._pieces = self.device.asarray(differentiate(self._host_pieces, derivative))
        return -term._misfits(
            self.device.xp.zeros((coefficients.shape[-1], self.count)), coefficients
        )

    def _misfits(self, rows: Array, coefficients: Array) -> Array:
        misfits = self.device.xp.empty_like(rows)
        copies = self.samples.copies(1)
        self._over_samples(
            "line_misfits",
            copies * self.lines,
            copies=copies,
            channels=len(rows),
            count=self.count,
            values=rows,
            coefficients=coefficients,
            misfit=misfits,
        )
        return misfits

    def sum_by_line(self, rows: Array) -> Array:
        """On the host, shape (rows, lines)."""
        if self.lines > 1:  # back in the caller's order, where every line is as long
            unsorted = self.device.xp.zeros((len(rows), self.samples.offered))
            unsorted[:, self.samples.order] = rows
            rows = unsorted
        return summary(self.device, rows.reshape(len(rows) * self.lines, -1)).total.reshape(
            len(rows), -1
        )

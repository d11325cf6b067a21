"""The direct fit in one dimension, on one line of samples or on many at once.

Smoothing here is in grid units and per unit of mean sample weight.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Tick, ignore
from .._splines.axis import Axis
from .._splines.pieces import differentiate, reproduces_lines
from ..linalg import _partitioned
from ..linalg._matrices import Matrices, Method
from ..multigrid._conjugate_gradients import Outcome
from .model import Model
from .samples import Detrended, Samples
from .system import Solution

MOST_TAPS = 6

_gauss_points = functools.cache(np.polynomial.legendre.leggauss)


class Chain(NamedTuple):
    cells: int
    taps: int
    size: int
    periodic: bool
    mirror: bool
    width: int

    @property
    def unrolled_taps(self) -> int:
        """The kernels' variant for this chain: 0 is the one for any."""
        return 0 if self.periodic or self.mirror or self.taps not in (2, 4) else self.taps


class RightSide(NamedTuple):
    data: Detrended
    spread: Array


class Lines:
    """What the samples' positions and weights fix. On a 2-D grid, each row of cells is a line.

    With ``summed``, the samples are a `Summed`, which holds the cells' Gram matrices already.
    """

    def __init__(self, samples: Samples, model: Model, summed: bool = False) -> None:
        self.samples, self.device, self.model = samples, samples.device, model
        device, grid, taps = samples.device, samples.grid, len(model.pieces)
        cells, rule = grid.cells[-1], grid.boundary[-1]
        size, ring = Axis(cells, taps - 1, rule).size, rule == "periodic"
        self.chain = Chain(
            cells, taps, size, ring, rule == "mirror", 2 * taps - 1 if ring else taps
        )
        self.count = samples.domain.cells[1]
        self._pieces = device.asarray(
            np.pad(model.pieces, [(0, 0), (0, MOST_TAPS - model.pieces.shape[1])])
        )
        self.summed = summed
        if summed:
            self.grams, self.distinct = samples.matrix, samples.distinct  # type: ignore[attr-defined]
        else:
            self.grams = self._per_cell("cell_grams", (self.count, cells, taps * (taps + 1) // 2))
            self.distinct = distinct_positions(samples, model.order)

    def over_samples(self, kernel: str, rows: int, **arguments: Any) -> None:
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

    def _per_cell(self, kernel: str, shape: tuple[int, ...], **arguments: Any) -> Array:
        copies = self.samples.copies(math.prod(shape))
        parts = self.device.xp.zeros((copies, *shape))
        self.over_samples(
            kernel,
            math.prod(parts.shape[:-2]),
            copies=copies,
            weights=self.samples.weights,
            sums=parts,
            **arguments,
        )
        return parts.sum(axis=0) if copies > 1 else parts[0]

    def spread(self, values: Array) -> Array:
        """S'W times sorted values, as (lines, places, channels)."""
        if self.summed:
            return self.device.asarray(values.T)[None]
        chain, channels = self.chain, len(values)
        sums = self._per_cell(
            "cell_sums",
            (channels, self.count, chain.cells, chain.taps),
            channels=channels,
            count=self.samples.count,
            values=values,
        )
        b = self.device.xp.empty((self.count, chain.size, channels))
        self.device.run(
            "fold_sums",
            channels * self.count,
            chain.size,
            chain=chain,
            lines=self.count,
            channels=channels,
            sums=sums,
            b=b,
        )
        return b

    def right_side(self, values: Array) -> RightSide:
        """For sorted values. It serves every smoothing."""
        if self.samples.grid.ndim == 1 and reproduces_lines(self.model.pieces):
            data = self.samples.detrend(values, self.model.order > 1)
        else:
            data = self.samples.scaled(values)
        return RightSide(data, self.spread(data.rest))

    def system(self, smoothing: float, tension: float) -> "LineSystem":
        return LineSystem(self, smoothing, tension)


def distinct_positions(samples: Samples, most: int) -> Array:
    """On each line, up to ``most``."""
    distinct = samples.device.xp.empty(samples.domain.cells[1], np.int64)
    samples.device.run(
        "count_positions",
        1,
        len(distinct),
        domain=samples.domain,
        starts=samples.starts,
        positions=samples.positions[-1],
        weights=samples.weights,
        most=most,
        distinct=distinct,
    )
    return distinct


def _penalty_rows(model: Model, chain: Chain, smoothing: float, tension: float) -> Array:
    """The table of ``LineTerms``: derivatives at Gauss points, whose squares sum to the integral."""
    table = np.zeros((model.order + 1, MOST_TAPS, MOST_TAPS + 1))
    table[0, : chain.taps] = np.c_[np.eye(chain.taps, MOST_TAPS), np.ones(chain.taps)]  # no samples
    for distinct in range(1, model.order + 1):
        order = model.order if chain.periodic or chain.mirror else distinct
        rows = []
        for derivative, share in ((order, 1 - tension), (1, tension)):
            nodes, weights = _gauss_points(model.pieces.shape[1] - derivative)
            powers = np.vander((nodes + 1) / 2, model.pieces.shape[1], increasing=True)
            root = np.sqrt(share * weights / 2)[:, None]
            rows += list(root * powers @ differentiate(model.pieces, derivative).T) if share else []
        triangle = (
            np.linalg.qr(np.array(rows), mode="r") if len(rows) > chain.taps else np.array(rows)
        )
        table[distinct, : len(triangle), : chain.taps] = triangle
        table[distinct, : len(triangle), MOST_TAPS] = smoothing
    return table


class LineSystem:
    """The factored equations at one smoothing and tension, ready for any values."""

    def __init__(self, lines: Lines, smoothing: float, tension: float) -> None:
        self._lines, self.samples, self.device = lines, lines.samples, lines.device
        device, chain, xp, model = lines.device, lines.chain, lines.device.xp, lines.model
        # Beyond these limits the fit no longer changes, in so far as double precision can tell.
        density = max(1.0, self.samples.count / (lines.count * chain.cells))
        most = density * min(1e16 * float(chain.cells) ** (2 * model.order), 1e26)
        self._excess = max(0.0, 1 - smoothing / (1e-10 * density))
        smoothing = min(max(smoothing, 1e-10 * density), most)
        terms = {
            "chain": chain,
            "grams": lines.grams,
            "distinct": lines.distinct,
            "rows": device.asarray(_penalty_rows(model, chain, smoothing, tension)),
        }
        # Cutting a line triples the work, which pays only on a device with many threads to fill.
        pieces = min(device.rows_at_once // (32 * lines.count) * 32, math.isqrt(chain.size // 2))
        span = max(-(-chain.size // max(pieces, 1)), chain.width)
        pieces = -(-chain.size // span)
        self._cuts = {"span": span, "pieces": pieces}
        starts = self._ends = None
        if pieces > 1:
            shared, widest = chain.width - 1, 6 if chain.width <= 6 else 11
            links = xp.empty((lines.count, pieces, 2 * shared, 2 * shared))
            starts, self._ends = (xp.empty((lines.count, pieces, shared, shared)) for _ in range(2))
            device.run(
                "reduce_line_pieces",
                lines.count,
                pieces,
                Most=widest,
                links=links,
                **terms,
                **self._cuts,
            )
            device.run(
                "chain_line_pieces",
                1,
                lines.count,
                Most=widest,
                chain=chain,
                pieces=pieces,
                links=links,
                starts=starts,
                ends=self._ends,
            )
        self._factor = xp.empty((lines.count, chain.width, chain.size))
        device.run(
            "factor_line_pieces",
            lines.count,
            pieces,
            Taps=chain.unrolled_taps,
            starts=starts,
            factor=self._factor,
            **terms,
            **self._cuts,
        )

    def solve(
        self,
        values: Array,
        tol: float = 0,
        max_iter: int = 0,
        start: Solution | None = None,
        tick: Tick = ignore,
    ) -> Solution:
        solution = self.solve_for(self._lines.right_side(values))
        tick(0.0)
        return solution

    def solve_for(self, side: RightSide) -> Solution:
        solution = Solution(side.data, self._coefficients(side.spread), Outcome(True, []))
        # Take back the bias of any smoothing that was added for stability.
        if self._excess and not self._lines.summed:
            left = self._lines.spread(self.misfits(solution))
            solution.x[...] += self._excess * self._coefficients(left)
        return solution

    def _coefficients(self, spread: Array) -> Array:
        lines, device, chain = self._lines, self.device, self._lines.chain
        channels = spread.shape[2]
        factor = Matrices.hermitian(device, Method.FACTORED, self._factor, lower=True)
        x, faults = _partitioned.solve(factor, spread)
        if bool(faults.any()):
            raise np.linalg.LinAlgError("the samples and the penalty leave this basis undetermined")
        self.ordered = x if lines.summed else None
        coefficients = device.xp.empty((lines.count, chain.cells + chain.taps - 1, channels))
        device.run(
            "unfold_chain",
            lines.count,
            coefficients[0].size,
            chain=chain,
            channels=channels,
            x=x,
            coefficients=coefficients,
        )
        return coefficients

    def misfits(self, solution: Solution) -> Array:
        values, copies = solution.data.rest, self.samples.copies(1)
        misfit = self.device.xp.empty_like(values)
        self._lines.over_samples(
            "line_misfits",
            copies * self._lines.count,
            copies=copies,
            channels=len(values),
            count=self.samples.count,
            values=values,
            coefficients=solution.x,
            misfit=misfit,
        )
        return misfit

    def degrees_of_freedom(self) -> float:
        """The exact trace of the hat matrix, summed over the lines."""
        traces = self.device.xp.empty((self._lines.count, self._cuts["pieces"]))
        self.device.run(
            "trace_line_pieces",
            *traces.shape,
            Taps=self._lines.chain.unrolled_taps,
            chain=self._lines.chain,
            grams=self._lines.grams,
            factor=self._factor,
            ends=self._ends,
            traces=traces,
            **self._cuts,
        )
        return float(traces.sum())

    def export(self, solution: Solution, coefficients: Array, columns: Array) -> None:
        """Write the channels of the one line into those columns of an array of coefficients."""
        device, (_, plane, scale) = self.device, solution.data
        centres = (
            device.xp.arange(len(coefficients), dtype=float) - (self._lines.chain.taps - 2) / 2
        )
        trend = device.asarray(plane[:, 0]) + centres[:, None] * device.asarray(plane[:, 3])
        coefficients[:, columns] = (solution.x[0] + trend) * device.asarray(scale)

    def describe(self) -> list[str]:
        return [f"{self._lines.chain.size}: banded Givens factorisation"]

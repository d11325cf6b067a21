"""The roughness penalty: Kronecker products of one-dimensional Gram matrices."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._backend import Array, Device, Launch
from .._splines.axis import ABSENT, Axis, gram_bands, gram_denominator
from .._splines.pieces import bspline_pieces, cell_gram
from ..multigrid._layout import Layout
from ..multigrid._stencil import PackedStencil
from ..multigrid._transfer import Transfer


@functools.lru_cache(maxsize=64)
def term_weights(steps: tuple[float, ...], order: int, tension: float) -> Array:
    """``weights[z, y, x]``: the factor, for unit smoothing, of the Gram matrices of those orders.

    Cells are measured in their geometric mean side h, so the smoothing that goes with the weights
    is the user's times ``h ** (axes - 2 * order)``.
    """
    relative = np.array(steps) / mean_step(steps)
    weights = np.zeros((3, 3, 3))
    share = {1: tension, order: 1 - tension}
    for orders in itertools.product(range(3), repeat=len(steps)):
        ways = math.factorial(sum(orders)) / math.prod(map(math.factorial, orders))
        place = (0,) * (3 - len(steps)) + orders
        weights[place] = (
            share.get(sum(orders), 0) * ways * np.prod(relative ** (-2.0 * np.array(orders)))
        )
    return weights


def mean_step(steps: Sequence[float]) -> float:
    return math.exp(sum(map(math.log, steps)) / len(steps))


def inner_diagonal(weights: Array, radius: Sequence[int], widths: Sequence[float]) -> float:
    """The penalty's diagonal away from the ends, on a level whose cells are so many fine ones wide."""
    z, y, x = (
        _gram_diagonals(n) * float(width) ** np.array([1, -1, -3])
        for n, width in zip(radius, widths, strict=True)
    )
    return float(weights @ x @ y @ z)


@functools.cache
def _gram_diagonals(degree: int) -> Array:
    return np.array([np.trace(cell_gram(bspline_pieces(degree), order)) for order in range(3)])


class _Record(NamedTuple):
    weight: tuple[float, ...]
    pitch: tuple[int, ...]


class Grams(NamedTuple):
    """The Gram matrices of one level: for each axis, a stencil whose three lines are the orders."""

    layout: Layout
    axes: tuple[PackedStencil, ...]
    unclamped: "Grams | None" = None

    @classmethod
    def finest(cls, device: Device, layout: Layout) -> Self:
        stencils = []
        for axis in layout.axes:
            line = Layout((ABSENT, Axis(3, 0), axis))
            entries = np.zeros(line.stencil_shape)
            entries[line.inside][0, :, 0] = gram_bands(axis)
            stencils.append(PackedStencil(device, line, device.asarray(entries)).fill_halo())
        return cls(layout, tuple(stencils))

    def clamped(self, ends: Sequence[tuple[bool, bool]], weights: Array, stiffness: float) -> Self:
        """So that the penalty also holds at zero the coefficients that reach beyond some ends.

        It is unchanged for vectors that are zero there. ``ends`` is (low, high) for each real axis.
        """
        axes = list(self.axes)
        for k, (low, high) in enumerate(ends, 3 - len(ends)):
            by_order, degree = np.moveaxis(weights, k, 0)[:, 0, 0], self.layout.radius[k]
            order, gram = np.flatnonzero(by_order)[-1], axes[k]
            axes[k] = gram._replace(entries=gram.entries.copy())
            diagonal = axes[k].entries[gram.layout.inside][0, order, 0, degree]
            extra = stiffness * gram_denominator(degree) / float(by_order[order])
            diagonal[:degree] += extra * low
            diagonal[-degree:] += extra * high
        return self._replace(axes=tuple(axes), unclamped=self)

    def coarser(self, transfer: Transfer) -> Self:
        axes = tuple(
            transfer.axes[k].galerkin(gram, 2) if k in transfer.axes else gram
            for k, gram in enumerate(self.axes)
        )
        return type(self)(
            transfer.coarse, axes, self.unclamped and self.unclamped.coarser(transfer)
        )


class Penalty(NamedTuple):
    grams: Grams
    weights: Array

    def _arguments(self, dtype: Any) -> dict[str, Any]:
        z, y, x = self.grams.axes
        denominator = math.prod(map(gram_denominator, self.grams.layout.radius))
        pitches = tuple(gram.layout.pitch for gram in self.grams.axes)
        return {
            "penalty": _Record(tuple((self.weights.ravel() / denominator).tolist()), pitches),
            "gram_z": z.entries,
            "gram_y": y.entries,
            "gram_x": x.astype(dtype).entries,
        }

    def added_to(self, data: PackedStencil, dtype: Any, overwrite: bool) -> PackedStencil:
        device, grid, _ = data
        a = data if overwrite and dtype == data.dtype else PackedStencil.zeros(device, grid, dtype)
        device.run(
            "add_penalty",
            grid.lines * grid.blocks,
            grid.columns,
            grid=grid,
            data=data.entries,
            a=a.entries,
            **self._arguments(float),
        )
        return a.fill_halo()

    def product(self, x: Array, y: Array, factor: float = 1, base: Array = None) -> list[Launch]:
        """``y = base + factor * R x``."""
        device, grid = self.grams.axes[0].device, self.grams.layout.with_channels(x.shape[2])
        fitting = device.scratch_bytes // (3 * grid.pitch * x.dtype.itemsize)
        slab = min(grid.rows, max(64, fitting))
        scratch = device.xp.zeros((slab, 3, grid.pitch), x.dtype)
        shared = self._arguments(x.dtype)
        return [
            device.bind(
                "penalty_product",
                min(slab, grid.rows - first),
                grid.columns,
                2,
                R=grid.radius[2],
                grid=grid,
                first_row=first,
                scratch=scratch,
                x=x,
                factor=factor,
                base=base,
                y=y,
                **shared,
            )
            for first in range(0, grid.rows, slab)
        ]

"""Prolongation, restriction and the Galerkin product between two levels."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend import Array, Device, Launch
from .._splines.axis import Axis, two_scale
from .._splines.taps import Taps
from ._layout import HALO, Layout
from ._stencil import PackedStencil

COARSEST_NODES = 150

# Where a grid's axes are in a vector, and the padding before them.
_PLACES = ((0, 0), (1, 0), (3, HALO))


def coarsening_plan(layout: Layout, steps: Sequence[float]) -> list[tuple[int, ...]]:
    """The axes to halve at each level. Where cells are elongated, only their short sides."""
    plan, steps = [], list(steps)
    while layout.nodes > COARSEST_NODES:
        able = [k for k, axis in enumerate(layout.axes) if axis.can_coarsen]
        if not able:
            break
        shortest = min(steps[k] for k in able)
        plan.append(tuple(k for k in able if steps[k] <= 1.42 * shortest))
        layout = coarsened(layout, plan[-1])
        steps = [step * 2 if k in plan[-1] else step for k, step in enumerate(steps)]
    return plan


def coarsened(layout: Layout, halved: Sequence[int]) -> Layout:
    for k in halved:
        layout = layout.with_axis(k, two_scale(layout.axes[k]).coarse)
    return layout


@functools.lru_cache(maxsize=256)
def _tables(axis: Axis) -> tuple[Array, ...]:
    """The two-scale matrix of an axis, in the three forms that kernels read."""
    coarse, first, weight = two_scale(axis)
    fine = first[:, None] + np.arange(weight.shape[1])
    fine = fine % axis.size if axis.boundary == "periodic" else np.clip(fine, 0, axis.size - 1)

    columns, taps = np.nonzero(weight)
    by_row = np.argsort(fine[columns, taps], kind="stable")
    columns, taps = columns[by_row], taps[by_row]
    rows = fine[columns, taps]
    place = np.arange(len(rows)) - np.searchsorted(rows, rows)
    up_index = np.zeros((place.max() + 1, axis.size), np.int64)
    up_weight = np.zeros(up_index.shape)
    up_index[:, rows] = columns  # taps of no weight stay near the others, as a window wants
    up_index[place, rows], up_weight[place, rows] = columns, weight[columns, taps]

    turns, wrapped = np.divmod(np.arange(-axis.degree, coarse.size + axis.degree), coarse.size)
    present = (turns == 0) | (axis.boundary == "periodic")
    padded = (first[wrapped] + turns * axis.size, weight[wrapped] * present[:, None])
    return up_index, up_weight, fine.T, weight.T, *padded


class AxisTransfer:
    def __init__(self, device: Device, axis: Axis) -> None:
        up_index, up_weight, down_index, down_weight, first, weight = _tables(axis)
        self.device, self.fine, self.coarse = device, axis, two_scale(axis).coarse
        self.up = Taps.upload(device, up_index, up_weight)
        self.down = Taps.upload(device, down_index, down_weight)
        self._columns = {"first": device.asarray(first), "weight": device.asarray(weight)}

    def galerkin(self, stencil: PackedStencil, axis: int) -> PackedStencil:
        fine, coarse = stencil.layout, stencil.layout.with_axis(axis, self.coarse)
        product = PackedStencil.zeros(self.device, coarse, stencil.dtype)
        shared = {"fine": fine, "coarse": coarse, "a": stencil.entries, "product": product.entries}
        if axis == 2:
            self.device.run(
                "galerkin_along",
                coarse.lines * coarse.blocks,
                coarse.columns,
                R=self.fine.degree,
                regular=self.fine.boundary == "free",
                **shared,
                **self._columns,
            )
        else:
            rows = math.prod(coarse.stencil_shape[:-1])
            self.device.run(
                "galerkin_across", rows, coarse.columns, axis=axis, **shared, **self._columns
            )
        return product.fill_halo()


class Transfer:
    """U, the tensor product of the two-scale matrices of the axes that are halved."""

    def __init__(self, device: Device, fine: Layout, halved: Sequence[int]) -> None:
        self.device, self.fine, self.coarse = device, fine, coarsened(fine, halved)
        # Leading axes first: the last costs most per element, so it gets the smallest array.
        self.axes = {k: AxisTransfer(device, fine.axes[k]) for k in sorted(halved)}

    def galerkin(self, stencil: PackedStencil) -> PackedStencil:
        for k, transfer in self.axes.items():
            stencil = transfer.galerkin(stencil, k)
        return stencil

    def buffers(self, channels: int, dtype: Any) -> list[Array]:
        """The vectors between one axis's pass and the next."""
        grid, halved = self.fine.with_channels(channels), list(self.axes)
        return [
            coarsened(grid, halved[:n]).zeros(self.device, dtype) for n in range(1, len(halved))
        ]

    def restrict(self, fine: Array, coarse: Array, buffers: list[Array]) -> list[Launch]:
        chain = [fine, *buffers, coarse]
        return [
            transfer.down.launch(chain[n], chain[n + 1], *_PLACES[k])
            for n, (k, transfer) in enumerate(self.axes.items())
        ]

    def prolong(self, coarse: Array, fine: Array, buffers: list[Array], add: bool) -> list[Launch]:
        chain = [fine, *buffers, coarse]
        return [
            transfer.up.launch(chain[n + 1], chain[n], *_PLACES[k], add=add and n == 0)
            for n, (k, transfer) in enumerate(self.axes.items())
        ][::-1]

"""Prolongation U, restriction Uᵀ and the Galerkin product UᵀAU between two levels."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._device import Array, Device, Launch
from .._splines import Axis, Taps, padded_rows, two_scale
from .layout import HALO, VECTOR_AXIS, Layout
from .stencil import PackedStencil

COARSEST_NODES = 150
"""A level this small is inverted on the host, in about the time of one more level's launches."""

# An axis is halved with the shortest if its step is within √2 of that: cells stay nearest to square.
_NEARLY_SHORTEST = 1.42

_PADDING = (0, 0, HALO)  # before each of the grid's axes z, y and x, in a vector


def coarsening_plan(layout: Layout, steps: Sequence[float]) -> list[tuple[int, ...]]:
    """The axes to halve at each level. Where cells are elongated, only their short sides."""
    plan = []
    while layout.nodes > COARSEST_NODES:
        able = [k for k, axis in enumerate(layout.axes) if axis.can_coarsen]
        if not able:
            break
        shortest = min(steps[k] for k in able)
        halved = tuple(k for k in able if steps[k] <= _NEARLY_SHORTEST * shortest)
        plan.append(halved)
        layout = coarsened(layout, halved)
        steps = [2 * step if k in halved else step for k, step in enumerate(steps)]
    return plan


def coarsened(layout: Layout, halved: Sequence[int]) -> Layout:
    for k in halved:
        layout = layout.with_axis(k, two_scale(layout.axes[k]).coarse)
    return layout


class _Tables(NamedTuple):
    """The two-scale matrix of an axis, in the three forms that kernels read."""

    up: tuple[Array, Array]
    down: tuple[Array, Array]
    first: Array
    weight: Array
    """With ``first``, as in `two_scale` but continued by ``degree`` columns beyond each end."""


@functools.lru_cache(maxsize=256)
def _tables(axis: Axis) -> _Tables:
    coarse, first, weight = two_scale(axis)
    is_ring = axis.boundary == "periodic"
    fine = first[:, None] + np.arange(weight.shape[1])
    fine = fine % axis.size if is_ring else np.clip(fine, 0, axis.size - 1)
    columns, taps = np.nonzero(weight)
    up = padded_rows(fine[columns, taps], columns, weight[columns, taps], axis.size)

    turns, wrapped = np.divmod(np.arange(-axis.degree, coarse.size + axis.degree), coarse.size)
    exists = (turns == 0) | is_ring
    return _Tables(
        up=up,
        down=(fine.T, weight.T),
        first=first[wrapped] + turns * axis.size,
        weight=weight[wrapped] * exists[:, None],
    )


@functools.lru_cache(maxsize=64)
def _pair_tables(axis: Axis, is_halved: bool) -> list[tuple[Array, Array]]:
    """For each offset d within the radius, the taps whose output J has U[:, J] · U[:, J + d]."""
    offsets = range(-axis.degree, axis.degree + 1)
    if not is_halved:
        return [(np.arange(axis.size)[None], np.full((1, axis.size), d == 0)) for d in offsets]
    tables = _tables(axis)
    index, weight = tables.down
    taps, size = index.shape
    own = np.arange(size) + axis.degree  # the rows of the continued tables
    pairs = []
    for d in offsets:
        others_tap = np.arange(taps)[:, None] + tables.first[own] - tables.first[own + d]
        overlaps = (others_tap >= 0) & (others_tap < taps)
        pairs.append((index, weight * overlaps * tables.weight[own + d, others_tap % taps]))
    return pairs


class AxisTransfer:
    """U along one axis."""

    def __init__(self, device: Device, axis: Axis) -> None:
        tables = _tables(axis)
        self.device = device
        self.fine = axis
        self.coarse = two_scale(axis).coarse
        *up, down_index, down_weight, self._first, self._weight = device.asarrays(
            *tables.up, *tables.down, tables.first, tables.weight
        )
        self.up = Taps(device, *up)
        self.down = Taps(device, down_index, down_weight)

    def galerkin(self, stencil: PackedStencil, axis: int) -> PackedStencil:
        """UᵀAU, with U acting on that axis of the stencil's grid."""
        coarse = stencil.layout.with_axis(axis, self.coarse)
        product = PackedStencil.zeros(self.device, coarse, stencil.dtype)
        shared = {
            "R": self.fine.degree,
            "fine": stencil.layout,
            "coarse": coarse,
            "first": self._first,
            "weight": self._weight,
            "a": stencil.entries,
            "product": product.entries,
        }
        extent = coarse.lines * coarse.blocks, coarse.columns
        if axis == 2:
            self.device.run(
                "galerkin_along", *extent, regular=self.fine.boundary == "free", **shared
            )
        else:
            self.device.run("galerkin_across", *extent, axis=axis, **shared)
        return product.fill_halo()


class Transfer:
    """U, the tensor product of the two-scale matrices of the axes that are halved."""

    def __init__(self, device: Device, fine: Layout, halved: Sequence[int]) -> None:
        self.device = device
        self.fine = fine
        self.coarse = coarsened(fine, halved)
        # Leading axes first: the last costs most per element, so it gets the smallest array.
        by_axis = {axis: AxisTransfer(device, axis) for axis in {fine.axes[k] for k in halved}}
        self.axes = {k: by_axis[fine.axes[k]] for k in sorted(halved)}

    def galerkin(self, stencil: PackedStencil, dtype: Any = None) -> PackedStencil:
        """UᵀAU. A wider ``dtype`` takes over after the first axis, where a copy is half as large.

        That pass rounds about as much as the stencil is rounded already.
        """
        for k, transfer in self.axes.items():
            stencil = transfer.galerkin(stencil, k)
            stencil = stencil.astype(dtype or stencil.dtype)
        return stencil

    def add_galerkin_of_diagonal(self, diagonal: Array, coarse: PackedStencil) -> PackedStencil:
        """``coarse += Uᵀ diag(diagonal) U``, with no fine stencil."""
        device = self.device
        z_pairs, y_pairs, x_pairs = (
            [Taps.upload(device, *tables) for tables in _pair_tables(axis, k in self.axes)]
            for k, axis in enumerate(self.fine.axes)
        )
        radius_z, radius_y, _ = self.coarse.radius
        entries = coarse.entries[self.coarse.inside]
        fine = device.asarray(diagonal[self.fine.inside][:, :, 0])
        for dz in range(radius_z + 1):
            across_z = z_pairs[radius_z + dz].apply(fine, 0)
            for dy in range(-radius_y if dz else 0, radius_y + 1):
                across = y_pairs[radius_y + dy].apply(across_z, 1)
                block = dz * (2 * radius_y + 1) + dy
                for place, along in enumerate(x_pairs):
                    entries[:, :, block, place] += along.apply(across, 2)
        return coarse.fill_halo()

    def buffers(self, spare: Array) -> list[Array]:
        """The vectors between one axis's pass and the next.

        A second one lies in a ``spare`` fine vector, which may be the one that is restricted. Its lines
        are as long, so its padding is the same.
        """
        grid = self.fine.like(spare)
        halved = list(self.axes)
        layouts = [coarsened(grid, halved[:done]) for done in range(1, len(halved))]
        own = [layout.zeros(self.device, spare.dtype) for layout in layouts[:1]]
        return own + [
            spare.reshape(-1)[: layout.rows * layout.pitch].reshape(layout.vector_shape)
            for layout in layouts[1:]
        ]

    def restrict(self, fine: Array, coarse: Array, buffers: list[Array]) -> list[Launch]:
        """``coarse = Uᵀ fine``."""
        vectors = [fine, *buffers, coarse]
        return [
            transfer.down.launch(vectors[n], vectors[n + 1], VECTOR_AXIS[k], _PADDING[k])
            for n, (k, transfer) in enumerate(self.axes.items())
        ]

    def prolong(self, coarse: Array, fine: Array, buffers: list[Array], add: bool) -> list[Launch]:
        """``fine = U coarse`` or, with ``add``, ``fine += U coarse``."""
        vectors = [fine, *buffers, coarse]
        from_fine_to_coarse = [
            transfer.up.launch(
                vectors[n + 1], vectors[n], VECTOR_AXIS[k], _PADDING[k], add=add and n == 0
            )
            for n, (k, transfer) in enumerate(self.axes.items())
        ]
        return from_fine_to_coarse[::-1]

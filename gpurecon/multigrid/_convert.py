"""Between the caller's plain arrays and the padded storage of the kernels."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._backend import Array, Device, checks, result_dtype
from .._splines.axis import Axis
from ._layout import Layout
from ._stencil import PackedStencil


def _offsets(radius: int, ndim: int) -> Iterator[tuple[int, ...]]:
    return itertools.product(range(-radius, radius + 1), repeat=ndim)


def _plane(stencil: PackedStencil, offset: Sequence[int]) -> Array:
    """The stored entries of an offset as a view of the grid's shape; None if symmetry supplies it."""
    dz, dy, dx = (0,) * (3 - len(offset)) + tuple(offset)
    grid = stencil.layout
    block = dz * (2 * grid.radius[1] + 1) + dy
    if block < 0:
        return None
    return stencil.entries[:, :, block, dx + grid.radius[2]][grid.inside][(0,) * (3 - len(offset))]


def _transposed(device: Device, entries: Array, offset: Sequence[int]) -> Array:
    """The entries for the opposite offset."""
    return device.xp.roll(entries, tuple(offset), axis=tuple(range(len(offset))))


def pack_stencil(device: Device, coefficients: Array, periodic: Sequence[bool]) -> PackedStencil:
    ndim, radius = len(periodic), len(coefficients) // 2
    shape = coefficients.shape[ndim:]
    axes = [
        Axis(n, radius, "periodic") if ring else Axis(n - radius, radius)
        for n, ring in zip(shape, periodic, strict=True)
    ]
    layout = Layout.of(axes)
    needed = 8 * math.prod(layout.stencil_shape)
    checks.require_memory(device, needed, "the stencil", "use a smaller grid")
    stencil = PackedStencil.zeros(device, layout, float)

    def entries(offset: Sequence[int]) -> Array:
        kept = device.xp.zeros(shape)
        inside = tuple(
            slice(None) if ring else slice(max(-d, 0), n - max(d, 0))
            for d, n, ring in zip(offset, shape, periodic, strict=True)
        )
        kept[inside] = coefficients[tuple(d + radius for d in offset)][inside]
        return kept

    slack = 1e-6 if coefficients.dtype.itemsize < 8 else 1e-12
    for offset in _offsets(radius, ndim):
        back = tuple(-d for d in offset)
        if offset < back:
            continue
        ahead, behind = entries(offset), _transposed(device, entries(back), back)
        uneven = abs(ahead - behind) > slack * abs(ahead).max()
        checks.reject("node", uneven, f"not coupled symmetrically at offset {offset}")
        _plane(stencil, offset)[...] = ahead
        if (opposite := _plane(stencil, back)) is not None:
            opposite[...] = _transposed(device, ahead, offset)
    return stencil.fill_halo()


def unpack_stencil(stencil: PackedStencil, ndim: int) -> Array:
    device, grid, radius = stencil.device, stencil.layout, stencil.layout.radius[2]
    full = device.xp.empty((2 * radius + 1,) * ndim + grid.size[-ndim:])
    for offset in _offsets(radius, ndim):
        entries, back = _plane(stencil, offset), [-d for d in offset]
        if entries is None:
            entries = _transposed(device, _plane(stencil, back), back)
        full[tuple(d + radius for d in offset)] = entries
    return full


def coupling_means(stencil: PackedStencil, ndim: int) -> dict[tuple[int, ...], tuple[float, bool]]:
    """For each stored offset, the mean entry and whether any is not zero."""
    planes = {o: _plane(stencil, o) for o in _offsets(stencil.layout.radius[2], ndim)}
    zero = (0,) * ndim
    return {o: (float(p.mean()), bool(p.any())) for o, p in planes.items() if o > zero}


def pack_vector(device: Device, grid: Layout, ndim: int, name: str, array: Array) -> Array:
    shape = grid.size[-ndim:]
    if array.shape[:ndim] != shape or array.size == 0:
        raise ValueError(f"{name} must have shape {shape}, then any channels, not {array.shape}")
    checks.require_finite(name, array)
    wide = device.asarray(array, complex if array.dtype.kind == "c" else float)
    columns = wide.reshape(*grid.size, -1).view(float)
    vector = grid.with_channels(columns.shape[-1]).zeros(device)
    vector[grid.inside] = columns.swapaxes(2, 3)
    return vector


def unpack_vector(device: Device, grid: Layout, ndim: int, vector: Array, like: Array) -> Array:
    dtype: Any = result_dtype(like.dtype)
    columns = device.asarray(vector[grid.inside].swapaxes(2, 3), np.finfo(dtype).dtype)
    return columns.view(dtype).reshape(*grid.size[-ndim:], *like.shape[ndim:])

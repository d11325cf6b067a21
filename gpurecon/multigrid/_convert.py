"""Between the caller's coefficients and the packed stencils of the kernels."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._common import checks, on_three_axes
from .._device import Array, Device
from .._multigrid import Layout, PackedStencil
from .._splines import Axis

Offset = tuple[int, ...]

# How far, relative to the largest, two entries that symmetry makes equal may differ by round-off.
_ASYMMETRY_IN_SINGLE = 1e-6
_ASYMMETRY_IN_DOUBLE = 1e-12


class Coupling(NamedTuple):
    """A summary of the entries at one offset."""

    mean: float
    is_used: bool


def _offsets(radius: int, ndim: int) -> Iterator[Offset]:
    return itertools.product(range(-radius, radius + 1), repeat=ndim)


def _opposite(offset: Offset) -> Offset:
    return tuple(-d for d in offset)


def _stored(stencil: PackedStencil, offset: Offset) -> Array:
    """The entries at an offset, as a view of the grid's shape; None if symmetry supplies them."""
    grid = stencil.layout
    dz, dy, dx = on_three_axes(offset, 0)
    block = dz * (2 * grid.radius[1] + 1) + dy
    if block < 0:
        return None
    entries = stencil.entries[:, :, block, dx + grid.radius[2]][grid.inside]
    absent_axes = (0,) * (3 - grid.ndim)
    return entries[absent_axes]


def _transposed(device: Device, entries: Array, offset: Offset) -> Array:
    """From the entries at an offset, those at the opposite one."""
    return device.xp.roll(entries, offset, axis=tuple(range(len(offset))))


def pack_stencil(device: Device, coefficients: Array, periodic: Sequence[bool]) -> PackedStencil:
    """From coefficients as `Stencil` takes them, once they are found to be symmetric."""
    ndim = len(periodic)
    radius = len(coefficients) // 2
    shape = coefficients.shape[ndim:]
    # The nodes are treated as the coefficients of a spline whose degree is the radius.
    axes = [
        Axis(n, radius, "periodic") if is_ring else Axis(n - radius, radius)
        for n, is_ring in zip(shape, periodic, strict=True)
    ]
    layout = Layout.of(axes)
    needed = 8 * math.prod(layout.stencil_shape)
    checks.require_memory(device, needed, "the stencil", "use a smaller grid")
    stencil = PackedStencil.zeros(device, layout, float)

    def given(offset: Offset) -> Array:
        """With zeros where the neighbour lies beyond the grid."""
        entries = device.xp.zeros(shape)
        inside = tuple(
            slice(None) if is_ring else slice(max(-d, 0), n - max(d, 0))
            for d, n, is_ring in zip(offset, shape, periodic, strict=True)
        )
        entries[inside] = coefficients[tuple(d + radius for d in offset)][inside]
        return entries

    slack = _ASYMMETRY_IN_SINGLE if coefficients.dtype.itemsize < 8 else _ASYMMETRY_IN_DOUBLE
    for offset in _offsets(radius, ndim):
        back = _opposite(offset)
        if offset < back:
            continue
        ahead = given(offset)
        behind = _transposed(device, given(back), back)
        uneven = abs(ahead - behind) > slack * abs(ahead).max()
        checks.reject("node", uneven, f"not coupled symmetrically at offset {offset}")
        _stored(stencil, offset)[...] = ahead
        if (opposite := _stored(stencil, back)) is not None:
            opposite[...] = _transposed(device, ahead, offset)
    return stencil.fill_halo()


def unpack_stencil(stencil: PackedStencil) -> Array:
    device, grid, _ = stencil
    radius = grid.radius[2]
    coefficients = device.xp.empty((2 * radius + 1,) * grid.ndim + grid.shape)
    for offset in _offsets(radius, grid.ndim):
        entries = _stored(stencil, offset)
        if entries is None:
            back = _opposite(offset)
            entries = _transposed(device, _stored(stencil, back), back)
        coefficients[tuple(d + radius for d in offset)] = entries
    return coefficients


def couplings_of(stencil: PackedStencil) -> dict[Offset, Coupling]:
    """For each offset that points ahead."""
    grid = stencil.layout
    couplings = {}
    for offset in _offsets(grid.radius[2], grid.ndim):
        if offset > _opposite(offset):
            entries = _stored(stencil, offset)
            couplings[offset] = Coupling(float(entries.mean()), bool(entries.any()))
    return couplings

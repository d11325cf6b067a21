"""Many systems side by side, or one with many right-hand sides.

Systems are copied, `LANES` at a time, into tiles that interleave them, and are factored there. A
slab of tiles is reused for the whole batch, so that it stays in cache.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._common import as_real, ceil_div, checks
from .._device import Array, Launch
from .matrices import Factorisation, Matrices

LANES = 8  # as in kernels/banded/elimination.h
_LARGEST_SLAB_BYTES = 1 << 30
_SMALLEST_SLAB_BYTES = 1 << 23  # below this, more launches cost more than a nearer cache saves


class Fault(enum.IntEnum):
    """The rows of `Result.faults`, as in ``kernels/banded/batches.h``."""

    BAD_PIVOT = 0
    NOT_FINITE = 1
    HUGE_PIVOT = 2
    """Its reciprocal underflows, so the result cannot be trusted."""


class Result(NamedTuple):
    array: Array
    faults: Array
    """Shape (faults, systems): whether each system met each `Fault`."""


class _Systems(NamedTuple):
    """The record ``Systems`` of ``kernels/banded/batches.h``."""

    systems: int
    first: int
    factorisation: int
    sides: int
    last_size: int


class _Slab(NamedTuple):
    """Some systems, once they are factored."""

    batch: _Systems
    systems: int
    tiles: Array
    faults: Array


def no_faults(a: Matrices) -> Array:
    return a.device.xp.zeros((len(Fault), a.systems), bool)


def solve(a: Matrices, b: Array, last_size: int | None = None) -> Result:
    """Solve for b of shape (systems, n, sides), which may be broadcast along its first axis.

    With ``last_size``, the last system has only so many rows.
    """
    xp = a.device.xp
    sides = b.shape[-1]
    shape = (a.systems, a.band.size, sides)
    last_size = a.band.size if last_size is None else last_size
    if a.factorisation == Factorisation.GIVEN and (sides >= LANES or a.systems < LANES):
        return _substitute_in_place(a, xp.broadcast_to(b, shape).copy(), last_size)
    if sides >= LANES:
        return _solve_many_sides(a, xp.broadcast_to(b, shape).copy(), last_size)

    # Few right-hand sides go through the tiles with their matrix.
    x = xp.empty(shape, a.dtype)
    # Slabs are too small to spread the page faults of a fresh array over threads; this does.
    a.device.run("clear", 1, as_real(x).size, x=as_real(x))
    return Result(x, _by_slabs(a, last_size, b=b, x=x))


def _substitute_in_place(a: Matrices, x: Array, last_size: int) -> Result:
    """With given factors, where tiles would gain nothing."""
    sides = x.shape[-1]
    faults = no_faults(a)
    a.device.run(
        "solve_factored",
        a.systems,
        sides,
        band=a.band,
        offsets=a.offsets,
        factor=a.arrays[0],
        batch=_Systems(a.systems, 0, a.factorisation, sides, last_size),
        x=x,
        faults=faults,
    )
    return Result(x, faults)


def _solve_many_sides(a: Matrices, x: Array, last_size: int) -> Result:
    """In place, with the right-hand sides of one system side by side."""
    sides = x.shape[-1]

    def substitute(slab: _Slab) -> Launch:
        return a.device.bind(
            "solve_sides",
            slab.systems,
            sides,
            band=a.band,
            batch=slab.batch._replace(sides=sides),
            tiles=slab.tiles,
            x=x,
            faults=slab.faults,
        )

    return Result(x, _by_slabs(a, last_size, then=substitute))


def cholesky(a: Matrices) -> Result:
    """The factors in lower form, shape (systems, lower + 1, n)."""
    diagonals = a.band.lower + 1
    factor = a.device.xp.empty((a.systems, diagonals, a.band.size), a.dtype)

    def export(slab: _Slab) -> Launch:
        return a.device.bind(
            "export_cholesky",
            slab.systems * diagonals,
            a.band.size,
            band=a.band,
            batch=slab.batch,
            tiles=slab.tiles,
            factor=factor,
        )

    return Result(factor, _by_slabs(a, a.band.size, then=export))


def _by_slabs(
    a: Matrices,
    last_size: int,
    b: Array = None,
    x: Array = None,
    then: Callable[[_Slab], Launch] | None = None,
) -> Array:
    """Factor slab by slab, and either solve for b into x, or ``then`` use each. Returns the faults."""
    device, band, xp = a.device, a.band, a.device.xp
    sides = 0 if b is None else x.shape[-1]
    if a.factorisation == Factorisation.PIVOTED:
        row_length = 3 * band.lower + band.upper + 1
    else:
        row_length = band.lower + 1
    tile_shape = (band.size, row_length + sides, LANES)
    tile_bytes = int(np.prod(tile_shape)) * a.dtype.itemsize
    that_fit_the_cache = max(device.scratch_bytes, _SMALLEST_SLAB_BYTES) // tile_bytes
    that_fill_the_device = min(device.rows_at_once, _LARGEST_SLAB_BYTES // tile_bytes)
    tile_count = min(max(that_fit_the_cache, that_fill_the_device, 1), ceil_div(a.systems, LANES))
    checks.require_memory(
        device, tile_count * tile_bytes, "the factorisation", "use a narrower band"
    )
    tiles = xp.empty((tile_count, *tile_shape), a.dtype)
    faults = no_faults(a)

    offsets = a.offsets
    if b is not None:
        b_stride = b[0].size if len(b) > 1 else 0
        b_offsets = xp.arange(a.systems, dtype=np.int64) * b_stride
        offsets = xp.concatenate([offsets, b_offsets[None]])
    phases = 2 if b is None else 3  # copy in, factor and solve, copy x out

    launches = []
    for first in range(0, a.systems, tile_count * LANES):
        count = min(tile_count * LANES, a.systems - first)
        batch = _Systems(a.systems, first, a.factorisation, sides, last_size)
        launches.append(
            device.bind(
                "solve_tiles",
                ceil_div(count, LANES),
                LANES * band.size,
                phases,
                band=band,
                batch=batch,
                offsets=offsets,
                b=b,
                tiles=tiles,
                x=x,
                faults=faults,
                **a.named_arrays,
            )
        )
        if then:
            launches.append(then(_Slab(batch, count, tiles, faults)))
    device.program(launches)()
    return faults

"""Many systems side by side, or one with many right-hand sides."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import Array, Launch, checks
from ._matrices import Matrices, Method

LANES = 8
_MOST_TILE_BYTES = 1 << 30


class Systems(NamedTuple):
    systems: int
    first: int
    method: int
    sides: int
    last_size: int


class Result(NamedTuple):
    array: Array
    faults: Array
    """Shape (2, systems): which had a bad pivot, and which met a number that is not finite."""


def _by_tiles(
    a: Matrices,
    b_offsets: Array,
    b: Array,
    x: Array,
    last_size: int,
    then: Callable[[Systems, int, Array, Array], Launch] | None = None,
) -> Array:
    """Factor slab by slab in one reused scratch array, solving for b if given; returns the faults."""
    device, band, xp = a.device, a.band, a.device.xp
    sides = 0 if b is None else x.shape[-1]
    length = 3 * band.lower + band.upper + 1 if a.method == Method.PIVOTED else band.lower + 1
    tile_bytes = band.size * (length + sides) * LANES * a.dtype.itemsize
    slab = max(
        device.scratch_bytes // tile_bytes,
        min(device.rows_at_once, _MOST_TILE_BYTES // tile_bytes),
        1,
    )
    slab = min(slab, -(-a.systems // LANES))
    checks.require_memory(device, slab * tile_bytes, "the factorisation", "use a narrower band")
    tiles = xp.empty((slab, band.size, length + sides, LANES), a.dtype)
    faults = xp.zeros((2, a.systems), bool)
    offsets = a.offsets if b is None else xp.concatenate([a.offsets, b_offsets[None]])
    launches = []
    for first in range(0, a.systems, slab * LANES):
        count = min(slab * LANES, a.systems - first)
        batch = Systems(a.systems, first, a.method, sides, last_size)
        launches.append(
            device.bind(
                "solve_tiles",
                -(-count // LANES),
                LANES * band.size,
                2 + (sides > 0),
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
            launches.append(then(batch, count, tiles, faults))
    device.program(launches)()
    return faults


def solve(a: Matrices, b: Array, last_size: int | None = None) -> Result:
    """Solve for b of shape (systems, n, sides), which may be broadcast along its first axis."""
    device, band, xp = a.device, a.band, a.device.xp
    sides, last_size = b.shape[-1], band.size if last_size is None else last_size
    direct = a.method == Method.FACTORED and (sides >= LANES or a.systems < LANES)
    if sides < LANES and not direct:
        x = xp.empty((a.systems, band.size, sides), a.dtype)
        # Slabs are too small to spread the page faults of a fresh array over threads; this does.
        real = x.view(np.finfo(x.dtype).dtype)
        device.run("clear", 1, real.size, x=real)
        starts = xp.arange(a.systems, dtype=np.int64) * (b[0].size if len(b) > 1 else 0)
        return Result(x, _by_tiles(a, starts, b, x, last_size))
    x = xp.broadcast_to(b, (a.systems, band.size, sides)).copy()
    if direct:
        faults = xp.zeros((2, a.systems), bool)
        device.run(
            "solve_factored",
            a.systems,
            sides,
            band=band,
            offsets=a.offsets,
            factor=a.arrays[0],
            batch=Systems(a.systems, 0, a.method, sides, last_size),
            x=x,
            faults=faults,
        )
        return Result(x, faults)

    def substitute(batch: Systems, count: int, tiles: Array, faults: Array) -> Launch:
        return device.bind(
            "solve_sides",
            count,
            sides,
            band=band,
            batch=batch._replace(sides=sides),
            tiles=tiles,
            x=x,
            faults=faults,
        )

    return Result(x, _by_tiles(a, None, None, None, last_size, substitute))


def cholesky(a: Matrices) -> Result:
    """The factors in lower form, shape (systems, lower + 1, n)."""
    device, band = a.device, a.band
    factor = device.xp.empty((a.systems, band.lower + 1, band.size), a.dtype)

    def export(batch: Systems, count: int, tiles: Array, faults: Array) -> Launch:
        return device.bind(
            "export_cholesky",
            count * (band.lower + 1),
            band.size,
            band=band,
            batch=batch,
            tiles=tiles,
            factor=factor,
        )

    return Result(factor, _by_tiles(a, None, None, None, band.size, export))

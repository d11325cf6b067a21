"""A few long systems, cut into pieces so that the work spreads over lanes and threads.

Pieces of a positive definite matrix are positive definite. Those of a general one can be singular
when the whole is not, so its answer is checked, and recomputed in one piece if it falls short.
"""

import math
from typing import NamedTuple

import numpy as np

from .._backend import Array, checks
from . import _batched
from ._batched import Result
from ._matrices import Matrices, Method

_LONG = 4096
_FEW = 32


class Cuts(NamedTuple):
    pieces: int
    inner: int
    gap: int
    sides: int


class _Reduction(NamedTuple):
    cuts: Cuts
    spikes: Array
    matrix: Matrices
    sides: Array
    corner: Array


def _pays(a: Matrices, sides: int) -> bool:
    gap = max(a.band.lower, a.band.upper)
    # A given factor needs no lanes, so only a device that wants many threads gains from cuts.
    few = min(_FEW, a.device.rows_at_once // _FEW) if a.method == Method.FACTORED else _FEW
    return (
        a.systems * max(sides / 8, 1) < few
        and gap > 0
        and a.band.size >= _LONG * math.sqrt(gap)
        and gap <= 32
    )


def solve(a: Matrices, b: Array) -> Result:
    """As `_batched.solve`, in pieces where that pays."""
    if not _pays(a, b.shape[-1]):
        return _batched.solve(a, b)
    results = []
    for k, one in enumerate(a.each()):
        given = b[k % len(b)]
        x = given
        for factor in one.triangles() if a.method == Method.FACTORED else [one]:
            x = None if x is None else _solve_one(factor, x)
        results.append(_batched.solve(one, given[None]) if x is None else _clean(a, x))
    return _stacked(a, results)


def cholesky(a: Matrices) -> Result:
    """As `_batched.cholesky`, in pieces where that pays."""
    if not _pays(a, 1):
        return _batched.cholesky(a)
    factors = [(one, _cholesky_one(one)) for one in a.each()]
    return _stacked(
        a, [_batched.cholesky(one) if f is None else _clean(a, f) for one, f in factors]
    )


def _clean(a: Matrices, array: Array) -> Result:
    return Result(array[None], a.device.xp.zeros((2, 1), bool))


def _stacked(a: Matrices, results: list[Result]) -> Result:
    if len(results) == 1:
        return results[0]
    arrays, faults = zip(*results, strict=True)
    return Result(a.device.xp.concatenate(arrays), a.device.xp.concatenate(faults, axis=1))


def _reduce(a: Matrices, b: Array) -> _Reduction | None:
    """Eliminate the pieces, leaving a system for the separators; None if a piece fails."""
    device, band, xp = a.device, a.band, a.device.xp
    gap, sides = max(band.lower, band.upper), 0 if b is None else b.shape[-1]
    inner = 64 * gap  # even, or the pieces of a matrix with a zero diagonal would be singular
    while not 0 < (last := band.size % (inner + gap)) <= inner:
        inner += 2
    cuts, width = Cuts(band.size // (inner + gap) + 1, inner, gap, sides), sides + 2 * gap
    needed = 2 * band.size * width * a.dtype.itemsize
    checks.require_memory(device, needed, "the solve", "solve fewer right-hand sides at once")
    shared = {"band": band, "cuts": cuts, "b": b, **a.named_arrays}
    spikes = xp.empty((cuts.pieces, inner, width), a.dtype)
    device.run("spike_sides", cuts.pieces, inner * width, spikes=spikes, **shared)
    starts = xp.arange(cuts.pieces, dtype=np.int64) * (inner + gap)
    pieces = a._replace(band=band._replace(size=inner), offsets=xp.stack([starts] * 3))
    spikes, faults = _batched.solve(pieces, spikes, last)
    if bool(faults.any()):
        return None
    size = (cuts.pieces - 1) * gap
    reduced, corner = xp.zeros((4 * gap - 1, size), a.dtype), xp.empty((size, gap), a.dtype)
    reduced_sides = xp.empty((1, size, sides), a.dtype)
    device.run(
        "reduce_separators",
        1,
        size,
        spikes=spikes,
        reduced=reduced,
        sides=reduced_sides,
        corner=corner,
        **shared,
    )
    if a.method == Method.CHOLESKY:
        matrix = Matrices.hermitian(device, a.method, reduced[2 * gap - 1 :], lower=True)
    else:
        matrix = Matrices.general(device, 2 * gap - 1, 2 * gap - 1, reduced)
    return _Reduction(cuts, spikes, matrix, reduced_sides, corner)


def _solve_one(a: Matrices, b: Array) -> Array:
    device, xp = a.device, a.device.xp
    if (reduction := _reduce(a, b)) is None:
        return None
    separators, faults = solve(reduction.matrix, reduction.sides)
    cuts, x = reduction.cuts, xp.empty_like(b)
    device.run(
        "join_pieces",
        cuts.pieces,
        (cuts.inner + cuts.gap) * cuts.sides,
        cuts=cuts,
        size=len(b),
        spikes=reduction.spikes,
        separators=separators,
        x=x,
    )
    inexact = faults.any().reshape(1)
    device.run(
        "check_residual",
        1,
        len(b),
        band=a.band,
        sides=cuts.sides,
        b=b,
        x=x,
        floor=abs(x).mean(axis=0).astype(float),
        tolerance=2000 * np.finfo(a.dtype).eps,
        inexact=inexact,
        **a.named_arrays,
    )
    return None if bool(inexact[0]) else x


def _cholesky_one(a: Matrices) -> Array:
    device, xp = a.device, a.device.xp
    if (reduction := _reduce(a, None)) is None:
        return None
    (count, inner, gap, _), (factor, faults) = reduction.cuts, cholesky(reduction.matrix)
    pieces = xp.empty((count, gap + 1, inner + 2 * gap), a.dtype)
    device.run(
        "restart_pieces",
        count * (gap + 1),
        inner + 2 * gap,
        band=a.band,
        cuts=reduction.cuts,
        below=a.arrays[0],
        on=a.arrays[1],
        corner=reduction.corner,
        factor=factor,
        pieces=pieces,
    )
    pieces, more = _batched.cholesky(Matrices.hermitian(device, a.method, pieces, lower=True))
    if bool(faults.any() | more.any()):
        return None
    joined = pieces[:, :, : inner + gap].swapaxes(0, 1).reshape(gap + 1, -1)
    return joined[:, gap : gap + a.band.size].copy()

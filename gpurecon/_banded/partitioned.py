"""A few long systems, cut into pieces so that the work spreads over lanes and threads.

This is the SPIKE algorithm; ``kernels/banded/partition.h`` has its layout. Pieces of a positive
definite matrix are positive definite. Those of a general one can be singular when the whole is not,
so its answer is checked, and recomputed in one piece if it falls short.
"""

import math
from typing import NamedTuple

import numpy as np

from .._common import checks, hashed_uniform
from .._device import CPU, Array, move
from . import batched
from .batched import LANES, Result
from .matrices import Factorisation, Matrices

# Cutting triples the arithmetic. It pays for fewer systems than fill a warp, if they are long.
_FEW_SYSTEMS = 32
_LONG_TRIDIAGONAL = 4096  # rows; wider bands need √reach times as many
_WIDEST_REACH = 32
_MOST_SERIAL_PRODUCTS = 1 << 20  # in one thread of a GPU, which takes milliseconds over them

_ROWS_PER_REACH = 64
"""In a piece. Even, or the pieces of a matrix with a zero diagonal are singular."""

_RESIDUAL_IN_ROUND_OFFS = 2000  # a larger residual means that a piece was nearly singular
_SINGULAR_IN_ROUND_OFFS = 2000  # and a pivot within so many of 0, that the whole may be


class _Cuts(NamedTuple):
    """The record ``Cuts`` of ``kernels/banded/partition.h``."""

    pieces: int
    inner: int
    gap: int
    sides: int


class _Reduction(NamedTuple):
    """The system that is left for the separators, and what leads back from it."""

    cuts: _Cuts
    spikes: Array
    matrix: Matrices
    sides: Array
    corner: Array


def _cutting_pays(a: Matrices, sides: int) -> bool:
    # A given factor needs no lanes, so only a device that wants many threads gains from cuts.
    if a.factorisation == Factorisation.GIVEN and not a.device.is_massively_parallel:
        return False
    reach = a.band.reach
    independent_jobs = a.systems * max(sides / LANES, 1)
    is_long = a.band.size >= _LONG_TRIDIAGONAL * math.sqrt(reach)
    return independent_jobs < _FEW_SYSTEMS and 0 < reach <= _WIDEST_REACH and is_long


def _suits_the_host(a: Matrices, sides: int) -> bool:
    """Return whether a GPU would leave a few wide systems to one slow thread each."""
    is_few = a.systems < _FEW_SYSTEMS and sides < LANES
    is_wide = a.band.reach > _WIDEST_REACH and a.band.size * a.band.reach**2 > _MOST_SERIAL_PRODUCTS
    return a.device.is_massively_parallel and is_few and is_wide


def solve(a: Matrices, b: Array) -> Result:
    """As `batched.solve`, in pieces where that pays."""
    if _suits_the_host(a, b.shape[-1]):
        return Result(*(move(own, a.device) for own in batched.solve(a.on(CPU), move(b, CPU))))
    if not _cutting_pays(a, b.shape[-1]):
        return batched.solve(a, b)
    return _stacked(a, [_solve_one(one, b[k % len(b)]) for k, one in enumerate(a.each())])


def _solve_one(a: Matrices, b: Array) -> Result:
    x = b
    for factor in a.triangles() if a.factorisation == Factorisation.GIVEN else [a]:
        x = _solve_in_pieces(factor, x)
        if x is None:
            return batched.solve(a, b[None])
    return Result(x[None], batched.no_faults(a))


def cholesky(a: Matrices) -> Result:
    """As `batched.cholesky`, in pieces where that pays."""
    if _suits_the_host(a, 1):
        return Result(*(move(own, a.device) for own in batched.cholesky(a.on(CPU))))
    if not _cutting_pays(a, 1):
        return batched.cholesky(a)
    return _stacked(a, [_cholesky_of_one(one) for one in a.each()])


def _cholesky_of_one(a: Matrices) -> Result:
    factor = _cholesky_in_pieces(a)
    return batched.cholesky(a) if factor is None else Result(factor[None], batched.no_faults(a))


def _stacked(a: Matrices, results: list[Result]) -> Result:
    if len(results) == 1:
        return results[0]
    arrays, faults = zip(*results, strict=True)
    return Result(a.device.xp.concatenate(arrays), a.device.xp.concatenate(faults, axis=1))


def _reduce(a: Matrices, b: Array) -> _Reduction | None:
    """Eliminate the pieces, leaving a system for the separators; None if either is about singular."""
    device, band, xp = a.device, a.band, a.device.xp
    gap = band.reach
    sides = 0 if b is None else b.shape[-1]
    inner = _ROWS_PER_REACH * gap
    while not 0 < band.size % (inner + gap) <= inner:  # the system must end inside a piece
        inner += 2
    period = inner + gap
    cuts = _Cuts(band.size // period + 1, inner, gap, sides)
    width = sides + 2 * gap
    needed = 2 * band.size * width * a.dtype.itemsize
    checks.require_memory(device, needed, "the solve", "solve fewer right-hand sides at once")
    shared = {"band": band, "cuts": cuts, "b": b, **a.named_arrays}

    spikes = xp.empty((cuts.pieces, inner, width), a.dtype)
    device.run("spike_sides", cuts.pieces, inner * width, spikes=spikes, **shared)
    starts = xp.arange(cuts.pieces, dtype=np.int64) * period
    pieces = a._replace(band=band._replace(size=inner), offsets=xp.stack([starts] * 3))
    spikes, faults = batched.solve(pieces, spikes, last_size=band.size % period)
    if bool(faults.any()):
        return None

    size = (cuts.pieces - 1) * gap
    reduced_reach = 2 * gap - 1
    reduced = xp.zeros((2 * reduced_reach + 1, size), a.dtype)
    reduced_sides = xp.empty((1, size, sides), a.dtype)
    corner = xp.empty((size, gap), a.dtype)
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
    if a.factorisation == Factorisation.CHOLESKY:
        matrix = Matrices.hermitian(device, a.factorisation, reduced[reduced_reach:], lower=True)
    else:
        matrix = Matrices.general(device, reduced_reach, reduced_reach, reduced)
    if a.factorisation != Factorisation.GIVEN and _is_nearly_singular(
        matrix, reduced[reduced_reach]
    ):
        return None
    return _Reduction(cuts, spikes, matrix, reduced_sides, corner)


def _is_nearly_singular(matrix: Matrices, diagonal: Array) -> bool:
    """Tell from the solution for a random right-hand side.

    Round-off in the pieces hides a pivot that is exactly 0, and a huge solution passes any check of its
    residual. Elimination in one piece does meet that pivot.
    """
    device = matrix.device
    side = (hashed_uniform(device, 1, len(diagonal)) * abs(diagonal)).astype(matrix.dtype)
    x, _ = solve(matrix, side[..., None])
    return not float(abs(x).max()) * _SINGULAR_IN_ROUND_OFFS * np.finfo(matrix.dtype).eps < 1


def _solve_in_pieces(a: Matrices, b: Array) -> Array:
    """For one system; None if the result cannot be trusted."""
    device = a.device
    reduction = _reduce(a, b)
    if reduction is None:
        return None
    cuts = reduction.cuts
    separators, faults = solve(reduction.matrix, reduction.sides)
    x = device.xp.empty_like(b)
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
        tolerance=_RESIDUAL_IN_ROUND_OFFS * np.finfo(a.dtype).eps,
        inexact=inexact,
        **a.named_arrays,
    )
    return None if bool(inexact[0]) else x


def _cholesky_in_pieces(a: Matrices) -> Array:
    """For one system; None if a piece fails."""
    device = a.device
    reduction = _reduce(a, None)
    if reduction is None:
        return None
    count, inner, gap, _ = reduction.cuts
    separator_factor, separator_faults = cholesky(reduction.matrix)
    pieces = device.xp.empty((count, gap + 1, inner + 2 * gap), a.dtype)
    device.run(
        "restart_pieces",
        count * (gap + 1),
        inner + 2 * gap,
        band=a.band,
        cuts=reduction.cuts,
        below=a.arrays[0],
        on=a.arrays[1],
        corner=reduction.corner,
        factor=separator_factor,
        pieces=pieces,
    )
    restarted = Matrices.hermitian(device, a.factorisation, pieces, lower=True)
    factors, faults = batched.cholesky(restarted)
    if bool(separator_faults.any() | faults.any()):
        return None
    # Each piece starts with the separator before it, which for the first is padding.
    joined = factors[:, :, : inner + gap].swapaxes(0, 1).reshape(gap + 1, -1)
    return joined[:, gap : gap + a.band.size].copy()

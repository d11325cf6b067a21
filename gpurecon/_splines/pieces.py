"""Generators as polynomials on one cell.

``pieces[tap, power]`` weighs coefficient ``cell + tap`` at position t in [0, 1] of that cell.
"""

import functools
import math
from typing import Any

import numpy as np

from .._backend import Array


@functools.cache
def bspline_pieces(degree: int) -> Array:
    pieces = np.array(
        [
            [
                math.comb(degree, power)
                * sum(
                    (-1) ** k * math.comb(degree + 1, k) * (degree - tap - k) ** (degree - power)
                    for k in range(degree - tap + 1)
                )
                / math.factorial(degree)
                for power in range(degree + 1)
            ]
            for tap in range(degree + 1)
        ]
    )
    pieces.flags.writeable = False
    return pieces


def differentiate(pieces: Array, order: int) -> Array:
    """The derivative with respect to t, in a table of the same shape."""
    result = np.zeros_like(pieces)
    for power in range(order, pieces.shape[1]):
        result[:, power - order] = math.perm(power, order) * pieces[:, power]
    return result


def cell_gram(pieces: Array, order: int) -> Array:
    """Integrals over one cell of the products of two taps' derivatives."""
    derivative = differentiate(pieces, order)
    powers = np.arange(pieces.shape[1])
    return derivative @ (1 / (1 + powers + powers[:, None])) @ derivative.T


def omoms_pieces() -> Array:
    """Cubic O-MOMS: the cubic of that support with the least asymptotic error."""
    return bspline_pieces(3) + differentiate(bspline_pieces(3), 2) / 42


def checked_basis(basis: Any) -> Array:
    """The pieces of "omoms", or of a SciPy piecewise polynomial with breaks one apart."""
    from scipy.interpolate import BSpline, PPoly

    if isinstance(basis, str) and basis.lower().replace("-", "") == "omoms":
        return omoms_pieces()
    if isinstance(basis, BSpline):
        breaks, polynomial = np.unique(basis.t[basis.k : len(basis.t) - basis.k]), basis
        powers = basis.k + 1
    elif isinstance(basis, PPoly) and basis.c.ndim == 2:
        breaks, polynomial, powers = basis.x, basis, len(basis.c)
    else:
        raise ValueError(
            f"basis must be 'omoms' or a scalar PPoly or BSpline of SciPy, not {basis!r}"
        )
    if not (3 <= len(breaks) <= 7 and 2 <= powers <= 6 and np.allclose(np.diff(breaks), 1)):
        raise ValueError("basis must have 2 to 6 pieces of length 1, of degree 1 to 5")
    starts = breaks[-2::-1]  # tap 0 is the generator whose last piece lies on the cell
    pieces = np.stack([polynomial(starts, k) / math.factorial(k) for k in range(powers)], axis=1)
    if (
        pieces.ndim != 2
        or pieces.dtype.kind != "f"
        or not (np.isfinite(pieces).all() and pieces.any())
    ):
        raise ValueError("basis must be real, finite and not zero")
    return pieces


def is_bspline(pieces: Array) -> bool:
    return np.array_equal(pieces, bspline_pieces(len(pieces) - 1))


def reproduces_lines(pieces: Array) -> bool:
    """Whether coefficients on a straight line, centred as a B-spline's, give that line."""
    centres = np.arange(len(pieces)) - (len(pieces) - 2) / 2
    wanted = np.eye(2, pieces.shape[1])
    return bool(np.allclose([pieces.sum(axis=0), centres @ pieces], wanted, rtol=0, atol=1e-13))

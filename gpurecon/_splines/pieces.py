"""A spline's generating function, as polynomials on one cell.

``pieces[tap, power]`` is the coefficient of ``t ** power`` in the weight that coefficient
``cell + tap`` has at position t in [0, 1] of that cell.
"""

import functools
import math
from typing import Any

import numpy as np

from .._device import Array

MOST_TAPS = 6
"""Of a generator in 1-D, and the most powers too: degree 5. As in ``kernels/scattered/line_sums.h``."""

_SIZE_OF_A_BASIS = "basis must have 2 to 6 pieces of length 1, of degree 1 to 5"


@functools.cache
def bspline_pieces(degree: int) -> Array:
    """From β(x) = Σₖ (−1)ᵏ C(n + 1, k) (x − k)₊ⁿ / n!, with x = t + n − tap."""
    pieces = np.zeros((degree + 1, degree + 1))
    for tap, power in np.ndindex(pieces.shape):
        terms = (
            (-1) ** k * math.comb(degree + 1, k) * (degree - tap - k) ** (degree - power)
            for k in range(degree - tap + 1)
        )
        pieces[tap, power] = math.comb(degree, power) * sum(terms) / math.factorial(degree)
    pieces.flags.writeable = False
    return pieces


def differentiate(pieces: Array, order: int) -> Array:
    """The derivative with respect to t, in a table of the same shape."""
    result = np.zeros_like(pieces)
    for power in range(order, pieces.shape[1]):
        result[:, power - order] = math.perm(power, order) * pieces[:, power]
    return result


def cell_gram(pieces: Array, order: int, other_order: int) -> Array:
    """Integrals over one cell of the products of two taps' derivatives of those orders."""
    powers = np.arange(pieces.shape[1])
    integrals_of_powers = 1 / (1 + powers + powers[:, None])
    return differentiate(pieces, order) @ integrals_of_powers @ differentiate(pieces, other_order).T


@functools.cache
def gauss_rule(nodes: int) -> Array:
    """Gauss-Legendre positions and weights on [0, 1], as two columns."""
    positions, weights = np.polynomial.legendre.leggauss(nodes)
    return np.c_[(positions + 1) / 2, weights / 2]


def omoms_pieces() -> Array:
    """Cubic O-MOMS, β + β″ / 42: the cubic of that support with the least asymptotic error."""
    return bspline_pieces(3) + differentiate(bspline_pieces(3), 2) / 42


def checked_basis(basis: Any) -> Array:
    """The pieces of "omoms", of a SciPy piecewise polynomial with breaks one apart, or as listed."""
    if isinstance(basis, str) and basis.lower().replace("-", "") == "omoms":
        return omoms_pieces()
    pieces = np.array(basis) if isinstance(basis, list) else _pieces_of(basis)
    if pieces.ndim == 2 and not all(2 <= count <= MOST_TAPS for count in pieces.shape):
        raise ValueError(_SIZE_OF_A_BASIS)
    is_real_table = pieces.ndim == 2 and pieces.dtype.kind == "f"
    if not (is_real_table and np.isfinite(pieces).all() and pieces.any()):
        raise ValueError("basis must be real, finite and not zero")
    return pieces


def _pieces_of(basis: Any) -> Array:
    from scipy.interpolate import BSpline, PPoly

    if isinstance(basis, BSpline):
        breaks = np.unique(basis.t[basis.k : len(basis.t) - basis.k])
        powers = basis.k + 1
    elif isinstance(basis, PPoly) and basis.c.ndim == 2:
        breaks = basis.x
        powers = len(basis.c)
    else:
        raise ValueError(
            f"basis must be 'omoms' or a scalar PPoly or BSpline of SciPy, not {basis!r}"
        )
    if not np.allclose(np.diff(breaks), 1):
        raise ValueError(_SIZE_OF_A_BASIS)
    starts = breaks[-2::-1]  # tap 0 is the generator whose last piece lies on the cell
    return np.stack([basis(starts, k) / math.factorial(k) for k in range(powers)], axis=1)


def is_bspline(pieces: Array) -> bool:
    return np.array_equal(pieces, bspline_pieces(len(pieces) - 1))


def reproduces_lines(pieces: Array) -> bool:
    """Whether coefficients on a straight line, centred as a B-spline's, give that line."""
    centres = np.arange(len(pieces)) - (len(pieces) - 2) / 2
    from_ones_and_centres = [pieces.sum(axis=0), centres @ pieces]
    one_and_t = np.eye(2, pieces.shape[1])
    return bool(np.allclose(from_ones_and_centres, one_and_t, rtol=0, atol=1e-13))

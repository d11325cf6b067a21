"""Generators as polynomials on one cell.

``pieces[tap, power]`` weighs coefficient ``cell + tap`` at position t in [0, 1] of that cell.
"""

import functools
import math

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

"""Filter banks whose low-pass mask is a given blur.

Masks are centred and of odd length. Analysis correlates with a mask, and synthesis convolves with
its dual; the sum of the two over a bank is the identity.
"""

import functools
from typing import NamedTuple

import numpy as np

from .._backend import Array

LONGEST = 9


class Bank(NamedTuple):
    masks: list[Array]
    duals: list[Array]


def _scaled(*rows: tuple[int, ...]) -> list[Array]:
    """Each row is a denominator, then the numerators."""
    return [np.array(row[1:]) / row[0] for row in rows]


# Chan, Chan, Shen and Shen's. For 4 x 4 sensors the first two dual wavelet masks have the opposite
# sign to the printed ones, with which the bank does not reconstruct.
_PUBLISHED = (
    Bank(_scaled((4, 1, 2, 1), (8, 1, 2, -6, 2, 1)), _scaled((8, -1, 2, 6, 2, -1), (4, 1, -2, 1))),
    Bank(
        _scaled(
            (8, 1, 2, 2, 2, 1),
            (8, -1, -2, 0, 2, 1),
            (16, -1, -2, 5, -4, 5, -2, -1),
            (16, 1, 2, -7, 0, 7, -2, -1),
        ),
        _scaled(
            (16, -1, 2, 5, 4, 5, 2, -1),
            (16, 1, -2, -7, 0, 7, 2, -1),
            (8, -1, 2, -2, 2, -1),
            (8, 1, -2, 0, 2, -1),
        ),
    ),
)


def sensor_mask(factor: int) -> Array:
    """How a pixel of that many fine ones, centred on one of them, weighs them."""
    box = np.full(factor, 1 / factor)
    return box if factor % 2 else np.convolve(box, [0.5, 0.5])


def _cosines(n: int) -> Array:
    rows = np.cos(np.pi * np.arange(n)[:, None] * (np.arange(n) + 0.5) / n)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def bank_for(blur: Array) -> Bank | None:
    """For a centred 1-D PSF of sum 1; None if it has a negative entry or is too long."""
    low = blur[::-1]
    for bank in _PUBLISHED:
        if len(low) == len(bank.masks[0]) and np.allclose(low, bank.masks[0], rtol=0, atol=1e-7):
            return bank
    if np.allclose(low, sensor_mask(len(low)), rtol=0, atol=1e-7):
        masks = list(_cosines(len(low)) / np.sqrt(len(low)))
    elif np.allclose(low, sensor_mask(len(low) - 1), rtol=0, atol=1e-7):
        rows = _cosines(len(low) - 1) / np.sqrt(len(low) - 1)
        masks = [np.convolve(row, [0.5, 0.5 * sign]) for sign in (1, -1) for row in rows]
    elif low.min() < -1e-12 or np.count_nonzero(low > 1e-12) > LONGEST:
        return None
    else:
        # Polynomials orthonormal under the PSF: even and odd in turn if that is symmetric.
        used = low > 1e-12
        root, places = np.sqrt(low[used]), np.linspace(-1, 1, len(low))[used]
        q = np.linalg.qr(root[:, None] * np.polynomial.chebyshev.chebvander(places, len(root) - 1))[
            0
        ]
        rows = np.zeros((len(root), len(low)))
        rows[:, used] = q.T * root * np.sign(q[0, 0])
        masks = list(rows)
    return Bank(masks, masks)


def outer(vectors: list[Array]) -> Array:
    return functools.reduce(np.multiply.outer, vectors)


def banks_for(psf: Array) -> list[Bank] | None:
    """One for each axis; None unless the PSF is separable into short, non-negative factors."""
    factors = [
        psf.sum(axis=tuple(k for k in range(psf.ndim) if k != axis)) for axis in range(psf.ndim)
    ]
    if np.abs(outer(factors) - psf).max() > 1e-6 * np.abs(psf).max():
        return None
    banks = [bank_for(factor) for factor in factors]
    return None if None in banks else [bank for bank in banks if bank]

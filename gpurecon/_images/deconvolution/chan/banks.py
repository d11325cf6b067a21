"""Filter banks whose low-pass mask is a given blur.

Masks are centred and of odd length. Analysis correlates with a mask, and synthesis convolves with
its dual; the sum of the two over a bank is the identity.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...._device import Array

LONGEST = 9
"""The most taps of a PSF on one axis. The bands, and so the work, grow as a power of it."""

_SINGLE_ROUND_OFF = 1e-7  # a PSF may have been stored in single precision
_ZERO = 1e-12
_INSEPARABLE = 1e-6  # of the PSF's peak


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
    """The orthonormal DCT-II."""
    rows = np.cos(np.pi * np.arange(n)[:, None] * (np.arange(n) + 0.5) / n)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def bank_for(blur: Array) -> Bank | None:
    """For a centred 1-D PSF of sum 1; None if it has a negative entry or is too long."""
    low_pass = blur[::-1]
    length = len(low_pass)

    def matches(mask: Array) -> bool:
        return len(mask) == length and np.allclose(low_pass, mask, rtol=0, atol=_SINGLE_ROUND_OFF)

    for bank in _PUBLISHED:
        if matches(bank.masks[0]):
            return bank
    # The rest are tight frames, which are their own duals.
    if matches(sensor_mask(length)):  # a box
        masks = list(_cosines(length) / np.sqrt(length))
    elif matches(sensor_mask(length - 1)):  # a box of even length, centred by Haar's filters
        rows = _cosines(length - 1) / np.sqrt(length - 1)
        masks = [np.convolve(row, haar) for haar in ([0.5, 0.5], [0.5, -0.5]) for row in rows]
    elif low_pass.min() < -_ZERO or np.count_nonzero(low_pass > _ZERO) > LONGEST:
        return None
    else:
        masks = _polynomial_masks(low_pass)
    return Bank(masks, masks)


def _polynomial_masks(low_pass: Array) -> list[Array]:
    """The mask times its orthonormal polynomials: even and odd in turn, if it is symmetric."""
    used = low_pass > _ZERO
    root = np.sqrt(low_pass[used])
    places = np.linspace(-1, 1, len(low_pass))[used]
    polynomials = np.polynomial.chebyshev.chebvander(places, len(root) - 1)
    orthonormal, _ = np.linalg.qr(root[:, None] * polynomials)
    masks = np.zeros((len(root), len(low_pass)))
    masks[:, used] = orthonormal.T * root * np.sign(orthonormal[0, 0])
    return list(masks)


def outer(vectors: list[Array]) -> Array:
    """The separable mask with those factors."""
    return functools.reduce(np.multiply.outer, vectors)


def banks_for(psf: Array) -> list[Bank] | None:
    """One for each axis; None unless the PSF is separable into short, non-negative factors."""
    axes = set(range(psf.ndim))
    factors = [psf.sum(axis=tuple(axes - {axis})) for axis in sorted(axes)]
    if np.abs(outer(factors) - psf).max() > _INSEPARABLE * np.abs(psf).max():
        return None
    banks = [bank_for(factor) for factor in factors]
    return None if None in banks else [bank for bank in banks if bank]

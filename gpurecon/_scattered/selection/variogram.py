"""The random field whose mean, given the samples, is the spline.

Its spectrum is ``1 / (k⁴ + κ²k²)``: a thin plate within the distance 1 / κ, and a membrane beyond. The
weight of the penalty is then the variance of the noise, in that field's units.

A field with the *rounding* a has the variogram at ``√(r² + a²)`` instead of at r. It is smooth within a.
"""

import functools
import math

import numpy as np

from ..._device import Array

BALL_VOLUME = {2: math.pi, 3: 4 * math.pi / 3}
"""By the number of axes."""

# The table's layout, as in kernels/scattered/kriging.h.
_LEAST_OCTAVE = -56
_OCTAVES = 96
_STEPS_PER_OCTAVE = 32

# For κ = 1 the spectrum is the integral of (1 − exp(−t)) exp(−t k²) over t > 0, and each of those
# Gaussians has a Gaussian for its covariance. The trapezoidal rule in log t is exact to 1e-7.
_LOG_STEP = 0.5
_T = np.exp(np.arange(-72, 48, _LOG_STEP))
_MIXTURE = -np.expm1(-_T) * _T * _LOG_STEP


def unit_variogram(squares: Array, ndim: int) -> Array:
    """Half the mean square difference at those squared distances, for κ = 1."""
    weights = _MIXTURE * (4 * np.pi * _T) ** (-ndim / 2)
    return -np.expm1(np.multiply.outer(squares, -0.25 / _T)) @ weights


def spectrum(wavenumbers: Array, kappa: float, rounding: float) -> Array:
    weights = _MIXTURE * np.exp(-0.25 * (kappa * rounding) ** 2 / _T)
    return np.exp(np.multiply.outer((wavenumbers / kappa) ** 2, -_T)) @ weights / kappa**4


@functools.cache
def variogram_table(ndim: int) -> Array:
    octave, step = np.divmod(np.arange(_OCTAVES * _STEPS_PER_OCTAVE + 1), _STEPS_PER_OCTAVE)
    return unit_variogram(np.ldexp(1 + step / _STEPS_PER_OCTAVE, _LEAST_OCTAVE + octave), ndim)


def prediction_variance(spacing: float, kappa: float, ndim: int) -> float:
    """Of the mean of two exact samples, that far on either side, as a prediction."""
    near, far = unit_variogram((kappa * spacing * np.array([1, 2])) ** 2, ndim)
    return float(2 * near - far / 2) * kappa ** (ndim - 4)


def unresolved_variance(kappa: float, ndim: int) -> float:
    """Of the waves that are too short for a grid of unit steps: the spectrum's integral over k > π."""
    if ndim == 2:
        return math.log1p((kappa / math.pi) ** 2) / (4 * math.pi * kappa**2)
    return math.atan(kappa / math.pi) / (2 * math.pi**2 * kappa)

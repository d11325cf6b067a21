"""The Sobolev models of Kirshner, Porat and Unser: exponential B-splines, and their poles.

A scene with poles a has the power spectrum ``1 / Π (ω² + a²)``. Its best linear estimate from pixels is
a sum of exponential B-splines with the poles ±a.
"""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._common import checks
from ..._device import Array, Device, host_parameter
from .models import SceneModel, tabulated

Poles = tuple[complex, ...]

CUBIC: Poles = (0, 0)
"""The poles of the cubic B-spline."""

_DEFAULT_COUNT = 2
_MOST_POLES = 3
_LARGEST_REAL_PART = 10  # beyond it the B-spline is a spike that its table cannot follow

# The power series, and the table of its sum, are exact to double precision for such poles.
_TERMS = 70
_PARTS_PER_PIXEL = 8
_POWERS = 12

# Fitted poles stay inside the limits of given ones.
_STIFFEST = 8.0
_FASTEST = 3.0
_LOG_PARAMETERS = (-8, 4)
_STARTS = (-2.5, -0.5, 1.5)

# They are fitted to about so many stretches of so many pixels.
_STRETCHES = 1024
_LONGEST_STRETCH = 512
_SHORTEST_STRETCH = 8
_NO_POWER = 1e-28  # the square of round-off

# For an axis that is too short or too flat to fit: near what photographs give.
_FALLBACKS: dict[int, Poles] = {1: (0,), 2: (0, -3), 3: (0, -3, -3)}


def difference_filter(poles: Poles) -> Array:
    """What turns the scene's covariance function into a B-spline."""
    factors = [[1, -2 * np.cosh(a), 1] for a in poles]
    return functools.reduce(np.convolve, factors, np.ones(1)).real


def bspline(poles: Poles, boxes: int, t: Array) -> Array:
    """The exponential B-spline convolved with that many unit boxes, at distances t.

    It is the difference filter applied to the one-sided Green's function, which is summed as a power
    series. Unlike partial fractions, that needs no care for equal or tiny poles.
    """
    from scipy.special import gammaln

    series = np.eye(1, _TERMS)[0]
    for a in poles:  # 1 / (s² − a²) is Σ a²ᵏ / s²ᵏ⁺²
        series = np.convolve(series, complex(a * a) ** np.arange(_TERMS))[:_TERMS]
    exponents = 2 * len(poles) - 1 + boxes + 2 * np.arange(_TERMS)
    coefficients = series.real * np.exp(-gammaln(exponents + 1))

    differences = difference_filter(poles)
    for _ in range(boxes):
        differences = np.convolve(differences, [1, -1])
    half_width = (len(differences) - 1) / 2
    from_knots = np.maximum(half_width - np.abs(t)[..., None] - np.arange(len(differences)), 0)
    green = from_knots ** exponents[0] * np.polyval(coefficients[::-1], from_knots**2)
    return green @ differences


@functools.lru_cache(maxsize=32)
def sobolev_model(poles: Poles, sensor: str) -> SceneModel:
    boxes = int(sensor == "box")
    (peak,) = bspline(poles, boxes, np.zeros(1))
    table = tabulated(
        lambda t: bspline(poles, boxes, t) / peak, len(poles), _PARTS_PER_PIXEL, _POWERS
    )
    return SceneModel(table, mirror=True)


def checked_poles(poles: Any, axes: int) -> list[Poles | int]:
    """For each axis, its poles or the number of them to fit."""
    if poles is None:
        return [_DEFAULT_COUNT] * axes
    if checks.is_integer(poles) and 1 <= poles <= _MOST_POLES:
        return [operator.index(poles)] * axes
    if isinstance(poles, Sequence) and any(np.ndim(entry) for entry in poles):
        rows = [np.atleast_1d(host_parameter("poles", entry)) for entry in poles]
    else:
        table = np.atleast_1d(host_parameter("poles", poles))
        rows = list(table) if table.ndim == 2 else [table] * axes
    if len(rows) != axes or any(row.ndim != 1 or not 1 <= len(row) <= _MOST_POLES for row in rows):
        raise ValueError(
            f"poles must be 1 to 3 numbers, or such a list for each of the {axes} axes"
        )
    return [_checked_row(row) for row in rows]


def _checked_row(row: Array) -> Poles:
    if not ((np.abs(row.real) <= _LARGEST_REAL_PART).all() and (np.abs(row.imag) <= np.pi).all()):
        raise ValueError(
            f"poles must have |real part| <= {_LARGEST_REAL_PART} and |imaginary part| <= pi, not {row}"
        )
    spectrum_is_real = np.allclose(np.poly(row.astype(complex) ** 2).imag, 0)
    is_undamped = (row.real == 0) & (row.imag != 0)
    if not spectrum_is_real or is_undamped.any():
        raise ValueError(f"complex poles must be conjugate pairs off the imaginary axis, not {row}")
    return tuple(complex(a) for a in row)


def _poles_at(parameters: Array) -> Poles:
    """A pair from the logarithms of a frequency and a damping; and a real pole from an odd one out."""
    values = np.exp(np.clip(parameters, *_LOG_PARAMETERS))
    poles = []
    if len(values) > 1:
        frequency, damping = values[:2]
        poles += list(np.roots([1, 2 * frequency * damping, frequency**2]))
    if len(values) % 2:
        poles.append(-values[-1])
    return tuple(
        complex(max(a.real, -_STIFFEST), np.clip(a.imag, -_FASTEST, _FASTEST)) for a in poles
    )


def _cosine_power(device: Device, image: Array, axis: int, length: int) -> Array:
    """The mean over stretches of lines, without the constant, on the host."""
    lines = device.xp.moveaxis(image, axis, -1)
    whole_stretches = lines.shape[-1] // length * length
    stretches = lines[..., :whole_stretches].reshape(-1, length)
    stretches = device.asarray(stretches[:: max(1, len(stretches) // _STRETCHES)], float)
    stretches = (stretches - stretches[:, :1]) / (float(abs(stretches).max()) or 1)
    spectra = device.fft("dctn", stretches, axes=(1,), norm="ortho")
    return device.to_host((spectra**2).mean(axis=0))[1:]


def fit_poles(device: Device, image: Array, axis: int, count: int, sensor: str) -> Poles:
    """By Whittle's likelihood on the cosine spectrum along an axis. The image has no NaN."""
    from scipy.optimize import minimize

    length = min(image.shape[axis], _LONGEST_STRETCH)
    if length < _SHORTEST_STRETCH:
        return _FALLBACKS[count]
    power = _cosine_power(device, image, axis, length)
    if not power.max() > _NO_POWER:
        return _FALLBACKS[count]
    angles = np.pi * np.arange(1, length) / length
    lags = np.arange(-count, count + 1)
    waves = np.cos(angles[:, None] * lags)
    boxes = 2 if sensor == "box" else 0  # a covariance has the sensor on both sides

    def cost(parameters: Array) -> float:
        poles = _poles_at(parameters)
        # The pixels' spectrum is the sampled B-spline's over the difference filter's.
        of_filter = math.prod(
            4 * np.sinh(a / 2) ** 2 + 4 * np.sin(angles / 2) ** 2 for a in poles
        ).real
        model = np.abs(waves @ bspline(poles, boxes, lags) / of_filter)
        return math.log(np.mean(power / model)) + np.mean(np.log(model))

    start = min(map(np.array, itertools.product(_STARTS, repeat=count)), key=cost)
    simplex = start + np.eye(count + 1, count)
    # Poles to 2 % are far more exact than the result needs.
    options = {"xatol": 0.02, "fatol": 1e-4, "maxfev": 50 * count, "initial_simplex": simplex}
    return _poles_at(minimize(cost, start, method="Nelder-Mead", options=options).x)

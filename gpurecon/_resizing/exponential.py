"""The Sobolev models of Kirshner, Porat and Unser: exponential B-splines, and their poles."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import gammaln

from .._backend import Array, Device, host_parameter
from .scenes import Scene, tabulated

Poles = tuple[complex, ...]

_TERMS = 70
_STIFFEST = 8.0
_SEGMENT = 512
_FALLBACKS: dict[int, Poles] = {1: (0,), 2: (0, -3), 3: (0, -3, -3)}


def difference_filter(poles: Poles) -> Array:
    """What turns the kernel into a B-spline."""
    return functools.reduce(np.convolve, [[1, -2 * np.cosh(a), 1] for a in poles], np.ones(1)).real


def bspline(poles: Poles, boxes: int, t: Array) -> Array:
    """The exponential B-spline convolved with that many unit boxes.

    From a power series, which unlike partial fractions needs no care for equal or tiny poles.
    """
    series, differences = np.eye(1, _TERMS)[0], difference_filter(poles)
    for a in poles:
        series = np.convolve(series, complex(a * a) ** np.arange(_TERMS))[:_TERMS]
    for _ in range(boxes):
        differences = np.convolve(differences, [1, -1])
    exponents = 2 * len(poles) - 1 + boxes + 2 * np.arange(_TERMS)
    coefficients = series.real * np.exp(-gammaln(exponents + 1))
    reach = np.maximum(
        (len(differences) - 1) / 2 - np.abs(t)[..., None] - np.arange(len(differences)), 0
    )
    return (reach ** exponents[0] * np.polyval(coefficients[::-1], reach**2)) @ differences


@functools.lru_cache(maxsize=32)
def sobolev_scene(poles: Poles, sensor: str) -> Scene:
    boxes = int(sensor == "box")
    peak = bspline(poles, boxes, np.zeros(1))[0]
    return Scene(
        tabulated(lambda t: bspline(poles, boxes, t) / peak, len(poles), 8, 12), mirror=True
    )


def checked_poles(poles: Any, axes: int) -> list[Poles | int]:
    """For each axis, its poles or the number of them to fit."""
    if poles is None or (isinstance(poles, int) and 1 <= poles <= 3):
        return [poles or 2] * axes
    nested = isinstance(poles, Sequence) and any(np.ndim(p) for p in poles)
    rows = [np.atleast_1d(host_parameter("poles", p)) for p in (poles if nested else [poles])]
    rows = list(rows[0]) if rows[0].ndim == 2 else rows if nested else rows * axes
    if len(rows) != axes or any(row.ndim != 1 or not 1 <= len(row) <= 3 for row in rows):
        raise ValueError(
            f"poles must be 1 to 3 numbers, or such a list for each of the {axes} axes"
        )
    for row in rows:
        if not (np.abs(row.real) <= 10).all() or not (np.abs(row.imag) <= np.pi).all():
            raise ValueError(
                f"poles must have |real part| <= 10 and |imaginary part| <= pi, not {row}"
            )
        if (
            not np.allclose(np.poly(row.astype(complex) ** 2).imag, 0)
            or (row.real == 0)[row.imag != 0].any()
        ):
            raise ValueError(
                f"complex poles must be conjugate pairs off the imaginary axis, not {row}"
            )
    return [tuple(complex(a) for a in row) for row in rows]


def _poles_at(theta: Array) -> Poles:
    """One real pole for each odd parameter out, and a pair from log frequency and log damping."""
    values = np.exp(np.clip(theta, -8, 4))
    poles = list(np.roots([1, 2 * values[0] * values[1], values[0] ** 2])) if len(theta) > 1 else []
    poles += [-values[-1]] * (len(theta) % 2)
    return tuple(complex(max(a.real, -_STIFFEST), min(max(a.imag, -3), 3)) for a in poles)


def fit_poles(device: Device, image: Array, axis: int, order: int, sensor: str) -> Poles:
    """By maximum likelihood on the cosine spectrum of stretches of lines. The image has no NaN."""
    from scipy.optimize import minimize

    lines, length = device.xp.moveaxis(image, axis, -1), min(image.shape[axis], _SEGMENT)
    if length < 8:
        return _FALLBACKS[order]
    lines = lines[..., : lines.shape[-1] // length * length].reshape(-1, length)
    lines = device.asarray(lines[:: max(1, len(lines) // 1024)], float)
    lines = (lines - lines[:, :1]) / (float(abs(lines).max()) or 1)
    power = device.to_host((device.fft("dctn", lines, axes=(1,), norm="ortho") ** 2).mean(axis=0))[
        1:
    ]
    if not power.max() > 1e-28:
        return _FALLBACKS[order]
    angles, lags = np.pi * np.arange(1, length) / length, np.arange(-order, order + 1)
    waves = np.cos(angles[:, None] * lags)

    def cost(theta: Array) -> float:
        poles = _poles_at(theta)
        below = math.prod(4 * np.sinh(a / 2) ** 2 + 4 * np.sin(angles / 2) ** 2 for a in poles).real
        model = np.abs(waves @ bspline(poles, 2 * (sensor == "box"), lags) / below)
        return math.log(np.mean(power / model)) + np.mean(np.log(model))

    start = min(map(np.array, itertools.product((-2.5, -0.5, 1.5), repeat=order)), key=cost)
    simplex = start + np.eye(order + 1, order)
    options = {"xatol": 0.02, "fatol": 1e-4, "maxfev": 50 * order, "initial_simplex": simplex}
    return _poles_at(minimize(cost, start, method="Nelder-Mead", options=options).x)

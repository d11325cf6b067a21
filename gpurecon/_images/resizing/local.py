"""The imaging-consistent restorations of Boult and Wolberg.

Each pixel gets the values and slopes at its edges from cubic convolution, and one more freedom, a
bump, whose height makes the sensor see the pixel's own value there. All of these are linear in the
pixels i − 2 to i + 2, so each is held as a row of five weights.
"""

import functools
from collections.abc import Callable

import numpy as np

from ..._device import Array
from ..._splines import bspline_pieces, gauss_rule
from .models import SceneModel, tabulated

_REACH = 2
_ROUND_OFF = 1e-15
"""Where a weight is zero, it must be so exactly, or a NaN would spread through it."""


def _seen_by(sensor: str, function: Callable[[Array], Array]) -> Array:
    """What a sensor sees of a function on [0, 1] that is a cubic on each quarter."""
    if sensor == "point":
        return function(np.array([0.5]))[0]
    t, weights = gauss_rule(4).T
    # The sensor's weight at the Gauss points of each quarter.
    if sensor == "box":
        profile = np.ones((4, 4)) / 4
    else:
        profile = bspline_pieces(3)[::-1] @ np.vander(t, increasing=True).T
    positions = (np.arange(4)[:, None] + t).ravel() / 4
    return (profile * weights).ravel() @ function(positions)


@functools.lru_cache(maxsize=32)
def local_model(method: str, sensor: str, a: float) -> SceneModel:
    """For "quadratic" or "two-piece", with that parameter of cubic convolution."""
    is_quadratic = method == "quadratic"
    left_value = np.array([a, 4 - a, 4 - a, a, 0]) / 8
    left_slope = np.array([-a, -a - 6, a + 6, a, 0]) / 4
    right_value = np.roll(left_value, 1)
    right_slope = np.roll(left_slope, 1)

    def from_edges(x: Array) -> Array:
        x = x[..., None]
        if is_quadratic:
            return left_value * (1 - x) + right_value * x
        # A Hermite cubic on each half, zero and level at the centre. u runs from the edge to there.
        u = 2 * np.minimum(x, 1 - x)
        value = np.where(x < 0.5, left_value, right_value)
        slope = np.where(x < 0.5, left_slope, -right_slope) / 2
        return (1 - u) ** 2 * (value * (1 + 2 * u) + slope * u)

    def bump(x: Array) -> Array:
        u = 2 * np.minimum(x, 1 - x)
        return u * (2 - u) if is_quadratic else u * u * (3 - 2 * u)

    own_value = np.eye(2 * _REACH + 1)[_REACH]
    height = (own_value - _seen_by(sensor, from_edges)) / _seen_by(sensor, bump)

    def response(distance: Array) -> Array:
        """To one pixel of value 1."""
        pixel, x = np.divmod(distance + 0.5, 1)
        weights = from_edges(x) + bump(x)[..., None] * height
        return np.take_along_axis(weights, _REACH - pixel.astype(int)[..., None], -1)[..., 0]

    if is_quadratic:
        table = tabulated(response, _REACH, parts=1, powers=3)
    else:
        table = tabulated(response, _REACH, parts=2, powers=4)
    return SceneModel(np.where(np.abs(table) < _ROUND_OFF, 0, table), mirror=False)

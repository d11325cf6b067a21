"""The imaging-consistent restorations of Boult and Wolberg.

Each pixel gets the values and slopes at its edges from cubic convolution, and one more freedom,
which makes the sensor see the pixel's own value there.
"""

import functools
from collections.abc import Callable

import numpy as np

from .._backend import Array
from .._splines.pieces import bspline_pieces
from .scenes import Scene, gauss_rule, tabulated


def _seen_by(sensor: str, function: Callable[[Array], Array]) -> Array:
    """What a sensor sees of a function on [0, 1] that is a cubic on each quarter."""
    if sensor == "point":
        return function(np.array([0.5]))[0]
    t, weights = gauss_rule(4).T
    profile = (
        np.ones((4, 4)) / 4
        if sensor == "box"
        else bspline_pieces(3)[::-1] @ np.vander(t, increasing=True).T
    )
    return (profile * weights).ravel() @ function((np.arange(4)[:, None] + t).ravel() / 4)


@functools.lru_cache(maxsize=32)
def restoration(method: str, sensor: str, a: float) -> Scene:
    # Each is a row of weights on pixels i - 2 to i + 2.
    left, left_slope = (
        np.array([a, 4 - a, 4 - a, a, 0]) / 8,
        np.array([-a, -a - 6, a + 6, a, 0]) / 4,
    )
    right, right_slope = np.roll(left, 1), np.roll(left_slope, 1)

    def from_edges(x: Array) -> Array:
        x = x[..., None]
        if method == "quadratic":
            return left * (1 - x) + right * x
        # A Hermite cubic on each half, level at the centre.
        u, first = 2 * np.minimum(x, 1 - x), x < 0.5
        value, slope = np.where(first, left, right), np.where(first, left_slope, -right_slope) / 2
        return (1 - u) ** 2 * (value * (1 + 2 * u) + slope * u)

    def bump(x: Array) -> Array:
        u = 2 * np.minimum(x, 1 - x)
        return u * (2 - u) if method == "quadratic" else u * u * (3 - 2 * u)

    height = (np.eye(5)[2] - _seen_by(sensor, from_edges)) / _seen_by(sensor, bump)

    def response(distance: Array) -> Array:
        pixel, x = np.divmod(distance + 0.5, 1)
        weights = from_edges(x) + bump(x)[..., None] * height
        return np.take_along_axis(weights, 2 - pixel.astype(int)[..., None], -1)[..., 0]

    parts, powers = (1, 3) if method == "quadratic" else (2, 4)
    table = tabulated(response, 2, parts, powers)
    return Scene(np.where(np.abs(table) < 1e-15, 0, table), mirror=False)

"""A scene model as a table of polynomials, and the taps by which a sensor sees it."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, Device
from .._splines.taps import Taps


class View(NamedTuple):
    """The record of that name in ``kernels/resize.h``."""

    pixels: int
    reach: int
    parts: int
    powers: int
    mirror: bool
    gaussian: bool
    nodes: int
    width: float

    @property
    def taps(self) -> int:
        return 2 * self.reach + 1 + math.ceil(self.width)


@functools.cache
def gauss_rule(nodes: int) -> Array:
    """Positions and weights on [0, 1], as two columns."""
    positions, weights = np.polynomial.legendre.leggauss(nodes)
    return np.c_[(positions + 1) / 2, weights / 2]


class Scene(NamedTuple):
    table: Array
    """As in ``kernels/resize.h``: [part, tap, power]."""
    mirror: bool

    def arguments(self, device: Device, pixels: int, sensor: str, width: float) -> dict[str, Any]:
        """For the kernels that compute taps."""
        parts, taps, powers = self.table.shape
        gaussian = sensor == "gaussian"
        nodes = (powers + 3 * gaussian + 1) // 2
        view = View(
            pixels,
            taps // 2,
            parts,
            powers,
            self.mirror,
            gaussian,
            nodes,
            width * (sensor != "point"),
        )
        return {
            "view": view,
            "taps": view.taps,
            "table": device.asarray(self.table),
            "rule": device.asarray(gauss_rule(nodes)),
        }

    def taps(self, device: Device, pixels: int, outputs: int, sensor: str, width: float) -> Taps:
        """To evenly spaced samples over the same extent, by a sensor that many pixels wide."""
        arguments = self.arguments(device, pixels, sensor, width)
        weight = device.xp.zeros((arguments["taps"], outputs))
        index = device.xp.empty(weight.shape, np.int64)
        device.run(
            "sensor_taps", 1, outputs, outputs=outputs, index=index, weight=weight, **arguments
        )
        return Taps(device, index, weight)


def tabulated(function: Any, reach: int, parts: int, powers: int) -> Array:
    """The table of a function of the distance from a pixel's centre, by interpolation on each part."""
    t = np.cos(np.pi * (np.arange(powers) + 0.5) / powers)
    within = (np.arange(parts)[:, None, None] + (t + 1) / 2) / parts
    values = function(within - 0.5 - np.arange(-reach, reach + 1)[:, None])
    coefficients = np.linalg.solve(np.vander(t, increasing=True), values.reshape(-1, powers).T)
    return np.ascontiguousarray(coefficients.T).reshape(values.shape)

"""A model of the scene as a table of polynomials, and the taps by which a sensor sees it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._device import Array, Device
from ..._splines import Taps, gauss_rule


class _View(NamedTuple):
    """The record ``View`` of ``kernels/images/resize.h``."""

    pixels: int
    reach: int
    parts: int
    powers: int
    mirror: bool
    gaussian: bool
    nodes: int
    width: float


class SceneModel(NamedTuple):
    """The function of which the scene has a copy on each pixel."""

    table: Array
    """As in ``kernels/images/resize.h``: [part of the pixel, tap, power]."""
    mirror: bool
    """Whether the image is mirrored beyond its edges; else its edge pixels are replicated."""

    def kernel_arguments(
        self, device: Device, pixels: int, sensor: str, width: float
    ) -> dict[str, Any]:
        """For the kernels that compute taps, for a sensor that many pixels wide."""
        parts, taps, powers = self.table.shape
        is_gaussian = sensor == "gaussian"
        # Enough Gauss points for the product of the model's polynomial and the sensor's.
        degree = powers - 1 + (3 if is_gaussian else 0)
        nodes = degree // 2 + 1
        if sensor == "point":
            width = 0.0
        return {
            "view": _View(pixels, taps // 2, parts, powers, self.mirror, is_gaussian, nodes, width),
            "taps": taps + math.ceil(width),
            "table": device.asarray(self.table),
            "rule": device.asarray(gauss_rule(nodes)),
        }

    def slope(self) -> "SceneModel":
        """The model of the scene's derivative, per pixel."""
        parts, _, powers = self.table.shape
        per_pixel = self.table * np.arange(powers) * 2 * parts  # each part runs from -1 to 1
        return self._replace(table=np.roll(per_pixel, -1, axis=-1))

    def taps(self, device: Device, pixels: int, outputs: int, sensor: str, width: float) -> Taps:
        """To evenly spaced samples over the same extent, by a sensor that many pixels wide."""
        arguments = self.kernel_arguments(device, pixels, sensor, width)
        weight = device.xp.zeros((arguments["taps"], outputs))
        index = device.xp.empty(weight.shape, np.int64)
        device.run(
            "sensor_taps", 1, outputs, outputs=outputs, index=index, weight=weight, **arguments
        )
        return Taps(device, index, weight)


def tabulated(function: Callable[[Array], Array], reach: int, parts: int, powers: int) -> Array:
    """The table of a function of the distance from a pixel's centre, which is 0 beyond ``reach`` pixels.

    On each part of a pixel, it is interpolated at Chebyshev points.
    """
    t = np.cos(np.pi * (np.arange(powers) + 0.5) / powers)
    within_pixel = (np.arange(parts)[:, None, None] + (t + 1) / 2) / parts
    distances = within_pixel - 0.5 - np.arange(-reach, reach + 1)[:, None]
    values = function(distances)
    coefficients = np.linalg.solve(np.vander(t, increasing=True), values.reshape(-1, powers).T)
    return np.ascontiguousarray(coefficients.T).reshape(values.shape)

"""Resizing along one axis, by each model."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from .._backend import CPU, Array, Device, checks
from .._splines.taps import Taps
from ..linalg import solve_banded
from . import exponential
from .exponential import Poles
from .local import restoration
from .scenes import Scene

LOCAL = ("quadratic", "two-piece")
SOBOLEV = ("sobolev", "min-norm")
SENSORS = ("box", "gaussian", "point")

_CUBIC: Poles = (0, 0)
_LIGHT_SMOOTHING = 1e-6


@dataclass(frozen=True)
class Method:
    name: str
    sensor: str
    sample: str
    a: float

    @classmethod
    def checked(
        cls, method: Any, sensor: Any, sample: Any, a: Any, poles: Any, samples: tuple[str, ...]
    ) -> Self:
        name = checks.choice("method", method, (*LOCAL, *SOBOLEV, "least-squares"))
        if poles is not None and name not in SOBOLEV:
            raise ValueError(f"poles belong to method 'sobolev' or 'min-norm', not {name!r}")
        a = checks.number("a", a)
        if a != -1 and name not in LOCAL:
            raise ValueError(f"a belongs to method 'quadratic' or 'two-piece', not {name!r}")
        sensors = ("box", "point") if name in SOBOLEV else SENSORS
        sensor = checks.choice(f"sensor for method {name!r}", sensor, sensors)
        return cls(name, sensor, checks.choice("sample", sample, samples), a)

    def width(self, pixels: int, outputs: int) -> float:
        """Of the sensor that takes the output, in input pixels."""
        return {"area": pixels / outputs, "restored": 0.0, "reconstructed": 1.0}[self.sample]

    def scene(self, poles: Poles | None) -> Scene:
        if self.name in LOCAL:
            return restoration(self.name, self.sensor, self.a)
        if self.name == "least-squares":
            return exponential.sobolev_scene(_CUBIC, "point")
        assert poles is not None
        return exponential.sobolev_scene(poles, self.sensor)


def _matrix(scene: Scene, pixels: int, outputs: int, sensor: str) -> Any:
    """From coefficients to pixels over the same extent, each seen by its own sensor."""
    _, index, weight = scene.taps(CPU, pixels, outputs, sensor, pixels / outputs)
    rows = np.broadcast_to(np.arange(outputs), index.shape)
    matrix = sp.csr_array((weight.ravel(), (rows.ravel(), index.ravel())), shape=(outputs, pixels))
    matrix.eliminate_zeros()
    return matrix


def _solve(device: Device, matrix: Any, spread: Any, image: Array, axis: int) -> Array:
    """Solve ``matrix x = spread @ line`` for every line, with one factorisation."""
    entries = matrix.tocoo()
    width = int(np.abs(entries.row - entries.col).max())
    checks.require_memory(CPU, 16 * width * matrix.shape[0], "this model", "use method='quadratic'")
    bands = np.zeros((2 * width + 1, matrix.shape[0]))
    bands[width + entries.row - entries.col, entries.col] = entries.data
    b = Taps.from_sparse(device, spread).apply(image, axis, float)
    x = solve_banded(
        (width, width),
        device.asarray(bands),
        b.reshape(math.prod(b.shape[:axis]), b.shape[axis], -1),
    )
    return x.reshape(b.shape)


def coefficients(device: Device, image: Array, axis: int, scene: Scene, sensor: str) -> Array:
    """Of the scene on the input's grid that the sensor sees as the image."""
    n = image.shape[axis]
    return _solve(device, _matrix(scene, n, n, sensor), sp.eye_array(n), image, axis)


def _roughness(poles: Poles, sensor: str, size: int) -> Any:
    """The Sobolev norm of the scene on that many pixels, as a matrix on its coefficients."""
    differences = exponential.difference_filter(poles) * (-1) ** len(poles)
    places = (np.arange(size) + np.arange(-len(poles), len(poles) + 1)[:, None]) % (2 * size)
    folded = np.minimum(places, 2 * size - 1 - places)
    entries = (
        np.repeat(differences, size),
        (np.tile(np.arange(size), len(differences)), folded.ravel()),
    )
    return sp.csr_array(entries, shape=(size, size)) @ _matrix(
        exponential.sobolev_scene(poles, sensor), size, size, sensor
    )


def _least_norm(device: Device, image: Array, axis: int, seen: Any, norm: Any) -> Array:
    """The coefficients of least norm that are seen as the image: a banded saddle-point system."""
    pixels, size = seen.shape
    positions = np.r_[(np.arange(size) + 0.5) / size, (np.arange(pixels) + 0.5) / pixels]
    shuffle = sp.eye_array(size + pixels, format="csr")[np.argsort(positions, kind="stable")]
    system = sp.block_array([[norm / abs(norm).max(), seen.T], [seen, None]])
    both = _solve(device, shuffle @ system @ shuffle.T, shuffle[:, size:], image, axis)
    return Taps.from_sparse(device, shuffle.T.tocsr()[:size]).apply(both, axis)


def resize_axis(
    device: Device, image: Array, axis: int, size: int, method: Method, poles: Poles | None
) -> Array:
    pixels, sensor, width = image.shape[axis], method.sensor, method.width(image.shape[axis], size)
    scene, ratio = method.scene(poles), pixels / size
    if method.name in LOCAL:
        weights = image
    elif method.name == "sobolev" or (method.name == "min-norm" and size <= pixels):
        weights = coefficients(
            device, image, axis, scene, sensor
        )  # no smaller grid can be consistent
    else:  # the scene's knots are on the output's grid
        scaled = _CUBIC if poles is None else tuple(a * ratio for a in poles)
        scene, width = method.scene(scaled), width / ratio
        seen = _matrix(scene, size, pixels, sensor)
        norm = _roughness(scaled, "point" if poles is None else sensor, size)
        if size > pixels:
            weights = _least_norm(device, image, axis, seen, norm)
        else:
            weights = _solve(device, seen.T @ seen + _LIGHT_SMOOTHING * norm, seen.T, image, axis)
    return scene.taps(device, weights.shape[axis], size, sensor, width).apply(weights, axis)

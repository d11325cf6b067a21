"""Resizing along one axis, by each model: find the scene's coefficients, and let the sensor see it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ... import _banded
from ..._banded import Matrices
from ..._common import checks
from ..._device import CPU, Array, Device
from ..._splines import Taps
from .exponential import CUBIC, Poles, difference_filter, sobolev_model
from .models import SceneModel
from .options import ResizeOptions

Trace = list[Callable[[Array], Array]] | None
"""If a gradient is wanted: the adjoint of each linear step so far."""

_LIGHT_SMOOTHING = 1e-6  # settles the waves that the pixels cannot tell apart, and biases no other


def resize_axis(
    device: Device,
    image: Array,
    axis: int,
    size: int,
    options: ResizeOptions,
    poles: Poles | None,
    trace: Trace = None,
) -> Array:
    pixels, sensor = image.shape[axis], options.sensor
    width = options.output_width(pixels, size)
    model = options.model(poles)
    if options.is_local:
        weights = image
    elif options.method == "sobolev" or (options.method == "min-norm" and size <= pixels):
        weights = coefficients(
            device, image, axis, model, sensor, trace
        )  # no smaller grid is consistent
    else:  # the scene's knots are on the output's grid, and lengths in its pixels
        ratio = pixels / size
        width /= ratio
        scaled_poles = CUBIC if poles is None else tuple(a * ratio for a in poles)
        model = options.model(scaled_poles)
        seen = _seen_matrix(model, size, pixels, sensor)
        norm = _norm_matrix(scaled_poles, "point" if poles is None else sensor, size)
        if size > pixels:
            weights = _least_norm(device, image, axis, seen, norm, trace)
        else:
            weights = _solve(
                device, seen.T @ seen + _LIGHT_SMOOTHING * norm, seen.T, image, axis, trace
            )
    return _filtered(
        model.taps(device, weights.shape[axis], size, sensor, width), weights, axis, trace
    )


def coefficients(
    device: Device, image: Array, axis: int, model: SceneModel, sensor: str, trace: Trace = None
) -> Array:
    """Of the scene on the input's grid that the sensor sees as the image."""
    import scipy.sparse

    pixels = image.shape[axis]
    seen = _seen_matrix(model, pixels, pixels, sensor)
    return _solve(device, seen, scipy.sparse.eye_array(pixels), image, axis, trace)


def _seen_matrix(model: SceneModel, knots: int, pixels: int, sensor: str) -> Any:
    """From so many coefficients to so many pixels over the same extent, each seen by its own sensor."""
    import scipy.sparse

    _, index, weight = model.taps(CPU, knots, pixels, sensor, knots / pixels)
    rows = np.broadcast_to(np.arange(pixels), index.shape)
    entries = (weight.ravel(), (rows.ravel(), index.ravel()))
    matrix = scipy.sparse.csr_array(entries, shape=(pixels, knots))
    matrix.eliminate_zeros()
    return matrix


def _norm_matrix(poles: Poles, sensor: str, size: int) -> Any:
    """The Sobolev norm of the scene on that many pixels, as a matrix on its coefficients."""
    import scipy.sparse

    differences = difference_filter(poles) * (-1) ** len(poles)
    offsets = np.arange(-len(poles), len(poles) + 1)[:, None]
    columns = (np.arange(size) + offsets) % (2 * size)
    mirrored = np.minimum(columns, 2 * size - 1 - columns)
    rows = np.tile(np.arange(size), len(differences))
    entries = (np.repeat(differences, size), (rows, mirrored.ravel()))
    filter_matrix = scipy.sparse.csr_array(entries, shape=(size, size))
    return filter_matrix @ _seen_matrix(sobolev_model(poles, sensor), size, size, sensor)


def _least_norm(
    device: Device, image: Array, axis: int, seen: Any, norm: Any, trace: Trace
) -> Array:
    """The coefficients of least norm that are seen as the image: a saddle-point system."""
    import scipy.sparse

    pixels, size = seen.shape
    system = scipy.sparse.block_array([[norm / abs(norm).max(), seen.T], [seen, None]])
    # Sorting coefficients and multipliers together by their position makes it banded.
    positions = np.r_[(np.arange(size) + 0.5) / size, (np.arange(pixels) + 0.5) / pixels]
    by_position = scipy.sparse.eye_array(size + pixels, format="csr")[
        np.argsort(positions, kind="stable")
    ]
    unknowns = _solve(
        device, by_position @ system @ by_position.T, by_position[:, size:], image, axis, trace
    )
    return _filtered(Taps.from_sparse(device, by_position.T.tocsr()[:size]), unknowns, axis, trace)


def _filtered(taps: Taps, image: Array, axis: int, trace: Trace) -> Array:
    inputs = image.shape[axis]
    if trace is not None:
        trace.append(lambda gradient: taps.transposed(inputs).apply(gradient, axis))
    return taps.apply(image, axis)


def _solve(
    device: Device, matrix: Any, spread: Any, image: Array, axis: int, trace: Trace
) -> Array:
    """Solve ``matrix x = spread @ line`` for every line, with one factorisation."""
    import scipy.sparse

    def adjoint(gradient: Array) -> Array:
        solved = _solve(device, matrix.T, scipy.sparse.eye_array(size), gradient, axis, None)
        return Taps.from_sparse(device, spread.T).apply(solved, axis)

    if trace is not None:
        trace.append(adjoint)
    entries = matrix.tocoo()
    size = matrix.shape[0]
    reach = int(np.abs(entries.row - entries.col).max())
    checks.require_memory(CPU, 16 * reach * size, "this model", "use method='quadratic'")
    bands = np.zeros((2 * reach + 1, size))
    bands[reach + entries.row - entries.col, entries.col] = entries.data

    b = device.xp.moveaxis(Taps.from_sparse(device, spread).apply(image, axis, float), axis, 0)
    sides = device.asarray(b).reshape(1, size, math.prod(b.shape[1:]))
    x, faults = _banded.solve(Matrices.general(device, reach, reach, device.asarray(bands)), sides)
    if bool(faults.any()):
        raise np.linalg.LinAlgError(
            "the pixels leave this model undetermined: use method='quadratic'"
        )
    return device.asarray(device.xp.moveaxis(x.reshape(b.shape), 0, axis))


def traced_back(trace: Trace, gradient: Array) -> Array:
    for adjoint in reversed(trace or []):
        gradient = adjoint(gradient)
    return gradient


def around_the_mean(trace: Trace, axes: tuple[int, ...], result_axes: tuple[int, ...]) -> None:
    """The steps so far were taken on an image less its mean over those axes, which was then put back."""
    if trace is None:
        return
    inner = trace.copy()

    def adjoint(gradient: Array) -> Array:
        centred = traced_back(inner, gradient)
        count = math.prod(centred.shape[axis] for axis in axes)
        through_the_rest = centred.sum(axis=axes, keepdims=True)
        of_mean = gradient.sum(axis=result_axes).reshape(through_the_rest.shape)
        return centred + (of_mean - through_the_rest) / count

    trace[:] = [adjoint]

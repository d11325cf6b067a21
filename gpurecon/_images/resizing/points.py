"""The models of `resize` at any coordinates."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._device import Array, Device
from .exponential import Poles
from .models import SceneModel
from .operators import Trace, around_the_mean, coefficients
from .options import ResizeOptions
from .whole_image import centred, settled_poles

_BYTES_PER_TAP = 16  # its index and its weight
_FEWEST_POINTS_AT_ONCE = 1024
_MOST_BYTES_OF_KEPT_TAPS = 1 << 28  # for a backward pass, which otherwise computes them again


def at_points(
    device: Device,
    image: Array,
    coordinates: Sequence[Array],
    options: ResizeOptions,
    poles: Sequence[Poles | int],
    trace: Trace = None,
    slopes: list[Callable[[], Array]] | None = None,
) -> Array:
    """For a real image with its channels last, and a vector of coordinates for each axis.

    If there are ``slopes``, a function is added for each axis that gives the values' derivatives.
    """
    axes = range(len(coordinates))
    if options.is_local:
        weights, models = image, [options.model(None) for _ in axes]
    else:
        missing = device.xp.isnan(image)
        weights, mean = centred(device, image, axes, bool(missing.any()))
        models = [
            options.model(settled_poles(device, weights, axis, poles[axis], options))
            for axis in axes
        ]
        for axis, model in enumerate(models):
            weights = coefficients(device, weights, axis, model, options.sensor, trace)
        weights[missing] = np.nan
    sensor = _Sensor(device, weights.shape, coordinates, models, options, trace is not None)
    values = sensor.values_of(weights)
    if trace is not None:
        trace.append(sensor.spread)
    if slopes is not None:
        slopes += [functools.partial(sensor.values_of, weights, axis) for axis in axes]
    if options.is_local:
        return values
    around_the_mean(trace, tuple(axes), (0,))
    return (values + mean.ravel()).astype(image.dtype, copy=False)


class _Piece(NamedTuple):
    """The taps [axis, tap, point] of a few caches' worth of points."""

    start: int
    places: Array
    weight: Array


class _Sensor:
    """The tensor product of each axis's taps at each point, on coefficients of that shape."""

    def __init__(
        self,
        device: Device,
        shape: tuple[int, ...],
        coordinates: Sequence[Array],
        models: list[SceneModel],
        options: ResizeOptions,
        is_reused: bool,
    ) -> None:
        self.device = device
        self.shape = shape
        self.coordinates = coordinates
        self._models = models
        self._options = options
        self._by_axis = [self._arguments(axis, model) for axis, model in enumerate(models)]
        self._taps = max(arguments["taps"] for arguments in self._by_axis)
        self._kept: list[_Piece] = []
        all_taps = self._taps * len(coordinates) * len(coordinates[0])
        if is_reused and _BYTES_PER_TAP * all_taps <= _MOST_BYTES_OF_KEPT_TAPS:
            self._kept = list(self._computed_pieces(keep=True))

    def _arguments(self, axis: int, model: SceneModel) -> dict[str, Any]:
        width = self._options.output_width(1, 1)
        return model.kernel_arguments(self.device, self.shape[axis], self._options.sensor, width)

    def _fill(self, piece: _Piece, axis: int, arguments: dict[str, Any]) -> None:
        points = piece.weight.shape[-1]
        self.device.run(
            "point_taps",
            1,
            points,
            count=points,
            coordinates=self.device.asarray(self.coordinates[axis][piece.start :][:points], float),
            stride=math.prod(self.shape[axis + 1 :]),
            index=piece.places[axis],
            weight=piece.weight[axis],
            **arguments | {"taps": self._taps},
        )

    def _pieces(self) -> Iterable[_Piece]:
        return self._kept or self._computed_pieces(keep=False)

    def _computed_pieces(self, keep: bool) -> Iterator[_Piece]:
        """With ``keep``, each has memory of its own. Otherwise each overwrites the one before."""
        device = self.device
        ndim, count = len(self.coordinates), len(self.coordinates[0])
        per_point = ndim * self._taps
        at_once = max(
            _FEWEST_POINTS_AT_ONCE, 4 * device.scratch_bytes // (_BYTES_PER_TAP * per_point)
        )
        places = device.xp.empty(per_point * (count if keep else min(at_once, count)), np.int64)
        weight = device.xp.empty(places.shape)
        for start in range(0, count, at_once):
            shape = (ndim, self._taps, min(at_once, count - start))
            first = per_point * start if keep else 0
            own = slice(first, first + math.prod(shape))
            piece = _Piece(start, places[own].reshape(shape), weight[own].reshape(shape))
            for axis, arguments in enumerate(self._by_axis):
                self._fill(piece, axis, arguments)
            yield piece

    def values_of(self, weights: Array, along: int | None = None) -> Array:
        """The values at the points or, if ``along`` names an axis, their derivatives along it."""
        values = self.device.xp.empty((len(self.coordinates[0]), self.shape[-1]), weights.dtype)
        slope = {} if along is None else self._arguments(along, self._models[along].slope())
        for piece in self._pieces():
            if along is not None:
                piece = piece._replace(weight=piece.weight.copy())
                self._fill(piece, along, slope)
            ndim, taps, points = piece.weight.shape
            self.device.run(
                "gather_taps",
                1,
                points,
                axes=ndim,
                taps=taps,
                count=points,
                index=piece.places,
                weight=piece.weight,
                channels=self.shape[-1],
                image=weights,
                values=values[piece.start :],
            )
        return values

    def spread(self, values: Array) -> Array:
        """The adjoint of `values_of`."""
        xp = self.device.xp
        total = xp.zeros(math.prod(self.shape))
        for start, index, weight in self._pieces():
            ndim, taps, points = index.shape
            shares = values[start : start + points].T
            # All the taps of the last axis at once, for each choice of a tap on the others.
            for leading in itertools.product(range(taps), repeat=ndim - 1):
                places = (
                    index[-1] + sum(index[axis, tap] for axis, tap in enumerate(leading))
                ).ravel()
                across = math.prod(weight[axis, tap] for axis, tap in enumerate(leading))
                for channel, share in enumerate(shares):
                    xp.add.at(total[channel:], places, (weight[-1] * (across * share)).ravel())
        return total.reshape(self.shape)

"""The models of `resize` at any coordinates."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._device import Array, Device
from .exponential import Poles
from .models import SceneModel
from .operators import Trace, around_the_mean, coefficients
from .options import ResizeOptions
from .whole_image import centred, settled_poles

_BYTES_PER_TAP = 16  # its index and its weight
_FEWEST_POINTS_AT_ONCE = 1024


def at_points(
    device: Device,
    image: Array,
    coordinates: Array,
    options: ResizeOptions,
    poles: Sequence[Poles | int],
    trace: Trace = None,
    slopes: list[Callable[[], Array]] | None = None,
) -> Array:
    """For a real image with its channels last, and float64 coordinates of shape (axes, points).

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
    sensor = _Sensor(device, weights.shape, coordinates, models, options)
    values = sensor.values_of(weights)
    if trace is not None:
        trace.append(sensor.spread)
    for axis in axes if slopes is not None else ():
        assert slopes is not None
        along = sensor._replace(
            models=[m.slope() if k == axis else m for k, m in enumerate(models)]
        )
        slopes.append(functools.partial(along.values_of, weights))
    if options.is_local:
        return values
    around_the_mean(trace, tuple(axes), (0,))
    return (values + mean.ravel()).astype(image.dtype, copy=False)


class _Sensor(NamedTuple):
    """The tensor product of each axis's taps at each point, on coefficients of that shape."""

    device: Device
    shape: tuple[int, ...]
    coordinates: Array
    models: list[SceneModel]
    options: ResizeOptions

    def _pieces(self) -> Iterator[tuple[int, Array, Array]]:
        """For a few caches' worth of points at a time: the first, and the taps [axis, tap, point]."""
        device, options = self.device, self.options
        ndim, count = self.coordinates.shape
        width = options.output_width(1, 1)
        by_axis = [
            model.kernel_arguments(device, self.shape[axis], options.sensor, width)
            for axis, model in enumerate(self.models)
        ]
        taps = max(arguments["taps"] for arguments in by_axis)
        at_once = max(
            _FEWEST_POINTS_AT_ONCE, 4 * device.scratch_bytes // (_BYTES_PER_TAP * ndim * taps)
        )
        index_buffer = device.xp.empty(ndim * taps * min(at_once, count), np.int64)
        weight_buffer = device.xp.empty(index_buffer.shape)
        for start in range(0, count, at_once):
            points = min(at_once, count - start)
            shape = (ndim, taps, points)
            index = index_buffer[: math.prod(shape)].reshape(shape)
            weight = weight_buffer[: math.prod(shape)].reshape(shape)
            for axis, arguments in enumerate(by_axis):
                device.run(
                    "point_taps",
                    1,
                    points,
                    count=points,
                    coordinates=self.coordinates[axis, start:],
                    stride=math.prod(self.shape[axis + 1 :]),
                    index=index[axis],
                    weight=weight[axis],
                    **arguments | {"taps": taps},
                )
            yield start, index, weight

    def values_of(self, weights: Array) -> Array:
        values = self.device.xp.empty((self.coordinates.shape[1], self.shape[-1]), weights.dtype)
        for start, index, weight in self._pieces():
            ndim, taps, points = index.shape
            self.device.run(
                "gather_taps",
                1,
                points,
                axes=ndim,
                taps=taps,
                count=points,
                index=index,
                weight=weight,
                channels=self.shape[-1],
                image=weights,
                values=values[start:],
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

"""Warping by an affine map, which can be inverted: each output pixel is looked up in a cubic spline.

Where the map shrinks an axis of the image, that axis is first fitted by a coarser spline, so that nothing
aliases. Images here have their channels last.
"""

import dataclasses
import itertools
import math
from collections.abc import Collection
from typing import NamedTuple, Self

import numpy as np

from ..._common import Image, Tick, as_real, on_three_axes
from ..._device import Array, Device
from ..._scattered import Pullback
from ..._splines import Taps, bspline_pieces
from ..pixel_fit import PixelFit
from .fitted import WayBack, fitted_along, pulled_along, slack_of

_LEAST_RATE = 0.9  # of the image's sampling rate: below it, aliasing would show
_ROUNDINGS = 4  # that a coordinate may have been through
_MOST_STRETCH = 1e6  # along any direction, also against another
_LONGEST_ALIAS = 3  # in periods of the output's spectrum, along each of its axes

# The filter from values to cubic B-spline coefficients has this pole. It is a product of filters with
# three taps, so far apart, which is exact to the pole's 16th power.
_POLE = math.sqrt(3) - 2
_STRIDES = (8, 4, 2, 1)


class _Lookup(NamedTuple):
    """The record ``Lookup`` of ``kernels/images/lookup.h``."""

    nodes: tuple[int, ...]
    output: tuple[int, ...]
    channels: int
    matrix: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]


class AffineMap(NamedTuple):
    """The map ``matrix @ index + offset``, on the host."""

    matrix: Array
    offset: Array
    rates: Array
    """For each axis of the image: the nodes per pixel that the output can show, at most 1."""

    @classmethod
    def found_in(cls, device: Device, maps: list[Array], shape: tuple[int, ...]) -> Self | None:
        """Return the map that gives those positions, or None if there is none that a lookup can serve."""
        xp, ndim = device.xp, len(shape)
        ends = [(0,) * ndim, *map(tuple, -np.eye(ndim, dtype=int))]
        corners = device.to_host(xp.stack([m[end].astype(float) for m in maps for end in ends]))
        offset, far = np.split(corners.reshape(ndim, -1), [1], axis=1)
        matrix = (far - offset) / np.subtract(shape, 1)
        if not (abs(matrix).max() < _MOST_STRETCH and np.linalg.cond(matrix) < _MOST_STRETCH):
            return None
        rates = np.linalg.norm(matrix, axis=0)
        rates[rates >= _LEAST_RATE] = 1
        if _least_rate(matrix / rates) < _LEAST_RATE:  # it shrinks along a diagonal
            return None
        for positions, slopes, start in zip(maps, matrix, offset[:, 0], strict=True):
            along_axes = [
                slope * xp.arange(length).reshape(-1, *(1,) * (ndim - 1 - axis))
                for axis, (slope, length) in enumerate(zip(slopes, positions.shape, strict=True))
            ]
            misfits = positions - (start + sum(along_axes[:-1], xp.zeros(1)))
            misfits -= along_axes[-1]
            largest = math.ceil(abs(start) + abs(slopes) @ shape)
            if max(misfits.max(), -misfits.min()) > _ROUNDINGS * slack_of([positions], [largest]):
                return None
        return cls(matrix, offset[:, 0], rates)

    def warp(
        self,
        device: Device,
        picture: Image,
        maps: list[Array],
        output: Array,
        pixel_fit: PixelFit,
        tick: Tick,
        pullbacks: list[Pullback] | None,
    ) -> WayBack:
        """Fill the output where the map covers it. ``pixel_fit`` is for one axis."""
        limits = pixel_fit.options.limits
        pixel_fit = pixel_fit._replace(
            options=dataclasses.replace(pixel_fit.options, limits=None, shows_gaps=False)
        )
        # Pixel i lies at node first + rate * i. Unless the map turns, coarser nodes are output pixels.
        main_axes = abs(self.matrix).argmax(axis=0)
        signs = np.sign(self.matrix[main_axes, range(len(main_axes))])
        first = np.where(self.rates < 1, signs * self.offset[main_axes] % 1, 0)
        last = first + self.rates * np.subtract(picture.shape, 1)
        shrinking = np.flatnonzero(self.rates < 1).tolist()

        nodes = picture.pixels
        for axis in shrinking:
            positions = first[axis] + self.rates[axis] * device.xp.arange(picture.shape[axis])
            span = (0, math.floor(last[axis]) + 1)
            nodes = fitted_along(device, nodes, axis, positions, span, pixel_fit, tick, pullbacks)
        node_shape = nodes.shape[:-1]
        coefficients, filters = as_real(device.asarray(nodes)), []
        for axis, length in enumerate(node_shape):
            for taps in _prefilter(device, length):
                filters.append((taps, axis, coefficients.shape[axis]))
                coefficients = taps.apply(coefficients, axis)

        inverse = self.rates[:, None] * np.linalg.inv(self.matrix)
        to_nodes = np.c_[inverse, first - inverse @ self.offset]
        slack = slack_of(maps, output.shape[:-1]) * abs(inverse).sum(axis=1)
        low, high = first - slack, last + slack
        on_three = np.zeros((3, 4))
        on_three[3 - len(inverse) :, 3 - len(inverse) :] = to_nodes
        lookup = _Lookup(
            on_three_axes(node_shape, 1),
            on_three_axes(output.shape[:-1], 1),
            coefficients.shape[-1],
            tuple(on_three.ravel()),
            on_three_axes(low, 0),
            on_three_axes(high, 0),
        )
        least, most = limits or (-math.inf, math.inf)
        device.run(
            "look_up_affine",
            math.prod(output.shape[:-2]),
            output.shape[-2],
            D=len(inverse),
            lookup=lookup,
            coefficients=coefficients,
            least=least,
            most=most,
            output=as_real(output),
        )

        def way_back(of_output: Array, _: Collection[str]) -> tuple[Array, list[Array]]:
            gradient = _spread(device, as_real(of_output), to_nodes, low, high, node_shape)
            for taps, axis, inputs in reversed(filters):
                gradient = taps.transposed(inputs).apply(gradient, axis)
            gradient = gradient.view(of_output.dtype)
            for axis, pullback in reversed(list(zip(shrinking, pullbacks or (), strict=True))):
                gradient = pulled_along(device, pullback, gradient, axis, ())[0]
            return gradient, []

        return way_back


def _least_rate(matrix: Array) -> float:
    """Return the lowest frequency of the image that looks constant in the output, in cycles a pixel."""
    periods = itertools.product(range(-_LONGEST_ALIAS, _LONGEST_ALIAS + 1), repeat=len(matrix))
    return float(
        np.linalg.norm(np.array([own for own in periods if any(own)]) @ matrix, axis=1).min()
    )


def _prefilter(device: Device, length: int) -> list[Taps]:
    """Return the filters from so many values to the natural cubic spline's coefficients, two more."""
    xp, last = device.xp, length - 1
    # The values go on by point reflection in the end ones, which keeps straight lines straight.
    margin = sum(_STRIDES) + 1
    periods, places = xp.divmod(xp.arange(-margin, length + margin), 2 * last)
    is_reflected = places > last
    index = [xp.minimum(places, 2 * last - places), 0 * places, 0 * places + last]
    weight = [1 - 2 * is_reflected, -2 * periods, 2 * (periods + is_reflected)]
    index[1:] = [
        xp.where(own == 0, index[0], end) for own, end in zip(weight[1:], index[1:], strict=True)
    ]
    filters = [Taps.upload(device, xp.stack(index), xp.stack(weight))]
    for stride in _STRIDES:
        side = _POLE**stride
        outputs = filters[-1].outputs - 2 * stride
        weights = device.asarray(np.array([[side], [1 + side**2], [side]]) / (1 + side) ** 2)
        shifted = stride * xp.arange(3)[:, None] + xp.arange(outputs)
        filters.append(Taps.upload(device, shifted, xp.broadcast_to(weights, shifted.shape)))
    return filters


def _spread(
    device: Device, values: Array, to_nodes: Array, low: Array, high: Array, nodes: tuple[int, ...]
) -> Array:
    """Apply the adjoint of the kernel ``look_up_affine``."""
    xp, (*shape, channels) = device.xp, values.shape
    pixels = xp.indices(shape).reshape(len(shape), -1)
    is_inside, cells = xp.ones(pixels.shape[1], bool), []
    weights: list[list[Array]] = []
    for axis, (*slopes, start) in enumerate(to_nodes):
        position = start + sum(slope * own for slope, own in zip(slopes, pixels, strict=True))
        is_inside &= (position >= low[axis]) & (position <= high[axis])
        cells.append(position.clip(0, nodes[axis] - 2).astype(int))
        within = position - cells[-1]
        weights.append([sum(c * within**k for k, c in enumerate(own)) for own in bspline_pieces(3)])
    total = xp.zeros((*(length + 2 for length in nodes), channels), values.dtype)
    for taps in itertools.product(range(4), repeat=len(nodes)):
        weight = is_inside * math.prod(own[tap] for own, tap in zip(weights, taps, strict=True))
        places = tuple(cell + tap for cell, tap in zip(cells, taps, strict=True))
        xp.add.at(
            total, places, (weight[:, None] * values.reshape(-1, channels)).astype(total.dtype)
        )
    return total

"""Warping by a fit to the source pixels where they land. Images here have their channels last."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..._common import Image, Tick, on_three_axes
from ..._device import Array, Device
from ..._scattered import Pullback, fit_rows, result
from ..pixel_fit import PixelFit, pixel_grid

_LEAST_SLACK = 1e-7  # of a pixel

WayBack = Callable[[Array, Collection[str]], tuple[Array, list[Array]]]
"""From the gradient for the output to those for the pixels and, if "points" is wanted, for each map."""


def slack_of(maps: list[Array], sizes: Sequence[int]) -> float:
    """Return how far outside the mapped region a pixel's centre may lie, in pixels.

    Coordinates in single precision can miss an edge that they are meant to reach.
    """
    precision = max((np.finfo(m.dtype).eps for m in maps if m.dtype.kind == "f"), default=0)
    return min(max(_LEAST_SLACK, float(precision) * max(sizes)), 0.5)


class _Span(NamedTuple):
    """The first and last of some nodes on one axis, in output pixels."""

    low: int
    high: int

    @classmethod
    def for_fit(cls, positions: Array, size: int) -> _Span:
        """The nodes that the map reaches, with room for the samples just beyond the output's edge."""
        along_each_axis = (positions.swapaxes(0, k) for k in range(positions.ndim))
        longest_step = max(float(abs(line[1:] - line[:-1]).max()) for line in along_each_axis)
        margin = min(math.ceil(2 * longest_step), size) + 2  # two samples, and a cubic's reach
        low = max(math.floor(float(positions.min())), -margin)
        high = min(math.ceil(float(positions.max())), size - 1 + margin)
        return cls(low, max(high, low + 1))

    def overlap(self, first: int, last: int) -> tuple[slice, slice]:
        """The nodes that it shares with those output pixels, as a slice of its own and of the output."""
        start = max(self.low, first)
        stop = min(self.high, last) + 1
        return slice(start - self.low, stop - self.low), slice(start, stop)


def warp_scattered(
    device: Device,
    picture: Image,
    maps: list[Array],
    output: Array,
    pixel_fit: PixelFit,
    tick: Tick,
    pullbacks: list[Pullback] | None,
) -> WayBack | None:
    """Fill the output where any maps cover it. Return None if they cover none of it."""
    xp, shape = device.xp, picture.shape
    sizes = output.shape[:-1]
    points = xp.empty((*shape, len(shape)))
    for axis, positions in enumerate(maps):
        points[..., axis] = positions
    covered = xp.zeros(sizes, bool)
    device.run(
        "mark_mapped_nodes",
        math.prod(length - 1 for length in shape[:-1]),
        shape[-1] - 1,
        D=len(shape),
        source=result.Window((0, 0, 0), on_three_axes(shape, 1)),
        target=result.Window((0, 0, 0), on_three_axes(sizes, 1)),
        points=points,
        slack=slack_of(maps, sizes),
        covered=covered,
    )
    if not bool(covered.any()):
        return None
    spans = [_Span.for_fit(points[..., axis], size) for axis, size in enumerate(sizes)]
    pixel_fit = pixel_fit._replace(options=dataclasses.replace(pixel_fit.options, shows_gaps=False))
    nodes = (
        pixel_fit.for_positions(points)
        .spline(
            device,
            pixel_grid(spans),
            points.reshape(-1, len(shape)),
            picture.table,
            tick,
            pullbacks=pullbacks,
        )
        .grid()
    )
    overlaps = [span.overlap(0, size - 1) for span, size in zip(spans, sizes, strict=True)]
    in_nodes, in_output = zip(*overlaps, strict=True)
    output[in_output] = xp.where(covered[in_output][..., None], nodes[in_nodes], output[in_output])
    node_shape = nodes.shape

    def way_back(of_output: Array, wanted: Collection[str]) -> tuple[Array, list[Array]]:
        assert pullbacks
        of_nodes = xp.zeros(node_shape, of_output.dtype)
        of_nodes[in_nodes] = xp.where(covered[in_output][..., None], of_output[in_output], 0)
        found = pullbacks[0](of_nodes, wanted)
        of_maps = [column.reshape(shape) for column in found.points.T] if wanted else []
        return found.values.reshape(picture.pixels.shape), of_maps

    return way_back


def warp_separably(
    device: Device,
    picture: Image,
    maps: list[Array],
    output: Array,
    pixel_fit: PixelFit,
    tick: Tick,
    pullbacks: list[Pullback] | None,
) -> WayBack | None:
    """Do the same for a vector of positions on each axis."""
    slack = slack_of(maps, output.shape[:-1])
    pixels = picture.pixels
    region, passes = [], []
    for axis, positions in enumerate(maps):
        positions = device.asarray(positions, float)
        size = output.shape[axis]
        first = max(math.ceil(float(positions.min()) - slack), 0)
        last = min(math.floor(float(positions.max()) + slack), size - 1)
        if first > last:
            return None
        span = _Span.for_fit(positions, size)
        nodes = fitted_along(device, pixels, axis, positions, span, pixel_fit, tick, pullbacks)
        in_nodes, in_output = span.overlap(first, last)
        along_the_axis = (*(slice(None),) * axis, in_nodes)
        pixels = nodes[along_the_axis]
        region.append(in_output)
        passes.append((nodes.shape, along_the_axis))
    output[tuple(region)] = pixels

    def way_back(of_output: Array, wanted: Collection[str]) -> tuple[Array, list[Array]]:
        assert pullbacks
        of_pixels, of_maps = of_output[tuple(region)], []
        for axis, (node_shape, along_the_axis) in reversed(list(enumerate(passes))):
            of_nodes = device.xp.zeros(node_shape, of_output.dtype)
            of_nodes[along_the_axis] = of_pixels
            of_pixels, of_map = pulled_along(device, pullbacks[axis], of_nodes, axis, wanted)
            of_maps += [of_map] if wanted else []
        return of_pixels, of_maps[::-1]

    return way_back


def fitted_along(
    device: Device,
    pixels: Array,
    axis: int,
    positions: Array,
    span: tuple[int, int],
    pixel_fit: PixelFit,
    tick: Tick,
    pullbacks: list[Pullback] | None,
) -> Array:
    """Return the nodes of a span, fitted to each line of pixels at those positions on one axis."""
    grid = pixel_grid([span])
    lines = device.asarray(device.xp.moveaxis(pixels, axis, -1))
    options = pixel_fit.for_positions(positions).options_on(grid)
    rows = lines.reshape(-1, len(positions))
    nodes = fit_rows(device, grid, options, rows, positions[None], None, tick, pullbacks)
    return device.xp.moveaxis(nodes.reshape(*lines.shape[:-1], -1), -1, axis)


def pulled_along(
    device: Device, pullback: Pullback, of_nodes: Array, axis: int, wanted: Collection[str]
) -> tuple[Array, Array]:
    """Return the gradients for the pixels and, if wanted, the positions of `fitted_along`."""
    lines = device.asarray(device.xp.moveaxis(of_nodes, axis, -1))
    found = pullback(lines.reshape(-1, lines.shape[-1]), wanted)
    of_pixels = device.xp.moveaxis(found.values.reshape(*lines.shape[:-1], -1), -1, axis)
    return of_pixels, found.points.sum(axis=0) if wanted else None

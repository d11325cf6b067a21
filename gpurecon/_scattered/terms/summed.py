"""The data term and right-hand sides of samples that are known only by their `Sums`."""

import itertools
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from ..._device import Array, Device, summary
from ..._multigrid import Layout, PackedStencil
from ..._splines import reproduces_lines
from ..options import FitOptions
from .on_lines import Chain
from .plane import Trend
from .sums import Sums

# A bin's weight is about this many times the largest entry of the matrix that it gives.
_WEIGHT_PER_ENTRY = 16


class _Summed:
    def __init__(self, device: Device, sums: Sums) -> None:
        self.sums = sums
        self.device = device
        self.grid = sums.moments.grid
        self.count = sums.count
        self.weight_unit = sums.moments.total_weight / sums.count
        self._matrix = sums.matrix / self.weight_unit


class SummedGrid(_Summed):
    """A `GridTerm`."""

    def __init__(self, device: Device, sums: Sums, options: FitOptions) -> None:
        super().__init__(device, sums)
        self.layout = Layout.of(self.grid.axes(options.degree))
        self.heaviest_bin = _WEIGHT_PER_ENTRY * float(self._matrix.max())

    def stencil(self, dtype: Any) -> PackedStencil:
        """Not a copy, if the type is float64."""
        return PackedStencil(self.device, self.layout, self._matrix).astype(dtype)

    def fitted_squares(self, x: Array) -> Array:
        """``xᵀ SᵀWS x`` for each channel, on the host."""
        product = self.device.xp.zeros_like(x)
        self.device.program(self.stencil(float).product(x, product))()
        return self.device.to_host((x * product).sum(axis=(0, 1, 3)))


class SummedLines(_Summed):
    """A `LineTerm` of one line."""

    lines = 1

    def __init__(self, device: Device, sums: Sums, options: FitOptions) -> None:
        super().__init__(device, sums)
        self.chain = Chain.of(self.grid, options.taps)
        self.grams = self._matrix
        self.distinct = device.asarray(np.array([min(sums.distinct, options.order)]))

    def fitted_squares(self, x: Array) -> Array:
        """``xᵀ SᵀWS x`` for each channel, on the host."""
        (coefficients,) = self.chain.coefficients(self.device, x)
        cells = self.chain.cells
        total = self.device.xp.zeros(x.shape[2])
        triangle = itertools.combinations_with_replacement(range(self.chain.taps), 2)
        for entry, (a, b) in enumerate(triangle):
            terms = self.grams[0, :, entry, None] * coefficients[a : a + cells]
            terms *= coefficients[b : b + cells]
            total += (1 if a == b else 2) * terms.sum(axis=0)
        return self.device.to_host(total)


SummedTerm: TypeAlias = SummedGrid | SummedLines


def summed_term(device: Device, sums: Sums, options: FitOptions) -> SummedTerm:
    kind = SummedLines if sums.moments.grid.ndim == 1 else SummedGrid
    return kind(device, sums, options)


class SummedSide(NamedTuple):
    """A `RightSide`."""

    device: Device
    sides: Array
    """SᵀW rest. The first axis runs over the channels."""
    trend: Trend
    squares: Array
    """On the host: the sum of W rest² for each channel."""

    @classmethod
    def of(cls, term: SummedTerm, channels: Array, options: FitOptions) -> Self:
        """For some channels of the sums."""
        sums, device, unit = term.sums, term.device, term.weight_unit
        # The plane to take off f, which is the values less their level.
        if reproduces_lines(options.pieces):
            plane = sums.moments.plane(sums.products, options.removes_slope)
        else:  # this generator could not give a plane back, so even the level stays on
            plane = np.zeros_like(sums.products)
            plane[:, 0] = -sums.level
        size = np.sqrt(sums.squares / sums.moments.total_weight)
        scale = np.where(size > 0, size, np.where(sums.level == 0, 1.0, abs(sums.level)))
        squares = sums.squares_less(plane) / (scale**2 * unit)

        sides = sums.value_sides[device.asarray(channels)]
        for side, channel in zip(sides, channels.tolist(), strict=True):
            for factor, position_side in zip(
                plane[channel].tolist(), sums.position_sides, strict=True
            ):
                side -= factor * position_side
            side /= float(scale[channel] * unit)
        plane[:, 0] += sums.level
        scaled_plane = sums.moments.at_corner(plane) / scale[:, None]
        return cls(device, sides, Trend(scaled_plane[channels], scale[channels]), squares[channels])

    def with_noise(self, term: SummedTerm) -> "SummedSide":
        """With one more channel: pure noise of variance 1 / W."""
        noise = term.sums.noise_side / term.weight_unit**0.5
        plane, scale = self.trend
        return SummedSide(
            self.device,
            self.device.xp.concatenate([self.sides, noise]),
            Trend(np.r_[plane, np.zeros((1, 4))], np.r_[scale, 1.0]),
            np.r_[self.squares, term.count],
        )

    def write_to(self, vector: Array) -> None:
        vector[...] = self.device.xp.moveaxis(self.sides, 0, 2)

    def dot(self, x: Array) -> Array:
        """``xᵀ SᵀW rest`` for each channel, on the host."""
        products = self.device.xp.moveaxis(x, 2, 0) * self.sides
        return summary(self.device, self.device.asarray(products).reshape(len(products), -1)).total

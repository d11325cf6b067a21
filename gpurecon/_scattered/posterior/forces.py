"""Random right-hand sides with the covariance A. Their solutions have the covariance A⁻¹.

The data term's share is noise on each sample. The penalty is the integral of some squares, so its
share is noise on each of those at one place in every cell. That place moves from draw to draw, which
makes the covariance right on average, for any metric and any boundary.
"""

import itertools
import math

import numpy as np

from ..._common import hashed_uniform
from ..._device import Array, Device
from ..._multigrid import HALO
from ..._splines import Axis, Taps, bspline_pieces, differentiate, padded_rows
from ..terms import PenaltyWeights, SampledGrid
from .lattice import values_in_a_cell

# By the number of axes: the powers of this ratio's inverse step through a cell most evenly (Roberts).
_PLASTIC_RATIO = {2: 1.324717957244746, 3: 1.220744084605759}


class RandomNumbers:
    """Arrays of mean 0 and variance 1, a new one at each call. Uniform ones are quicker."""

    def __init__(self, device: Device, seed: int, is_gaussian: bool) -> None:
        self.is_gaussian = is_gaussian
        self._device = device
        self.on_the_host = np.random.default_rng(seed)

    def __call__(self, *shape: int) -> Array:
        xp = self._device.xp
        seed = int(self.on_the_host.integers(1 << 62))
        uniform = hashed_uniform(self._device, 1 + self.is_gaussian, math.prod(shape), seed=seed)
        if self.is_gaussian:  # by the method of Box and Muller
            radii = xp.sqrt(-2 * xp.log(1 - uniform[0]))
            return (radii * xp.cos(2 * math.pi * uniform[1])).reshape(shape)
        uniform -= 0.5
        uniform *= math.sqrt(12)
        return uniform.reshape(shape)


class _CellsToUnknowns:
    """Along one axis: the adjoint of evaluating a derivative at the same place in every cell."""

    def __init__(self, device: Device, axis: Axis) -> None:
        cells, taps = np.divmod(np.arange(axis.cells * (axis.degree + 1)), axis.degree + 1)
        index, numbers = padded_rows(axis.unknown(cells + taps), cells, taps + 1.0, axis.size)
        self._device = device
        self._index = device.asarray(index)
        self._taps = numbers.astype(int)  # from 1 on, and 0 for a spare entry
        self._pieces = bspline_pieces(axis.degree)

    def at(self, place: float, derivative: int, factor: float = 1) -> Taps:
        (values,) = values_in_a_cell(differentiate(self._pieces, derivative), np.array([place]))
        return Taps(
            self._device, self._index, self._device.asarray(np.r_[0, factor * values][self._taps])
        )


class RandomForces:
    def __init__(self, term: SampledGrid, penalty: PenaltyWeights, random: RandomNumbers) -> None:
        self._term = term
        self._random = random
        self._derivatives, self._root = penalty.square_root()
        self._axes = {
            k: _CellsToUnknowns(term.device, axis)
            for k, axis in enumerate(term.layout.axes)
            if axis.degree
        }
        self._drawn = 0

    def write_to(self, vector: Array) -> None:
        """A new draw into each channel."""
        term, channels = self._term, vector.shape[2]
        noise = self._random(channels, term.count)
        if term.samples.weights is not None:  # spreading multiplies by the weights
            noise /= term.device.xp.sqrt(term.samples.weights)
        term.spread_into(noise, vector)
        for channel in range(channels):
            own = vector if channels == 1 else term.layout.zeros(term.device)
            places = self._next_places()
            for place in places:
                self._add_penalty_noise(own, place, 1 / math.sqrt(len(places)))
            if channels > 1:
                vector[:, :, channel] += own[:, :, 0]

    def _next_places(self) -> Array:
        """Rows of places in a cell. A draw that will be seen alone gets one in every half of each axis."""
        ndim = len(self._axes)
        if self._random.is_gaussian:
            halves = np.array(list(itertools.product((0, 1), repeat=ndim)))
            return (halves + self._random.on_the_host.random(ndim)) / 2
        self._drawn += 1
        return (0.5 + self._drawn * _PLASTIC_RATIO[ndim] ** -np.arange(1.0, ndim + 1))[None] % 1

    def _add_penalty_noise(self, vector: Array, place: Array, factor: float) -> None:
        device = self._term.device
        z, y, x = (axis.cells for axis in self._term.layout.axes)
        # Lines are padded at the start like a vector's.
        noises = [self._random(z, y, 1, HALO + x) for _ in self._derivatives]
        *across, along = zip(self._axes.items(), place, strict=True)
        by_order: dict[int, Array] = {}  # along x, where a pass costs most
        # The root is lower triangular, so the last field is mixed first, in its own noise's place.
        for row, orders in reversed(list(enumerate(self._derivatives))):
            field = noises.pop()
            for column in np.flatnonzero(self._root[row, :row]):
                field += self._root[row, column] / self._root[row, row] * noises[column]
            size = factor * self._root[row, row]
            for (k, axis), own_place in across:
                field = axis.at(own_place, orders[k], size).apply(field, k)
                size = 1
            if by_order.setdefault(orders[2], field) is not field:
                by_order[orders[2]] += field
        (_, axis), own_place = along
        for order, field in by_order.items():
            device.program([axis.at(own_place, order).launch(field, vector, 3, HALO, add=True)])()

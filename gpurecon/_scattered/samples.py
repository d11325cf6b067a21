"""Samples sorted by grid bin, and their least-squares plane."""

import copy
import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._backend import Array, Device, sum_launches
from .grid import Grid
from .plane import Spread

# A bin with more samples than this is shared among threads, as far as the copies are cheap.
_SAMPLES_PER_THREAD = 256
_COPY_BYTES = 1 << 25


class Detrended(NamedTuple):
    """Values as ``scale * (plane + rest)``, a row for each channel."""

    rest: Array
    plane: Array
    """On the host: the value at the low corner, then the slope per cell on three axes."""
    scale: Array


class Samples:
    """The samples that take part in a fit. Their weights are divided by ``unit``, their mean."""

    def __init__(
        self,
        device: Device,
        grid: Grid,
        points: Array,
        weights: Array = None,
        missing: Array = None,
    ) -> None:
        xp, domain, total = device.xp, grid.domain, len(points)
        self.device, self.grid, self.domain = device, grid, domain
        shift = total.bit_length()
        keys = xp.empty(total, np.int64)
        device.run(
            "bin_keys",
            1,
            total,
            domain=domain,
            points=points,
            weights=weights,
            missing=missing,
            shift=shift,
            keys=keys,
        )
        if not bool((keys[1:] > keys[:-1]).all()):
            keys.sort()
        self.starts = xp.empty(domain.cells[0] * domain.cells[1] * domain.bins + 1, np.int64)
        device.run(
            "bin_starts",
            1,
            self.starts.size,
            keys=keys,
            count=total,
            shift=shift,
            starts=self.starts,
        )
        self.count = int(self.starts[-1])
        self.order = keys[: self.count]
        self.positions = xp.empty((grid.ndim, self.count))
        device.run(
            "sort_positions",
            1,
            self.count,
            domain=domain,
            points=points,
            shift=shift,
            count=self.count,
            keys=self.order,
            positions=self.positions,
        )
        sizes = self.starts[1:] - self.starts[:-1]
        self.fullest = int(sizes.max())
        """The most samples in one bin."""
        self.per_bin = self.count / max(int((sizes > 0).sum()), 1)
        self.weights, self.unit, self.heaviest = None, 1.0, 1.0
        if weights is not None and self.count:
            self.weights = self.sort(weights[:, None])[0]
            largest = float(self.weights.max())
            self.weights /= largest
            mean = float(self.weights.mean())
            self.weights /= mean
            self.unit, self.heaviest = largest * mean, 1 / mean

    def sort(self, table: Array, columns: Array = None) -> Array:
        """Columns of a real table with a row per original sample, as sorted float64 rows."""
        rows = self.device.xp.empty((1 if columns is None else len(columns), self.count))
        self.device.run(
            "sort_values",
            len(rows),
            self.count,
            table=table,
            width=table.shape[1],
            columns=columns,
            order=self.order,
            count=self.count,
            sorted=rows,
        )
        return rows

    def reweighted(self, factors: Array) -> Self:
        """The same samples with their weights multiplied by factors from 0 to 1."""
        other = copy.copy(self)
        other.weights = factors if self.weights is None else self.weights * factors
        other.__dict__.pop("spread", None)
        return other

    def coarsened(self, grid: Grid, widths: Sequence[int]) -> "Samples":
        """The same samples on a grid of unit steps whose cells are so many of these wide."""
        scale = self.device.asarray(1 / np.array(widths[3 - grid.ndim :]))
        coarse = Samples(self.device, grid, self.device.asarray(self.positions.T * scale))
        coarse.weights = None if self.weights is None else self.weights[coarse.order]
        return coarse

    def moments(self, values: Array) -> Array:
        """As `Spread` has them: the sums of w f t, with f each row less its value at the anchor."""
        xp, rows = self.device.xp, 1 if values is None else len(values)
        columns = min(self.count, max(1024, self.count // 128))
        parts, sums = xp.empty((rows, 4, columns)), xp.empty((rows, 4))
        first = self.device.bind(
            "plane_moments",
            rows,
            columns,
            axes=self.grid.ndim,
            count=self.count,
            positions=self.positions,
            weights=self.weights,
            values=values,
            anchor=self.count // 2,
            columns=columns,
            parts=parts,
        )
        self.device.program([first, *sum_launches(self.device, parts, sums)])()
        return self.device.to_host(sums)[:, : self.grid.ndim + 1]

    @functools.cached_property
    def spread(self) -> Spread:
        anchor = self.device.to_host(self.positions[:, self.count // 2]).copy()
        return Spread(self.grid, anchor, np.r_[self.moments(None), self.moments(self.positions)])

    def copies(self, elements: int) -> int:
        """Over how many copies of a float64 target to deal out the samples of a crowded bin."""
        return max(1, min(self.fullest // _SAMPLES_PER_THREAD, _COPY_BYTES // (8 * elements)))

    def scaled(self, values: Array) -> Detrended:
        """Sorted values brought near 1 by a power of two, with no plane taken off."""
        device, xp = self.device, self.device.xp
        largest = device.to_host(xp.maximum(values.max(axis=1), -values.min(axis=1)))
        scale = np.ldexp(1.0, np.maximum(np.frexp(largest)[1] - 1, -1000))
        return Detrended(
            values * device.asarray(1 / scale[:, None]), np.zeros((len(values), 4)), scale
        )

    def detrend(self, values: Array, sloped: bool) -> Detrended:
        """Take the weighted mean off sorted values and, if ``sloped``, their slope on free axes."""
        device, (rest, _, scale) = self.device, self.scaled(values)
        plane = self.spread.at_corner(self.spread.plane(self.moments(rest), sloped))
        plane[:, 0] += device.to_host(rest[:, self.count // 2])
        device.run(
            "remove_plane",
            len(values),
            self.count,
            axes=self.grid.ndim,
            count=self.count,
            positions=self.positions,
            plane=device.asarray(plane),
            values=rest,
            result=rest,
        )
        return Detrended(rest, plane, scale)

"""Coloured Gauss-Seidel on overlapping patches.

Where the data outweigh the penalty, functions that vanish at the samples cost almost nothing, and
no single coefficient can move along one. A patch, solved exactly, can.
"""

import itertools
import math
from typing import NamedTuple, Self

import numpy as np

from .._common import ceil_div
from .._device import Array, Launch, places_by_label
from .layout import Colours, Layout
from .stencil import PackedStencil

TILE = 8  # patches are solved this many side by side, as in kernels/multigrid/patches.h

# The nodes of a patch, and from one patch to the next, on the axes z, y and x of a 2-D and a 3-D
# grid. Patches are long along x, which their band does not grow with, and which is contiguous in
# memory. Less overlap than this takes many more iterations on tracks.
_EXTENTS = {2: (1, 10, 16), 3: (4, 4, 8)}
_STRIDES = {2: (1, 6, 12), 3: (2, 2, 6)}


class PatchShape(NamedTuple):
    """The record ``Patches`` of ``kernels/multigrid/patches.h``."""

    extent: tuple[int, ...]
    stride: tuple[int, ...]
    places: tuple[int, ...]
    band: int
    unknowns: int

    @classmethod
    def of(cls, grid: Layout) -> Self:
        extents, strides, places = [], [], []
        usual = zip(grid.axes, _EXTENTS[grid.ndim], _STRIDES[grid.ndim], strict=True)
        for axis, extent, stride in usual:
            is_ring = axis.boundary == "periodic"
            # On a short ring the two ends of a patch would touch, so it takes the whole ring.
            clearance = axis.degree - 1 if is_ring else 0
            if axis.size <= extent + clearance:
                extent = stride = axis.size
            last_overhang = 0 if is_ring else extent - stride
            extents.append(extent)
            strides.append(stride)
            places.append(ceil_div(axis.size - last_overhang, stride))
        unknowns = math.prod(extents)
        band = (grid.radius[2] + 1) * extents[0] * extents[1] - 1
        if grid.periodic[2] and extents[2] == grid.columns:
            # Its first and last columns are coupled.
            band = unknowns
        return cls(tuple(extents), tuple(strides), tuple(places), min(band, unknowns - 1), unknowns)

    @property
    def factor_size(self) -> int:
        """The entries in one patch's banded Cholesky factor."""
        return self.unknowns * (self.band + 1)


class Patches:
    """The patches of one level that pay, in order of colour. `factor` makes them ready.

    A patch pays where the vector ``need`` reaches ``enough`` at one of its nodes, unless its least
    need exceeds ``evenness`` times its largest. With no ``need``, every patch pays.
    """

    def __init__(
        self, stencil: PackedStencil, need: Array = None, enough: float = 0, evenness: float = 1
    ) -> None:
        device, grid, _ = stencil
        self.stencil = stencil
        self.shape = PatchShape.of(grid)
        reach = [extent + r for extent, r in zip(self.shape.extent, grid.radius, strict=True)]
        colours = Colours.of(grid.size, self.shape.stride, reach, grid.periodic)
        unused = math.prod(colours.count)  # the colour of the patches that do not pay
        colour_of = device.xp.empty(math.prod(self.shape.places), np.int64)
        device.run(
            "choose_patches",
            1,
            colour_of.size,
            grid=grid,
            shape=self.shape,
            colours=colours,
            T="float" if stencil.dtype == np.float32 else "double",
            need=need,
            enough=enough,
            evenness=evenness,
            unused=unused,
            choice=colour_of,
        )
        self._all, by_colour = places_by_label(device, colour_of, unused)
        self._by_colour = [patches for patches in by_colour if patches.size]
        self._factors: list[Array] = []
        self.coverage = len(self._all) / colour_of.size
        """The share of all possible patches that are used."""

    @property
    def nbytes(self) -> int:
        """Of the factors."""
        padded_count = sum(_tiles(patches) * TILE for patches in self._by_colour)
        return padded_count * self.shape.factor_size * self.stencil.dtype.itemsize

    def factor(self) -> None:
        device, grid, entries = self.stencil
        if device.is_massively_parallel:
            self._factor_by_teams()
            return
        for patches in self._by_colour:
            tiles = _tiles(patches)
            factors = device.xp.empty((tiles, self.shape.factor_size, TILE), entries.dtype)
            device.run(
                "factor_patches",
                1,
                tiles * TILE,
                grid=grid,
                shape=self.shape,
                a=entries,
                patches=patches,
                count=patches.size,
                factors=factors,
            )
            self._factors.append(factors)

    def _factor_by_teams(self) -> None:
        device, grid, entries = self.stencil
        patches = self._all
        factors = device.xp.empty((len(patches), self.shape.factor_size), entries.dtype)
        device.run(
            "factor_team_patches",
            len(patches),
            1,
            grid=grid,
            shape=self.shape,
            a=entries,
            patches=patches,
            factors=factors,
        )
        ends = itertools.accumulate(map(len, self._by_colour), initial=0)
        self._factors = [factors[first:end] for first, end in itertools.pairwise(ends)]

    def _sweep_by_teams(self, b: Array, x: Array) -> list[Launch]:
        device, layout, entries = self.stencil
        grid = layout.like(x)
        return [
            device.bind(
                "relax_team_patches",
                len(patches) * grid.channels,
                1,
                R=grid.radius[2],
                grid=grid,
                shape=self.shape,
                a=entries,
                factors=factors,
                patches=patches,
                b=b,
                x=x,
            )
            for patches, factors in zip(self._by_colour, self._factors, strict=True)
        ]

    def sweeps(self, b: Array, x: Array) -> tuple[list[Launch], list[Launch]]:
        """A forward sweep and its adjoint."""
        device, layout, entries = self.stencil
        if device.is_massively_parallel:
            sweep = self._sweep_by_teams(b, x)
            return sweep, sweep[::-1]
        grid = layout.like(x)
        shape = self.shape
        most_tiles = max(map(_tiles, self._by_colour))
        work = device.xp.zeros((grid.channels, most_tiles, shape.unknowns, TILE), entries.dtype)
        shared = {"grid": grid, "shape": shape, "tiles": most_tiles, "work": work, "x": x}
        forward: list[Launch] = []
        backward: list[Launch] = []
        for patches, factors in zip(self._by_colour, self._factors, strict=True):
            residuals = device.bind(
                "patch_residuals",
                patches.size * grid.channels * shape.extent[0] * shape.extent[1],
                shape.extent[2],
                R=grid.radius[2],
                a=entries,
                b=b,
                patches=patches,
                **shared,
            )
            solves = device.bind(
                "solve_patches",
                grid.channels,
                _tiles(patches) * TILE,
                factors=factors,
                patches=patches,
                count=patches.size,
                **shared,
            )
            forward = [*forward, residuals, solves]
            backward = [residuals, solves, *backward]
        return forward, backward


def _tiles(patches: Array) -> int:
    return ceil_div(int(patches.size), TILE)

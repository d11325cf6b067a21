"""Coloured Gauss-Seidel on overlapping patches.

Where the data outweigh the penalty, functions that vanish at the samples cost almost nothing, and
no single coefficient can move along one. A patch, solved exactly, can.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from .._backend import Array, Launch
from ._layout import Colours, Layout
from ._stencil import PackedStencil

TILE = 8

# Extent and stride on each axis, by the number of axes. Patches are long on the last axis, which
# their band does not grow with, and which is contiguous in memory.
SHAPES = {2: ((1, 10, 16), (1, 6, 12)), 3: ((4, 4, 8), (2, 2, 6))}


class PatchShape(NamedTuple):
    extent: tuple[int, ...]
    stride: tuple[int, ...]
    places: tuple[int, ...]
    band: int
    unknowns: int

    @classmethod
    def of(cls, grid: Layout) -> Self:
        axes = []
        shape = SHAPES[3 - grid.radius.count(0)]
        for axis, extent, stride in zip(grid.axes, *shape, strict=True):
            # On a short ring the two ends of a patch would touch, so it takes the whole ring.
            ring = axis.boundary == "periodic"
            if axis.size <= extent + (axis.degree - 1) * ring:
                extent = stride = axis.size
            spare = 0 if ring else extent - stride
            axes.append((extent, stride, -(-(axis.size - spare) // stride)))
        extents, strides, places = zip(*axes, strict=True)
        unknowns, band = math.prod(extents), (grid.radius[2] + 1) * extents[0] * extents[1] - 1
        if grid.periodic[2] and extents[2] == grid.columns:
            band = unknowns
        return cls(extents, strides, places, min(band, unknowns - 1), unknowns)


class Patches:
    """The patches of one level that pay, in order of colour. `factor` makes them ready."""

    def __init__(
        self, stencil: PackedStencil, need: Array = None, enough: float = 0, evenness: float = 1
    ) -> None:
        device, grid, xp = stencil.device, stencil.layout, stencil.device.xp
        self.stencil, self.shape = stencil, PatchShape.of(grid)
        reach = [extent + r for extent, r in zip(self.shape.extent, grid.radius, strict=True)]
        colours = Colours.of(grid.size, self.shape.stride, reach, grid.periodic)
        unused = math.prod(colours.count)
        choice = xp.empty(math.prod(self.shape.places), np.int64)
        device.run(
            "choose_patches",
            1,
            choice.size,
            grid=grid,
            shape=self.shape,
            colours=colours,
            T="float" if stencil.dtype == np.float32 else "double",
            need=need,
            enough=enough,
            evenness=evenness,
            unused=unused,
            choice=choice,
        )
        counts = device.to_host(xp.bincount(choice, minlength=unused + 1))[:unused]
        order, ends = xp.argsort(choice, kind="stable"), np.cumsum(counts).tolist()
        self._colours = [order[e - n : e] for n, e in zip(counts.tolist(), ends, strict=True) if n]
        self._factors: list[Array] = []
        self.coverage = ends[-1] / choice.size

    @property
    def nbytes(self) -> int:
        padded = sum(_tiles(patches) * TILE for patches in self._colours)
        return padded * self.shape.unknowns * (self.shape.band + 1) * self.stencil.dtype.itemsize

    def factor(self) -> None:
        device, grid, a = self.stencil
        for patches in self._colours:
            tiles = _tiles(patches)
            factors = device.xp.empty(
                (tiles, self.shape.unknowns, self.shape.band + 1, TILE), a.dtype
            )
            device.run(
                "factor_patches",
                1,
                tiles * TILE,
                grid=grid,
                shape=self.shape,
                a=a,
                patches=patches,
                count=patches.size,
                factors=factors,
            )
            self._factors.append(factors)

    def sweeps(self, b: Array, x: Array) -> tuple[list[Launch], list[Launch]]:
        """A forward sweep and its adjoint."""
        device, layout, a = self.stencil
        grid, shape = layout.with_channels(x.shape[2]), self.shape
        most = max(map(_tiles, self._colours))
        work = device.xp.zeros((grid.channels, most, shape.unknowns, TILE), a.dtype)
        steps = []
        for patches, factors in zip(self._colours, self._factors, strict=True):
            shared = {"grid": grid, "shape": shape, "patches": patches, "work": work, "x": x}
            rows = patches.size * grid.channels * shape.extent[0] * shape.extent[1]
            residuals = device.bind(
                "patch_residuals",
                rows,
                shape.extent[2],
                R=grid.radius[2],
                a=a,
                b=b,
                tiles=most,
                **shared,
            )
            solves = device.bind(
                "solve_patches",
                grid.channels,
                _tiles(patches) * TILE,
                factors=factors,
                count=patches.size,
                tiles=most,
                **shared,
            )
            steps.append((residuals, solves))
        return [s for step in steps for s in step], [s for step in steps[::-1] for s in step]


def _tiles(patches: Array) -> int:
    return -(-int(patches.size) // TILE)

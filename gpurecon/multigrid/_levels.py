"""The levels of a hierarchy: Gauss-Seidel on a stored stencil, and the direct coarsest solve."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.linalg

from .._backend import Array, Launch
from ._layout import Colours, Layout, clear
from ._patches import Patches
from ._stencil import PackedStencil


class Steps(NamedTuple):
    """What a cycle does on one level, for given vectors b, x and r."""

    start: list[Launch]
    """Smooth from x = 0."""
    resume: list[Launch]
    """The same from the x at hand."""
    residual: list[Launch]
    finish: list[Launch]
    """The adjoint of ``resume``."""


class Level(Protocol):
    layout: Layout
    dtype: Any

    def steps(self, b: Array, x: Array, r: Array) -> Steps: ...

    def describe(self) -> str: ...


def point_sweep(
    stencil: PackedStencil,
    b: Array,
    x: Array,
    rest: Array,
    backward: bool = False,
    fresh: bool = False,
) -> list[Launch]:
    """Gauss-Seidel in ``radius + 1`` colours along each axis; ``rest`` is overwritten."""
    grid = stencil.layout.with_channels(x.shape[2])
    colours = Colours.of(grid.size, (1, 1, 1), [r + 1 for r in grid.radius], grid.periodic)
    launches = [
        stencil.device.bind(
            "relax_lines",
            colour.lines * grid.channels,
            grid.columns,
            1 + colours.count[2],
            R=grid.radius[2],
            grid=grid,
            colours=colour,
            a=stencil.entries,
            b=b,
            x=x,
            rest=rest,
            backward=backward,
            fresh=fresh,
        )
        for colour in colours.each()
    ]
    return launches[::-1] if backward else launches


def red_black_sweep(
    stencil: PackedStencil, b: Array, x: Array, backward: bool = False
) -> list[Launch]:
    """Gauss-Seidel in two colours, for a stencil that couples nearest neighbours only."""
    grid = stencil.layout.with_channels(x.shape[2])
    return [
        stencil.device.bind(
            "relax_star",
            grid.rows,
            (grid.columns + 1) // 2,
            grid=grid,
            a=stencil.entries,
            b=b,
            x=x,
            parity=parity,
        )
        for parity in ((1, 0) if backward else (0, 1))
    ]


class StoredLevel:
    def __init__(self, stencil: PackedStencil, patches: Patches | None = None, star: bool = False):
        self.stencil, self.patches, self.star = stencil, patches, star
        self.layout, self.dtype = stencil.layout, stencil.dtype

    def steps(self, b: Array, x: Array, r: Array) -> Steps:
        a = self.stencil
        forward, backward = self.patches.sweeps(b, x) if self.patches else ([], [])
        start = forward
        if self.star:
            start = forward = red_black_sweep(a, b, x)
            backward = red_black_sweep(a, b, x, backward=True)
        elif self.patches is None or self.patches.coverage < 1:
            start = point_sweep(a, b, x, r, fresh=True) + forward
            forward = point_sweep(a, b, x, r) + forward
            backward = backward + point_sweep(a, b, x, r, backward=True)
        return Steps([clear(a.device, x), *start], forward, a.product(x, r, -1, b), backward)

    def describe(self) -> str:
        patches = f", patches on {self.patches.coverage:.0%}" if self.patches else ""
        return f"{self.dtype} stencil, {'red-black ' * self.star}Gauss-Seidel{patches}"


class DirectLevel:
    """The coarsest level, a few hundred unknowns at most: its inverse is F'F, found on the host."""

    def __init__(self, stencil: PackedStencil) -> None:
        self.device, self.layout, self.dtype = stencil.device, stencil.layout, np.dtype(float)
        values, rows, columns = stencil.triplets()
        n = self.layout.nodes
        matrix = np.bincount(rows * n + columns, values, n * n).reshape(n, n)
        factor, self.indefinite = _inverse_factor(matrix)
        self._factors = (self.device.asarray(factor.T), self.device.asarray(factor))

    def steps(self, b: Array, x: Array, r: Array) -> Steps:
        device, grid = self.device, self.layout.with_channels(x.shape[2])
        dense, half = (device.xp.empty((grid.channels, grid.nodes)) for _ in range(2))

        def pack(vector: Array, unpack: bool) -> Launch:
            return device.bind(
                "pack_vector",
                grid.rows,
                grid.columns,
                grid=grid,
                vector=vector,
                dense=dense,
                unpack=unpack,
            )

        products = [
            device.bind("dense_product", *dense.shape, matrix=matrix, size=grid.nodes, x=u, y=v)
            for matrix, u, v in zip(self._factors, (dense, half), (half, dense), strict=True)
        ]
        solve = [pack(b, unpack=False), *products, pack(x, unpack=True)]
        return Steps(solve, solve, [], [])

    def describe(self) -> str:
        return "direct"


def _inverse_factor(matrix: Array) -> tuple[Array, bool]:
    """F with F'F the inverse, less any directions that round-off hides; and whether it is indefinite."""
    diagonal = np.abs(matrix.diagonal())
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    matrix = matrix * scale * scale[:, None]
    lower, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True, clean=True)
    if not failed:
        factor = scipy.linalg.lapack.dtrtri(lower, lower=True)[0]
        if np.square(factor).sum() < 1e13:
            return factor * scale, False
    values, vectors = scipy.linalg.eigh(matrix)
    kept = np.where(values > 2e-15 * values[-1], values, np.inf)
    return vectors.T / np.sqrt(kept)[:, None] * scale, bool(values[0] < -1e-6)

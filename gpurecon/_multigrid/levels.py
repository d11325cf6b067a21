"""The levels of a hierarchy: Gauss-Seidel on a stored stencil, and the direct coarsest solve."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._common import shape_text
from .._device import Array, Launch
from .layout import Layout, clear
from .patches import Patches
from .relaxation import point_sweep, red_black_sweep
from .stencil import PackedStencil

# For the coarsest matrix, scaled to a unit diagonal:
_WELL_CONDITIONED = 1e13  # the largest trace of an inverse that Cholesky's method is trusted with
_NULL_EIGENVALUE = 2e-15  # of the largest: ten times the round-off
_NEGATIVE_EIGENVALUE = -1e-6  # beyond what the round-off of float32 coefficients explains


class Steps(NamedTuple):
    """What a cycle does on one level, for given vectors b, x and r."""

    smooth_from_zero: list[Launch]
    """Set x to a rough solution of ``A x = b``."""
    smooth: list[Launch]
    """The same, starting from the x at hand."""
    residual: list[Launch]
    """``r = b - A x``."""
    smooth_back: list[Launch]
    """The adjoint of ``smooth``, which keeps the cycle symmetric."""


class Level(Protocol):
    layout: Layout
    dtype: Any

    def steps(self, b: Array, x: Array, r: Array) -> Steps: ...

    def describe(self) -> str: ...


def describe_levels(levels: Sequence[Level]) -> list[str]:
    return [f"{shape_text(level.layout.shape)}: {level.describe()}" for level in levels]


class StoredLevel:
    """Smoothed by point sweeps, and then on any patches. A ``star`` stencil gets red-black sweeps."""

    def __init__(self, stencil: PackedStencil, patches: Patches | None = None, star: bool = False):
        self.stencil = stencil
        self.patches = patches
        self.star = star
        self.layout = stencil.layout
        self.dtype = stencil.dtype

    def steps(self, b: Array, x: Array, r: Array) -> Steps:
        a = self.stencil
        if self.star:
            first = forward = red_black_sweep(a, b, x)
            backward = red_black_sweep(a, b, x, backward=True)
        elif self.patches and self.patches.coverage == 1:  # no node is left for point sweeps
            first, forward, backward = [], [], []
        else:
            first = point_sweep(a, b, x, r, from_zero=True)
            forward = point_sweep(a, b, x, r)
            backward = point_sweep(a, b, x, r, backward=True)
        patches_forward, patches_backward = self.patches.sweeps(b, x) if self.patches else ([], [])
        return Steps(
            smooth_from_zero=[clear(a.device, x), *first, *patches_forward],
            smooth=forward + patches_forward,
            residual=a.product(x, r, factor=-1, base=b),
            smooth_back=patches_backward + backward,
        )

    def describe(self) -> str:
        method = "red-black Gauss-Seidel" if self.star else "Gauss-Seidel"
        patches = f", patches on {self.patches.coverage:.0%}" if self.patches else ""
        return f"{self.dtype} stencil, {method}{patches}"


class DirectLevel:
    """The coarsest level, a few hundred unknowns at most: its inverse is FᵀF, found on the host."""

    def __init__(self, stencil: PackedStencil) -> None:
        self.device = stencil.device
        self.layout = stencil.layout
        self.dtype = np.dtype(float)
        self.stencil = stencil
        factor, self.is_indefinite = inverse_factor(stencil)
        # The kernel reads a matrix by columns, so each is stored transposed.
        self._factor = self.device.asarray(factor.T)
        self._transposed_factor = self.device.asarray(factor)

    def steps(self, b: Array, x: Array, r: Array) -> Steps:
        device = self.device
        grid = self.layout.like(x)
        dense = device.xp.empty((grid.channels, grid.nodes))
        halfway = device.xp.empty_like(dense)

        def repack(vector: Array, unpack: bool) -> Launch:
            return device.bind(
                "pack_vector",
                grid.rows,
                grid.columns,
                grid=grid,
                vector=vector,
                dense=dense,
                unpack=unpack,
            )

        def multiply(matrix: Array, source: Array, target: Array) -> Launch:
            return device.bind(
                "dense_product", *dense.shape, matrix=matrix, size=grid.nodes, x=source, y=target
            )

        solve = [
            repack(b, unpack=False),
            multiply(self._factor, dense, halfway),
            multiply(self._transposed_factor, halfway, dense),
            repack(x, unpack=True),
        ]
        return Steps(smooth_from_zero=solve, smooth=solve, residual=[], smooth_back=[])

    def describe(self) -> str:
        return "direct"


def inverse_factor(stencil: PackedStencil) -> tuple[Array, bool]:
    """F with FᵀF the inverse, less any directions that round-off hides; and whether it is indefinite."""
    import scipy.linalg

    values, rows, columns = stencil.triplets()
    size = stencil.layout.nodes
    matrix: Array = np.bincount(rows * size + columns, values, size * size).reshape(size, size)
    diagonal = np.abs(matrix.diagonal())
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    matrix = matrix * scale * scale[:, None]
    lower, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True, clean=True)
    if not failed:
        factor, _ = scipy.linalg.lapack.dtrtri(lower, lower=True)
        if np.square(factor).sum() < _WELL_CONDITIONED:
            return factor * scale, False
    eigenvalues, eigenvectors = scipy.linalg.eigh(matrix)
    kept = np.where(eigenvalues > _NULL_EIGENVALUE * eigenvalues[-1], eigenvalues, np.inf)
    factor = eigenvectors.T / np.sqrt(kept)[:, None]
    return factor * scale, bool(eigenvalues[0] < _NEGATIVE_EIGENVALUE)

"""The part of the covariance that a small level of the solver holds, found exactly.

With U the matrix from that level's unknowns to the fine ones, it is ``U (UᵀAU)⁻¹ Uᵀ``. It has most of
the variance in wide gaps, where draws would be slowest to settle. What is left is a covariance too.
"""

import functools
from typing import Any

import numpy as np

from ..._device import Array
from ..._multigrid import VECTOR_AXIS, DirectLevel, StoredLevel, inverse_factor
from ..._splines import Taps, refinement_matrix
from ..solvers import MultigridSystem
from .lattice import evaluation_matrix

_MOST_UNKNOWNS = 1400  # 35² and 11³ fit, and the inverse takes about a tenth of a second


class CoarsePart:
    def __init__(self, system: MultigridSystem) -> None:
        stencil = next(
            level.stencil
            for level in system.levels
            if isinstance(level, StoredLevel | DirectLevel) and level.layout.nodes <= _MOST_UNKNOWNS
        )
        self._system = system
        self._device = stencil.device
        self._fine = system.levels[0].layout
        self._coarse = stencil.layout
        factor, _ = inverse_factor(stencil)
        self._covariance = factor.T @ factor
        self._refinements = {
            k: refinement_matrix(fine, coarse)
            for k, (fine, coarse) in enumerate(zip(self._fine.axes, self._coarse.axes, strict=True))
            if fine.degree
        }
        self.is_whole = self._coarse.nodes == self._fine.nodes

    def variance(self, per_cell: int) -> Array:
        """On the lattice. Each axis of the covariance is taken with its twin, as one of pairs."""
        shape, ndim = self._coarse.shape, self._coarse.ndim
        twins_together = np.arange(2 * ndim).reshape(2, ndim).T.ravel()
        pairs = self._covariance.reshape(shape * 2).transpose(twins_together)
        variance = self._device.asarray(pairs.reshape([size**2 for size in shape]))
        for k in reversed(self._refinements):
            values = evaluation_matrix(self._fine.axes[k], per_cell) @ self._refinements[k]
            variance = self._squared(values).apply(variance, k + ndim - 3)
        return self._device.xp.maximum(variance, 0, out=variance)

    def _squared(self, matrix: Any) -> Taps:
        """Each row's Kronecker product with itself."""
        index, weight = Taps.tables_of(matrix)
        outputs = matrix.shape[0]
        pair_index = index[:, None] * matrix.shape[1] + index
        pair_weight = weight[:, None] * weight
        return Taps.upload(
            self._device, *(t.reshape(-1, outputs) for t in (pair_index, pair_weight))
        )

    @functools.cached_property
    def _on_the_device(self) -> tuple[dict[int, Taps], Array, dict[int, Taps]]:
        device, matrices = self._device, self._refinements.items()
        down = {VECTOR_AXIS[k]: Taps.from_sparse(device, matrix.T) for k, matrix in matrices}
        up = {VECTOR_AXIS[k]: Taps.from_sparse(device, matrix) for k, matrix in reversed(matrices)}
        return down, device.asarray(self._covariance), up

    def remove_from(self, forces: Array) -> None:
        """Change a right-hand side, so that its solution lacks this part."""
        device = self._device
        down, covariance, up = self._on_the_device
        channels = forces.shape[2]
        array = device.asarray(forces[self._fine.inside])
        for axis, taps in down.items():
            array = taps.apply(array, axis)
        sides = device.asarray(device.xp.moveaxis(array, 2, 0))
        solved = device.xp.empty_like(sides)
        size = len(covariance)
        device.run("dense_product", channels, size, matrix=covariance, size=size, x=sides, y=solved)
        array = device.asarray(device.xp.moveaxis(solved, 0, 2))
        for axis, taps in up.items():
            array = taps.apply(array, axis)
        x = device.xp.zeros_like(forces)
        x[self._fine.inside] = array
        device.program(self._system.product(x, forces, factor=-1, base=forces))()

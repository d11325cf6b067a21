"""A level with no stencil: the data term from the samples, the penalty separably.

It is smoothed by a Chebyshev polynomial of the fourth kind, which needs only an upper bound D on the
matrix A. At degree n, step k of 1 to n removes the error at one of the polynomial's roots:

    x += D⁻¹ (b − A x) / sin²(k π / (2n + 1))

This form needs no further vector, and at these low degrees it loses few digits.
"""

import math
from typing import Any

from ..._device import Array, Launch
from ..._multigrid import Steps, diagonal_product
from ..terms import Penalty, SampledGrid


class MatrixFreeLevel:
    """``springs`` is a vector that is added to the diagonal."""

    def __init__(
        self, data: SampledGrid, penalty: Penalty, dtype: Any, degree: int, springs: Array = None
    ) -> None:
        self._degree = degree
        self._data = data
        self._penalty = penalty
        self._springs = None if springs is None else springs.astype(dtype, copy=False)
        self.layout = data.layout
        self.dtype = dtype
        device = data.device
        row_weights = penalty.row_weights(dtype)
        bound = penalty.upper_bound(row_weights)
        # The data term has no negative entry, so its row sums bound it.
        device.program(self._add_data_product(row_weights, bound, 1))()
        self._inverse_bound = row_weights / device.xp.where(bound > 0, bound, 1)

    def _add_data_product(self, x: Array, y: Array, factor: float) -> list[Launch]:
        launches = self._data.add_product(x, y, factor)
        if self._springs is not None:
            launches.append(diagonal_product(self._data.device, self._springs, x, y, factor))
        return launches

    def steps(self, b: Array, x: Array, r: Array) -> Steps:
        residual = self._penalty.product(x, r, factor=-1, base=b) + self._add_data_product(x, r, -1)

        def step(k: int, from_zero: bool = False) -> Launch:
            factor = math.sin(k * math.pi / (2 * self._degree + 1)) ** -2
            left = b if from_zero else r
            return diagonal_product(
                self._data.device, self._inverse_bound, left, x, factor, from_zero
            )

        later_steps: list[Launch] = []
        for k in range(2, self._degree + 1):
            later_steps += [*residual, step(k)]
        sweep = [*residual, step(1), *later_steps]
        return Steps(
            smooth_from_zero=[step(1, from_zero=True), *later_steps],
            smooth=sweep,
            residual=residual,
            smooth_back=sweep,  # a polynomial in the matrix is its own adjoint
        )

    def describe(self) -> str:
        return f"{self.dtype} matrix-free, Chebyshev of degree {self._degree}"

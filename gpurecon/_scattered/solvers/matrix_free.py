"""A level with no stencil: the data term from the samples, the penalty separably.

It is smoothed by a Chebyshev polynomial of the fourth kind, which needs only an upper bound D on the
matrix A. Step k, from 0 on, is

    d = (2k − 1) / (2k + 3) · d + (8k + 4) / (2k + 3) · D⁻¹ (b − A x);  x += d

with no earlier d in step 0.
"""

from typing import Any

from ..._device import Array, Launch
from ..._multigrid import Steps
from ..terms import Penalty, SampledGrid


class MatrixFreeLevel:
    def __init__(self, data: SampledGrid, penalty: Penalty, dtype: Any, degree: int) -> None:
        self._degree = degree
        self._data = data
        self._penalty = penalty
        self.layout = data.layout
        self.dtype = dtype
        device = data.device
        ones = self.layout.zeros(device, dtype)
        ones[self.layout.inside] = 1
        bound = penalty.upper_bound(ones)
        # The data term has no negative entry, so its row sums bound it.
        device.program(data.add_product(ones, bound, 1))()
        self._inverse_bound = ones / device.xp.where(bound > 0, bound, 1)

    def steps(self, b: Array, x: Array, r: Array) -> Steps:
        device = self._data.device
        grid = self.layout.like(x)
        direction = device.xp.zeros_like(x)
        residual = self._penalty.product(x, r, factor=-1, base=b) + self._data.add_product(x, r, -1)

        def step(k: int, from_zero: bool = False) -> Launch:
            return device.bind(
                "chebyshev_step",
                grid.rows,
                grid.pitch,
                pitch=grid.pitch,
                channels=grid.channels,
                inverse=self._inverse_bound,
                r=b if from_zero else r,
                keep=max(2 * k - 1, 0) / (2 * k + 3),
                factor=(8 * k + 4) / (2 * k + 3),
                from_zero=from_zero,
                d=direction,
                x=x,
            )

        later_steps: list[Launch] = []
        for k in range(1, self._degree):
            later_steps += [*residual, step(k)]
        sweep = [*residual, step(0), *later_steps]
        return Steps(
            smooth_from_zero=[step(0, from_zero=True), *later_steps],
            smooth=sweep,
            residual=residual,
            smooth_back=sweep,  # a polynomial in the matrix is its own adjoint
        )

    def describe(self) -> str:
        return f"{self.dtype} matrix-free, Chebyshev of degree {self._degree}"

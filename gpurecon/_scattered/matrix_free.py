"""A level with no stencil: the data term from the samples, the penalty separably."""

from typing import Any

from .._backend import Array, Launch
from ..multigrid._levels import Steps
from .data_term import DataTerm
from .penalty import Penalty

_DEGREE = 2
_POWER_STEPS = 10


class MatrixFreeLevel:
    """Smoothed by a Chebyshev polynomial of the fourth kind, which needs only an upper bound.

    The data term has no negative entry, so its row sums bound it. The penalty is bounded by the row
    sums of its magnitudes, scaled down as far as power iteration shows to be safe.
    """

    def __init__(self, data: DataTerm, penalty: Penalty, dtype: Any) -> None:
        self._data, self._penalty, self.layout, self.dtype = data, penalty, data.layout, dtype
        device, xp = data.device, data.device.xp
        ones = self.layout.zeros(device, dtype)
        ones[self.layout.inside] = 1
        free = penalty._replace(grams=penalty.grams.unclamped or penalty.grams)
        bound = self._row_sums(free, ones)
        # A clamp's own rows allow no scaling down, and must not hold back the others.
        clamp = abs(self._row_sums(penalty, ones) - bound) if penalty.grams.unclamped else 0
        bound *= self._tightness(free, bound + (1 - ones))
        bound += clamp
        device.program(data.add_product(ones, bound, 1))()
        self._inverse = ones / xp.where(bound > 0, bound, 1)

    def _row_sums(self, penalty: Penalty, ones: Array) -> Array:
        axes = tuple(gram._replace(entries=abs(gram.entries)) for gram in penalty.grams.axes)
        magnitudes = penalty._replace(grams=penalty.grams._replace(axes=axes))
        sums = self._data.device.xp.zeros_like(ones)
        self._data.device.program(magnitudes.product(ones, sums))()
        return sums

    def _tightness(self, penalty: Penalty, bound: Array) -> float:
        """Just above the largest eigenvalue of the penalty over the bound."""
        device, xp = self._data.device, self._data.device.xp
        x, y = xp.zeros_like(bound), xp.zeros_like(bound)
        # The worst modes alternate in sign along some axis, and sit at the edges; this has them all.
        x[self.layout.inside][::2, ::2, :, ::2] = 1
        x /= xp.sqrt(bound)
        product = device.program(penalty.product(x, y))
        for _ in range(_POWER_STEPS):
            product()
            y /= bound
            x[...] = y
        product()
        quotient = float((x * y).sum(dtype=float)) / (
            float((x * x * bound).sum(dtype=float)) + 1e-300
        )
        return min(1.0, 1.2 * quotient) if quotient > 0.1 else 1.0

    def _residual(self, b: Array, x: Array, r: Array) -> list[Launch]:
        return self._penalty.product(x, r, -1, b) + self._data.add_product(x, r, -1)

    def steps(self, b: Array, x: Array, r: Array) -> Steps:
        device, grid = self._data.device, self.layout.with_channels(x.shape[2])
        d, residual = device.xp.zeros_like(x), self._residual(b, x, r)

        def step(k: int, source: Array, fresh: bool = False) -> Launch:
            return device.bind(
                "chebyshev_step",
                grid.rows,
                grid.pitch,
                pitch=grid.pitch,
                channels=grid.channels,
                inverse=self._inverse,
                r=source,
                keep=max(2 * k - 1, 0) / (2 * k + 3),
                factor=(8 * k + 4) / (2 * k + 3),
                fresh=fresh,
                d=d,
                x=x,
            )

        rest = [launch for k in range(1, _DEGREE) for launch in (*residual, step(k, r))]
        sweep = [*residual, step(0, r), *rest]
        return Steps([step(0, b, fresh=True), *rest], sweep, residual, sweep)

    def describe(self) -> str:
        return f"{self.dtype} matrix-free, Chebyshev"

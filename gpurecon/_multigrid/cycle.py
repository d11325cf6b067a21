"""The V-cycle and the coarse-to-fine start, as fixed lists of launches.

On each level the V-cycle smooths ``A x = b`` from x = 0, restricts the residual to the next level,
runs itself there, adds the prolonged result to x, and smooths again in the reverse order.
"""

from collections.abc import Sequence

import numpy as np

from .._device import Array, Device, Launch
from .layout import copy
from .levels import Level
from .transfer import Transfer


class Cycle:
    """A symmetric V-cycle from ``b`` to ``x``, two vectors in the finest level's precision."""

    def __init__(
        self, device: Device, levels: Sequence[Level], transfers: Sequence[Transfer], channels: int
    ) -> None:
        def one_for_each_level() -> list[Array]:
            return [lv.layout.with_channels(channels).zeros(device, lv.dtype) for lv in levels]

        self._device = device
        self._transfers = transfers
        self._b = one_for_each_level()
        self._x = one_for_each_level()
        self._r = one_for_each_level()
        self._steps = [
            level.steps(b, x, r)
            for level, b, x, r in zip(levels, self._b, self._x, self._r, strict=True)
        ]
        self._buffers = [transfer.buffers(self._r[k]) for k, transfer in enumerate(transfers)]

        # For each level, all that follows its first smoothing. Built from the coarsest up.
        self._corrections: list[list[Launch]] = [[] for _ in levels]
        for k in reversed(range(len(transfers))):
            self._corrections[k] = [
                *self._steps[k].residual,
                *self._restrict(k, self._r[k]),
                *self._steps[k + 1].smooth_from_zero,
                *self._corrections[k + 1],
                *self._prolong(k, self._x[k], add=True),
                *self._steps[k].smooth_back,
            ]
        self.b = self._b[0]
        self.x = self._x[0]
        self.launches = self._steps[0].smooth_from_zero + self._corrections[0]

    def coarse_to_fine(self, guess: Array) -> list[Launch]:
        """Solve for ``b`` on the coarsest level, and improve by one cycle on each level going up."""
        coarsest = len(self._transfers)
        launches = [launch for k in range(coarsest) for launch in self._restrict(k, self._b[k])]
        launches += self._steps[coarsest].smooth_from_zero
        if coarsest == 0:
            return [*launches, copy(self._device, self.x, guess)]
        for k in range(coarsest - 1, 0, -1):
            launches += self._prolong(k, self._x[k], add=False)
            launches += self._steps[k].smooth
            # In single precision the residual of a whole solution is mostly round-off across
            # wide gaps, which the coarser levels would amplify. There, only smooth. And so on a GPU,
            # where the launches for all those small cycles would take longer than an iteration.
            if self._x[k].dtype == np.float64 and not self._device.is_massively_parallel:
                launches += self._corrections[k]
        return launches + self._prolong(0, guess, add=False)

    def _restrict(self, k: int, fine: Array) -> list[Launch]:
        return self._transfers[k].restrict(fine, self._b[k + 1], self._buffers[k])

    def _prolong(self, k: int, fine: Array, add: bool) -> list[Launch]:
        return self._transfers[k].prolong(self._x[k + 1], fine, self._buffers[k], add)

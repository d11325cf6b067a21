"""The V-cycle and the coarse-to-fine start, as fixed lists of launches."""

from collections.abc import Sequence

from .._backend import Array, Device, Launch
from ._layout import combine
from ._levels import Level
from ._transfer import Transfer


class Cycle:
    """A symmetric V-cycle from ``b`` to ``x``, two vectors in the finest level's precision."""

    def __init__(
        self, device: Device, levels: Sequence[Level], transfers: Sequence[Transfer], channels: int
    ) -> None:
        self._device, self._transfers = device, transfers
        self._b, self._x, self._r = (
            [level.layout.with_channels(channels).zeros(device, level.dtype) for level in levels]
            for _ in range(3)
        )
        self.b, self.x = self._b[0], self._x[0]
        self._steps = [
            level.steps(*vectors)
            for level, *vectors in zip(levels, self._b, self._x, self._r, strict=True)
        ]
        self._buffers = [t.buffers(channels, levels[k].dtype) for k, t in enumerate(transfers)]
        # What follows the first smoothing of each level, built from the coarsest up.
        self._rest: list[list[Launch]] = [[]]
        for k in reversed(range(len(transfers))):
            below = self._steps[k + 1].start + self._rest[0]
            self._rest.insert(
                0,
                self._steps[k].residual
                + self._restrict(k, self._r[k])
                + below
                + self._prolong(k, self._x[k], add=True)
                + self._steps[k].finish,
            )
        self.launches = self._steps[0].start + self._rest[0]

    def coarse_to_fine(self, guess: Array) -> list[Launch]:
        """Solve for ``b`` on the coarsest level, and improve by one cycle on each level going up."""
        depth = len(self._transfers)
        launches = [launch for k in range(depth) for launch in self._restrict(k, self._b[k])]
        launches += self._steps[depth].start
        if depth == 0:
            return [*launches, combine(self._device, self.x, guess)]
        for k in range(depth - 1, 0, -1):
            launches += self._prolong(k, self._x[k], add=False)
            # In single precision the residual of a whole solution is mostly round-off across
            # wide gaps, which the coarser levels would amplify. There, only smooth.
            exact = self._x[k].dtype.itemsize == 8
            launches += self._steps[k].resume + (self._rest[k] if exact else [])
        return launches + self._prolong(0, guess, add=False)

    def _restrict(self, k: int, fine: Array) -> list[Launch]:
        return self._transfers[k].restrict(fine, self._b[k + 1], self._buffers[k])

    def _prolong(self, k: int, fine: Array, add: bool) -> list[Launch]:
        return self._transfers[k].prolong(self._x[k + 1], fine, self._buffers[k], add)

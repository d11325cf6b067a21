"""What the multigrid and the direct solver have in common.

Smoothing here is in grid units and per unit of mean sample weight.
"""

from typing import NamedTuple, Protocol

from .._backend import Array, Tick, ignore
from ..multigrid._conjugate_gradients import Outcome
from .samples import Detrended, Samples


class Solution(NamedTuple):
    data: Detrended
    x: Array
    """The fit to ``data.rest``, in the solver's own storage."""
    outcome: Outcome


class System(Protocol):
    """The equations at one smoothing and tension, ready for any values."""

    def solve(
        self,
        values: Array,
        tol: float,
        max_iter: int,
        start: Solution | None = None,
        tick: Tick = ignore,
    ) -> Solution:
        """Fit sorted values, a row for each channel. The result is valid until the next call."""

    def misfits(self, solution: Solution) -> Array:
        """Values less the fit, at the sorted samples, in units of ``solution.data.scale``."""

    def export(self, solution: Solution, coefficients: Array, columns: Array) -> None:
        """Write the channels into those columns of an array of coefficients."""

    def describe(self) -> list[str]: ...


class Assembled(Protocol):
    """What the samples' positions and weights fix, whatever the smoothing."""

    samples: Samples

    def system(self, smoothing: float, tension: float) -> System: ...

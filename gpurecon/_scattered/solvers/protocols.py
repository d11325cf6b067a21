"""What the multigrid and the direct solver have in common."""

from typing import NamedTuple, Protocol

from ..._common import Tick, ignore
from ..._device import Array
from ..._multigrid import Outcome
from ..options import Regularisation
from ..terms import RightSide, Trend


class Solution(NamedTuple):
    x: Array
    """The fit to the values less their trend, as a vector of the solver's."""
    trend: Trend
    outcome: Outcome


class System(Protocol):
    """The equations at one smoothing and tension, ready for any values."""

    def solve(
        self,
        side: RightSide,
        tol: float,
        max_iter: int,
        start: Solution | None = None,
        tick: Tick = ignore,
    ) -> Solution:
        """The result is valid until the next call. A direct solver needs only the first argument."""

    def gain(self, side: RightSide, solution: Solution) -> Array:
        """On the host, for each channel: by how much the solution lowers the objective from that of 0."""

    def export(self, solution: Solution, coefficients: Array, columns: Array) -> None:
        """Write the channels, trend included, into those columns of an array of coefficients."""

    def describe(self) -> list[str]:
        """A line for each level."""


class Equations(Protocol):
    """What the samples' positions and weights fix, whatever the smoothing."""

    def system(self, regularisation: Regularisation) -> System: ...

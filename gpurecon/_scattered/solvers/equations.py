"""The solver that suits a data term."""

from ..options import FitOptions
from ..terms import SampledLines, SampledTerm, SummedLines, SummedTerm
from .direct import LineEquations
from .multigrid import MultigridEquations
from .protocols import Equations


def equations_for(
    term: SampledTerm | SummedTerm, options: FitOptions, channels: int = 1, reusable: bool = False
) -> Equations:
    """``channels`` and ``reusable`` are as for `MultigridEquations`."""
    if isinstance(term, SampledLines | SummedLines):
        return LineEquations(term, options)
    return MultigridEquations(term, options, channels, reusable)

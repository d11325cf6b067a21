"""What the data terms that hold their samples have in common."""

from typing import NamedTuple, Self, TypeAlias

from ..._device import Array, summary
from ..._splines import reproduces_lines
from ..options import FitOptions
from .on_grid import SampledGrid
from .on_lines import SampledLines
from .plane import Trend
from .samples import Samples

SampledTerm: TypeAlias = SampledGrid | SampledLines


def sampled_term(samples: Samples, options: FitOptions) -> SampledTerm:
    if samples.grid.ndim == 1:
        return SampledLines(samples, options.pieces, options.order)
    return SampledGrid(samples, options.degree)


class SampledSide(NamedTuple):
    """A `RightSide` that knows its values, and so the misfits of a solution."""

    term: SampledTerm
    rest: Array
    """The sorted values less their trend, a row for each channel."""
    trend: Trend
    vector: Array
    """On lines, SᵀW rest: it is small there, and a search uses it many times. Otherwise None."""

    @classmethod
    def of(cls, term: SampledTerm, rows: Array, options: FitOptions) -> Self:
        """For sorted values."""
        samples = term.samples
        if isinstance(term, SampledGrid):
            return cls(term, *samples.detrended(rows, options.removes_slope), vector=None)
        # Many lines share no plane, and not every generator can give one back.
        if samples.grid.ndim == 1 and reproduces_lines(options.pieces):
            rest, trend = samples.detrended(rows, options.removes_slope)
        else:
            rest, trend = samples.scaled(rows)
        return cls(term, rest, trend, term.spread(rest))

    @classmethod
    def as_it_is(cls, term: SampledTerm, rest: Array) -> Self:
        """For sorted values of about size 1, with no trend taken off."""
        vector = None if isinstance(term, SampledGrid) else term.spread(rest)
        return cls(term, rest, Trend.none(len(rest)), vector)

    @property
    def squares(self) -> Array:
        return summary(self.term.device, self.rest, self.term.samples.weights).squares

    def write_to(self, vector: Array) -> None:
        if isinstance(self.term, SampledGrid):
            self.term.spread_into(self.rest, vector)
        else:
            vector[...] = self.vector

    def misfits(self, x: Array) -> Array:
        """The values less the fit x, at the sorted samples, in units of the trend's scale."""
        return self.term.misfits(self.rest, x)


class SideForOneSolve:
    """A `RightSide` that lets go of its values once they are spread, before the solver's memory peaks."""

    def __init__(self, side: SampledSide) -> None:
        self.trend = side.trend
        self.squares = side.squares
        self._sides = [side]

    def write_to(self, vector: Array) -> None:
        self._sides.pop().write_to(vector)

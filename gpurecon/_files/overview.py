"""One look at all the rows of a table before the fit: its longitudes, and values that are not data."""

from collections import Counter
from typing import NamedTuple, Self

import numpy as np

from .._common import warn
from .tables import Table

_SENTINELS = np.array(
    [
        -99999,
        -32768,
        -32767,
        -9999.99,
        -9999.9,
        -9999,
        -999.99,
        -999.9,
        -999.25,
        -999,
        -99.99,
        -99.9,
        -99,
    ]
)
_SENTINELS = np.r_[_SENTINELS, -_SENTINELS, -999999, 999999, 65535]
_HUGE = 1e30  # Surfer's blank, Geosoft's dummy and NetCDF's fill value are all beyond this
_OBVIOUS = 1.0  # how far a sentinel lies from the other values, over their range


class Overview(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    """Of each coordinate."""
    meridians: np.ndarray
    """For each whole degree from 0 to 359, whether the last coordinate falls in it."""

    @classmethod
    def of(cls, table: Table) -> Self:
        """Warns of values such as -9999, if they are far from all the others."""
        ndim, names = len(table.axis_names), [*table.axis_names, *table.value_names]
        low, high = np.full(len(names), np.inf), np.full(len(names), -np.inf)
        meridians = np.zeros(360, bool)
        suspects: Counter[tuple[int, float]] = Counter()
        for piece in table.pieces():
            for k, column in enumerate([*piece.points.T, *piece.values.T]):
                ends = (
                    np.fmin.reduce(column, initial=np.inf),
                    np.fmax.reduce(column, initial=-np.inf),
                )
                for end in filter(_could_be_a_sentinel, set(ends)):
                    suspects[k, float(end)] += int((column == end).sum())
                    column = column[column != end]
                low[k] = np.fmin.reduce(column, initial=low[k])
                high[k] = np.fmax.reduce(column, initial=high[k])
            if ndim > 1:
                meridians[np.minimum(piece.points[:, -1] % 360, 359).astype(int)] = True
        for (k, value), count in suspects.items():
            if low[k] < high[k] and max(low[k] - value, value - high[k]) > _OBVIOUS * (
                high[k] - low[k]
            ):
                warn(
                    f"{names[k]} is {value:g} in {count:,} rows, and {low[k]:g} to {high[k]:g} in the "
                    f"others: if that marks missing values, give --missing={value:.10g}"
                )
        for k, value in suspects:
            low[k], high[k] = min(low[k], value), max(high[k], value)
        if not np.isfinite(low).all():
            raise ValueError(f"no row has a number for {names[int(np.argmax(~np.isfinite(low)))]}")
        return cls(low[:ndim], high[:ndim], meridians)

    def widest_gap(self) -> tuple[int, int]:
        """Between longitudes: its width in whole degrees, and the one at which it ends."""
        taken = np.flatnonzero(self.meridians)
        widths = (taken - np.roll(taken, 1) - 1) % 360
        return int(widths.max()), int(taken[widths.argmax()])


def _could_be_a_sentinel(value: float) -> bool:
    return bool(
        _HUGE <= abs(value) < np.inf or np.isclose(value, _SENTINELS, rtol=1e-7, atol=0).any()
    )

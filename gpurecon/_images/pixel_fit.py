"""Pixels as scattered samples: what `inpaint` and `warp` share."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._common import Tick
from .._device import Array, Device, Origin
from .._scattered import (
    FitOptions,
    Grid,
    PointSet,
    Pullback,
    Spline,
    UndeterminedSlope,
    Values,
    make_grid,
)

# By the number of axes, in grid units: little enough to pass for interpolation. Volumes get more,
# which spares them the patch smoother.
_LIGHT_SMOOTHING = {1: 1e-4, 2: 1e-3, 3: 1e-2}

# Samples midway between the nodes cannot see a spline that alternates, so that needs more damping.
_SMOOTHING_BETWEEN_NODES = 1e-2
_NEAR_A_NODE = 0.2  # pixels

_TENSION_ACROSS_A_LINE = 0.5
"""Any will do: it keeps the fit level across pixels that lie on one line."""


def pixel_grid(bounds: Sequence[tuple[int, int]], boundary: Any = "free") -> Grid:
    """With nodes one pixel apart."""
    return make_grid(np.array(bounds, float), spacing=1, boundary=boundary)


class PixelFit(NamedTuple):
    """The options of a fit whose smoothing and tension the caller may have left out."""

    options: FitOptions
    is_light: bool
    may_add_tension: bool
    are_between_nodes: bool = False

    @classmethod
    def checked(cls, ndim: int, *, smoothing: Any, tension: Any, **keywords: Any) -> Self:
        """The keywords are those of `FitOptions`."""
        is_light = smoothing is None
        options = FitOptions.checked(
            ndim, smoothing=0 if is_light else smoothing, tension=tension, **keywords
        )
        # Pixels have detail that no fit is asked to keep, as where a warp shrinks them.
        options = dataclasses.replace(options, checks_misfits=False)
        return cls(options, is_light, may_add_tension=tension is None)

    def for_positions(self, positions: Array) -> Self:
        """Return the fit for pixels that have been moved to those positions, in units of nodes."""
        farthest = float(abs((positions + 0.5) % 1 - 0.5).max())
        return self._replace(are_between_nodes=farthest > _NEAR_A_NODE)

    def options_on(self, grid: Grid) -> FitOptions:
        if not self.is_light:
            return self.options
        light = _SMOOTHING_BETWEEN_NODES if self.are_between_nodes else _LIGHT_SMOOTHING[grid.ndim]
        smoothing = light * self.options.smoothing_unit(grid)
        return dataclasses.replace(self.options, smoothing=smoothing)

    def spline(
        self,
        device: Device,
        grid: Grid,
        points: Array,
        table: Array,
        tick: Tick,
        covariates: Array = None,
        pullbacks: list[Pullback] | None = None,
    ) -> Spline:
        """The fit to a table of pixels, a row for each of the float64 points."""
        values = Values.checked(device, table, len(points))
        options = self.options_on(grid)
        pixels = PointSet(device, grid, options, points, None, covariates)
        try:
            data = pixels.fit_with_pullback(values, tick, pullbacks)
        except UndeterminedSlope:
            if not self.may_add_tension or options.order != 2:
                raise
            options = dataclasses.replace(options, tension=_TENSION_ACROSS_A_LINE)
            data = pixels.on(grid, options).fit_with_pullback(values, tick, pullbacks)
        return Spline(data, Origin(device))

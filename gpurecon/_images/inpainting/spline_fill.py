"""The smooth fill: a spline through the known pixels, with a node on every pixel."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

from ..._common import Tick, checks
from ..._device import Array, Device
from ..._scattered import Pullback, Spline, with_effects
from ..pixel_fit import PixelFit, pixel_grid


class SplineFill(NamedTuple):
    """How pictures are fitted. They have their channels last, and NaN where they are missing."""

    device: Device
    keywords: dict[str, Any]
    """For `PixelFit.checked`."""
    rules: list[str]
    """The boundary of each axis."""
    tick: Tick
    is_shown: bool = True
    """Whether the caller will see the fill, and so be warned if it overshoots."""

    @property
    def limits(self) -> tuple[float, float] | None:
        """The lowest and highest value of the fill."""
        return checks.limits(self.keywords["limits"])

    def for_wide_holes(self) -> Self:
        """Return a fill that chooses its smoothing and tension, if the caller left both out.

        A spline that passes through noisy pixels would carry their slopes far into a hole.
        """
        fit = PixelFit.checked(len(self.rules), **self.keywords)
        if not (fit.is_light and fit.may_add_tension and fit.options.order == 2):
            return self
        return self._replace(keywords=self.keywords | {"smoothing": "auto"})

    def repeating(self, spline: Spline) -> Self:
        """Return a fill that makes the choices of one of its fits again, with no search."""
        if self.keywords["smoothing"] != "auto":
            return self
        return self._replace(keywords=self.keywords | {"smoothing": spline.smoothing})

    def fitted(
        self, pixels: Array, covariates: Array = None, pullbacks: list[Pullback] | None = None
    ) -> tuple[Array, Spline]:
        """Return the spline's value at every pixel, and the spline. Covariates have a row for each pixel."""
        device, xp, shape = self.device, self.device.xp, pixels.shape[:-1]
        table = pixels.reshape(math.prod(shape), -1)
        known = _known_rows(device, table)
        points = xp.empty((len(known), len(shape)))
        for axis, length in enumerate(shape):
            points[:, axis] = known // math.prod(shape[axis + 1 :]) % length
        grid = pixel_grid([(0, n - 1) for n in self._node_shape(shape)], self.rules)
        at_known = None if covariates is None else covariates[known]
        fit = PixelFit.checked(len(shape), **self.keywords)
        fit = fit._replace(options=dataclasses.replace(fit.options, shows_gaps=self.is_shown))
        spline = fit.spline(device, grid, points, table[known], self.tick, at_known, pullbacks)
        nodes = spline.grid(covariates=None if covariates is None else 0)
        values = nodes[tuple(slice(n) for n in shape)].reshape(table.shape)
        if covariates is not None:
            values = with_effects(device, values, covariates, spline.effects)
        return device.asarray(values).reshape(pixels.shape), spline

    def pulled_back(self, pixels: Array, pullback: Pullback, of_values: Array) -> Array:
        """Return the gradient for the pixels, from that for the values that `fitted` gave."""
        xp, (*shape, channels) = self.device.xp, pixels.shape
        of_nodes = xp.zeros((*self._node_shape(shape), channels), pixels.dtype)
        of_nodes[tuple(slice(n) for n in shape)] = of_values
        of_table = xp.zeros((math.prod(shape), channels), pixels.dtype)
        known = _known_rows(self.device, pixels.reshape(of_table.shape))
        of_table[known] = pullback(of_nodes, ()).values
        return of_table.reshape(pixels.shape)

    def _node_shape(self, shape: Any) -> list[int]:
        """A periodic axis has one node more than pixels."""
        return [n + (rule == "periodic") for n, rule in zip(shape, self.rules, strict=True)]


def _known_rows(device: Device, table: Array) -> Array:
    return device.xp.flatnonzero(~device.xp.isnan(table).all(axis=1))

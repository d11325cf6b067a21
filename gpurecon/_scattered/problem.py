"""From the arguments of a call to checked samples on a grid."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from .._common import Progress, ticker, within_memory
from .._common.types import ArrayLike, DeviceName
from .._device import Array, Device, Origin, gather
from .adjoint import Pullback
from .coordinates import Clocks, Sampling, clocks_on
from .covariates import checked_covariates, covariates_like
from .grid import Grid, checked_bounds, extent_of, make_grid
from .grid_warnings import points_to_inspect, warn_of_a_poor_grid
from .inputs import Values, checked_points, checked_weights, with_blank_rows_filled
from .options import FitOptions
from .result import SplineData
from .sources import PointSet

T = TypeVar("T")


class CallKeywords(NamedTuple):
    """The keywords of `fit` that are neither about the grid nor part of `FitOptions`."""

    weights: ArrayLike | None = None
    covariates: ArrayLike | None = None
    device: DeviceName = None
    progress: Progress = False


def split_keywords(keywords: Mapping[str, Any]) -> tuple[CallKeywords, dict[str, Any]]:
    """Those of the call, and the rest."""
    rest = dict(keywords)
    call = CallKeywords(**{name: rest.pop(name) for name in CallKeywords._fields if name in rest})
    return call, rest


def point_set(
    device: Device,
    points: Array,
    weights: Array,
    covariates: Array,
    shape: Any,
    *,
    bounds: Any = None,
    **keywords: Any,
) -> PointSet:
    """Check everything about a fit but its values."""
    if points is None or points.size == 0:
        raise ValueError("points is empty: there is nothing to fit")
    table = checked_points(device, points)
    count, ndim = table.shape
    pairs = extent_of(table) if bounds is None else checked_bounds(bounds, ndim)
    grid, options = grid_and_options(pairs, count, shape, **keywords)
    factors = checked_weights(device, weights, count)
    if covariates is not None:
        covariates = checked_covariates(device, covariates, count)
    grid = grid.allowing_for(points.dtype)
    warn_of_a_poor_grid(
        grid, points_to_inspect(device, table), extent=pairs if bounds is None else None
    )
    return PointSet(device, grid, options, table, factors, covariates)


def grid_and_options(
    bounds: Array,
    samples: int,
    shape: Any,
    *,
    spacing: Any = None,
    boundary: Any = "free",
    **keywords: Any,
) -> tuple[Grid, FitOptions]:
    options = FitOptions.checked(len(bounds), **keywords)
    return grid_for(options, bounds, shape, spacing, boundary, samples), options


def grid_for(
    options: FitOptions, bounds: Array, shape: Any, spacing: Any, boundary: Any, samples: int
) -> Grid:
    """Settle the grid. By default it is the one that a smoothing was chosen on, if the bounds are too."""
    if (
        shape is None
        and spacing is None
        and np.array_equal(options.carried.get("bounds", ()), bounds)
    ):
        shape = options.carried.get("shape")
    return make_grid(bounds, shape, spacing, boundary, options.scale, samples)


def split_covariates(keywords: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """For a pair of covariates: the keywords with those at the samples, and those at the nodes."""
    pair = keywords.get("covariates")
    if pair is None:
        return dict(keywords), None
    if not isinstance(pair, tuple | list) or len(pair) != 2 or any(part is None for part in pair):
        raise ValueError("here covariates must be a pair: (at the samples, at the nodes)")
    return {**keywords, "covariates": pair[0]}, pair[1]


class Problem(NamedTuple):
    """A call's checked arguments, on the device that computes."""

    points: PointSet
    values: Values
    origin: Origin
    progress: Progress
    clocks: Clocks = ()
    spacing: Any = None
    in_tiles: Callable[[PointSet, Values, Progress], SplineData] | None = None
    """What solves it on a GPU that it does not fit, while it is held on the host."""

    @classmethod
    def checked(cls, sampling: Sampling, shape: Any, at_nodes: Any = None) -> Self:
        """Covariates ``at_nodes`` are checked too, if the grid is known by now."""
        points, values, keywords, clocks = sampling
        call, rest = split_keywords(keywords)
        device, origin, (given_values, *arrays) = gather(
            call.device,
            values=values,
            points=points,
            weights=call.weights,
            covariates=call.covariates,
        )
        given_points, weights, covariates = arrays
        with device:
            given_points, weights = with_blank_rows_filled(
                device, given_points, given_values, weights
            )
            held = point_set(device, given_points, weights, covariates, shape, **rest)
            if at_nodes is not None and not held.grid.default_nodes:
                covariates_like(device, at_nodes, held.grid.shape, held.covariates.shape[1])
            checked = Values.checked(device, given_values, len(held.points))
        return cls(held, checked, origin, call.progress, clocks, rest.get("spacing"))

    @property
    def on_the_device(self) -> Origin:
        return Origin(self.points.device)

    def solve(self, pullbacks: list[Pullback] | None = None) -> SplineData:
        if self.in_tiles is None:
            with self.points.device, ticker(self.progress, "fit") as tick:
                data = self.points.fit_with_pullback(self.values, tick, pullbacks)
        elif pullbacks is None:
            data = self.in_tiles(self.points, self.values, self.progress)
        else:
            raise ValueError("there is no gradient in chunks")
        return data._replace(clocks=clocks_on(self.clocks, data.grid, self.spacing))


def where_it_fits(
    job: Callable[[Problem], T], sampling: Sampling, shape: Any, at_nodes: Any = None
) -> T:
    """Do a job on the checked problem: on the device that was asked for, or else as `within_memory` says."""

    def on(device: str | None) -> Problem:
        keywords = sampling.keywords | {"device": device}
        return Problem.checked(sampling._replace(keywords=keywords), shape, at_nodes)

    return within_memory(
        sampling.keywords.get("device"),
        [sampling.points, sampling.values, *sampling.keywords.values()],
        lambda request: job(on(request)),
        lambda overflow, gpu: job(
            on("cpu")._replace(in_tiles=functools.partial(overflow.fitted, gpu))
        ),
    )

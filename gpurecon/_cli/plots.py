"""Figures for ``--plot``. They need no display."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from .._common import ceil_div, meaning, replacing

_MOST_PIXELS = 1600  # on a side
_MOST_VARIABLES = 6
_DOTS_PER_INCH = 130
_DEVIATIONS_FOR_95_PERCENT = 1.96
_MOST_ELONGATED = 10  # a map that is longer than this many times its width is stretched to fit


@contextlib.contextmanager
def saved(path: Path | None, draw: Callable[[], Figure]) -> Iterator[None]:
    """Draw now, but put the file in place only if the block succeeds: both outputs or neither."""
    if path is None:
        yield
        return
    with replacing(path) as draft:
        with matplotlib.rc_context(
            {"text.parse_math": False, "text.usetex": False}
        ):  # names stay literal
            draw().savefig(draft, dpi=_DOTS_PER_INCH)
        yield


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (5.4, 4.6)
) -> tuple[Figure, list[Any]]:
    """A figure of so many panels, each of that size in inches."""
    columns = min(count, columns)
    rows = ceil_div(count, columns)
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _thinned(array: Any, dims: Any) -> Any:
    return array.thin({dim: ceil_div(array.sizes[dim], _MOST_PIXELS) for dim in dims})


def of_grid(dataset: Any) -> Figure:
    """A curve or a map of each variable; of a volume, the three middle slices.

    A deviation is a band around its curve, or a map beside its own.
    """
    deviation_of = {name: array.attrs.get("ancillary_variables") for name, array in dataset.items()}
    names = [name for name in dataset if name not in deviation_of.values()]
    if len(dataset.dims) > 1:
        names = [own for name in names for own in (name, deviation_of[name]) if own]
    views = []
    for variable in (dataset[name] for name in names[:_MOST_VARIABLES]):
        if variable.ndim == 3:
            views += [variable.isel({dim: size // 2}) for dim, size in variable.sizes.items()]
        else:
            views.append(variable)
    columns = 2 if len(dataset.dims) == 2 and any(deviation_of.values()) else 3
    figure, axes = panels(1, size=(7.2, 6)) if len(views) == 1 else panels(len(views), columns)
    for view, axis in zip(views, axes, strict=True):
        if view.ndim == 1:
            view.plot.line(ax=axis)
            if deviation_of[view.name]:
                reach = _DEVIATIONS_FOR_95_PERCENT * dataset[deviation_of[view.name]]
                axis.fill_between(
                    view[view.dims[0]], view - reach, view + reach, alpha=0.3, label="95 %"
                )
                axis.legend()
            continue
        view = (
            _thinned(view, view.dims)
            .compute()
            .drop_vars("crs", errors="ignore")
            .sortby(list(view.dims))
        )
        colours = "magma" if view.name in deviation_of.values() else "viridis"
        view.plot.imshow(ax=axis, center=False, cmap=colours)
        shorter, longer = sorted(float(np.ptp(view[dim].values)) for dim in view.dims)
        axis.set_aspect("equal" if longer < _MOST_ELONGATED * shorter else "auto")
    return figure


def before_and_after(before: Any, after: Any) -> Figure:
    """Two curves or pictures on one scale; of volumes, the middle slices."""
    views = {"input": _view_of(before), "result": _view_of(after)}
    figure, axes = panels(2)
    low, high = np.nanpercentile(views["result"], (0.1, 99.9))
    for (title, view), axis in zip(views.items(), axes, strict=True):
        if view.ndim == 1:
            axis.plot(view)
        else:
            from_0_to_1 = np.clip((view - low) / (high - low or 1), 0, 1)
            axis.imshow(from_0_to_1, cmap="gray", vmin=0, vmax=1)
        axis.set_title(title)
    return figure


def _view_of(picture: Any) -> Any:
    """A curve, a grey picture or one with red, green and blue last."""
    by_role = meaning.dims_by_role(picture)
    if meaning.is_a_map(picture):
        picture = picture.sortby(by_role["y"], ascending=False).transpose(
            ..., by_role["y"], by_role["x"]
        )
    elif meaning.TIME in by_role:
        picture = picture.transpose(by_role[meaning.TIME], ...)
    spatial = [dim for dim in picture.dims if dim != "channel"]
    picture = picture.isel({dim: picture.sizes[dim] // 2 for dim in spatial[:-2]})
    picture = _thinned(picture, spatial[-2:])
    if "channel" in picture.dims:
        if picture.sizes["channel"] in (3, 4) and len(spatial) > 1:
            picture = picture.isel(channel=slice(3)).transpose(..., "channel")
        else:
            picture = picture.isel(channel=0)
    return np.real(picture.values).astype(float)

"""Figures for ``--plot``. They need no display."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._common import ceil_div, grid_figure, meaning, replacing

_MOST_PIXELS = 1600  # on a side
_MOST_NODES_OF_A_VOLUME = 200
_DOTS_PER_INCH = 130


@contextlib.contextmanager
def saved(path: Path | None, draw: Callable[[], Figure]) -> Iterator[None]:
    """Draw now, but put the file in place only if the block succeeds: both outputs or neither."""
    if path is None:
        yield
        return
    with replacing(path) as draft:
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


def of_grid(dataset: Any, spline: Any, is_in_degrees: bool) -> Figure:
    """As `gpurecon.Spline.plot`, but of the grid as it is written. There is no spline in chunks."""
    from .._scattered import data_of, result

    deviation_of = {name: array.attrs.get("ancillary_variables") for name, array in dataset.items()}
    names = [name for name in dataset if name not in deviation_of.values()]
    dims = dataset[names[0]].dims
    if len(dims) > 1:
        most = grid_figure.MOST_NODES if len(dims) == 2 else _MOST_NODES_OF_A_VOLUME
        dataset = dataset.thin({dim: ceil_div(dataset.sizes[dim], most) for dim in dims})
    dataset = dataset.compute()
    positions = [dataset[dim].values for dim in dims]
    has_deviations = all(deviation_of[name] for name in names)
    points, sample_values = result.display.samples_of(data_of(spline)) if spline else (None, None)
    drawing = grid_figure.Drawing(
        positions,
        np.stack([dataset[name].values for name in names], axis=-1),
        np.stack([dataset[deviation_of[name]].values for name in names], axis=-1)
        if has_deviations
        else None,
        [dataset[dim].attrs["long_name"] for dim in dims],
        [dataset[name].attrs["long_name"] for name in names],
        points,  # a table's dates are days since 1970, as Matplotlib's are
        sample_values,
        spline and spline.scale,
        is_in_degrees,
    )
    figure = Figure(grid_figure.size_of(drawing), layout="constrained")
    grid_figure.draw(figure, drawing)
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

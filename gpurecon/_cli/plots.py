"""Figures for ``--plot``. They need no display."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._backend.atomic import replacing

_MOST_PIXELS = 1600  # on a side


@contextlib.contextmanager
def saved(path: Path | None, draw: Callable[[], Figure]) -> Iterator[None]:
    """Draw now, but put the file in place only if the block succeeds: both outputs or neither."""
    if path is None:
        yield
        return
    with replacing(path) as draft:
        draw().savefig(draft, dpi=130)
        yield


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (5.4, 4.6)
) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def of_grid(dataset: Any) -> Figure:
    """A curve or a map of each variable; of a volume, the three middle slices."""
    views = []
    for variable in list(dataset.values())[:6]:
        cuts = [{dim: n // 2} for dim, n in variable.sizes.items()] if variable.ndim == 3 else [{}]
        views += [variable.isel(cut) for cut in cuts]
    figure, axes = panels(len(views), size=(7.2, 6) if len(views) == 1 else (5.4, 4.6))
    for view, axis in zip(views, axes, strict=True):
        if view.ndim == 1:
            view.plot.line(ax=axis)
            continue
        view = view.thin({dim: -(-n // _MOST_PIXELS) for dim, n in view.sizes.items()}).compute()
        height, width = (float(np.ptp(view[dim].values)) for dim in view.dims)
        view.plot.imshow(ax=axis, center=False, cmap="viridis")
        axis.set_aspect("equal" if 0.1 * width < height < 10 * width else "auto")
    return figure


def before_and_after(before: Any, after: Any) -> Figure:
    """Two curves or pictures on one scale; of volumes, the middle slices."""
    views = []
    for picture in (before, after):
        spatial = [dim for dim in picture.dims if dim != "channel"]
        picture = picture.isel({dim: picture.sizes[dim] // 2 for dim in spatial[:-2]})
        picture = picture.thin(
            {dim: -(-picture.sizes[dim] // _MOST_PIXELS) for dim in spatial[-2:]}
        )
        if "channel" in picture.dims:
            colour = picture.sizes["channel"] in (3, 4) and len(spatial) > 1
            picture = picture.isel(channel=slice(3) if colour else 0).transpose(
                ..., "channel", missing_dims="ignore"
            )
        views.append(np.real(picture.values).astype(float))
    figure, axes = panels(2)
    low, high = np.nanpercentile(views[1], (0.1, 99.9))
    for view, axis, title in zip(views, axes, ("input", "result"), strict=True):
        if view.ndim == 1:
            axis.plot(view)
        else:
            axis.imshow(
                np.clip((view - low) / (high - low or 1), 0, 1), cmap="gray", vmin=0, vmax=1
            )
        axis.set_title(title)
    return figure

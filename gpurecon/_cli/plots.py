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


def panels(count: int, columns: int = 3, size: tuple[float, float] = (5.4, 4.6)) -> tuple[Figure, list[Any]]:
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

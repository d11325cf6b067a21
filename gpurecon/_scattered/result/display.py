"""A spline as a figure, and in a notebook."""

import base64
import html
import io
import math
from typing import Any

import numpy as np

from ..._common import grid_figure
from ..._device import CPU, Array, device_of, move
from ..coordinates import node_positions
from ..grid import Grid
from .evaluation import on_grid
from .storage import SplineData

_MOST_NODES = {1: 4000, 2: grid_figure.MOST_NODES, 3: 101}
_FEWEST_NODES = {
    1: 800,
    2: 200,
    3: 41,
}  # so that a coarse grid is drawn as the smooth function it is
_THUMBNAIL_DPI = 55


def drawing_of(data: SplineData) -> grid_figure.Drawing:
    """Without any covariates' effects."""
    grid, device = data.grid, device_of(data.coefficients)
    ndim = grid.ndim
    shape = [min(max(n, _FEWEST_NODES[ndim]), _MOST_NODES[ndim]) for n in grid.shape]
    drawn = Grid(grid.bounds, tuple(n - 1 for n in shape), grid.boundary)
    with device:
        values = move(on_grid(device, grid, data.pieces, data.coefficients, shape, [0] * ndim), CPU)
        deviations = None
        if data.deviation:
            nodes = np.stack(np.meshgrid(*drawn.node_positions(), indexing="ij"), -1).reshape(
                -1, ndim
            )
            degree = data.pieces.shape[1] - 1
            found = data.deviation.at_points(
                device, grid, degree, device.asarray(nodes), values.real.dtype
            )
            deviations = move(found, CPU).reshape(*shape, -1)
    channels = math.prod(values.shape[ndim:])
    names = ["value"] if channels == 1 else [f"channel {k}" for k in range(channels)]
    axis_names = [
        "time" if data.clocks and data.clocks[k] else name for k, name in enumerate("zyx"[-ndim:])
    ]
    points, sample_values = samples_of(data)
    return grid_figure.Drawing(
        node_positions(drawn, data.clocks),
        values.reshape(*shape, -1),
        deviations,
        axis_names,
        names,
        points,
        sample_values,
        data.details.scale,
    )


def samples_of(data: SplineData) -> tuple[list[Array] | None, Array]:
    """Those that were kept for this, lie within the bounds and have a value."""
    if data.some_samples is None:
        return None, None
    points, values = (move(array, CPU) for array in data.some_samples)
    low, high = np.transpose(data.grid.bounds)
    is_periodic = np.array(data.grid.boundary) == "periodic"
    points = np.where(is_periodic, low + (points - low) % (high - low), points)
    is_used = ((points >= low) & (points <= high)).all(axis=1) & ~np.isnan(values).all(axis=1)
    if not is_used.any():
        return None, None
    columns = list(points[is_used].T)
    for axis, clock in enumerate(data.clocks):
        if clock:
            columns[axis] = clock.first + (columns[axis] * 86_400e6).astype("m8[us]")
    return columns, None if data.effects is not None else values[is_used]


def plot(data: SplineData, ax: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "plot needs Matplotlib: pip install matplotlib", name=error.name
        ) from None

    drawing = drawing_of(data)
    if ax is None:
        figure = pyplot.figure(figsize=grid_figure.size_of(drawing), layout="constrained")
        grid_figure.draw(figure, drawing)
        return figure
    if data.grid.ndim == 1:
        grid_figure.draw_curve(ax, drawing, 0)
    else:
        grid_figure.draw_map(ax, drawing, 0, 0 if data.grid.ndim == 3 else None)
    return ax.figure


def as_html(data: SplineData, title: str) -> str:
    """A small picture of the first channel, if Matplotlib is there, and the report."""
    text = f"<pre>{html.escape(f'{title}{chr(10)}{data.report}')}</pre>"
    try:
        from matplotlib.figure import Figure
    except ModuleNotFoundError:
        return text
    drawing = drawing_of(data)
    drawing = drawing._replace(channel_names=drawing.channel_names[:1])
    figure = Figure(grid_figure.size_of(drawing), layout="constrained")
    grid_figure.draw(figure, drawing)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=_THUMBNAIL_DPI)
    encoded = base64.b64encode(picture.getvalue()).decode()
    return f'<div><img src="data:image/png;base64,{encoded}" alt="The fitted spline">{text}</div>'

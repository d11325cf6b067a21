"""Node values under the names of the table that they came from."""

import re
from typing import Any

import numpy as np
import xarray as xr

from .._scattered.grid import Grid
from . import cells, columns

_DEGREES = {"x": ("longitude", "degrees_east"), "y": ("latitude", "degrees_north")}


def labelled(nodes: Any, grid: Grid, table: Any, **attrs: float) -> xr.Dataset:
    """Node values, a channel for each of a table's value columns, under the table's names."""
    titles = [*table.axis_names, *table.value_names]
    keys: list[str] = []
    for title in titles:
        key = re.sub(r"\W+", "_", title).strip("_") or "column"
        keys.append(key + "_" * sum(other.rstrip("_") == key for other in keys))
    ndim, coords = grid.ndim, {}
    for key, title, pair, size in zip(keys, titles, grid.bounds, grid.shape, strict=False):
        positions, notes = np.linspace(*pair, size), {"long_name": title}
        if table.has_dates:
            positions = cells.EPOCH + np.rint(positions * 86400e6).astype("timedelta64[us]")
        if (kind := columns.geographic_axis_of(title)) and re.search("lon|lng|lat", title.lower()):
            notes["standard_name"], notes["units"] = _DEGREES[kind]
        coords[key] = (key, positions, notes)
    variables = {}
    for k, (key, title) in enumerate(zip(keys[ndim:], titles[ndim:], strict=True)):
        variables[key] = (keys[:ndim], nodes[..., k], {"long_name": title})
    return xr.Dataset(variables, coords, {"Conventions": "CF-1.7", **attrs})

"""Node values under the names of the table that they came from."""

import re
from typing import Any

import xarray as xr

from .._scattered import Grid
from . import cells, columns
from .tables import Table

_DEGREES = {"x": ("longitude", "degrees_east"), "y": ("latitude", "degrees_north")}


def labelled_grid(
    nodes: Any, grid: Grid, table: Table, deviations: Any = None, **attrs: float
) -> xr.Dataset:
    """Node values, whose last axis runs over the table's value columns, as a variable for each.

    Any ``deviations`` follow them, as the ancillary variables of the CF conventions.
    """
    count = len(table.value_names)
    keys = _netcdf_names(
        [*table.axis_names, *table.value_names, *(f"{name}_std" for name in table.value_names)]
    )
    dims, value_keys, deviation_keys = keys[: grid.ndim], keys[grid.ndim : -count], keys[-count:]
    coords = {}
    for dim, title, positions in zip(dims, table.axis_names, grid.node_positions(), strict=True):
        notes = {"long_name": title}
        axis = columns.geographic_axis_of(title)
        if axis and re.search("lon|lng|lat", title.lower()):  # and not an easting or a northing
            notes["standard_name"], notes["units"] = _DEGREES[axis]
        coords[dim] = (dim, cells.dates_of(positions) if table.has_dates else positions, notes)
    variables = {
        key: (dims, nodes[..., k], {"long_name": title})
        for k, (key, title) in enumerate(zip(value_keys, table.value_names, strict=True))
    }
    if deviations is not None:
        for k, (key, own_key) in enumerate(zip(value_keys, deviation_keys, strict=True)):
            notes = variables[key][2]
            notes["ancillary_variables"] = own_key
            title = f"{notes['long_name']}, standard deviation"
            variables[own_key] = (dims, deviations[..., k], {"long_name": title})
    return xr.Dataset(variables, coords, {"Conventions": "CF-1.7", **attrs})


def _netcdf_names(titles: list[str]) -> list[str]:
    """Of word characters only, and made unique by trailing underscores."""
    names: list[str] = []
    for title in titles:
        name = re.sub(r"\W+", "_", title).strip("_") or "column"
        repeats = sum(other.rstrip("_") == name for other in names)
        names.append(name + "_" * repeats)
    return names

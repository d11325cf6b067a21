"""Node values under the names of the table that they came from."""

import re
from collections.abc import Sequence
from typing import Any

import xarray as xr

from . import cells
from .arrays import crs as crs_module
from .tables import Table


def labelled_grid(
    nodes: Any,
    positions: Sequence[Any],
    table: Table,
    deviations: Any = None,
    crs: Any = None,
    is_in_degrees: bool = False,
    **attrs: float,
) -> xr.Dataset:
    """Node values, whose last axis runs over the table's value columns, as a variable for each.

    Any ``deviations`` follow them, as the ancillary variables of the CF conventions.
    """
    count, ndim = len(table.value_names), len(positions)
    keys = _netcdf_names(
        [
            "crs",
            *table.axis_names,
            *table.value_names,
            *(f"{name}_std" for name in table.value_names),
        ]
    )[1:]
    dims, value_keys, deviation_keys = keys[:ndim], keys[ndim:-count], keys[-count:]
    coords = {}
    for dim, role, title, own in zip(dims, "zyx"[-ndim:], table.axis_names, positions, strict=True):
        notes = {"long_name": title}
        if role == "z":
            notes["axis"] = "Z"
        elif ndim > 1:
            notes |= crs_module.axis_notes(role, crs, is_in_degrees)
        coords[dim] = (dim, cells.dates_of(own) if table.has_dates else own, notes)

    variables = {}
    for k, (key, title) in enumerate(zip(value_keys, table.value_names, strict=True)):
        variables[key] = (nodes[..., k], {"long_name": title})
    if deviations is not None:
        for k, (key, own_key) in enumerate(zip(value_keys, deviation_keys, strict=True)):
            notes = variables[key][1]
            notes["ancillary_variables"] = own_key
            variables[own_key] = (
                deviations[..., k],
                {"long_name": f"{notes['long_name']}, standard deviation"},
            )
    arrays = {
        key: crs_module.with_crs(
            xr.DataArray(values, coords, dims, attrs={**notes, "node_offset": 0}), crs
        )
        for key, (values, notes) in variables.items()
    }
    return xr.Dataset(arrays, attrs={"Conventions": "CF-1.7", **attrs})


def _netcdf_names(titles: list[str]) -> list[str]:
    """Of word characters only, and made unique by trailing underscores."""
    names: list[str] = []
    for title in titles:
        name = re.sub(r"\W+", "_", title).strip("_") or "column"
        repeats = sum(other.rstrip("_") == name for other in names)
        names.append(name + "_" * repeats)
    return names

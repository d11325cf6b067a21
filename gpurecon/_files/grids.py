"""Grids with coordinates, written in the format that the extension names."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._backend import CPU, move
from .._backend.atomic import replacing
from . import cells, columns

EXTENSIONS = (".nc", ".grd", ".npy")

_DEGREES = {"x": ("longitude", "degrees_east"), "y": ("latitude", "degrees_north")}


def check_extension(path: Path) -> None:
    if not path.name.lower().endswith(EXTENSIONS):
        raise ValueError(f"cannot write {path}: its name must end in {', '.join(EXTENSIONS)}")


def labelled(nodes: Any, spline: Any, table: Any) -> xr.Dataset:
    """Node values, a channel for each of a table's value columns, under the table's names."""
    titles, keys = [*table.axis_names, *table.value_names], []
    for title in titles:
        key = re.sub(r"\W+", "_", title).strip("_") or "column"
        keys.append(key + "_" * sum(other.rstrip("_") == key for other in keys))
    ndim, coords = len(spline.shape), {}
    for key, title, axis in zip(keys, titles, spline.coords, strict=False):
        positions = move(axis, CPU)
        attrs: dict[str, Any] = {"long_name": title}
        if table.has_dates:
            positions = cells.EPOCH + np.rint(positions * 86400e6).astype("timedelta64[us]")
        else:
            # GMT takes a range that ends on the nodes to mean gridline registration.
            attrs["actual_range"] = positions[[0, -1]]
        if (kind := columns.geographic_axis_of(title)) and re.search("lon|lng|lat", title.lower()):
            attrs["standard_name"], attrs["units"] = _DEGREES[kind]
        coords[key] = (key, positions, attrs)
    variables = {}
    for k, (key, title) in enumerate(zip(keys[ndim:], titles[ndim:], strict=True)):
        variables[key] = (keys[:ndim], nodes[..., k], {"long_name": title})
    attrs = {"Conventions": "CF-1.7", "smoothing": spline.smoothing, "tension": spline.tension}
    return xr.Dataset(variables, coords, attrs)


def write(dataset: xr.Dataset, path: Path) -> None:
    with replacing(path) as draft:
        if path.suffix.lower() == ".npy":
            arrays = [variable.values for variable in dataset.values()]
            with draft.open("wb") as file:
                np.save(file, arrays[0] if len(arrays) == 1 else np.stack(arrays, axis=-1))
            return
        for variable in dataset.values():
            flat = variable.values.ravel()
            variable.attrs["actual_range"] = np.array([np.fmin.reduce(flat), np.fmax.reduce(flat)])
        dataset.to_netcdf(draft, encoding={name: {"_FillValue": None} for name in dataset.coords})

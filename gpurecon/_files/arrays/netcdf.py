"""NetCDF, as xarray, GDAL and GMT write and read it. Surfer's grids share the extension ``.grd``."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..._common import meaning
from ..npy import require_room
from . import datasets, gdal
from .labelling import Wanted

_OLD_GMT_VARIABLES = {"x_range", "y_range", "dimension", "z"}


def read(path: Path, wanted: Wanted) -> xr.DataArray:
    import netCDF4

    if driver := gdal.surfer_driver(path):
        return gdal.read(path, wanted, driver)
    with netCDF4.Dataset(path) as file:  # xarray reads the coordinates as it opens the file
        require_room((sum(map(len, file.dimensions.values())),), np.float64)
    group, _, name = (wanted.variable or "").rpartition("/")
    dataset = xr.open_dataset(path, engine="netcdf4", group=group or None, **datasets.OPENING)
    if dataset.keys() >= _OLD_GMT_VARIABLES and dataset["z"].ndim == 1:
        with dataset:
            dataset = _from_old_gmt(dataset)
    return datasets.one_variable(dataset, wanted._replace(variable=name or None))


def _from_old_gmt(old: xr.Dataset) -> xr.Dataset:
    """GMT 3 kept a grid as one vector, from the top row on. GDAL no longer reads that."""
    columns, rows = map(int, old["dimension"].values)
    offset = int(old["z"].attrs.get("node_offset", 0))
    coords = {}
    for role, count in (("x", columns), ("y", rows)):
        low, high = old[f"{role}_range"].values
        inset = offset * (high - low) / count / 2
        notes = {
            key: old[f"{role}_range"].attrs[key]
            for key in {"units"} & old[f"{role}_range"].attrs.keys()
        }
        coords[role] = (role, np.linspace(low + inset, high - inset, count), notes)
    values = old["z"].values.reshape(rows, columns)[::-1]
    return xr.Dataset(
        {"z": (("y", "x"), values, old["z"].attrs | {"node_offset": offset})}, coords, old.attrs
    )


def write(dataset: xr.Dataset, path: Path) -> None:
    first = next(iter(dataset.values()))
    plain, encodings = datasets.for_writing(dataset)
    for name in dataset:
        plain[name].attrs.pop("node_offset", None)
        if plain[name].dtype.kind == "f" and plain[name].chunks is None:
            plain[name].attrs["actual_range"] = _range_of(plain[name].values)
    # GMT takes the registration from this attribute, and the region from the coordinates' ranges.
    is_on_nodes = meaning.is_on_nodes(first)
    if meaning.is_a_map(first):
        plain.attrs["node_offset"] = np.int32(not is_on_nodes)
    for dim in meaning.dims_in_space(first):
        if (step := meaning.step_of(first, dim)) and first[dim].dtype.kind == "f":
            beyond = 0 if is_on_nodes else abs(step) / 2
            plain[dim].attrs["actual_range"] = _range_of(first[dim].values.astype(float)) + (
                -beyond,
                beyond,
            )
    plain.to_netcdf(path, encoding=encodings, auto_complex=True)


def _range_of(values: Any) -> Any:
    return np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)])

"""One variable of a NetCDF file or a Zarr group, in and out, by the CF conventions."""

from typing import Any

import numpy as np
import xarray as xr

from ..._common import meaning
from ..npy import require_room
from .labelling import Wanted, with_gaps

OPENING: dict[str, Any] = {
    "decode_times": False,
    "decode_timedelta": False,
    "mask_and_scale": False,
}
"""Times pass through as numbers, whatever their calendar; and values are unpacked in `_unpacked`."""

_NETCDF_FILL = 9.969209968386869e36
_VALID_KEYS = ("valid_range", "valid_min", "valid_max")


def one_variable(dataset: xr.Dataset, wanted: Wanted) -> xr.DataArray:
    """The one named, or else the only one with the most axes that does not describe another."""
    helpers = {
        word
        for own in dataset.variables.values()
        for key in ("bounds", "grid_mapping", "ancillary_variables")
        for word in str(own.attrs.get(key, "")).replace(":", " ").split()
    }
    candidates = {
        str(name): array
        for name, array in dataset.items()
        if name not in helpers and not str(name).endswith(("_bnds", "_bounds"))
    }
    most_axes = max((array.ndim for array in candidates.values()), default=0)
    names = [name for name, array in candidates.items() if array.ndim == most_axes]
    is_clear = (
        wanted.variable in dataset
        if wanted.variable
        else len(names) == 1 or (names and wanted.any_variable)
    )
    if not is_clear:
        raise ValueError(f"give --variable, one of {', '.join(map(str, dataset))}")

    name = wanted.variable or names[0]
    mapping = next(
        iter(str(dataset[name].attrs.get("grid_mapping", "")).replace(":", " ").split()), ""
    )
    array = (dataset.set_coords(mapping) if mapping in dataset else dataset)[name]
    if mapping in dataset:
        array = array.assign_coords({mapping: ((), 0, dataset[mapping].attrs)}).assign_attrs(
            grid_mapping=mapping
        )
    else:
        array.attrs.pop("grid_mapping", None)
    if wanted.lazily:
        array = array.chunk("auto") if array.chunks is None else array
    else:
        require_room(array.shape, array.dtype)
        with dataset:
            array = array.load()
    array = _unpacked(array)
    # These name variables that are not carried along.
    for notes in (array.attrs, *(own.attrs for own in array.coords.values())):
        for key in ("bounds", "ancillary_variables", "cell_measures", "formula_terms"):
            notes.pop(key, None)
    notes = dict(dataset.attrs)
    if "node_offset" in notes:
        array.attrs.setdefault("node_offset", int(notes.pop("node_offset")))
    array.encoding["global_attrs"] = notes
    return array


def _unpacked(stored: xr.DataArray) -> xr.DataArray:
    """With NaN for fill values and for what is out of range. The range is in the stored numbers."""
    notes = stored.attrs
    decoded = xr.decode_cf(
        stored.to_dataset(name="\0"), decode_times=False, decode_timedelta=False
    )["\0"]
    decoded = decoded.rename(stored.name)
    is_packed = "scale_factor" in notes or "add_offset" in notes
    low, high = notes.get(
        "valid_range", (notes.get("valid_min", -np.inf), notes.get("valid_max", np.inf))
    )
    missing: Any = np.zeros((), bool)
    if any(key in notes for key in _VALID_KEYS):
        is_unpacked_range = (
            is_packed
            and stored.dtype.kind in "iu"
            and "f" in {np.asarray(notes[key]).dtype.kind for key in _VALID_KEYS if key in notes}
        )
        numbers = decoded.data if is_unpacked_range or "_Unsigned" in notes else stored.data
        missing = (numbers < low) | (numbers > high) if low < high else missing
    elif (
        "_FillValue" not in notes and stored.dtype.kind == "f" and not hasattr(stored.data, "dask")
    ):
        missing = stored.data == stored.dtype.type(_NETCDF_FILL)  # what was never written
    fill = np.ravel(notes.get("_FillValue", notes.get("missing_value", np.nan)))[0]
    decoded.attrs = {key: value for key, value in decoded.attrs.items() if key not in _VALID_KEYS}
    decoded.encoding = {"dtype": stored.dtype}
    return with_gaps(decoded, missing, None if is_packed or fill != fill else float(fill.real))


def for_writing(dataset: xr.Dataset) -> tuple[xr.Dataset, dict[Any, dict[str, Any]]]:
    """A copy without what the readers left in the encodings, and the encodings to write it with."""
    first = next(iter(dataset.values()))
    plain = dataset.drop_encoding().copy()
    plain.attrs = first.encoding.get("global_attrs", {}) | dataset.attrs
    if meaning.is_a_map(first):  # GDAL and GMT place a grid only if they are told its axes
        for role, dim in meaning.dims_by_role(first).items():
            if role in ("x", "y"):
                plain[dim].attrs.setdefault("axis", role.upper())
    if name := meaning.crs_name(first):
        plain = plain.reset_coords(name)
    encodings: dict[Any, dict[str, Any]] = {name: {"_FillValue": None} for name in plain.coords}
    for name, array in dataset.items():
        if "nodata" in array.encoding and array.dtype.kind in "iu":
            encodings[name] = {"_FillValue": array.dtype.type(array.encoding["nodata"])}
    return plain, encodings

"""Coordinate reference systems, between pyproj and the CF conventions."""

from typing import Any

import xarray as xr

from ..._common import meaning

_LONGITUDE = {"axis": "X", "standard_name": "longitude", "units": "degrees_east"}
_LATITUDE = {"axis": "Y", "standard_name": "latitude", "units": "degrees_north"}


def parsed(text: str) -> Any:
    import pyproj

    try:
        return pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"{text!r} is not a known CRS: give one such as EPSG:32633") from None


def crs_of(array: xr.DataArray) -> Any:
    """A `pyproj.CRS`, or None. Longitude and latitude with no CRS are taken for WGS 84."""
    import pyproj

    if name := meaning.crs_name(array):
        try:
            return pyproj.CRS.from_cf(array[name].attrs)
        except (pyproj.exceptions.CRSError, KeyError):
            return None
    y = meaning.dims_by_role(array).get("y")
    return pyproj.CRS.from_epsg(4326) if y and meaning.is_in_degrees(array, y) else None


def axis_notes(role: str, crs: Any, is_in_degrees: bool = False) -> dict[str, str]:
    """The attributes of a map's x or y."""
    if is_in_degrees or (crs is not None and crs.is_geographic):
        return dict(_LONGITUDE if role == "x" else _LATITUDE)
    notes = {"axis": role.upper()}
    if crs is not None and crs.is_projected:
        unit = crs.axis_info[0].unit_name
        notes["standard_name"] = f"projection_{role}_coordinate"
        notes["units"] = {"metre": "m", "foot": "ft"}.get(unit, unit.replace(" ", "_"))
    return notes


def with_crs(array: xr.DataArray, crs: Any) -> xr.DataArray:
    if crs is None:
        return array
    notes = crs.to_cf()
    notes["spatial_ref"] = notes["crs_wkt"]  # which GMT and older GDAL read
    return array.assign_coords(crs=((), 0, notes)).assign_attrs(grid_mapping="crs")

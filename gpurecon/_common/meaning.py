"""What the axes of an `xarray.DataArray` mean.

One description travels from every reader through every job to every writer: a DataArray that follows
the CF conventions, with a few attributes more.

======================  ==============================================================================
Role of an axis         Its name, or its coordinate's ``axis``, ``standard_name``, ``units`` or type
Positions, direction    The coordinate, at the centres of pixels. One of length 1 has a ``spacing``
Picture or map          A picture's y runs down, and says ``positive="down"``; any other y points north
Cells or nodes          ``node_offset`` 1 or 0, as in GMT; or an ``actual_range`` of the coordinates
CRS                     A scalar coordinate that ``grid_mapping`` names, as in rioxarray
Missing values, scale   NaN, and unpacked values. ``encoding["nodata"]`` is what the file had for NaN
======================  ==============================================================================
"""

import re
from typing import Any

import numpy as np

CHANNEL = "channel"
"""The name and role of the axis of colours or other channels."""
SERIES = "series"
"""Of separate images in one file."""
TIME = "time"
SPACE = "space"
"""The role of an axis in space that is not known to be x, y or z."""

_ROLES_BY_NAME = {
    "x": "x lon long longitude easting rlon",
    "y": "y lat latitude northing rlat",
    "z": "z depth height altitude lev level plev",
    TIME: "t time times date datetime valid_time forecast_time month year day",
    CHANNEL: "channel channels band bands c wavelength variable component",
    SERIES: "series frame member number realization ensemble ens position scenario model",
}
_ROLES_BY_STANDARD_NAME = {
    "x": "longitude grid_longitude projection_x_coordinate",
    "y": "latitude grid_latitude projection_y_coordinate",
    TIME: "time forecast_period forecast_reference_time",
    SERIES: "realization",
}

_METRES = {
    1e-10: "å angstrom",
    1e-9: "nm nanometer nanometre",
    1e-6: "um µm μm micron micrometer micrometre",
    1e-3: "mm millimeter millimetre",
    1e-2: "cm centimeter centimetre",
    0.0254: "inch in",
    1.0: "m meter metre",
    1e3: "km kilometer kilometre",
}
_SECONDS = {
    1e-6: "us usec",
    1e-3: "ms msec millisecond",
    1.0: "s sec second",
    60.0: "min minute",
    3600.0: "h hr hour",
}
_EVENNESS = 1e-2  # of a step: what single precision can do to the positions of a fine grid


def _looked_up(word: Any, table: dict[Any, str]) -> Any:
    text = str(word).lower()
    return next((key for key, words in table.items() if text in words.split()), None)


def metres_in(unit: Any) -> float | None:
    return _looked_up(unit, _METRES) or _looked_up(str(unit).removesuffix("s"), _METRES)


def seconds_in(unit: Any) -> float | None:
    return _looked_up(unit, _SECONDS) or _looked_up(str(unit).removesuffix("s"), _SECONDS)


def notes_on(array: Any, dim: Any) -> dict[str, Any]:
    """The attributes of an axis's coordinate, if it has one."""
    return dict(array[dim].attrs) if dim in array.coords else {}


def role_of(array: Any, dim: Any) -> str:
    """ "x", "y", "z", `SPACE`, `TIME`, `CHANNEL` or `SERIES`."""
    notes = notes_on(array, dim)
    kind = array[dim].dtype.kind
    units = str(notes.get("units", "")).lower()
    if dim == CHANNEL:
        return CHANNEL
    if kind in "mM" or " since " in units or hasattr(array[dim].values.flat[0], "calendar"):
        return TIME
    if degrees := re.fullmatch(r"degrees?_?(n|north|e|east)", units):
        return "y" if degrees[1][0] == "n" else "x"
    role = (
        {"X": "x", "Y": "y", "Z": "z", "T": TIME}.get(str(notes.get("axis")).upper())
        or _looked_up(notes.get("standard_name"), _ROLES_BY_STANDARD_NAME)
        or _looked_up(dim, _ROLES_BY_NAME)
    )
    return role or (SERIES if kind in "OSU" else SPACE)


def dims_in_space(array: Any) -> list[Any]:
    return [dim for dim in array.dims if role_of(array, dim) in ("x", "y", "z", SPACE)]


def dims_by_role(array: Any) -> dict[str, Any]:
    """Axes in space that have no known role take the free ones of x, y and z, from the last axis on."""
    found: dict[str, Any] = {}
    unknown = []
    for dim in array.dims:
        role = role_of(array, dim)
        if role == SPACE or role in found:
            unknown.append(dim)
        else:
            found[role] = dim
    free = [role for role in ("x", "y", "z", SERIES, TIME) if role not in found]
    return found | dict(zip(free, reversed(unknown), strict=False))


def step_of(array: Any, dim: Any) -> float | None:
    """The signed mean distance between positions, if they are numbers."""
    if dim not in array.coords or array[dim].dtype.kind not in "iuf":
        return None
    centres = array[dim].values.astype(float)
    if len(centres) == 1:
        return notes_on(array, dim).get("spacing")
    return float(centres[-1] - centres[0]) / (len(centres) - 1) or None


def is_even(array: Any, dim: Any) -> bool:
    step = step_of(array, dim)
    if step is None:
        return False
    centres = array[dim].values.astype(float)
    even = centres[0] + step * np.arange(len(centres))
    slack = _EVENNESS * abs(step) + np.spacing(np.abs(array[dim].values).max())
    return bool(np.abs(centres - even).max() <= slack)


def crs_name(array: Any) -> Any:
    """That of the scalar coordinate that describes the CRS, or None."""
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    scalars = (name for name, own in array.coords.items() if own.ndim == 0)
    return next((name for name in scalars if marks & array[name].attrs.keys()), None)


def is_in_degrees(array: Any, dim: Any) -> bool:
    notes = notes_on(array, dim)
    if "units" in notes:
        return bool(re.fullmatch(r"degrees?_?(n|north|e|east)", str(notes["units"]).lower()))
    return dim in array.coords and str(dim).lower() in (
        "lon",
        "long",
        "longitude",
        "lat",
        "latitude",
    )


def is_a_map(array: Any) -> bool:
    """Whether its y is a position that grows northwards, and not a row of a picture."""
    dims = dims_by_role(array)
    if not all(role in dims and step_of(array, dims[role]) for role in "xy"):
        return False
    if crs_name(array) or is_in_degrees(array, dims["y"]):
        return True
    return "z" not in dims and notes_on(array, dims["y"]).get("positive") != "down"


def is_on_nodes(array: Any) -> bool:
    """Whether the first and last values lie on the edges of its region: GMT's gridline registration."""
    if "node_offset" in array.attrs:
        return bool(array.attrs["node_offset"] == 0)
    for dim in dims_in_space(array):
        step = step_of(array, dim)
        if step is None or array.sizes[dim] == 1:
            continue
        centres = array[dim].values.astype(float)
        stated = np.ravel(notes_on(array, dim).get("actual_range", ()))
        if len(stated) == 2:
            return bool(abs(np.ptp(stated) - np.ptp(centres)) < abs(step) / 2)
        is_latitude = role_of(array, dim) == "y" and is_in_degrees(array, dim)
        if is_latitude and np.abs(centres).max() > 90 - abs(step) / 4:  # a cell would pass the pole
            return True
    return False

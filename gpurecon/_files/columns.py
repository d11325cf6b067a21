"""Which columns of a table are coordinates, values and weights."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_AXES = {
    "x": {"x", "lon", "long", "lng", "longitude", "easting", "east", "xcoord", "xcollar", "utme"},
    "y": {"y", "lat", "latitude", "northing", "north", "ycoord", "ycollar", "utmn"},
    "z": {"z", "zcoord", "zcollar"},
    "t": {"t", "time", "times", "date", "datetime", "timestamp", "day", "year", "mjd"},
}
_GEOGRAPHIC = {"x": {"lon", "lng", "longitude", "easting"}, "y": {"lat", "latitude", "northing"}}


class Selection(NamedTuple):
    coordinates: list[int]
    """In the order of the grid's axes: [z] y x."""
    values: list[int]
    weights: list[int]
    """One column or none."""
    covariates: list[int]


def _words(name: str) -> list[str]:
    """Its runs of letters in lower case, with CamelCase split."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    return re.findall(r"[^\W\d_]+", spaced.lower())


def axis_of(name: str) -> str | None:
    """The axis that a column's name announces, as in "Longitude (deg)" or "x_mm"."""
    first_word = next(iter(_words(name)), None)
    for axis, known in _AXES.items():
        if first_word in known:
            return axis
    return geographic_axis_of(name)


def geographic_axis_of(name: str) -> str | None:
    """These words count anywhere in a name, as in "station latitude"."""
    return next((axis for axis, known in _GEOGRAPHIC.items() if known & set(_words(name))), None)


def _listing(names: Sequence[str]) -> str:
    return ", ".join(f"{k}: {name}" if name else str(k) for k, name in enumerate(names))


def find(label: str, names: Sequence[str]) -> int:
    """A column by name, in any letter case, or by position from 0."""
    label = label.strip()
    for fold in (str, str.casefold):
        matches = [k for k, name in enumerate(names) if name and fold(name) == fold(label)]
        if len(matches) > 1:
            raise ValueError(f"columns {matches} are all named {label!r}: give a position instead")
        if matches:
            return matches[0]
    if label.isdecimal() and int(label) < len(names):
        return int(label)
    raise ValueError(f"there is no column {label!r}; the columns are {_listing(names)}")


def select(
    names: Sequence[str],
    kinds: Sequence[str],
    columns: Sequence[str],
    values: Sequence[str],
    weights: Sequence[str],
    covariates: Sequence[str],
    ndim: int | None = None,
) -> Selection:
    """Follow the options where given, and otherwise the header or GMT's order, x y [z] value."""
    coordinates = [find(label, names) for label in columns]
    value_columns = [find(label, names) for label in values]
    weight_columns = [find(label, names) for label in weights]
    covariate_columns = [find(label, names) for label in covariates]
    if coordinates and not value_columns:  # --columns ends with the values
        split = ndim if ndim and ndim < len(coordinates) else len(coordinates) - 1
        value_columns = coordinates[split:]
        coordinates = coordinates[:split]
    elif not coordinates:
        taken = value_columns + weight_columns + covariate_columns
        usable = [k for k, kind in enumerate(kinds) if kind != "text" and k not in taken]
        if any(names):  # an unnamed column beside named ones is a row number
            usable = [k for k in usable if names[k]]
        coordinates = _guess_coordinates(names, kinds, usable, needs_value=not value_columns)
        value_columns = value_columns or [k for k in usable if k not in coordinates]
        if not coordinates or (len(value_columns) != 1 and not values):
            raise ValueError(
                "it is not clear which columns to grid: give --columns x,y,value by name or "
                f"position; the columns are {_listing(names)}"
            )
    if not 1 <= len(coordinates) <= 3 or len(set(coordinates)) < len(coordinates):
        raise ValueError("--columns takes 1 to 3 different coordinates, then the value")
    if set(covariate_columns) & set(value_columns):
        raise ValueError("--covariates names a column that is being gridded")
    latitude_comes_first = [geographic_axis_of(names[k]) for k in coordinates[:2]] == ["y", "x"]
    if latitude_comes_first:
        coordinates[:2] = reversed(coordinates[:2])
    return Selection(coordinates[::-1], value_columns, weight_columns, covariate_columns)


def _guess_coordinates(
    names: Sequence[str], kinds: Sequence[str], usable: list[int], needs_value: bool
) -> list[int]:
    """The coordinate columns as x y [z], or none if that is in doubt."""
    named = {axis: [k for k in usable if axis_of(names[k]) == axis] for axis in _AXES}
    if named["x"] and named["y"]:
        if max(len(named[axis]) for axis in "xyz") > 1:
            return []
        z_is_the_value = needs_value and len(usable) <= 3
        return named["x"] + named["y"] + ([] if z_is_the_value else named["z"])
    times = [k for k in usable if kinds[k] == "date" or k in named["t"]]
    if times:
        return times if len(times) == 1 else []
    by_position = usable[:-1] if needs_value else usable
    return by_position if len(by_position) <= 3 else []

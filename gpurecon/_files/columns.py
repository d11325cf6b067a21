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


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower())


def axis_of(name: str) -> str | None:
    """The axis that a column's name announces, as in "Longitude (deg)" or "x_mm"."""
    words = _words(name)
    leading = next((axis for axis, known in _AXES.items() if words[:1] and words[0] in known), None)
    return leading or geographic_axis_of(name)


def geographic_axis_of(name: str) -> str | None:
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
    ndim: int | None = None,
) -> Selection:
    """Follow the options where given, and otherwise the header or GMT's order, x y [z] value."""
    given, chosen, weight = (
        [find(c, names) for c in group] for group in (columns, values, weights)
    )
    if given and not chosen:
        split = ndim if ndim and ndim < len(given) else len(given) - 1
        given, chosen = given[:split], given[split:]
    elif not given:
        usable = [k for k, kind in enumerate(kinds) if kind != "text" and k not in chosen + weight]
        if any(names):  # an unnamed column beside named ones is a row number
            usable = [k for k in usable if names[k]]
        given = _coordinates(names, kinds, usable, needs_value=not chosen)
        chosen = chosen or [k for k in usable if k not in given]
        if not given or (len(chosen) != 1 and not values):
            raise ValueError(
                "it is not clear which columns to grid: give --columns x,y,value by name or "
                f"position; the columns are {_listing(names)}"
            )
    if not 1 <= len(given) <= 3 or len(set(given)) < len(given):
        raise ValueError("--columns takes 1 to 3 different coordinates, then the value")
    if [geographic_axis_of(names[k]) for k in given[:2]] == ["y", "x"]:
        given[:2] = given[1::-1]
    return Selection(given[::-1], chosen, weight)


def _coordinates(
    names: Sequence[str], kinds: Sequence[str], usable: list[int], needs_value: bool
) -> list[int]:
    """The coordinate columns as x y [z], or none if that is in doubt."""
    found = {axis: [k for k in usable if axis_of(names[k]) == axis] for axis in _AXES}
    if found["x"] and found["y"]:
        given = found["x"] + found["y"]
        if len(given) > 2 or len(found["z"]) > 1:
            return []
        # In "x y z" the third is the value.
        return given + found["z"] * (len(usable) > 3 or not needs_value)
    times = [k for k in usable if kinds[k] == "date" or k in found["t"]]
    if times:
        return times if len(times) == 1 else []
    given = usable[: len(usable) - needs_value]
    return given if len(given) <= 3 else []

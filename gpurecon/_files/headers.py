"""The names of a text table's columns, from the lines above its data."""

import re
from typing import NamedTuple

from .columns import axis_of, geographic_axis_of
from .tokens import WHITE_SPACE, cells_of, hemisphere_of, is_data, kind_of

_COMMENTS_TO_SEARCH = 6  # above the data: the names, their units and a rule or two


class Header(NamedTuple):
    names: list[str]
    """Empty strings if there are none."""
    doubt: str | None = None
    """Why the columns' order cannot be trusted, if a header is there but does not line up."""


def gslib_names(lines: list[str]) -> list[str] | None:
    """Of a GSLIB or Geo-EAS file: a title, the number of columns, and a line for each name."""
    count = re.fullmatch(r"\s*(\d{1,3})(\s+[-+.\d]+)*\s*", lines[1]) if len(lines) > 3 else None
    if not count or int(count[1]) < 2:
        return None
    width = int(count[1])
    described, data = lines[2 : 2 + width], lines[2 + width : 3 + width]
    first_words = [next(iter(re.split(r"[\s:]+", line.strip()))) for line in described]
    is_a_row = (
        data and [kind_of(cell) for cell in data[0].replace(",", " ").split()] == ["number"] * width
    )
    if not is_a_row or any(kind_of(word) in (None, "number") for word in first_words):
        return None
    return first_words if len(set(first_words)) == width else [line.strip() for line in described]


def _with_units_joined(cells: list[str]) -> list[str]:
    """Between spaces, "lat (deg)" is one name."""
    names: list[str] = []
    for cell in cells:
        is_open = names and sum(map(names[-1].count, "([{")) > sum(map(names[-1].count, ")]}"))
        if names and (is_open or cell[0:1] in "([{"):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def is_a_year(cell: str) -> bool:
    return bool(re.fullmatch(r"(1[6-9]|2[01])\d\d", cell))


def names_an_axis(row: list[str], kinds: list[str]) -> bool:
    """Above a column of numbers or dates."""
    pairs = zip(row, kinds, strict=False)
    return any(kind != "text" and kind_of(cell) == "text" and axis_of(cell) for cell, kind in pairs)


def header_of(
    above: list[list[str]],
    comments: list[str],
    separator: str,
    kinds: list[str],
    data: list[list[str]],
) -> Header:
    """From the rows and the comments above the data, which may also hold a title and a row of units."""
    width = len(kinds)
    numeric = [column for column, kind in enumerate(kinds) if kind in ("number", "date")]
    commented = [
        cells_of(line.lstrip(" \t#%/"), separator) for line in comments[-_COMMENTS_TO_SEARCH:]
    ]
    # A rule of dashes is no header.
    commented = [row for row in commented if any(map(str.isalpha, "".join(row)))]
    rows = above[-2:]
    if separator == WHITE_SPACE:
        rows = [
            row if len(row) == width else " ".join(row).split() for row in rows
        ]  # at any kind of space
        rows, commented = (
            [row if len(row) == width else _with_units_joined(row) for row in part]
            for part in (rows, commented)
        )
    if _has_row_names(data, kinds):  # R leaves out the name of that column
        rows = [["", *row] if len(row) == width - 1 else row for row in rows]

    def names_in(row: list[str]) -> list[str]:
        return [row[column] for column in numeric if column < len(row) and row[column]]

    def axes_in(row: list[str]) -> int:
        return sum(axis_of(name) is not None for name in names_in(row))

    def could_be_header(row: list[str]) -> bool:
        lines_up = len(row) == width or separator != WHITE_SPACE
        names_nearly_all = len(names_in(row)) >= min(max(2, len(numeric) - 1), len(numeric))
        numbers = [cell for cell in row if is_data(cell)]
        may_be_names = all(map(is_a_year, numbers)) or names_an_axis(row, kinds)
        return lines_up and names_nearly_all and may_be_names and len(numbers) < len(row)

    # Of the comments, only the last is taken on trust: an earlier one has to name an axis.
    lined_up = [
        row
        for k, row in enumerate(commented, 1)
        if len(row) == width and (k == len(commented) or axes_in(row))
    ]
    unnamed = [""] * width
    if headers := list(filter(could_be_header, rows + lined_up)):
        best = max(headers, key=lambda row: (axes_in(row), len(names_in(row))))
        return Header((best + unnamed)[:width])
    if any(hemispheres := [hemisphere_of(cell) for cell in (data[-1] + unnamed)[:width]]):
        return Header([{"x": "longitude", "y": "latitude", None: ""}[axis] for axis in hemispheres])
    # Without the names, latitude and longitude could be taken the wrong way round.
    for row in [*above[-1:], *commented[-1:]]:
        if next(filter(None, map(geographic_axis_of, " ".join(row).split())), None) == "y":
            return Header(
                unnamed,
                f"the header {' '.join(row)!r} does not have one name for each of the {width} "
                "columns: quote the names, or give --columns by position, as in 1,0,2",
            )
    return Header(unnamed)


def _has_row_names(data: list[list[str]], kinds: list[str]) -> bool:
    """Whether the first column holds text or rising whole numbers, and the last is not empty."""
    labels = [row[0] for row in data]
    if not any(row[-1] for row in data if len(row) == len(kinds)):
        return False
    are_numbered = all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels)
    return kinds[0] == "text" or are_numbered

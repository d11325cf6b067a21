"""CSV, TSV and XYZ output: a row for each node, with x first."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._common import meaning
from ..._common.meaning import CHANNEL
from .labelling import north_up

SEPARATORS = {".csv": ",", ".tsv": "\t", ".xyz": " "}
_ROWS_AT_ONCE = 1 << 20


def literal(text: Any) -> Any:
    """So that a spreadsheet shows it as it is, and does not run it as a formula."""
    is_risky = isinstance(text, str) and text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if is_risky else text


def write_table(pieces: Any, path: Path) -> None:
    """From DataFrames. XYZ has no header, as GMT and GDAL expect, and holds only numbers and dates."""
    kind = path.suffix.lower()
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(pieces):
            for k in np.flatnonzero([dtype.kind not in "biufcM" for dtype in frame.dtypes]):
                frame.isetitem(k, frame.iloc[:, k].map(literal))
            frame.to_csv(
                file,
                sep=SEPARATORS[kind],
                index=False,
                header=number == 0
                and kind != ".xyz"
                and [literal(str(name)) for name in frame.columns],
                na_rep="NaN" if kind == ".xyz" else "",
                date_format="%Y-%m-%dT%H:%M:%S.%f" if kind == ".xyz" else None,
                lineterminator="\n",
            )


def write(dataset: xr.Dataset, path: Path) -> None:
    columns = []
    for name, array in dataset.items():
        array = north_up(array) if path.suffix.lower() == ".xyz" else array
        title = array.attrs.get("long_name", name)
        if CHANNEL in array.dims:
            columns += [
                (f"{title}_{part[CHANNEL].item() if CHANNEL in part.coords else k}", part)
                for k, part in enumerate(array.transpose(CHANNEL, ...))
            ]
        else:
            columns.append((title, array))
    first = columns[0][1]
    by_role = meaning.dims_by_role(first)
    leading = [by_role[role] for role in "xyz" if role in by_role]
    order = [*leading, *(dim for dim in first.dims if dim not in leading)]
    shape = [first.sizes[dim] for dim in reversed(order)]
    titles = [meaning.notes_on(first, dim).get("long_name", dim) for dim in order]
    values = [array.transpose(*reversed(order)).values.ravel() for _, array in columns]

    def pieces() -> Any:
        for start in range(0, first.size, _ROWS_AT_ONCE):
            rows = np.arange(start, min(start + _ROWS_AT_ONCE, first.size))
            places = zip(order, reversed(np.unravel_index(rows, shape)), strict=True)
            cells = [first[dim].values[index] for dim, index in places] + [
                own[rows] for own in values
            ]
            yield pd.DataFrame(dict(enumerate(cells))).set_axis(
                [*titles, *(title for title, _ in columns)], axis=1
            )

    write_table(pieces(), path)

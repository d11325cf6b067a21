"""Small matrices saved as text: a PSF, or a list of shifts."""

import csv
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import dialect, tokens


class Matrix(NamedTuple):
    numbers: Any
    names: list[str]
    """From the line above the numbers, if there is one."""


def is_text_matrix(path: Path) -> bool:
    return path.suffix.lower() in (".txt", ".csv", ".tsv", ".dat")


def read_matrix(path: Path) -> Matrix:
    content = path.read_bytes()
    try:
        return _parsed(content.decode(dialect.encoding_of(content), "replace"))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from error


def _separator(text: str) -> str:
    for separator in ";\t":
        if re.search(rf'[\d"] *{separator}', text):
            return separator
    # Where spaces alone part some numbers, commas are decimal marks.
    return "," if "," in text and not re.search(r"\d +[-+−.\d]", text) else " "


def _parsed(text: str) -> Matrix:
    text = dialect.unmarked(text).replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub(r'\A"?sep=.*', "", text)  # Excel's hint
    lines = dialect.COMMENT.sub("", text).split("\n")
    numeric = [line for line in lines if re.match(r'[\s"]*[-+−.\d]', line)]
    separator = _separator("\n".join(numeric))
    rows: list[list[float]] = []
    names: list[str] = []
    for number, line in enumerate(lines, 1):
        cells = tokens.cells_of(line.strip(" "), separator)
        while cells and not cells[-1]:
            cells.pop()
        if not cells:
            continue
        if not rows and all(tokens.kind_of(cell) != "number" for cell in cells):
            names = cells
            continue
        rows.append([_number(cell, number) for cell in cells])
        if len(cells) != len(rows[0]):
            raise ValueError(
                f"line {number} has {len(cells)} numbers, but the first row has {len(rows[0])}"
            )
    if not rows:
        raise ValueError("it holds no numbers")
    return Matrix(np.array(rows), names)


def _number(cell: str, line: int) -> float:
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
        raise ValueError(
            f"line {line}: {cell!r} could be a fraction or thousands: write it with a point"
        )
    try:
        return float(cell.replace("−", "-").replace(",", "."))
    except ValueError:
        raise ValueError(f"line {line}: {cell!r} is not a number") from None

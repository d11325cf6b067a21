"""How a text table was saved: its encoding, separator, header and decimal mark."""

import codecs
import csv
import re
from collections import Counter
from typing import NamedTuple

from .columns import axis_of

WHITE_SPACE = "space"
MISSING = {"", "na", "n/a", "#n/a", "#na", "n.a.", "nan", "-nan", "null", "none", "nil", "<na>"}
MISSING |= {"-", "--", "–", "—", "?", ".", "missing", "\\n"}

# A comment or one of GMT's segment headers; a spreadsheet's #N/A or #DIV/0! is a cell.
COMMENT = re.compile(r"^[ \t]*(?:#(?![Nn]/?[Aa]\b|[A-Z][A-Z/0]+[!?])|>|%|//).*$", re.MULTILINE)
_NUMBER = re.compile(
    r"[(]?[-+−]?(?:\d[\d.,'’\s]*|[.,]\d+)(?:[eEdD][-+]?\d+)?[)%]?|[-+]?inf(inity)?"
)
_DATE = re.compile(
    r"\d{1,4}([-/.])(\d{1,2}|[A-Za-z]{3,9})\1\d{1,4}([T ].*)?"
    r"|\w{3,9} \d{1,2}, \d{4}|\d{1,2} [A-Za-z]{3,9} \d{4}"
)
_POINT = re.compile(r"\.(\d{1,2}|\d{4,})$|\.\d+[eEdD]|^[-+−]?(0?|\d{4,})\.\d+$|,\d+\.\d+$|,\d{3},")
_COMMA = re.compile(r",(\d{1,2}|\d{4,})$|,\d+[eEdD]|^[-+−]?(0?|\d{4,}),\d+$|\.\d+,\d+$|\.\d{3}\.")


class Dialect(NamedTuple):
    separator: str
    decimal: str
    names: list[str]
    """From the header; empty strings if there is none."""
    first_line: int
    """How many lines come before the data."""
    kinds: list[str]
    """Of each column: "number", "date" or "text"."""


def encoding_of(head: bytes) -> str:
    for mark, name in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF8, "utf-8-sig"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if head.startswith(mark):
            return name
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 3 and min(even, odd) < len(head) // 20 + 1:
        return "utf-16-le" if odd > even else "utf-16-be"
    if even or odd:
        raise ValueError("it is neither a text table nor Parquet nor .npy")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # digits are the same in every code page; only names could suffer
    return "utf-8"


def unmarked(text: str) -> str:
    """Without byte-order marks, which joined files carry midway, and the DOS end-of-file mark."""
    return text.replace("\ufeff", "").replace("\x1a", "")


def kind_of(cell: str) -> str | None:
    """None for a missing value."""
    if cell.lower() in MISSING:
        return None
    if _DATE.fullmatch(cell):
        return "date"
    return "number" if _NUMBER.fullmatch(cell.lower()) else "text"


def cells_of(line: str, separator: str) -> list[str]:
    if separator == WHITE_SPACE:
        line, separator = re.sub(r"[ \t]+", " ", line.strip()), " "
    if separator != " " or '"' not in line:
        line = line.partition(" #")[0] if separator == " " else line
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _is_data(cells: list[str]) -> bool:
    return any(kind_of(cell) in ("number", "date") for cell in cells)


def _separator(lines: list[str]) -> str:
    """The one that splits the most lines into equally many cells, two or more of them numbers."""

    def score(separator: str) -> int:
        rows = [cells_of(line, separator) for line in lines]
        numeric = [row for row in rows if sum(kind_of(c) in ("number", "date") for c in row) > 1]
        if separator == "," and any(
            re.fullmatch(r"[-+\d]+[ \t]+[-+\d]+", c) for r in numeric for c in r
        ):
            return 0  # decimal commas between spaces
        if separator == WHITE_SPACE and any(c.endswith((",", ";")) for r in numeric for c in r):
            return 0
        if separator == "\t" and any(re.search(r"\.\d+ +[-+\d]", c) for r in numeric for c in r):
            return 0  # tabs and spaces mixed
        return max(Counter(map(len, numeric)).values(), default=0)

    scores = {separator: score(separator) for separator in (";", "\t", "|", ",", WHITE_SPACE)}
    if not any(scores.values()):
        raise ValueError(
            "no line has two or more numbers; if the separator is unusual, give --separator"
        )
    return next(s for s, count in scores.items() if count >= 0.6 * max(scores.values()))


def _decimal(cells: list[str], separator: str) -> str:
    point, comma = (next(filter(mark.search, cells), None) for mark in (_POINT, _COMMA))
    if point and comma:
        raise ValueError(f"it has both {point!r} and {comma!r}: give --decimal . or --decimal ,")
    if point or comma:
        return "." if point else ","
    # Every mark is followed by exactly three digits, so it could group thousands.
    marks = ".," if separator == ";" else ","
    doubt = next((cell for cell in cells if any(mark in cell for mark in marks)), None)
    if doubt:
        raise ValueError(
            f"{doubt!r} could be a fraction or thousands: give --decimal . or --decimal ,"
        )
    return "."


def sniff(head: str, separator: str | None = None, decimal: str | None = None) -> Dialect:
    """Work the dialect out from the first whole lines of a table."""
    raw = head.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?', raw[0].strip(" ")):
        separator, raw[0] = separator or declared[1], ""
    lines = {
        k: line
        for k, line in enumerate(raw)
        if line.strip(' \t,;|"\x1a') and not COMMENT.match(line)
    }
    if not lines:
        raise ValueError("it holds no rows")
    separator = separator or _separator(list(lines.values())[:300])
    rows = {k: cells_of(line, separator) for k, line in list(lines.items())[:2000]}
    data = [row for row in rows.values() if _is_data(row)]
    if not data:
        raise ValueError(f"no line has a number when split at {separator!r}")
    width = Counter(map(len, data[::-1])).most_common(1)[0][0]
    kinds: list[str] = []
    for column in range(width):
        found = Counter(kind_of(row[column]) for row in data[::-1] if len(row) > column)
        del found[None]
        kinds.append(str(found.most_common(1)[0][0]) if found else "text")

    def looks_like_data(row: list[str]) -> bool:
        seen = [kind_of(cell) for cell, kind in zip(row, kinds, strict=False) if kind != "text"]
        return seen.count("text") < seen.count("number") + seen.count("date")

    first = next(k for k, row in rows.items() if looks_like_data(row) or row is data[-1])
    above = [k for k in rows if k < first]
    if (len(rows[first]) == 1 and first != max(rows)) or (
        rows[first] == [str(k) for k in range(width)]
        and not above
        and _is_index_header(rows, first)
    ):  # a count of the rows
        first = next(k for k in rows if k > first)
    names = _header([rows[k] for k in above], raw[:first], separator, kinds)
    cells = [
        cell for k, row in rows.items() if k >= first for cell in row if kind_of(cell) == "number"
    ]
    return Dialect(separator, decimal or _decimal(cells, separator), names, first, kinds)


def _is_index_header(rows: dict[int, list[str]], first: int) -> bool:
    """pandas heads unnamed columns 0, 1, 2, ...: whole numbers above columns of fractions."""
    below = [row for k, row in rows.items() if k > first]
    return bool(below) and all("." in cell for row in below for cell in row if cell)


def _header(above: list[list[str]], raw: list[str], separator: str, kinds: list[str]) -> list[str]:
    """The names from the lines above the data, which may also hold a title and a row of units."""
    needed = [k for k, kind in enumerate(kinds) if kind != "text"]
    comments = [
        cells_of(line.lstrip(" \t#%/"), separator) for line in raw[-1:] if COMMENT.match(line)
    ]
    headers = []
    for row in above[-2:] + [row for row in comments if len(row) == len(kinds)]:
        named = [row[k] for k in needed if k < len(row) and row[k]]
        fits = len(row) == len(kinds) or separator != WHITE_SPACE
        if fits and len(named) >= max(2, len(needed) - 1) and not _is_data(row):
            headers.append(((sum(axis_of(name) is not None for name in named), len(named)), row))
    if headers:
        return (max(headers, key=lambda pair: pair[0])[1] + [""] * len(kinds))[: len(kinds)]
    if above and separator == WHITE_SPACE and re.search(r"\blat", " ".join(above[-1]).lower()):
        raise ValueError(
            f"the header {' '.join(above[-1])!r} does not have one word for each of the "
            f"{len(kinds)} columns: quote the names, or start that line with #"
        )
    return [""] * len(kinds)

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
    r"""
      [(]? [-+−]? (?: \d[\d.,'’\s]* | [.,]\d+ ) (?: [eEdD][-+]?\d+ )? [)%]?   # with any marks
    | [-+]? inf(inity)?
    """,
    re.VERBOSE,
)
_DATE = re.compile(
    r"""
      \d{1,4} ([-/.]) (\d{1,2}|[A-Za-z]{3,9}) \1 \d{1,4} ([T ].*)?   # 2020-01-31, 31/Jan/20 12:00
    | \w{3,9} [ ] \d{1,2}, [ ] \d{4}                                # January 31, 2020
    | \d{1,2} [ ] [A-Za-z]{3,9} [ ] \d{4}                           # 31 January 2020
    """,
    re.VERBOSE,
)


def _proof_of_decimal(mark: str, other: str) -> re.Pattern[str]:
    """Matches a number in which that mark can only be the decimal one."""
    mark, other = re.escape(mark), re.escape(other)
    return re.compile(
        rf"""
          {mark} (\d{{1,2}} | \d{{4,}}) $          # not three digits after it
        | {mark} \d+ [eEdD]                      # an exponent
        | ^ [-+−]? (0? | \d{{4,}}) {mark} \d+ $    # no group of thousands before it
        | {other} \d+ {mark} \d+ $               # after the other mark
        | {other} \d{{3}} {other}                  # the other mark twice
        """,
        re.VERBOSE,
    )


_POINT = _proof_of_decimal(".", ",")
_COMMA = _proof_of_decimal(",", ".")

_SEPARATORS = (";", "\t", "|", ",", WHITE_SPACE)  # the least likely to occur by chance first
_NEARLY_BEST = 0.6
"""An earlier separator is preferred if it explains this share of the best one's lines."""

_LINES_FOR_SEPARATOR = 300
_LINES_FOR_COLUMNS = 2000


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
    # In UTF-16 with no mark, most of every other byte are zero, and hardly any of the rest.
    even_zeros = head[0::2].count(0)
    odd_zeros = head[1::2].count(0)
    fewer, more = sorted((even_zeros, odd_zeros))
    if more > len(head) // 3 and fewer <= len(head) // 20:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    if more:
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
        line = re.sub(r"[ \t]+", " ", line.strip())
        separator = " "
    if separator == " " and '"' not in line:
        line, _, _ = line.partition(" #")  # a comment after the cells
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _count_data(cells: list[str]) -> int:
    """How many are numbers or dates."""
    return sum(kind_of(cell) in ("number", "date") for cell in cells)


def _separator(lines: list[str]) -> str:
    """The one that splits the most lines into equally many cells, two or more of them numbers."""
    scores = {separator: _lines_explained(lines, separator) for separator in _SEPARATORS}
    best = max(scores.values())
    if best == 0:
        raise ValueError(
            "no line has two or more numbers; if the separator is unusual, give --separator"
        )
    return next(separator for separator, count in scores.items() if count >= _NEARLY_BEST * best)


def _lines_explained(lines: list[str], separator: str) -> int:
    rows = [cells_of(line, separator) for line in lines]
    data = [row for row in rows if _count_data(row) > 1]
    cells = [cell for row in data for cell in row]
    if separator == "," and any(re.fullmatch(r"[-+\d]+[ \t]+[-+\d]+", cell) for cell in cells):
        return 0  # decimal commas between spaces
    if separator == WHITE_SPACE and any(cell.endswith((",", ";")) for cell in cells):
        return 0  # the spaces only follow the real separator
    if separator == "\t" and any(re.search(r"\.\d+ +[-+\d]", cell) for cell in cells):
        return 0  # tabs and spaces mixed
    return max(Counter(map(len, data)).values(), default=0)


def _decimal(cells: list[str], separator: str) -> str:
    point = next(filter(_POINT.search, cells), None)
    comma = next(filter(_COMMA.search, cells), None)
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
    if declared := re.fullmatch(r'"?sep=(.)"?', raw[0].strip(" ")):  # Excel's hint
        separator = separator or declared[1]
        raw[0] = ""
    lines = {
        number: line
        for number, line in enumerate(raw)
        if line.strip(' \t,;|"\x1a') and not COMMENT.match(line)
    }
    if not lines:
        raise ValueError("it holds no rows")
    separator = separator or _separator(list(lines.values())[:_LINES_FOR_SEPARATOR])
    rows = {
        number: cells_of(lines[number], separator) for number in list(lines)[:_LINES_FOR_COLUMNS]
    }
    data = [row for row in rows.values() if _count_data(row)]
    if not data:
        raise ValueError(f"no line has a number when split at {separator!r}")

    kinds = _kinds_of_columns(data)
    first = _first_line_of_data(rows, kinds, last_data=data[-1])
    above = [row for number, row in rows.items() if number < first]
    names = _header(above, raw[:first], separator, kinds)
    if decimal is None:
        cells = [cell for number, row in rows.items() if number >= first for cell in row]
        decimal = _decimal([cell for cell in cells if kind_of(cell) == "number"], separator)
    return Dialect(separator, decimal, names, first, kinds)


def _kinds_of_columns(data: list[list[str]]) -> list[str]:
    """By majority. Later rows break ties, since the first may be a header."""
    last_first = data[::-1]
    ((width, _),) = Counter(map(len, last_first)).most_common(1)
    kinds = []
    for column in range(width):
        found = Counter(kind_of(row[column]) for row in last_first if len(row) > column)
        del found[None]
        kinds.append(str(found.most_common(1)[0][0]) if found else "text")
    return kinds


def _first_line_of_data(rows: dict[int, list[str]], kinds: list[str], last_data: list[str]) -> int:
    def looks_like_data(row: list[str]) -> bool:
        seen = [kind_of(cell) for cell, kind in zip(row, kinds, strict=False) if kind != "text"]
        return seen.count("text") < seen.count("number") + seen.count("date")

    first = next(number for number, row in rows.items() if looks_like_data(row) or row is last_data)
    later = [number for number in rows if number > first]
    if not later:
        return first
    is_a_count_of_rows = len(rows[first]) == 1
    # pandas heads unnamed columns 0, 1, 2, ...: whole numbers above columns of fractions.
    is_pandas_header = (
        first == min(rows)
        and rows[first] == [str(column) for column in range(len(kinds))]
        and all("." in cell for number in later for cell in rows[number] if cell)
    )
    return later[0] if is_a_count_of_rows or is_pandas_header else first


def _header(above: list[list[str]], raw: list[str], separator: str, kinds: list[str]) -> list[str]:
    """The names from the lines above the data, which may also hold a title and a row of units."""
    width = len(kinds)
    numeric = [column for column, kind in enumerate(kinds) if kind != "text"]
    candidates = above[-2:]
    if raw and COMMENT.match(raw[-1]):
        commented = cells_of(raw[-1].lstrip(" \t#%/"), separator)
        if len(commented) == width:
            candidates.append(commented)

    def names_in(row: list[str]) -> list[str]:
        return [row[column] for column in numeric if column < len(row) and row[column]]

    def could_be_header(row: list[str]) -> bool:
        lines_up = len(row) == width or separator != WHITE_SPACE
        names_nearly_all = len(names_in(row)) >= max(2, len(numeric) - 1)
        return lines_up and names_nearly_all and not _count_data(row)

    def merit(row: list[str]) -> tuple[int, int]:
        return sum(axis_of(name) is not None for name in names_in(row)), len(names_in(row))

    unnamed = [""] * width
    if headers := list(filter(could_be_header, candidates)):
        return (max(headers, key=merit) + unnamed)[:width]
    # Without the names, latitude and longitude could be taken the wrong way round.
    if above and separator == WHITE_SPACE and re.search(r"\blat", " ".join(above[-1]).lower()):
        raise ValueError(
            f"the header {' '.join(above[-1])!r} does not have one word for each of the "
            f"{width} columns: quote the names, or start that line with #"
        )
    return unnamed

"""How a text table was saved: its encoding, separator, comments, header and decimal mark."""

import codecs
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from . import headers
from .tokens import WHITE_SPACE, cells_of, is_data, kind_of


def _comments(after_a_hash: str) -> re.Pattern[str]:
    """Also GMT's segment headers and Geosoft's lines. A spreadsheet's #N/A or #DIV/0! is a cell."""
    cells = r"[Nn]/?[Aa]\b|[A-Z][A-Z/0]+[!?]" + after_a_hash
    return re.compile(
        rf"^[ \t]*(?:(?:#(?!{cells})|[>%/]).*|(?:Line|Tie|Trend)[ \t]+\S+[ \t]*)$", re.MULTILINE
    )


COMMENT = _comments("")
_COMMENT_AMONG_NAMES = _comments(r"|\d")  # where rows start with a name, #12 is one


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
    comment: re.Pattern[str]
    header: headers.Header
    first_line: int
    """How many lines come before the data."""
    kinds: list[str]
    """Of each column: "number", "date", "time" or "text"."""
    rows: list[list[str]]
    """The first of the data."""

    def decimal_mark(self, columns: Sequence[int]) -> str:
        """By those columns; or, if they leave it open, by all that hold numbers."""

        def numbers_in(chosen: Sequence[int]) -> list[str]:
            cells = (row[k] for row in self.rows for k in chosen if k < len(row))
            return [cell for cell in cells if kind_of(cell) == "number"]

        cells = numbers_in(columns)
        if mark := _proven_mark(cells):
            return mark
        # Every mark is followed by exactly three digits, so it could group thousands.
        marks = ".," if self.separator == ";" else ","
        doubt = next((cell for cell in cells if any(mark in cell for mark in marks)), None)
        if doubt or any("." in cell for cell in cells):
            mark = _proven_mark(
                numbers_in([k for k, kind in enumerate(self.kinds) if kind == "number"])
            )
        if doubt and not mark:
            raise ValueError(
                f"{doubt!r} could be a fraction or thousands: give --decimal . or --decimal ,"
            )
        return mark or "."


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
    """Without byte-order marks, which joined files carry midway, DOS's end mark or terminal colours."""
    if "\x1b" in text:
        text = re.sub(r"\x1b\[[\d;]*m", "", text)
    return text.replace("\ufeff", "").replace("\x1a", "")


def _count_data(cells: list[str]) -> int:
    return sum(map(is_data, cells))


def is_a_row(line: str, form: Dialect) -> bool:
    """Whether it has a number or a date wherever the table has, or nothing."""
    cells = cells_of(line, form.separator)
    pairs = [
        (kind_of(cell), kind)
        for cell, kind in zip(cells, form.kinds, strict=False)
        if kind != "text"
    ]
    return (
        len(cells) == len(form.kinds)
        and _count_data(cells) > 1
        and all(own in (kind, None) for own, kind in pairs)
    )


def _separator(lines: list[str], least_numbers: int) -> str:
    """The one that splits the most lines into equally many cells, enough of them numbers."""
    scores = {
        separator: _lines_explained(lines, separator, least_numbers) for separator in _SEPARATORS
    }
    best = max(scores.values())
    if best == 0:
        raise ValueError(
            "no line has two or more numbers or dates; if the separator or the dates are unusual, "
            "give --separator or --date-format"
        )
    return next(separator for separator, count in scores.items() if count >= _NEARLY_BEST * best)


def _lines_explained(lines: list[str], separator: str, least_numbers: int) -> int:
    rows = [cells_of(line, separator) for line in lines]
    data = [row for row in rows if len(row) > 1 and _count_data(row) >= least_numbers]
    cells = [cell for row in data for cell in row]
    if separator == "," and any(re.fullmatch(r"[-+\d]+[ \t]+[-+\d]+", cell) for cell in cells):
        return 0  # decimal commas between spaces
    if separator == WHITE_SPACE and any(cell.endswith((",", ";")) for cell in cells):
        return 0  # the spaces only follow the real separator
    if separator == "\t" and any(re.search(r"\.\d+ +[-+\d]", cell) for cell in cells):
        return 0  # tabs and spaces mixed
    return max(Counter(map(len, data)).values(), default=0)


def _proven_mark(cells: list[str]) -> str | None:
    point = next(filter(_POINT.search, cells), None)
    comma = next(filter(_COMMA.search, cells), None)
    if point and comma:
        raise ValueError(f"it has both {point!r} and {comma!r}: give --decimal . or --decimal ,")
    return "." if point else "," if comma else None


def sniff(head: str, separator: str | None = None, has_odd_dates: bool = False) -> Dialect:
    """Work the dialect out from the first whole lines of a table."""
    raw = head.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?', raw[0].strip(" ")):  # Excel's hint
        separator = separator or declared[1]
        raw[0] = ""
    if names := headers.gslib_names(raw):
        start = 2 + len(names)
        body = _sniffed([""] * start + raw[start:], separator, COMMENT, has_odd_dates)
        if len(body.kinds) == len(names):
            return body._replace(header=headers.Header(names))
    if re.search(r"(?m)^[ \t]*#\d", head):
        form = _sniffed(raw, separator, _COMMENT_AMONG_NAMES, has_odd_dates)
        if form.kinds[0] == "text":
            return form
    return _sniffed(raw, separator, COMMENT, has_odd_dates)


def _sniffed(
    raw: list[str], separator: str | None, comment: re.Pattern[str], has_odd_dates: bool
) -> Dialect:
    lines = {
        number: line
        for number, line in enumerate(raw)
        if line.strip(' \t,;|"\x1a') and not comment.match(line)
    }
    if not lines:
        raise ValueError("it holds no rows")
    separator = separator or _separator(
        list(lines.values())[:_LINES_FOR_SEPARATOR], 1 if has_odd_dates else 2
    )
    rows = {
        number: cells_of(lines[number], separator) for number in list(lines)[:_LINES_FOR_COLUMNS]
    }
    data = [row for row in rows.values() if _count_data(row)]
    if not data:
        raise ValueError(f"no line has a number when split at {separator!r}")

    kinds = _kinds_of_columns(data)
    first = _first_line_of_data(rows, kinds, last_data=data[-1])
    body = [row for number, row in rows.items() if number >= first and row]
    form = Dialect(separator, comment, headers.Header([]), first, kinds, body)
    # Rows that were commented out may come first, and have to be counted.
    comments = {number: line for number, line in enumerate(raw[:first]) if comment.match(line)}
    while first - 1 in comments and is_a_row(comments[first - 1].lstrip(" \t#%/>"), form):
        first -= 1
        del comments[first]
    above = {number: row for number, row in rows.items() if number < first}
    latest = [
        line
        for number, line in comments.items()
        if number > max(above, default=-1) or not headers.names_an_axis(above[max(above)], kinds)
    ]
    header = headers.header_of(list(above.values()), latest, separator, kinds, body)
    return form._replace(header=header, first_line=first)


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
    def numeric_cells(row: list[str]) -> list[str]:
        return [cell for cell, kind in zip(row, kinds, strict=False) if kind != "text"]

    def looks_like_data(row: list[str]) -> bool:
        seen = [kind_of(cell) for cell in numeric_cells(row)]
        mostly_numbers = seen.count("text") < seen.count("number") + seen.count("date")
        return mostly_numbers and not headers.names_an_axis(row, kinds)

    def could_be_spoilt_data(row: list[str]) -> bool:
        cells = numeric_cells(row)
        has_data = any(is_data(cell) and not headers.is_a_year(cell) for cell in cells)
        is_empty = all(kind_of(cell) is None for cell in cells) and not set("".join(cells)) <= set(
            "-–—"
        )
        is_censored = any(re.fullmatch(r"[<>] ?[\d.,]+", cell) for cell in cells)
        return (
            len(row) == len(kinds)
            and (has_data or is_empty or is_censored)
            and not headers.names_an_axis(row, kinds)
        )

    numbers = list(rows)
    place = next(
        k for k, row in enumerate(rows.values()) if looks_like_data(row) or row is last_data
    )
    first, later = numbers[place], numbers[place + 1 :]
    is_a_count_of_rows = len(rows[first]) == 1
    # pandas heads unnamed columns 0, 1, 2, ...: whole numbers above columns of fractions.
    is_pandas_header = (
        place == 0
        and rows[first] == [str(column) for column in range(len(kinds))]
        and all("." in cell for number in later for cell in rows[number] if cell)
    )
    if later and (is_a_count_of_rows or is_pandas_header):
        return later[0]
    # Rows with a bad or a missing value must not vanish into the header.
    while place > 0 and could_be_spoilt_data(rows[numbers[place - 1]]):
        place -= 1
    return numbers[place]

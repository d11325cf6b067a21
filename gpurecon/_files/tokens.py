"""The cells of a line of text, and what each of them is."""

import csv
import re

WHITE_SPACE = "space"
MISSING = {"", "na", "n/a", "#n/a", "#na", "n.a.", "nan", "-nan", "null", "none", "nil", "<na>"}
MISSING |= {"-", "--", "–", "—", "?", ".", "*", "missing", "\\n"}

_NUMBER = re.compile(
    r"""
      [(]? [-+−]? (?: \d[\d.,'’\s]* | [.,]\d+ ) (?: [eEdD][-+]?\d+ )? [)%]?   # with any marks
    | [-+]? inf(inity)?
    """,
    re.VERBOSE,
)
_PART = r"\d+(?:[.,]\d+)?"
ANGLE = re.compile(
    rf"""
    (?= .* [.,°º:] ) (?= .* [°ºNSEW] )                 # not a code such as 12N, nor a time of day
    (?P<sign> [-−]? ) (?P<degrees> \d{{1,3}} (?: [.,]\d+ )? )
    (?: [°º:] \s* (?: (?P<minutes> {_PART} ) ['′:]? \s* (?: (?P<seconds> {_PART} ) (?: ["″] | '' )? )? )? )?
    \s* (?P<hemisphere> [NSEW] )?
    """,
    re.VERBOSE,
)
"""As in 10.5W, 10:30:00W or 10°30′00″ W."""

_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"""
      \d{{1,4}} ([-/.]) (\d{{1,2}}|[A-Za-z]{{3,9}}) \1 \d{{1,4}} ([T ].*)?   # 2020-01-31, 31/Jan/20 12:00
    | \w{{3,9}} [ ] \d{{1,2}}, [ ] \d{{4}}                              # January 31, 2020
    | \d{{1,2}} [ ] [A-Za-z]{{3,9}} [ ] \d{{4}}                         # 31 January 2020
    | [12]\d{{3}} [-/] [01]\d | {_MONTH} [- ] [12]\d{{3}}                # 2020-01, Jan 2020
    """,
    re.VERBOSE,
)
_TIME_OF_DAY = re.compile(
    r"[012]?\d:[0-5]\d(:[0-6]\d([.,]\d+)?)?( ?[AaPp][Mm])?(Z|[-+]\d\d:?\d\d)?"
)


def kind_of(cell: str) -> str | None:
    """ "number", "date", "time" (of day) or "text"; None for a missing value."""
    if cell.lower() in MISSING:
        return None
    if _DATE.fullmatch(cell):
        return "date"
    if _NUMBER.fullmatch(cell.lower()) or ANGLE.fullmatch(cell):
        return "number"
    return "time" if _TIME_OF_DAY.fullmatch(cell) else "text"


def is_data(cell: str) -> bool:
    return kind_of(cell) in ("number", "date")


def hemisphere_of(cell: str) -> str | None:
    """ "x" for an angle east or west, and "y" for one north or south."""
    angle = ANGLE.fullmatch(cell)
    return {"E": "x", "W": "x", "N": "y", "S": "y"}.get(angle["hemisphere"]) if angle else None


def cells_of(line: str, separator: str) -> list[str]:
    if separator == WHITE_SPACE:
        line = re.sub(r"[ \t]+", " ", line.strip())
        separator = " "
    if separator == " " and '"' not in line:
        line, _, _ = line.partition(" #")  # a comment after the cells
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]

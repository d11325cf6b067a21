"""Columns of text as numbers and dates."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .tokens import ANGLE, MISSING

_EPOCH = np.datetime64("1970-01-01", "us")
_MICROSECONDS_PER_DAY = 86_400e6


def _cleaned(column: pd.Series) -> pd.Series:
    """As stripped text, with NA for the usual ways of writing that a value is missing."""
    text = column.astype("string").str.strip()
    return text.mask(text.str.lower().isin(MISSING))


def _refuse_first(bad: pd.Series, text: pd.Series, label: str, fault: str) -> None:
    if bad.any():
        row = bad.idxmax()
        raise ValueError(f"{text.index.name} {row}, column {label}: {str(text[row])!r} {fault}")


def numbers(column: pd.Series, label: str, decimal: str, missing: Sequence[str] = ()) -> Any:
    """As float64, with NaN for a missing value, and for the numbers and words in ``missing``."""
    if column.dtype.kind in "biuf":
        text = parsed = column
    else:
        text = _cleaned(column)
        text = text.mask(text.isin(missing))
        plain = _in_pythons_notation(text, decimal)
        bad = pd.to_numeric(plain, errors="coerce").isna() & text.notna()
        if bad.any():
            plain = plain.mask(bad, _degrees(text[bad]))
            bad &= plain.isna()
        fault = f"is not a number with the decimal mark {decimal!r} (see --decimal and --missing)"
        _refuse_first(bad, text, label, fault)
        parsed = plain.fillna("nan").astype(object).astype(float)  # exact, unlike to_numeric
    values = parsed.to_numpy(dtype=float, na_value=np.nan)
    for mark in pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce").dropna():
        # A mark that was stored in single precision is near enough.
        values = np.where(np.isclose(values, mark, rtol=1e-7, atol=0), np.nan, values)
    _refuse_first(pd.Series(np.isinf(values), column.index), text, label, "is infinite")
    return values


def _degrees(text: pd.Series) -> pd.Series:
    """Angles with minutes, seconds or a hemisphere as plain numbers in text; NA for anything else."""
    parts = text.astype(object).str.extract(re.compile(f"^(?:{ANGLE.pattern}\n)$", re.VERBOSE))
    degrees, minutes, seconds = (
        parts[name].astype(object).str.replace(",", ".").astype(float)
        for name in ("degrees", "minutes", "seconds")
    )
    is_negative = parts["sign"].isin(["-", "−"]) | parts["hemisphere"].isin(["S", "W"])
    size = degrees + minutes.fillna(0) / 60 + seconds.fillna(0) / 3600
    return size.mask(is_negative, -size).map(repr, na_action="ignore").astype("string")


def _in_pythons_notation(text: pd.Series, decimal: str) -> pd.Series:
    plain = text.str.replace("−", "-")
    plain = plain.str.replace(r"^\((.*)\)$", r"-\1", regex=True)  # an accountant's (12) is -12

    # Thousands may be set off by the other mark, an apostrophe or any kind of space.
    other_mark = "," if decimal == "." else "."
    separator = f"[{other_mark}'’\\s\u00a0\u202f]"
    is_grouped = plain.str.fullmatch(
        rf"[-+]?\d{{1,3}}({separator}\d{{3}})+({re.escape(decimal)}\d*)?"
    )
    plain = plain.mask(is_grouped.fillna(False), plain.str.replace(separator, "", regex=True))

    if decimal == ",":  # any point that is left must not pass for a decimal mark
        plain = plain.str.replace(".", "point").str.replace(",", ".")
    return plain.str.replace(r"(?<=[\d.])[dD](?=[-+\d])", "e", regex=True)  # Fortran's 1.5D3


def compact_dates(column: pd.Series) -> bool:
    """Whether every cell reads as YYYYMMDD."""
    text = _cleaned(column).dropna().str.removesuffix(".0")
    dates = pd.to_datetime(text, format="%Y%m%d", errors="coerce")
    return bool(len(text) and text.str.fullmatch(r"[12]\d{7}").all() and dates.notna().all())


def date_format(column: pd.Series, label: str) -> str:
    """The one format that reads every cell."""
    text = _cleaned(column).dropna()
    first = str(text.iloc[0]) if len(text) else ""
    day_and_month_come_first = re.match(r"\d{1,2}[-/.]\d{1,2}[-/.]", first)
    if not day_and_month_come_first:
        return "ISO8601" if re.match(r"\d{4}-\d\d-\d\d", first) else "mixed"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a preference that the cell overrules
        guesses = {pd.tseries.api.guess_datetime_format(first, dayfirst=d) for d in (True, False)}
    valid = [
        f for f in guesses if f and pd.to_datetime(text, format=f, errors="coerce").notna().all()
    ]
    if len(valid) != 1:
        raise ValueError(
            f"column {label}: the order of day, month and year in {first!r} is not clear: "
            "give --date-format, such as %d/%m/%Y"
        )
    return valid[0]


def days(column: pd.Series, label: str, form: str) -> Any:
    """Days since 1970, in UTC where the cells name a zone."""
    if column.dtype.kind == "M":
        dates = pd.to_datetime(column, utc=True)
    else:
        text = _cleaned(column)
        text = text.str.removesuffix(".0") if column.dtype.kind == "f" else text
        dates = pd.to_datetime(text, format=form, errors="coerce", utc=True)
        _refuse_first(dates.isna() & text.notna(), text, label, "is not a date (see --date-format)")
    since_epoch = dates.dt.tz_localize(None).to_numpy("datetime64[us]") - _EPOCH
    return since_epoch / np.timedelta64(1, "D")


def parts_of_a_day(column: pd.Series, label: str) -> Any:
    """From times of day, in UTC where they name a zone."""
    text = _cleaned(column).str.replace(",", ".").str.replace(r"^24:", "23:", regex=True)
    dates = pd.to_datetime("1970-01-01 " + text, format="mixed", errors="coerce", utc=True)
    _refuse_first(dates.isna() & text.notna(), text, label, "is not a time of day")
    ends_the_day = _cleaned(column).str.startswith("24:").fillna(False).to_numpy(bool)
    return days(dates.dt.tz_localize(None), label, "") + ends_the_day / 24


def dates_of(days_since_1970: Any) -> Any:
    with np.errstate(invalid="ignore"):  # NaN becomes NaT
        return _EPOCH + np.rint(days_since_1970 * _MICROSECONDS_PER_DAY).astype("timedelta64[us]")

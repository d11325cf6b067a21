"""Columns of text as numbers and dates."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from .dialect import MISSING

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


def numbers(column: pd.Series, label: str, decimal: str) -> Any:
    """As float64, with NaN for a missing value."""
    if column.dtype.kind in "biuf":
        text = parsed = column
    else:
        text = _cleaned(column)
        plain = _in_pythons_notation(text, decimal)
        bad = pd.to_numeric(plain, errors="coerce").isna() & text.notna()
        _refuse_first(
            bad, text, label, f"is not a number with the decimal mark {decimal!r} (see --decimal)"
        )
        parsed = plain.fillna("nan").astype(object).astype(float)  # exact, unlike to_numeric
    values = parsed.to_numpy(dtype=float, na_value=np.nan)
    _refuse_first(pd.Series(np.isinf(values), column.index), text, label, "is infinite")
    return values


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


def dates_of(days_since_1970: Any) -> Any:
    return _EPOCH + np.rint(days_since_1970 * _MICROSECONDS_PER_DAY).astype("timedelta64[us]")

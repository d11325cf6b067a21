"""Tables of samples: which columns are what, and their rows as numbers."""

import contextlib
import csv
import gzip
import lzma
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import cells, columns
from .sources import ReadingOptions, open_source

PIECE_BYTES = 1 << 24  # enough for pandas to parse at full speed

_SUMMARY_ROW = r"(grand |sub-?)?totals?( \w+)?:?|(sum|summe|gesamt|mean|average|avg|median)\.?:?"
_FEWEST_ROWS_TO_ADD = 6
_LABEL_COLUMNS = 3
_MOST_SUMMARY_SHARE = 0.25  # of the rows: with more, the word is a category


@dataclass(frozen=True)
class TableOptions(ReadingOptions):
    """Those of ``gpurecon grid``; and how many coordinates there are, if another option shows it."""

    columns: Sequence[str] = ()
    values: Sequence[str] = ()
    weights: str | None = None
    sigma: str | None = None
    covariates: Sequence[str] = ()
    missing: Sequence[str] = ()
    ndim: int | None = None


class Piece(NamedTuple):
    points: Any
    values: Any
    weights: Any
    covariates: Any
    unplaced: int
    """Rows left out for want of a coordinate or weight, or as totals."""


class Table:
    """A file whose columns have been chosen. Messages call it by its ``label``, or its path.

    With ``coordinates_of`` another table, it only has places, on that table's axes.

    Attributes
    ----------
    west : float or None
        Once it is set, the last coordinate is a longitude that is brought into [west, west + 360).
    """

    axis_names: list[str]
    value_names: list[str]

    def __init__(
        self,
        path: Path,
        options: TableOptions,
        label: str | None = None,
        coordinates_of: "Table | None" = None,
    ) -> None:
        self._options = options
        self._label = label or str(path)
        self._kept: list[Piece] | None = None
        self._totals = 0
        self.west: float | None = None
        with self._named_errors():
            if options.weights and options.sigma:
                raise ValueError("give --weights or --sigma, not both")
            self._source = open_source(path, options)
            self._choose_columns(coordinates_of)

    def _choose_columns(self, other: "Table | None") -> None:
        options, source = self._options, self._source
        names, kinds = source.names, list(source.kinds)
        if (
            options.date_format and "date" not in kinds
        ):  # dates of a form that only the option explains
            texts = [k for k, kind in enumerate(kinds) if kind == "text"]
            for k in [k for k in texts if columns.axis_of(names[k]) == "t"][:1] or texts[:1]:
                kinds[k] = "date"
        if source.doubt and not options.columns:
            raise ValueError(source.doubt)
        if other:
            self._chosen = columns.select_places(names, kinds, other.axis_names)
        else:
            usual = source.usual_columns[:-1] if options.values else source.usual_columns
            weight = [name for name in (options.weights, options.sigma) if name]
            self._chosen = columns.select(
                names,
                kinds,
                options.columns or usual,
                options.values,
                weight,
                options.covariates,
                options.ndim,
            )
        source.settle([k for group in self._chosen for k in group])
        self._labels = [name or str(k) for k, name in enumerate(names)]
        self._texts = [k for k, kind in enumerate(kinds) if kind == "text"]
        coordinates, values, _, covariates = self._chosen
        self.covariate_names = [self._labels[k] for k in covariates]
        usual_names = "zyx"[-len(coordinates) :]
        self.axis_names = [
            names[k] or usual for k, usual in zip(coordinates, usual_names, strict=True)
        ]
        self.value_names = [
            names[k] or (f"value_{k}" if len(values) > 1 else "value") for k in values
        ]

        self._date_format = self._time_of_day = None
        if len(coordinates) == 1:
            (k,) = coordinates
            times = [j for j, kind in enumerate(kinds) if kind == "time"]
            if len(times) > 1 and kinds[k] == "date":
                raise ValueError(
                    f"columns {times} all hold times of day: keep only the one that belongs to the date"
                )
            # A spreadsheet may give its dates as numbers of days.
            is_a_date = kinds[k] == "date" or names[k].casefold() == "date"
            self._time_of_day = times[0] if times and is_a_date else None
            self._date_format = self._find_date_format(k, names[k], kinds[k])

    def _find_date_format(self, k: int, name: str, kind: str) -> str | None:
        """For column k, the one coordinate; None if it holds numbers."""
        if self._options.date_format:
            return self._options.date_format
        if kind != "date" and columns.axis_of(name) != "t":
            return None
        first = next(self._source.frames(PIECE_BYTES), None)
        if first is None:
            raise ValueError("it holds no rows")
        column = self._without_totals(first).iloc[:, k]
        if kind == "date":
            return cells.date_format(column, self._labels[k])
        return "%Y%m%d" if cells.compact_dates(column) else None

    @property
    def has_dates(self) -> bool:
        """If so, the one coordinate is in days since 1970."""
        return self._date_format is not None

    @property
    def crs(self) -> Any:
        """A `pyproj.CRS`, if the file states one."""
        return self._source.crs

    @property
    def left_out(self) -> Counter[str]:
        """After a pass: the rows that were no samples, by the reason. Only totals are among the unplaced."""
        return self._source.left_out + Counter({"totals": self._totals})

    def describe_columns(self) -> str:
        coordinates, values, weights, covariates = self._chosen
        roles = [*zip("xyz", ([k] for k in reversed(coordinates)), strict=False)]
        if self.has_dates:
            roles = [("time", [k for k in (*coordinates, self._time_of_day) if k is not None])]
        roles += [
            ("value", values),
            ("sigma" if self._options.sigma else "weight", weights),
            ("covariates", covariates),
        ]
        names = self._source.names
        return "; ".join(
            f"{role}: {', '.join(names[k] or f'column {k}' for k in own)}"
            for role, own in roles
            if own
        )

    def column_options(self) -> dict[str, str]:
        """``--columns`` and ``--values`` that choose the same again."""

        def listed(chosen: Sequence[int]) -> str:
            names = self._source.names
            folded = Counter(name.casefold() for name in names)
            is_plain = [name and folded[name.casefold()] == 1 and "," not in name for name in names]
            return ",".join(names[k] if is_plain[k] else str(k) for k in chosen)

        return {
            "columns": listed(self._chosen.coordinates[::-1]),
            "values": listed(self._chosen.values),
        }

    def keep_up_to(self, most_bytes: float) -> bool:
        """Read the whole table into memory, unless it is larger."""
        pieces, size = [], 0
        for piece in self.pieces():
            pieces.append(piece)
            size += piece.points.nbytes + piece.values.nbytes
            if size > most_bytes:
                return False
        self._kept = pieces
        return True

    def pieces(self) -> Iterator[Piece]:
        with self._named_errors():
            if self._kept is None:
                self._totals = 0
            pieces = self._kept or map(self._piece, self._source.frames(PIECE_BYTES))
            for piece in pieces:
                yield piece._replace(points=self.wrapped(piece.points))

    def whole(self) -> Piece:
        """This ends the keeping."""
        *arrays, unplaced = zip(*self.pieces(), strict=True)
        self._kept = None
        points, values, weights, covariates = (
            None if a[0] is None else np.concatenate(a) for a in arrays
        )
        return Piece(points, values, weights, covariates, sum(unplaced))

    def wrapped(self, points: Any) -> Any:
        if self.west is None:
            return points
        longitudes = points[:, -1]
        is_outside = (longitudes < self.west) | (longitudes > self.west + 360)
        if not is_outside.any():
            return points
        turns = np.where(is_outside, np.floor((longitudes - self.west) / 360), 0)
        return np.column_stack([points[:, :-1], longitudes - 360 * turns.astype(float)])

    def places(self) -> Iterator[tuple[pd.DataFrame, Any]]:
        """Every row: its text and its coordinates, x first, under their names; and its point."""
        texts = [k for k in self._texts if self._source.names[k]]
        with self._named_errors():
            for frame in self._source.frames(PIECE_BYTES):
                points = self._points(frame)
                table = frame.iloc[:, texts].copy()
                table.columns = [self._labels[k] for k in texts]
                for name, column in zip(reversed(self.axis_names), points.T[::-1], strict=True):
                    table.insert(
                        table.shape[1],
                        name,
                        cells.dates_of(column) if self.has_dates else column,
                        True,
                    )
                yield table, points

    def _without_totals(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A spreadsheet's row of sums says so in one of its first cells of text."""
        is_total = np.zeros(len(frame), bool)
        for k in [k for k, dtype in enumerate(frame.dtypes) if dtype.kind not in "biufM"][
            :_LABEL_COLUMNS
        ]:
            column = frame.iloc[:, k]
            labels = pd.Series(column.dropna().unique()).astype(str)
            marks = labels[labels.str.strip().str.fullmatch(_SUMMARY_ROW, case=False)]
            found = column.isin(marks).to_numpy()
            if found.sum() <= max(_MOST_SUMMARY_SHARE * len(frame), 1):
                is_total |= found
        return frame[~is_total] if is_total.any() else frame

    def _piece(self, rows: pd.DataFrame) -> Piece:
        frame = self._without_totals(rows)
        self._totals += len(rows) - len(frame)
        points = self._points(frame)
        values = self._numbers(frame, self._chosen.values)
        is_placed = ~np.isnan(points).any(axis=1)
        if _ends_in_sums(points) and _ends_in_sums(values):
            is_placed[-1] = False
            self._totals += 1
        weights = None
        if self._chosen.weights:
            weights = self._weights(frame)
            is_placed &= ~np.isnan(weights)
            weights = weights[is_placed]
        covariates = None
        if self._chosen.covariates:
            covariates = self._numbers(frame, self._chosen.covariates)[is_placed]
        unplaced = len(rows) - int(is_placed.sum())
        return Piece(points[is_placed], values[is_placed], weights, covariates, unplaced)

    def _numbers(self, frame: pd.DataFrame, chosen: list[int]) -> Any:
        decimal, missing = self._source.decimal, self._options.missing
        return np.column_stack(
            [cells.numbers(frame.iloc[:, k], self._labels[k], decimal, missing) for k in chosen]
        )

    def _points(self, frame: pd.DataFrame) -> Any:
        chosen = self._chosen.coordinates
        if self._date_format:
            points = cells.days(
                frame.iloc[:, chosen[0]], self._labels[chosen[0]], self._date_format
            )[:, None]
        else:
            points = self._numbers(frame, chosen)
        if (k := self._time_of_day) is not None:
            clock = cells.parts_of_a_day(frame.iloc[:, k], self._labels[k])[:, None]
            return np.where(
                points % 1 == 0, points + clock, points
            )  # unless the date has its own time
        # Coordinates that were stored in single precision stay so, and the fit allows for that.
        is_single = all(frame.dtypes.iloc[k] == np.float32 for k in chosen)
        return points.astype(np.float32) if is_single else points

    def _weights(self, frame: pd.DataFrame) -> Any:
        column = self._numbers(frame, self._chosen.weights)[:, 0]
        if self._options.sigma:
            is_bad, rule = column <= 0, "a standard deviation must be positive"
        else:
            is_bad, rule = column < 0, "a weight must not be negative"
        if is_bad.any():
            raise ValueError(f"{frame.index.name} {frame.index[is_bad.argmax()]}: {rule}")
        return column**-2.0 if self._options.sigma else column

    @contextlib.contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, lzma.LZMAError, zlib.error, gzip.BadGzipFile, csv.Error) as error:
            raise ValueError(f"{self._label} is damaged: {error}") from error
        except (ValueError, LookupError) as error:
            raise ValueError(f"{self._label}: {error}") from error


def _ends_in_sums(table: Any) -> bool:
    """Whether its last row adds up all the others, as a row of totals does in any language."""
    if len(table) < _FEWEST_ROWS_TO_ADD or not table[-1].all():
        return False
    return bool(np.allclose(table[-1], np.nansum(table[:-1], axis=0), rtol=1e-4, atol=0))

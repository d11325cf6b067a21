"""Tables of samples, read piece by piece: text, Parquet and ``.npy``, plain or compressed."""

import bz2
import contextlib
import csv
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from . import cells, columns, dialect
from .npy import read_npy

PIECE_BYTES = 1 << 24  # enough for pandas to parse at full speed
_BYTES_PER_BINARY_ROW = 32  # four float64 columns
_HEAD_BYTES = 1 << 18  # that the dialect is judged by
_CELLS_TO_JUDGE = 100  # of a binary table's column of text
_SPARE_COLUMNS = 4  # in which to catch cells that have no place
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open, b"BZh": bz2.open}


@dataclass(frozen=True)
class TableOptions:
    """Those of ``gpurecon grid``; and how many coordinates there are, if another option shows it."""

    columns: Sequence[str] = ()
    values: Sequence[str] = ()
    weights: str | None = None
    sigma: str | None = None
    covariates: Sequence[str] = ()
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_format: str | None = None
    ndim: int | None = None


class Piece(NamedTuple):
    points: Any
    values: Any
    weights: Any
    covariates: Any
    unplaced: int
    """Rows left out for want of a coordinate or weight."""


class Table:
    """A file whose columns have been chosen. Messages call it by its ``label``, or its path."""

    def __init__(self, path: Path, options: TableOptions, label: str | None = None) -> None:
        self._path = path
        self._options = options
        self._label = label or str(path)
        self._dialect: dialect.Dialect | None = None
        with self._named_errors():
            self._open()

    def _open(self) -> None:
        options = self._options
        if options.weights and options.sigma:
            raise ValueError("give --weights or --sigma, not both")
        with self._bytes() as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith(b"PAR1"):
            self._frames = self._parquet_frames
        elif head.startswith(b"\x93NUMPY"):
            self._frames = self._npy_frames
        else:
            self._encoding = options.encoding or dialect.encoding_of(head)
            with self._text() as text:
                start = dialect.unmarked(text.read(_HEAD_BYTES) + text.readline())
            self._dialect = dialect.sniff(start, options.separator, options.decimal)
            self._frames = self._text_frames
        first = next(self._frames(), None)
        if first is None:
            raise ValueError("it holds no rows")
        if self._dialect:
            names = self._dialect.names
            kinds = self._dialect.kinds
        else:
            names = [name if isinstance(name, str) else "" for name in first.columns]
            kinds = [_kind_of(first.iloc[:, k]) for k in range(len(names))]
        weight = [name for name in (options.weights, options.sigma) if name]
        self._chosen = columns.select(
            names, kinds, options.columns, options.values, weight, options.covariates, options.ndim
        )
        self._labels = [name or str(k) for k, name in enumerate(names)]
        coordinates, values, _, covariates = self._chosen
        self.covariate_names = [self._labels[k] for k in covariates]
        self._date_format = None
        if len(coordinates) == 1:
            (k,) = coordinates
            self._date_format = self._find_date_format(first.iloc[:, k], k, names[k], kinds[k])
        usual_names = "zyx"[-len(coordinates) :]
        self.axis_names = [
            names[k] or usual for k, usual in zip(coordinates, usual_names, strict=True)
        ]
        self.value_names = [
            names[k] or (f"value_{k}" if len(values) > 1 else "value") for k in values
        ]

    def _find_date_format(self, column: pd.Series, k: int, name: str, kind: str) -> str | None:
        """For column k, the one coordinate; None if it holds numbers."""
        if self._options.date_format:
            return self._options.date_format
        if kind == "date":
            return cells.date_format(column, self._labels[k])
        if columns.axis_of(name) == "t" and cells.compact_dates(column):
            return "%Y%m%d"
        return None

    @property
    def has_dates(self) -> bool:
        """If so, the one coordinate is in days since 1970."""
        return self._date_format is not None

    def pieces(self) -> Iterator[Piece]:
        with self._named_errors():
            yield from map(self._piece, self._frames())

    def _piece(self, frame: pd.DataFrame) -> Piece:
        points = self._points(frame)
        values = self._numbers(frame, self._chosen.values)
        is_placed = ~np.isnan(points).any(axis=1)
        weights = None
        if self._chosen.weights:
            weights = self._weights(frame)
            is_placed &= ~np.isnan(weights)
            weights = weights[is_placed]
        covariates = None
        if self._chosen.covariates:
            covariates = self._numbers(frame, self._chosen.covariates)[is_placed]
        unplaced = int((~is_placed).sum())
        return Piece(points[is_placed], values[is_placed], weights, covariates, unplaced)

    def _numbers(self, frame: pd.DataFrame, chosen: list[int]) -> Any:
        decimal = self._dialect.decimal if self._dialect else "."
        return np.column_stack(
            [cells.numbers(frame.iloc[:, k], self._labels[k], decimal) for k in chosen]
        )

    def _points(self, frame: pd.DataFrame) -> Any:
        chosen = self._chosen.coordinates
        if self._date_format:
            (k,) = chosen
            return cells.days(frame.iloc[:, k], self._labels[k], self._date_format)[:, None]
        points = self._numbers(frame, chosen)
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

    def _bytes(self) -> IO[bytes]:
        with self._path.open("rb") as file:
            magic = file.read(6)
        opener = next((o for mark, o in _COMPRESSIONS.items() if magic.startswith(mark)), open)
        return opener(self._path, "rb")

    def _text(self) -> IO[str]:
        return io.TextIOWrapper(self._bytes(), self._encoding, errors="replace")

    def _text_frames(self) -> Iterator[pd.DataFrame]:
        assert self._dialect
        line = self._dialect.first_line + 1
        with self._text() as text:
            for _ in range(self._dialect.first_line):
                text.readline()
            while block := text.read(PIECE_BYTES) + text.readline():
                # A quoted cell may go on in the next line; but a stray quote must not swallow the file.
                is_in_quotes = block.count('"') % 2
                while is_in_quotes and len(block) < 2 * PIECE_BYTES and (more := text.readline()):
                    block += more
                    is_in_quotes ^= more.count('"') % 2
                yield _parse(dialect.unmarked(block), self._dialect, line)
                line += block.count("\n")

    def _parquet_frames(self) -> Iterator[pd.DataFrame]:
        import pyarrow.parquet

        with self._bytes() as file:
            batches = pyarrow.parquet.ParquetFile(file).iter_batches(
                PIECE_BYTES // _BYTES_PER_BINARY_ROW
            )
            frames = (batch.to_pandas(ignore_metadata=True) for batch in batches)
            yield from _numbered(
                f.drop(columns="__index_level_0__", errors="ignore") for f in frames
            )

    def _npy_frames(self) -> Iterator[pd.DataFrame]:
        with self._bytes() as file:
            if isinstance(file, io.BufferedReader):
                array = np.load(self._path, mmap_mode="r", allow_pickle=False)
            else:
                array = read_npy(file)
        if array.ndim != (1 if array.dtype.names else 2):
            raise ValueError(f"an array of shape {array.shape} is not a table")
        step = PIECE_BYTES // _BYTES_PER_BINARY_ROW
        native = array.dtype.newbyteorder("=")
        yield from _numbered(
            pd.DataFrame(array[k : k + step].astype(native)) for k in range(0, len(array), step)
        )


def _numbered(frames: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    row = 0
    for frame in frames:
        yield frame.set_axis(pd.RangeIndex(row, row + len(frame), name="row"))
        row += len(frame)


def _kind_of(column: pd.Series) -> str:
    if column.dtype.kind in "biufM":
        return "date" if column.dtype.kind == "M" else "number"
    kinds = {
        dialect.kind_of(str(cell).strip()) for cell in column.dropna().head(_CELLS_TO_JUDGE)
    } - {None}
    return str(kinds.pop()) if len(kinds) == 1 else "text"


def _parse(block: str, form: dialect.Dialect, line: int) -> pd.DataFrame:
    """Whole lines of text, the first of which has that number, as a frame indexed by line."""
    if any(mark in block for mark in "#>%/"):
        block = dialect.COMMENT.sub("", block)
        block = re.sub(r"[ \t]#[ \t].*", "", block)  # comments after the cells
    width = len(form.kinds)
    spaced = form.separator == dialect.WHITE_SPACE
    # pandas takes the number of columns from the first line.
    lead = (" " if spaced else form.separator).join(["nan"] * (width + _SPARE_COLUMNS))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                io.StringIO(f"{lead}\n{block}"),
                sep=r"\s+" if spaced else form.separator,
                header=None,
                decimal=form.decimal,
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=["", "nan"],
            )
    except pd.errors.ParserError as error:
        where = re.search(r"in line (\d+)", str(error))
        if where:  # pandas counts from 1, and the leading line too
            number = line + int(where[1]) - 2
            raise ValueError(f"line {number} has more than {width} cells") from error
        raise
    frame = frame.set_axis(pd.RangeIndex(line - 1, line - 1 + len(frame), name="line"))
    frame = frame[frame.notna().any(axis=1)]
    extra = frame.iloc[:, width:].notna().any(axis=1)
    if extra.any():
        raise ValueError(f"line {extra.idxmax()} has more than {width} cells (see --separator)")
    if spaced and (short := frame.iloc[:, width - 1].isna()).any():
        # With a cell gone from among spaces nothing tells which it was, so the row has no place.
        suspects = pd.Series(block.split("\n")).iloc[short.index[short] - line]
        lengths = suspects.str.split().str.len()
        frame.loc[lengths.index[lengths < width] + line] = np.nan
    return frame.iloc[:, :width]

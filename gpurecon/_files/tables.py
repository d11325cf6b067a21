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

PIECE_BYTES = 1 << 24
_HEAD_BYTES = 1 << 18
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open, b"BZh": bz2.open}


@dataclass(frozen=True)
class TableOptions:
    columns: Sequence[str] = ()
    values: Sequence[str] = ()
    weights: str | None = None
    sigma: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_format: str | None = None
    ndim: int | None = None


class Piece(NamedTuple):
    points: Any
    values: Any
    weights: Any
    unplaced: int
    """Rows left out for want of a coordinate or weight."""


class Table:
    def __init__(self, path: Path, options: TableOptions, label: str | None = None) -> None:
        self._path, self._options, self._label = path, options, label or str(path)
        self._dialect: dialect.Dialect | None = None
        with self._named_errors():
            self._open()

    def _open(self) -> None:
        options = self._options
        if options.weights and options.sigma:
            raise ValueError("give --weights or --sigma, not both")
        with self._bytes() as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith((b"PAR1", b"\x93NUMPY")):
            self._frames = self._parquet_frames if head[0] == ord("P") else self._npy_frames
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
            names, kinds = self._dialect.names, list(self._dialect.kinds)
        else:
            names = [name if isinstance(name, str) else "" for name in first.columns]
            kinds = [_kind_of(first.iloc[:, k]) for k in range(len(names))]
        weight = [name for name in (options.weights, options.sigma) if name]
        self._chosen = columns.select(
            names, kinds, options.columns, options.values, weight, options.ndim
        )
        self._labels = [name or str(k) for k, name in enumerate(names)]
        self._date_format = None
        if len(self._chosen.coordinates) == 1:
            (k,) = self._chosen.coordinates
            column = first.iloc[:, k]
            if options.date_format or kinds[k] == "date":
                self._date_format = options.date_format or cells.date_format(
                    column, self._labels[k]
                )
            elif columns.axis_of(names[k]) == "t" and cells.compact_dates(column):
                self._date_format = "%Y%m%d"
        ndim = len(self._chosen.coordinates)
        self.axis_names = [
            names[k] or "xyz"[ndim - 1 - n] for n, k in enumerate(self._chosen.coordinates)
        ]
        several = len(self._chosen.values) > 1
        self.value_names = [names[k] or f"value{f'_{k}' * several}" for k in self._chosen.values]

    @property
    def has_dates(self) -> bool:
        """If so, the one coordinate is in days since 1970."""
        return self._date_format is not None

    def pieces(self) -> Iterator[Piece]:
        with self._named_errors():
            yield from map(self._piece, self._frames())

    def _piece(self, frame: pd.DataFrame) -> Piece:
        decimal = self._dialect.decimal if self._dialect else "."

        def read(chosen: list[int], dates: str | None = None) -> Any:
            convert, form = (cells.days, dates) if dates else (cells.numbers, decimal)
            return np.column_stack(
                [convert(frame.iloc[:, k], self._labels[k], form) for k in chosen]
            )

        points, values = (
            read(self._chosen.coordinates, self._date_format),
            read(self._chosen.values),
        )
        placed, weights = ~np.isnan(points).any(axis=1), None
        if self._chosen.weights:
            weights = read(self._chosen.weights)[:, 0]
            bad = weights <= 0 if self._options.sigma else weights < 0
            if bad.any():
                what = (
                    "standard deviation must be positive"
                    if self._options.sigma
                    else "weight must not be negative"
                )
                raise ValueError(f"{frame.index.name} {frame.index[bad.argmax()]}: a {what}")
            placed &= ~np.isnan(weights)
            weights = weights[placed] ** (-2.0 if self._options.sigma else 1.0)
        return Piece(points[placed], values[placed], weights, len(placed) - int(placed.sum()))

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
                while (
                    block.count('"') % 2
                    and len(block) < 2 * PIECE_BYTES
                    and (more := text.readline())
                ):
                    block += more  # a quoted cell goes on in the next line
                yield _parse(dialect.unmarked(block), self._dialect, line)
                line += block.count("\n")

    def _parquet_frames(self) -> Iterator[pd.DataFrame]:
        import pyarrow.parquet

        with self._bytes() as file:
            batches = pyarrow.parquet.ParquetFile(file).iter_batches(PIECE_BYTES // 32)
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
        step, native = PIECE_BYTES // 32, array.dtype.newbyteorder("=")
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
    kinds = {dialect.kind_of(str(cell).strip()) for cell in column.dropna().head(100)} - {None}
    return str(kinds.pop()) if len(kinds) == 1 else "text"


def _parse(block: str, form: dialect.Dialect, line: int) -> pd.DataFrame:
    """Whole lines of text, the first of which has that number, as a frame indexed by line."""
    if any(mark in block for mark in "#>%/"):
        block = re.sub(r"[ \t]#[ \t].*", "", dialect.COMMENT.sub("", block))
    width, spaced = len(form.kinds), form.separator == dialect.WHITE_SPACE
    spare = 4  # columns in which to catch cells that have no place
    lead = (" " if spaced else form.separator).join(["nan"] * (width + spare))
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
        if where:
            raise ValueError(
                f"line {line + int(where[1]) - 2} has more than {width} cells"
            ) from error
        raise
    frame = frame.set_axis(pd.RangeIndex(line - 1, line - 1 + len(frame), name="line"))
    frame = frame[frame.notna().any(axis=1)]
    extra = frame.iloc[:, width:].notna().any(axis=1)
    if extra.any():
        raise ValueError(f"line {extra.idxmax()} has more than {width} cells (see --separator)")
    if spaced and (short := frame.iloc[:, width - 1].isna()).any():
        # With a cell gone from among spaces nothing tells which it was, so the row has no place.
        lengths = pd.Series(block.split("\n")).iloc[short.index[short] - line].str.split().str.len()
        frame.loc[lengths.index[lengths < width] + line] = np.nan
    return frame.iloc[:, :width]

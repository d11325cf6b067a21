"""Tables as they are stored: text, workbooks, Parquet, ``.npy`` and LAS, each read piece by piece."""

import bz2
import datetime
import gzip
import io
import lzma
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from . import dialect
from .npy import read_npy
from .tokens import WHITE_SPACE, cells_of, is_data, kind_of

_BYTES_PER_BINARY_ROW = 32  # four float64 columns
_HEAD_BYTES = 1 << 18  # that the dialect is judged by
_CELLS_TO_JUDGE = 100  # of a binary table's column of text
_SPARE_COLUMNS = 4  # in which to catch cells that have no place
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open, b"BZh": bz2.open}
_LAS_COLUMNS = (
    "x",
    "y",
    "z",
    "intensity",
    "classification",
    "return_number",
    "gps_time",
    "red",
    "green",
    "blue",
)


@dataclass(frozen=True)
class ReadingOptions:
    """Those of ``gpurecon grid`` that say how a table is stored."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    classes: Sequence[int] = ()


class Source:
    """Columns with their names and kinds, and the rows in frames.

    Attributes
    ----------
    left_out : Counter
        Rows that the latest pass kept out of its frames, by the reason.
    usual_columns : list of str
        What to grid if nothing is asked, where the format settles that.
    """

    names: list[str]
    kinds: list[str]
    decimal = "."
    doubt: str | None = None
    usual_columns: Sequence[str] = ()
    crs: Any = None
    left_out: Counter[str]

    def frames(self, piece_bytes: int) -> Iterator[pd.DataFrame]:
        raise NotImplementedError

    def settle(self, columns: Sequence[int]) -> None:
        """Once it is known which columns are used."""


def open_source(path: Path, options: ReadingOptions) -> Source:
    """By its content, whatever its name."""
    with _opened(path) as file:
        head = file.read(_HEAD_BYTES)
    if options.classes and not head.startswith(b"LASF"):
        raise ValueError("--classes is for LAS and LAZ files")
    if head.startswith(b"LASF"):
        return _PointCloud(path, options.classes)
    if head.startswith(b"PAR1"):
        return _Binary(lambda rows: _parquet_frames(path, rows))
    if head.startswith(b"\x93NUMPY"):
        return _Binary(lambda rows: _npy_frames(path, rows))
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or an encrypted Excel file: save it as .xlsx or .csv")
    if head.startswith(b"PK\x03\x04"):
        text = _sheet_as_text(path, options.sheet)
        return _Text(
            lambda: io.StringIO(text),
            ReadingOptions("\t", options.decimal, None, options.date_format),
        )
    encoding = options.encoding or dialect.encoding_of(head)
    return _Text(lambda: io.TextIOWrapper(_opened(path), encoding, errors="replace"), options)


def _opened(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        magic = file.read(6)
    opener = next((own for mark, own in _COMPRESSIONS.items() if magic.startswith(mark)), open)
    return opener(path, "rb")


class _Text(Source):
    def __init__(self, opened: Callable[[], IO[str]], options: ReadingOptions) -> None:
        self._opened = opened
        self._given_decimal = options.decimal
        with opened() as text:
            start = dialect.unmarked(text.read(_HEAD_BYTES) + text.readline())
        self._dialect = dialect.sniff(start, options.separator, bool(options.date_format))
        self.names, self.doubt = self._dialect.header
        self.kinds = self._dialect.kinds

    def settle(self, columns: Sequence[int]) -> None:
        self.decimal = self._given_decimal or self._dialect.decimal_mark(columns)

    def frames(self, piece_bytes: int) -> Iterator[pd.DataFrame]:
        self.left_out = Counter()
        line = self._dialect.first_line + 1
        with self._opened() as text:
            for _ in range(self._dialect.first_line):
                text.readline()
            while block := text.read(piece_bytes) + text.readline():
                # A quoted cell may go on in the next line; but a stray quote must not swallow the file.
                is_in_quotes = block.count('"') % 2
                while is_in_quotes and len(block) < 2 * piece_bytes and (more := text.readline()):
                    block += more
                    is_in_quotes ^= more.count('"') % 2
                yield self._parsed(self._without_comments(dialect.unmarked(block)), line)
                line += block.count("\n")

    def _without_comments(self, block: str) -> str:
        form = self._dialect
        if not any(mark in block for mark in "#>%/LT"):
            return block

        def blank(comment: re.Match[str]) -> str:
            if dialect.is_a_row(comment[0].lstrip(" \t#%/>"), form):
                self.left_out["commented out"] += 1
            return ""

        rest = ".*" if form.separator == WHITE_SPACE else f"[^{re.escape(form.separator)}\\n]*$"
        return re.sub(
            rf"(?m)[ \t]#[ \t]{rest}", "", form.comment.sub(blank, block)
        )  # and after the cells

    def _parsed(self, block: str, line: int) -> pd.DataFrame:
        """Whole lines of text, the first of which has that number, as a frame indexed by line."""
        separator, width = self._dialect.separator, len(self.kinds)
        spaced = separator == WHITE_SPACE
        # pandas takes the number of columns from the first line.
        lead = (" " if spaced else separator).join(["0"] * (width + _SPARE_COLUMNS))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                frame = pd.read_csv(
                    io.StringIO(f"{lead}\n{block}"),
                    sep=r"\s+" if spaced else separator,
                    header=None,
                    decimal=self.decimal,
                    dtype={k: "string" for k, kind in enumerate(self.kinds) if kind != "number"},
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    keep_default_na=False,
                    na_values=[""],
                )
        except pd.errors.ParserError as error:
            where = re.search(r"in line (\d+)", str(error))
            if where:  # pandas counts from 1, and the leading line too
                raise ValueError(
                    f"line {line + int(where[1]) - 2} has more than {width} cells"
                ) from error
            raise
        frame = frame.set_axis(pd.RangeIndex(line - 1, line - 1 + len(frame), name="line")).iloc[1:]
        frame = frame[frame.notna().any(axis=1)]
        extra = frame.iloc[:, width:].notna().any(axis=1)
        if extra.any():
            raise ValueError(f"line {extra.idxmax()} has more than {width} cells (see --separator)")
        if spaced and (short := frame.iloc[:, width - 1].isna()).any():
            # With a cell gone from among spaces nothing tells which it was, so the row has no place.
            suspects = pd.Series(block.split("\n")).iloc[short.index[short] - line]
            lengths = suspects.map(lambda text: len(cells_of(text, WHITE_SPACE)))
            frame = frame.mask(
                pd.Series(frame.index.isin(lengths.index[lengths < width] + line), frame.index),
                axis=0,
            )
        return frame.iloc[:, :width]


def _sheet_as_text(path: Path, wanted: str | None) -> str:
    """With tabs, and a line for each row, so that it is understood as a text table would be."""
    import openpyxl

    try:
        with _opened(path) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles
            book = openpyxl.load_workbook(io.BytesIO(file.read()), read_only=True, data_only=True)
            titles = [sheet.title for sheet in book.worksheets]
            if wanted is None:
                sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            else:
                sheets = [
                    sheet
                    for k, sheet in enumerate(book.worksheets)
                    if wanted == sheet.title or (wanted == str(k) and wanted not in titles)
                ]
            tables = {sheet.title: _cells_of_sheet(sheet) for sheet in sheets}
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own kinds
        raise ValueError(
            f"it is a damaged workbook, or another kind of zip file: {error}"
        ) from error
    if len(tables) > 1:
        tables = {
            title: rows
            for title, rows in tables.items()
            if sum(sum(map(is_data, row)) > 1 for row in rows[:_CELLS_TO_JUDGE]) > 1
        }
    if len(tables) != 1:
        raise ValueError(f"give --sheet, one of {', '.join(titles)}")
    (rows,) = tables.values()
    width = max((k + 1 for row in rows for k, cell in enumerate(row) if cell), default=0)
    return "".join("\t".join((row + [""] * width)[:width]) + "\n" for row in rows)


def _cells_of_sheet(sheet: Any) -> list[list[str]]:
    def text_of(value: Any) -> str:
        if isinstance(value, datetime.date | datetime.time):
            return value.isoformat()
        if isinstance(value, str):
            return " ".join(value.split()).replace('"', "″")
        return "" if value is None else repr(value)

    sheet.reset_dimensions()  # some programs state them wrongly
    return [[text_of(value) for value in row] for row in sheet.iter_rows(values_only=True)]


class _Binary(Source):
    def __init__(self, frames: Callable[[int], Iterator[pd.DataFrame]]) -> None:
        self._frames = frames
        first = next(frames(_CELLS_TO_JUDGE**2), None)
        if first is None:
            raise ValueError("it holds no rows")
        self.names = [name if isinstance(name, str) else "" for name in first.columns]
        self.kinds = [_kind_of(first.iloc[:, k]) for k in range(len(self.names))]

    def frames(self, piece_bytes: int) -> Iterator[pd.DataFrame]:
        self.left_out = Counter()
        row = 0
        for frame in self._frames(max(piece_bytes // _BYTES_PER_BINARY_ROW, 1)):
            yield frame.set_axis(pd.RangeIndex(row, row + len(frame), name="row"))
            row += len(frame)


def _kind_of(column: pd.Series) -> str:
    if column.dtype.kind in "biufM":
        return "date" if column.dtype.kind == "M" else "number"
    kinds = {kind_of(str(cell).strip()) for cell in column.dropna().head(_CELLS_TO_JUDGE)} - {None}
    return str(kinds.pop()) if len(kinds) == 1 else "text"


def _parquet_frames(path: Path, rows: int) -> Iterator[pd.DataFrame]:
    import pyarrow.parquet

    index = "__index_level_0__"  # pandas's name for one that has none
    with _opened(path) as file:
        for batch in pyarrow.parquet.ParquetFile(file).iter_batches(rows):
            frame = batch.to_pandas(ignore_metadata=True)
            if index in frame and frame[index].dtype.kind == "M":
                frame = frame.rename(columns={index: "time"})
            yield frame.drop(columns=index, errors="ignore")


def _npy_frames(path: Path, rows: int) -> Iterator[pd.DataFrame]:
    with _opened(path) as file:
        is_plain = isinstance(file, io.BufferedReader)
        array = np.load(path, mmap_mode="r", allow_pickle=False) if is_plain else read_npy(file)
    if array.ndim != (1 if array.dtype.names else 2):
        raise ValueError(f"an array of shape {array.shape} is not a table")
    native = array.dtype.newbyteorder("=")
    for start in range(0, len(array), rows):
        yield pd.DataFrame(array[start : start + rows].astype(native))


class _PointCloud(Source):
    """LAS and LAZ. Points that are marked as withheld are left out."""

    usual_columns = ("x", "y", "z")

    def __init__(self, path: Path, classes: Sequence[int]) -> None:
        self._path = path
        self._classes = classes
        with self._reader() as file:
            fields = file.header.point_format
            self.names = [
                name for name in _LAS_COLUMNS if name in {"x", "y", "z", *fields.dimension_names}
            ]
            self.names += [own.name for own in fields.extra_dimensions if own.num_elements == 1]
            self.crs = file.header.parse_crs()
        self.kinds = ["number"] * len(self.names)

    def _reader(self) -> Any:
        import laspy

        try:
            return laspy.open(_opened(self._path))
        except laspy.LaspyException as error:
            raise ValueError(f"it is a damaged LAS file: {error}") from error

    def frames(self, piece_bytes: int) -> Iterator[pd.DataFrame]:
        import laspy

        self.left_out = Counter()
        found: set[int] = set()
        read = 0
        with self._reader() as file:
            try:
                for points in file.chunk_iterator(max(piece_bytes // _BYTES_PER_BINARY_ROW, 1)):
                    frame = pd.DataFrame({name: np.asarray(points[name]) for name in self.names})
                    frame.index = pd.RangeIndex(read, read + len(frame), name="point")
                    read += len(frame)
                    found |= set(frame["classification"].unique().tolist())
                    is_kept = ~np.asarray(points["withheld"], bool)
                    is_wanted = frame["classification"].isin(self._classes or found).to_numpy()
                    self.left_out["withheld"] += int((~is_kept).sum())
                    self.left_out["of other classes"] += int((is_kept & ~is_wanted).sum())
                    yield frame[is_kept & is_wanted]
            except (laspy.LaspyException, RuntimeError) as error:
                raise ValueError(f"it is a damaged LAS file: {error}") from error
            if read < file.header.point_count:
                raise ValueError(
                    f"it is cut short, after {read:,} of {file.header.point_count:,} points"
                )
        if self._classes and found.isdisjoint(self._classes):
            raise ValueError(
                f"no point is of those --classes; it has {', '.join(map(str, sorted(found)))}"
            )

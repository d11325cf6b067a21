"""The saved form of a spline."""

import dataclasses
import json
import os
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._backend import CPU, Array, checks, move
from .._backend.atomic import replacing
from .grid import Grid, check_bounds, make_grid
from .report import Report

FORMAT = "gpurecon-spline"
VERSION = 1

# What NumPy, zipfile and our own checks raise on bytes that are not what they claim to be.
_DAMAGE = (
    AttributeError,
    EOFError,
    LookupError,
    MemoryError,
    NotImplementedError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


class Content(NamedTuple):
    grid: Grid
    pieces: Array
    coefficients: Array
    smoothing: float
    tension: float
    report: Report


def to_arrays(content: Content) -> dict[str, Array]:
    return {
        "format": np.array(FORMAT),
        "version": np.array(VERSION),
        "bounds": np.array(content.grid.bounds),
        "shape": np.array(content.grid.shape),
        "boundary": np.array(content.grid.boundary),
        "pieces": content.pieces,
        "coefficients": move(content.coefficients, CPU),
        "smoothing": np.array(content.smoothing),
        "tension": np.array(content.tension),
        "report": np.array(json.dumps(dataclasses.asdict(content.report))),
    }


def from_arrays(arrays: Mapping[str, Array]) -> Content:
    if "format" not in arrays or str(arrays["format"]) != FORMAT:
        raise ValueError("it has no spline's format mark")
    version = checks.integer("version", arrays["version"], 1)
    if version > VERSION:
        raise ValueError(f"it has format version {version}, which needs a newer gpurecon")
    grid = make_grid(
        check_bounds(arrays["bounds"]), arrays["shape"], None, arrays["boundary"], (), 0
    )
    pieces, coefficients = CPU.asarray(arrays["pieces"], float), arrays["coefficients"]
    most = 6 if grid.ndim == 1 else 4
    if grid.ndim > 3 or pieces.ndim != 2 or not 2 <= len(pieces) <= most or not pieces.size:
        raise ValueError("its grid or basis has an impossible shape")
    if coefficients.shape[: grid.ndim] != tuple(n + len(pieces) - 1 for n in grid.cells):
        raise ValueError("its coefficients do not match its grid")
    if coefficients.dtype.char not in "fdFD" or not coefficients.size:
        raise ValueError("its coefficients are not floating-point numbers")
    checks.require_finite("pieces", pieces)
    checks.require_finite("coefficients", coefficients)
    fields = json.loads(str(arrays["report"]))
    report = Report(**fields | {name: tuple(fields[name]) for name in ("history", "levels")})
    return Content(
        grid,
        pieces,
        CPU.asarray(coefficients, coefficients.dtype.newbyteorder("=")),
        checks.number("smoothing", arrays["smoothing"], 0),
        checks.number("tension", arrays["tension"], 0, 1),
        report,
    )


def write(content: Content, path: str | os.PathLike[str]) -> None:
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, **to_arrays(content))


def read(path: str | os.PathLike[str]) -> Content:
    with open(path, "rb") as file:
        try:
            if not zipfile.is_zipfile(file):
                raise ValueError("it is not a complete .npz archive")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                return from_arrays(arrays)
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged or is not a saved spline: {error}") from error

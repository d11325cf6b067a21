"""The installed kernels: their folder, signatures and records."""

import functools
import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

from .signatures import Field, Kernel, read_kernels, read_records

DTYPES: dict[str, np.dtype[Any]] = {
    "float": np.dtype(np.float32),
    "double": np.dtype(np.float64),
    "complex64": np.dtype(np.complex64),
    "complex128": np.dtype(np.complex128),
    "Index": np.dtype(np.int64),
    "bool": np.dtype(np.bool_),
}
"""The NumPy type of each C++ type that a kernel's arguments may have."""


@functools.cache
def folder() -> Path:
    """Where the build put the headers and the CPU libraries."""
    if importlib.util.find_spec("_gpurecon_kernels") is None:
        raise ImportError("gpurecon's kernels are not built: run 'pip install .' in the checkout")
    # In an editable install, this import is what rebuilds the kernels whose headers have changed.
    package = importlib.import_module("_gpurecon_kernels")
    return Path(str(package.__file__)).parent


def headers() -> list[str]:
    """Every header, named as an ``#include`` names it."""
    return sorted(path.relative_to(folder()).as_posix() for path in folder().rglob("*.h"))


@functools.cache
def kernels() -> dict[str, Kernel]:
    """Every kernel's signature, by name."""
    return {kernel.name: kernel for name in headers() for kernel in read_kernels(folder(), name)}


@functools.cache
def records() -> dict[str, np.dtype[Any]]:
    """For each ``RECORD``, the structured type with the same layout in memory."""
    return {
        record: _structured(fields)
        for name in headers()
        for record, fields in read_records(folder() / name).items()
    }


def _structured(fields: list[Field]) -> np.dtype[Any]:
    return np.dtype([(f.name, DTYPES[f.type], (f.length,) if f.length else ()) for f in fields])

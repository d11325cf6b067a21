"""The installed kernels: their signatures, records and folder."""

import functools
import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

from .signatures import Kernel, read_kernels, read_records

DTYPES: dict[str, np.dtype[Any]] = {
    "float": np.dtype(np.float32),
    "double": np.dtype(np.float64),
    "complex64": np.dtype(np.complex64),
    "complex128": np.dtype(np.complex128),
    "Index": np.dtype(np.int64),
    "bool": np.dtype(np.bool_),
}


@functools.cache
def folder() -> Path:
    spec = importlib.util.find_spec("_gpurecon_kernels")
    if spec is None or spec.origin is None:
        raise ImportError("gpurecon's kernels are not built: run 'pip install .' in the checkout")
    return Path(spec.origin).parent


@functools.cache
def kernels() -> dict[str, Kernel]:
    headers = sorted(folder().glob("*.h"))
    return {kernel.name: kernel for header in headers for kernel in read_kernels(header)}


@functools.cache
def records() -> dict[str, np.dtype[Any]]:
    return {
        record: np.dtype(
            [(f.name, DTYPES[f.type], (f.length,) if f.length else ()) for f in fields]
        )
        for header in folder().glob("*.h")
        for record, fields in read_records(header).items()
    }

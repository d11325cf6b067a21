"""``.npy`` streams, read with no pickle and no trust in the header."""

import math
import tokenize
from typing import IO, Any

import numpy as np

from .._common import checks
from .._device import CPU


def require_room(shape: tuple[int, ...], dtype: Any) -> None:
    """Refuse a file by its header, before anything is read."""
    job = f"an array of shape {tuple(shape)} and type {dtype}"
    needed = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    checks.require_memory(CPU, needed, job, "the file is damaged, or too large for this machine")


def read_npy(file: IO[bytes]) -> Any:
    form = np.lib.format
    try:
        version = form.read_magic(file)
        header = form.read_array_header_1_0 if version == (1, 0) else form.read_array_header_2_0
        shape, _, dtype = header(file)
    except (SyntaxError, tokenize.TokenError) as error:
        raise ValueError(f"its header is damaged: {error}") from error
    require_room(shape, dtype)
    file.seek(0)
    return form.read_array(file, allow_pickle=False)

"""The linear methods treat a complex channel as two real ones."""

from typing import Any

import numpy as np

from .._device import Array


def real_dtype(dtype: Any) -> np.dtype[Any]:
    """The type of the real part of a floating-point type."""
    return np.finfo(dtype).dtype


def as_real(array: Array) -> Array:
    """A view with real and imaginary parts in turn along the last axis; ``.view(dtype)`` undoes it."""
    return array.view(real_dtype(array.dtype))

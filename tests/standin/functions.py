"""The functions on offer. A test holds these tables against the installed CuPy."""

import numpy as np
import scipy.fft

from .arrays import call, ndarray, unwrap, wrap
from .runtime import state

# Each with the keywords it may be given.
KEYWORDS = {
    "abs": "",
    "arange": "dtype",
    "argsort": "kind",
    "bincount": "weights minlength",
    "broadcast_to": "",
    "clip": "",
    "concatenate": "axis",
    "cos": "",
    "empty": "dtype",
    "empty_like": "",
    "exp": "",
    "full": "dtype",
    "isfinite": "",
    "isinf": "",
    "isnan": "",
    "log": "",
    "maximum": "",
    "median": "axis",
    "minimum": "",
    "moveaxis": "",
    "nonzero": "",
    "ones": "dtype",
    "roll": "axis",
    "sqrt": "",
    "square": "",
    "stack": "axis",
    "where": "",
    "zeros": "dtype",
    "zeros_like": "",
}
FFT_KEYWORDS = {
    "rfftn": "axes",
    "irfftn": "s axes overwrite_x",
    "dctn": "axes norm",
    "idctn": "norm overwrite_x",
}

_SYNCHRONISING = {"bincount", "nonzero"}
_FROM_SHAPES = {"arange", "empty", "full", "ones", "zeros"}


def _offer(library, name, keywords):
    def function(*arguments, **given):
        operands = arguments[0] if name in ("concatenate", "stack") else arguments[:1]
        if name not in _FROM_SHAPES and not all(isinstance(a, ndarray) for a in operands):
            raise TypeError(f"{name} needs a device array")
        result = call(getattr(library, name), keywords, arguments, given)
        state.synchronisations += name in _SYNCHRONISING
        if name.startswith("empty"):
            result.fill(np.nan if result.dtype.kind in "fc" else 0x5A)
        if given.get("overwrite_x") and not np.shares_memory(result, arguments[0].memory):
            arguments[0].memory.fill(np.nan)
        return wrap(
            np.stack([result] * 2, -1)[..., 0] if name == "dctn" else result
        )  # strided in CuPy

    return function


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        converted = np.asarray(unwrap(a), dtype, order)
        return a if converted is a.memory else wrap(converted)
    copy = np.array(a, dtype, order=order or "K")
    state.transfers.append(copy.nbytes)
    return wrap(copy)


def asnumpy(a):
    return a.get()


def from_dlpack(array):
    """Stands for any other library's GPU tensor that wraps one of our arrays in `.array`."""
    if array.__dlpack_device__()[0] != 2:
        raise TypeError("CPU arrays cannot be directly imported to CuPy")
    return array.array


CUPY = {name: _offer(np, name, keywords) for name, keywords in KEYWORDS.items()}
CUPY |= {function.__name__: function for function in (asarray, asnumpy, from_dlpack)}
FFT = {name: _offer(scipy.fft, name, keywords) for name, keywords in FFT_KEYWORDS.items()}

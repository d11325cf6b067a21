"""Argument checks and warnings that every public function shares."""

import math
import operator
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .device import Array, Device
from .dispatch import device_of, host_parameter, result_dtype


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it reached its tolerance.

    Examples
    --------
    >>> import warnings, gpurecon
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", gpurecon.ConvergenceWarning)
    """


def warn_not_converged(message: str) -> None:
    """Warn at the line that called the library, however deep the solver sits."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConvergenceWarning, stacklevel=level)


def reject(name: str, bad: Array, fault: str) -> None:
    """Raise a ValueError that names the first index at which ``bad`` is true, if any."""
    if bool(bad.any()):
        index = np.unravel_index(int(bad.argmax()), bad.shape)
        raise ValueError(f"{name}[{', '.join(map(str, index))}] is {fault}")


def require_finite(name: str, array: Array) -> None:
    if array.dtype.kind in "fc":
        reject(name, ~device_of(array).xp.isfinite(array), "not finite")


def floating(device: Device, name: str, array: Array, order: Array = None) -> tuple[Array, bool]:
    """The array in its result type and contiguous, with no infinity; and whether it has a NaN.

    ``order`` is a rearranged view of the array, to be converted instead.
    """
    converted = device.asarray(array if order is None else order, result_dtype(array.dtype))
    if array.dtype.kind not in "fc":
        return converted, False
    flags, real = device.xp.zeros(2, bool), converted.ravel().view(np.finfo(converted.dtype).dtype)
    device.run("find_non_finite", 1, real.size, x=real, flags=flags)
    infinite, missing = device.to_host(flags)
    if infinite:
        reject(name, device.xp.isinf(array), "infinite (use NaN for a missing value)")
    return converted, bool(missing)


def require_real(name: str, array: Array) -> None:
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not {array.dtype}")


def _fits(device: Device, needed: float) -> bool:
    return needed < 1 << 24 or needed <= device.free_bytes()


def require_memory(device: Device, needed: float, job: str, remedy: str) -> None:
    if not _fits(device, needed):
        raise MemoryError(
            f"{job} needs about {int(needed):,} bytes ({needed / 1e9:.3g} GB), but "
            f"{device.name} has {device.free_bytes() / 1e9:.3g} GB free: {remedy}"
        )


def choice(name: str, value: Any, allowed: Sequence[Any]) -> Any:
    if not (isinstance(value, str | int | np.integer | None) and value in allowed):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return allowed[allowed.index(value)]


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    try:
        whole = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if not low <= whole <= high:
        span = f"at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"{name} must be {span}, not {whole}")
    return whole


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    try:
        real = float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number, not {value!r}") from None
    if not (math.isfinite(real) and low <= real <= high):
        span = f" from {low:g} to {high:g}" if high < math.inf else f", at least {low:g}"
        raise ValueError(f"{name} must be a finite number{span * (low > -math.inf)}, not {real}")
    return real


def positive(name: str, value: Any) -> float:
    real = number(name, value)
    if real <= 0:
        raise ValueError(f"{name} must be positive, not {real}")
    return real


def per_axis(name: str, value: Any, axes: int) -> list[Any]:
    """One value for all axes, or one for each."""
    if hasattr(value, "shape"):
        value = host_parameter(name, value).tolist() if not _is_text(value) else value.tolist()
    if isinstance(value, str) or not isinstance(value, Sequence):
        return [value] * axes
    if len(value) != axes:
        raise ValueError(f"{name} has {len(value)} entries, but there are {axes} axes")
    return list(value)


def _is_text(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "U"


def axis_index(name: str, value: Any, ndim: int) -> int:
    return integer(name, value, -ndim, ndim - 1) % ndim

"""Checks on arguments. Each takes the argument's name, for its message."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._device import (
    CPU,
    Array,
    Device,
    GpuMemoryError,
    count_true,
    device_of,
    host_parameter,
    result_dtype,
)
from .complex_parts import as_real

SMALL_JOB_BYTES = 1 << 24
"""A job under this size is not checked: asking for the free memory would take longer than it does."""

_MANY = 1 << 16  # numbers, for which a flag each takes memory that matters


def reject(name: str, bad: Array, fault: str) -> None:
    """Raise a ValueError that names the first index at which ``bad`` is true, if any."""
    if count_true(device_of(bad), bad):
        index = np.unravel_index(int(bad.argmax()), bad.shape)
        raise ValueError(f"{name}[{', '.join(map(str, index))}] is {fault}")


def require_finite(name: str, array: Array) -> None:
    if array.dtype.kind not in "fc":
        return
    device = device_of(array)
    is_worth_it = device.is_massively_parallel or (array.flags.c_contiguous and array.size > _MANY)
    suits_the_kernel = (
        is_worth_it and array.dtype.char in "fdFD" and array.dtype.isnative and array.size
    )
    if not suits_the_kernel or any(_non_finite(device, device.asarray(array))):
        reject(name, ~device.xp.isfinite(array), "not finite")


def _non_finite(device: Device, array: Array) -> Array:
    """Whether a contiguous array has an infinity, and whether it has a NaN."""
    flags = device.xp.zeros(2, bool)
    numbers = as_real(array.ravel())
    device.run("find_non_finite", 1, numbers.size, x=numbers, flags=flags)
    return device.to_host(flags)


def require_real(name: str, array: Array) -> None:
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, not {array.dtype}")


def floating(
    device: Device, name: str, array: Array, rearranged: Array = None
) -> tuple[Array, bool]:
    """The array in its result type and contiguous, with no infinity; and whether it has a NaN.

    If a ``rearranged`` view of the array is given, that is converted. Messages index the array.
    """
    source = array if rearranged is None else rearranged
    converted = device.asarray(source, result_dtype(array.dtype))
    if array.dtype.kind not in "fc":
        return converted, False
    has_infinity, has_nan = _non_finite(device, converted)
    if has_infinity:
        reject(name, device.xp.isinf(array), "infinite (use NaN for a missing value)")
    return converted, bool(has_nan)


def require_memory(device: Device, needed: float, job: str, remedy: str) -> None:
    """Raise MemoryError unless so many bytes are free."""
    if needed < SMALL_JOB_BYTES or needed <= device.free_bytes():
        return
    device.release_caches()
    if needed > device.free_bytes():
        raise (MemoryError if device is CPU else GpuMemoryError)(
            f"{job} needs about {int(needed):,} bytes ({needed / 1e9:.3g} GB), but "
            f"{device.name} has {device.free_bytes() / 1e9:.3g} GB free: {remedy}"
        )


def choice(name: str, value: Any, allowed: Sequence[Any]) -> Any:
    """The entry of ``allowed`` that the value equals, so never a NumPy scalar."""
    if not (isinstance(value, str | int | np.integer | None) and value in allowed):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return allowed[allowed.index(value)]


def boundary_rule(value: Any) -> str:
    """ "free", "mirror" or "periodic". "symmetric" is another name for "mirror"."""
    rule = choice("boundary", value, ("free", "mirror", "periodic", "symmetric"))
    return "mirror" if rule == "symmetric" else rule


def is_integer(value: Any) -> bool:
    """Whether it is a Python or NumPy integer, or an integer array with no axes."""
    try:
        operator.index(value)
    except TypeError:
        return False
    return getattr(value, "ndim", 0) == 0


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
    if math.isfinite(real) and low <= real <= high:
        return real
    if high < math.inf:
        span = f" from {low:g} to {high:g}"
    elif low > -math.inf:
        span = f", at least {low:g}"
    else:
        span = ""
    raise ValueError(f"{name} must be a finite number{span}, not {real}")


def positive(name: str, value: Any) -> float:
    real = number(name, value)
    if real <= 0:
        raise ValueError(f"{name} must be positive, not {real}")
    return real


def limits(value: Any) -> tuple[float, float] | None:
    """A low and a high, of which one may be infinite; or None if there is neither."""
    if value is None:
        return None
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"limits must be a pair (low, high), either of them None, not {value!r}")
    low, high = (
        open_end if end is None or end == open_end else number("limits", end)
        for end, open_end in zip(value, (-math.inf, math.inf), strict=True)
    )
    if low >= high:
        raise ValueError(f"limits must have the low below the high, not {value!r}")
    return None if (low, high) == (-math.inf, math.inf) else (low, high)


def per_axis(name: str, value: Any, axes: int) -> list[Any]:
    """A list with an entry for each axis, from one value for all or one for each."""
    if _is_text_array(value):
        value = value.tolist()
    elif hasattr(value, "shape"):
        value = host_parameter(name, value).tolist()
    if isinstance(value, str) or not isinstance(value, Sequence):
        return [value] * axes
    if len(value) != axes:
        raise ValueError(f"{name} has {len(value)} entries, but there are {axes} axes")
    return list(value)


def _is_text_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "U"


def axis_index(name: str, value: Any, ndim: int) -> int:
    """An axis from 0 on, given from either end."""
    return integer(name, value, -ndim, ndim - 1) % ndim


def optional_axis(name: str, value: Any, ndim: int) -> int | None:
    return None if value is None else axis_index(name, value, ndim)

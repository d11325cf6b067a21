"""The CPU launcher: compiled kernels behind ctypes, which releases the GIL."""

import ctypes
import functools
import operator
import os
import struct
from collections.abc import Iterable
from typing import Any

import numpy as np

from . import catalogue, host_limits
from .device import Array, Device, Launch, Program
from .signatures import Variant

_MOST_THREADS = 1024
_THREADED_FFT_SIZE = 1 << 15  # below this, starting threads takes longer than the transform


class _Library:
    """The compiled kernels, for the best instruction set that this processor has."""

    def __init__(self) -> None:
        def load(name: str) -> ctypes.CDLL:
            return ctypes.CDLL(str(catalogue.folder() / f"cpu_{name}.so"))

        baseline = load("baseline")
        usable = ["baseline"]
        if baseline.gpurecon_has_avx2() and (catalogue.folder() / "cpu_avx2.so").exists():
            usable.append("avx2")
        self.instruction_set = os.environ.get("GPURECON_CPU") or usable[-1]
        if self.instruction_set not in usable:
            raise ValueError(f"GPURECON_CPU must be one of {usable}, not {self.instruction_set!r}")
        self.code = load(self.instruction_set)
        self.code.gpurecon_run.argtypes = [ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64]
        self.code.gpurecon_run.restype = ctypes.c_int64
        self.set_threads(_default_threads())

    def set_threads(self, count: int) -> None:
        self.threads = count
        self.code.gpurecon_set_threads(min(count, _MOST_THREADS))


@functools.cache
def library() -> _Library:
    return _Library()


def _default_threads() -> int:
    setting = os.environ.get("GPURECON_NUM_THREADS", "").strip()
    if not setting:
        return host_limits.usable_cpus()
    if not setting.isdecimal() or int(setting) < 1:
        raise ValueError(f"GPURECON_NUM_THREADS must be a positive integer, not {setting!r}")
    return int(setting)


def set_threads(n: int | None) -> None:
    """Set how many threads the CPU kernels use. Results do not depend on it.

    Parameters
    ----------
    n : int or None
        None restores the default: ``GPURECON_NUM_THREADS``, or else the CPUs that this process
        may use.

    Raises
    ------
    ValueError
        If ``n`` is less than 1.

    Examples
    --------
    >>> import gpurecon
    >>> gpurecon.set_threads(1)
    >>> gpurecon.set_threads(None)
    """
    count = _default_threads() if n is None else operator.index(n)
    if count < 1:
        raise ValueError(f"n must be at least 1, not {n}")
    library().set_threads(count)


@functools.cache
def _entry_point(name: str, variant: Variant) -> int | None:
    function = getattr(library().code, catalogue.kernels()[name].symbol(variant))
    return ctypes.c_void_p.from_buffer(function).value


def _address(array: Array) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # several times quicker
    except (TypeError, ValueError):  # read-only, empty or null
        return 0 if array is None else array.ctypes.data


def _pack(launch: Launch) -> bytes:
    """Lay a launch out as the entry point's struct, whose fields all take eight bytes."""
    parts = [struct.pack("Pqqq", _entry_point(launch.kernel.name, launch.variant), *launch.extent)]
    for parameter, value in zip(launch.kernel.parameters, launch.arguments, strict=True):
        parts.append(struct.pack("P", _address(value)) if parameter.is_array else value.tobytes())
    return b"".join(parts)


class _Program:
    def __init__(self, launches: Iterable[Launch]) -> None:
        self._launches = [launch for launch in launches if all(launch.extent)]
        self._table = (ctypes.c_char_p * len(self._launches))(*map(_pack, self._launches))

    def __call__(self) -> None:
        run = library().code.gpurecon_run
        count = len(self._launches)
        done = 0
        while done < count:  # it returns early now and then, so that Ctrl-C is noticed
            done = run(self._table, done, count)


class CpuDevice(Device):
    name = "cpu"
    xp = np
    scratch_bytes = 1 << 20  # about a core's level-2 cache
    is_massively_parallel = False

    @property
    def rows_at_once(self) -> int:
        return 2 * library().threads  # a spare for each thread evens out their loads

    def describe(self) -> str:
        free = self.free_bytes() / 1e9
        return f"{library().instruction_set}, {library().threads} threads, {free:.1f} GB free"

    def owns(self, array: Array) -> bool:
        return isinstance(array, np.ndarray) and array.flags.aligned

    def asarray(self, array: Array, dtype: Any = None) -> Array:
        array = super().asarray(array, dtype)
        return array if array.flags.aligned else array.copy()

    def to_host(self, array: Array) -> Array:
        return array

    def fft(self, name: str, x: Array, **options: Any) -> Array:
        import scipy.fft

        workers = library().threads if x.size > _THREADED_FFT_SIZE else 1
        if name == "irfftn" and x.ndim > 1 and options.get("overwrite_x"):
            # SciPy would copy the spectrum even so; in two calls it works in place.
            leading = options.get("axes", range(x.ndim))[:-1]
            x = scipy.fft.ifftn(x, axes=leading, overwrite_x=True, workers=workers)
            return scipy.fft.irfft(x, options["s"][-1], workers=workers)
        return self.asarray(getattr(scipy.fft, name)(x, workers=workers, **options))

    def fft_planes(self, planes: Array, used_rows: slice, is_inverse: bool) -> None:
        import scipy.fft

        workers = library().threads if planes.size > _THREADED_FFT_SIZE else 1
        passes = [(planes[:, used_rows], 2), (planes, 1)]
        transform = scipy.fft.ifft if is_inverse else scipy.fft.fft
        for part, axis in reversed(passes) if is_inverse else passes:
            result = transform(part, axis=axis, overwrite_x=True, workers=workers)
            if not np.may_share_memory(result, part):  # SciPy is free not to work in place
                part[...] = result

    def free_bytes(self) -> int:
        return host_limits.free_host_bytes()

    def program(self, launches: Iterable[Launch], is_repeated: bool = False) -> Program:
        return _Program(launches)


CPU = CpuDevice()

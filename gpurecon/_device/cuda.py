"""A GPU as a `Device`. CuPy is imported on first use."""

import contextlib
import ctypes
import functools
import gc
import importlib
import sys
import threading
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from . import cuda_compiler
from .cuda_program import CudaProgram
from .device import Array, Device, Launch, Program


class _Entered(threading.local):
    """The current device belongs to a thread, while threads may share a `CudaDevice`."""

    def __init__(self) -> None:
        self.contexts: list[Any] = []


_entered = _Entered()


class CudaDevice(Device):
    scratch_bytes = 1 << 26  # enough work for a launch to outlast its overhead
    rows_at_once = 4096
    is_massively_parallel = True
    fft_work_areas = 2

    def __init__(self, cupy: Any, index: int) -> None:
        self.xp = cupy
        self.index = index
        self.name = f"cuda:{index}"

    def __enter__(self) -> Self:
        # Raw launches go to the current device, whichever device holds their arrays.
        context = self.xp.cuda.Device(self.index)
        context.__enter__()
        _entered.contexts.append(context)
        return self

    def __exit__(self, *exception: object) -> None:
        _entered.contexts.pop().__exit__(*exception)

    def owns(self, array: Array) -> bool:
        return isinstance(array, self.xp.ndarray) and array.device.id == self.index

    def asarray(self, array: Array, dtype: Any = None) -> Array:
        if isinstance(array, np.ndarray):  # CuPy has neither long doubles nor another byte order
            code = array.dtype.char
            array = array.astype({"g": "d", "G": "D"}.get(code, code), order="C", copy=False)
        return super().asarray(array, dtype)

    def to_host(self, array: Array) -> Array:
        return self.xp.asnumpy(array)

    def fft(self, name: str, x: Array, **options: Any) -> Array:
        if x.dtype.kind == "f" and x.data.ptr % (2 * x.itemsize):
            x = x.copy()  # cuFFT wants real input aligned like complex, which a view need not be
        # CuPy's cosine transform returns a strided view.
        return self.asarray(getattr(importlib.import_module("cupyx.scipy.fft"), name)(x, **options))

    def free_bytes(self) -> int:
        free, total = self.xp.cuda.runtime.memGetInfo()
        pool = getattr(self.xp.cuda.get_allocator(), "__self__", None)
        if not isinstance(pool, self.xp.cuda.MemoryPool):
            return int(total)  # another allocator may hold any of it idle, so the job is attempted
        free += pool.free_bytes()
        limit = pool.get_limit()
        return int(min(free, limit - pool.used_bytes()) if limit else free)

    def release_caches(self) -> None:
        gc.collect()  # arrays in cycles, as a traceback leaves them
        with self:
            self.xp.fft.config.get_plan_cache().clear()

    def program(self, launches: Iterable[Launch], is_repeated: bool = False) -> Program:
        return CudaProgram(self.xp, launches, is_repeated)

    def describe(self) -> str:
        properties = self.xp.cuda.runtime.getDeviceProperties(self.index)
        return (
            f"{properties['name'].decode()}, sm_{properties['major']}{properties['minor']}, "
            f"{properties['totalGlobalMem'] / 1e9:.1f} GB, CuPy {self.xp.__version__}"
        )


class GpuMemoryError(MemoryError):
    """A job was refused because its GPU lacks room."""


def is_lack_of_gpu_memory(error: MemoryError) -> bool:
    """Return whether an error is that one or CuPy's, and so not about the host."""
    cupy = sys.modules.get("cupy")
    return isinstance(error, GpuMemoryError) or bool(
        cupy and isinstance(error, cupy.cuda.memory.OutOfMemoryError)
    )


def device_of(array: Array) -> CudaDevice | None:
    """The GPU that holds a CuPy array. No array can be one unless CuPy is already imported."""
    cupy = sys.modules.get("cupy")
    if cupy is not None and isinstance(array, cupy.ndarray):
        return CudaDevice(cupy, array.device.id)
    return None


def open_gpu(index: int | None = None) -> CudaDevice:
    """The GPU of that index, or the current one; RuntimeError says why there is none."""
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        raise RuntimeError(
            f"no usable GPU: CuPy cannot be imported ({error}); "
            "install gpurecon's 'cuda12' or 'cuda13' extra, or use device='cpu'"
        ) from error
    try:
        count = cupy.cuda.runtime.getDeviceCount()
        index = cupy.cuda.runtime.getDevice() if index is None else index
    except RuntimeError as error:
        raise RuntimeError(
            f"no usable GPU: CuPy is installed, but found no working CUDA driver or device "
            f"({error}); check nvidia-smi, or use device='cpu'"
        ) from error
    if index >= count:
        raise RuntimeError(f"no usable GPU: there is no cuda:{index}, CUDA sees {count} device(s)")
    device = CudaDevice(cupy, index)
    try:
        with device:
            _compile_probe(cupy, index)
    except Exception as error:  # a missing NVRTC or header surfaces under several types
        raise RuntimeError(
            f"no usable GPU: CuPy cannot compile for cuda:{index} ({error}); "
            "install gpurecon's 'cuda12' or 'cuda13' extra, or use device='cpu'"
        ) from error
    return device


@functools.cache
def _compile_probe(cupy: Any, index: int) -> None:
    """Compile the smallest kernel, once for each GPU."""
    if int(cupy.__version__.partition(".")[0]) < 14:
        _load_wheels()
    cuda_compiler.compiled(cupy, index, "sum_strided", (), by_rows=False)


def _load_wheels() -> None:
    """CuPy 13 finds the libraries that pip has installed only if they are loaded already."""
    with contextlib.suppress(ImportError, RuntimeError):  # a toolkit on the system will do as well
        from cuda.pathfinder import load_nvidia_dynamic_lib

        for name in ("nvrtc", "cufft"):
            load_nvidia_dynamic_lib(name)


def has_driver() -> bool:
    """Whether this machine has an NVIDIA GPU that CUDA may use, with or without CuPy."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    count = ctypes.c_int()
    return (
        not (driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))) and count.value > 0
    )

"""The CUDA launcher: the only module that knows CuPy, and it imports it on first use."""

import functools
import importlib
import re
import sys
import threading
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from . import catalogue
from .device import Array, Device, Launch, Program
from .signatures import Kernel, Variant

OPTIONS = ("--std=c++17",)
BLOCK = 128  # threads: four warps, so that even kernels with 255 registers fit
_MOST_BLOCKS = 2**31 - 1  # CUDA's limit on a grid's first axis

# One thread takes one column of one row. Names end in _ to stay clear of the kernel's own.
_WRAPPER = """
extern "C" __global__ void __launch_bounds__({block}, 1)
{symbol}(Index rows_, Index columns_, Index phase_, {declarations}) {{
  const Index stride_ = Index(gridDim.x) * blockDim.x, items_ = rows_ * columns_;
  for (Index item_ = Index(blockIdx.x) * blockDim.x + threadIdx.x; item_ < items_; item_ += stride_) {{
    const {run} run{{item_ / columns_, item_ % columns_, int(phase_)}};
    ::{call};
  }}
}}
"""


def _splice(header: str, seen: set[str]) -> str:
    """Inline our includes: CuPy's disk cache would not notice a change in an included file."""
    if header in seen:
        return ""
    seen.add(header)
    text = (catalogue.folder() / header).read_text(encoding="utf-8").replace("#pragma once\n", "")
    return re.sub(r'#include "(.+)"', lambda match: _splice(match[1], seen), text)


def source(kernel: Kernel, variant: Variant) -> str:
    """The complete CUDA source of one variant of a kernel."""
    return _splice(kernel.header, set()) + _WRAPPER.format(
        block=BLOCK,
        symbol=kernel.symbol(variant),
        declarations=", ".join(kernel.declarations(variant)),
        run=kernel.run,
        call=kernel.call(variant),
    )


@functools.cache
def _raw_kernel(cupy: Any, name: str, variant: Variant) -> Any:
    kernel = catalogue.kernels()[name]
    return cupy.RawKernel(source(kernel, variant), kernel.symbol(variant), options=OPTIONS)


class _Entered(threading.local):
    """The current device belongs to a thread, while threads may share a `CudaDevice`."""

    def __init__(self) -> None:
        self.contexts: list[Any] = []


_entered = _Entered()


class CudaDevice(Device):
    scratch_bytes = 1 << 26  # enough work for a launch to outlast its overhead
    rows_at_once = 4096
    is_massively_parallel = True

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
            array = array.astype({"g": "d", "G": "D"}.get(code, code), copy=False)
        return super().asarray(array, dtype)

    def to_host(self, array: Array) -> Array:
        return self.xp.asnumpy(array)

    def fft(self, name: str, x: Array, **options: Any) -> Array:
        # CuPy's cosine transform returns a strided view.
        return self.asarray(getattr(importlib.import_module("cupyx.scipy.fft"), name)(x, **options))

    def free_bytes(self) -> int:
        pool = self.xp.get_default_memory_pool()
        free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        limit = pool.get_limit()
        return int(min(free, limit - pool.used_bytes()) if limit else free)

    def program(self, launches: Iterable[Launch]) -> Program:
        calls = []
        for launch in launches:
            rows, columns, phases = launch.extent
            if rows * columns == 0:
                continue  # CuPy would raise an empty grid to one block
            function = _raw_kernel(self.xp, launch.kernel.name, launch.variant)
            blocks = (rows * columns + BLOCK - 1) // BLOCK
            grid = (min(blocks, _MOST_BLOCKS),)
            for phase in range(phases):
                extent = (np.int64(rows), np.int64(columns), np.int64(phase))
                calls.append((function, grid, (*extent, *launch.arguments)))

        def run() -> None:
            for function, grid, arguments in calls:
                function(grid, (BLOCK,), arguments)

        return run

    def describe(self) -> str:
        properties = self.xp.cuda.runtime.getDeviceProperties(self.index)
        return (
            f"{properties['name'].decode()}, sm_{properties['major']}{properties['minor']}, "
            f"{properties['totalGlobalMem'] / 1e9:.1f} GB, CuPy {self.xp.__version__}"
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
            "install the CUDA toolkit or CuPy's 'ctk' extra, or use device='cpu'"
        ) from error
    return device


@functools.cache
def _compile_probe(cupy: Any, index: int) -> None:
    """Compile the smallest kernel, once for each GPU."""
    _raw_kernel(cupy, "sum_strided", ()).compile()

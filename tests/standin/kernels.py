"""`RawKernel`: builds CUDA source with the host compiler, and checks what CuPy would not."""

import ctypes
import functools
import hashlib
import math
import os
import re
import shlex
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from .arrays import ndarray, unwrap
from .runtime import state

HERE = Path(__file__).parent
CACHE = HERE.parents[1] / "build" / "standin"
DTYPES = {
    "bool": np.bool_,
    "int": np.int32,
    "Index": np.int64,
    "float": np.float32,
    "double": np.float64,
    "complex64": np.complex64,
    "complex128": np.complex128,
}


def build(code, name):
    """The path of the compiled kernel. `STANDIN_CXXFLAGS` adds flags, such as sanitizers."""
    text = "\n".join([(HERE / "device.h").read_text(), code, (HERE / "launch.h").read_text()])
    flags = ["-std=c++17", "-Og", "-w", "-shared", "-fPIC", f"-DKERNEL_NAME={name}"]
    flags += ["-DBARRIERS"] * ("__syncthreads" in code)
    flags += shlex.split(os.environ.get("STANDIN_CXXFLAGS", ""))
    library = CACHE / f"{name}-{hashlib.sha256(repr((text, flags)).encode()).hexdigest()[:16]}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            draft = Path(folder) / "kernel.so"
            command = [os.environ.get("CXX", "c++"), *flags, "-x", "c++", "-", "-o", draft]
            # The compiler itself must not run under a preloaded sanitizer.
            env = {key: value for key, value in os.environ.items() if key != "LD_PRELOAD"}
            done = subprocess.run(command, input=text, capture_output=True, text=True, env=env)
            if done.returncode:
                raise RuntimeError(f"{name} does not compile:\n{done.stderr}")
            draft.replace(library)
    return library


class RawKernel:
    def __init__(self, code, name, options=()):
        if not isinstance(options, tuple):
            raise TypeError("options must be a tuple")
        self.code, self.name, self.options = code, name, options

    @functools.cached_property
    def _library(self):
        return ctypes.CDLL(str(build(self.code, self.name)))

    @functools.cached_property
    def _parameters(self):
        """(type, is a pointer, is const, size in bytes) of each."""
        declared = re.search(rf'extern "C" __global__ [^;{{]*\b{self.name}\(([^)]*)\)', self.code)
        found = re.findall(r"(const )?(\w+)(\*)? \w+", declared[1])
        sizes = [self._library.standin_size(k) for k in range(len(found))]
        if sum(sizes) > 4096:
            raise ValueError("parameters take more than 4 kB")
        return [(t, bool(p), bool(c), n) for (c, t, p), n in zip(found, sizes, strict=True)]

    def compile(self):
        assert self._parameters

    def __call__(self, grid, block, args):
        if not all(isinstance(part, tuple) for part in (grid, block, args)):
            raise TypeError("grid, block and args must be tuples")
        grid, block = ((*size, 1, 1)[:3] for size in (grid, block))
        limits = (2**31 - 1, 65535, 65535, 1024, 1024, 64)
        if not all(
            type(n) is int and 1 <= n <= m for n, m in zip(grid + block, limits, strict=True)
        ):
            raise ValueError(f"invalid launch: grid {grid}, block {block}")
        if math.prod(block) > 1024:
            raise ValueError(f"invalid launch: {math.prod(block)} threads in a block")
        if len(args) != len(self._parameters):
            raise TypeError(f"{self.name} takes {len(self._parameters)} arguments, not {len(args)}")
        packed = [_pack(a, *p) for a, p in zip(args, self._parameters, strict=True)]
        state.launches.append((self.name, math.prod(grid) * math.prod(block)))
        pointers = (ctypes.c_char_p * len(packed))(*packed)
        if self._library.standin_launch(
            (ctypes.c_uint * 6)(*grid, *block), state.order_seed, pointers
        ):
            raise RuntimeError(f"{self.name}: some threads of a block skipped a barrier")


def _pack(value, c_type, is_pointer, is_const, size):
    if is_pointer:
        if value is None:
            return bytes(8)
        if not isinstance(value, ndarray):
            raise TypeError(f"a {c_type}* needs a device array, not {type(value).__name__}")
        memory = unwrap(value)
        if memory.dtype != DTYPES[c_type] or not memory.flags.c_contiguous:
            raise TypeError(f"a {c_type}* needs a contiguous array of that type")
        if not (is_const or memory.flags.writeable):
            raise TypeError("the kernel would write to a read-only array")
        return memory.ctypes.data.to_bytes(8, "little")
    if c_type in DTYPES:
        if type(value) is not DTYPES[c_type]:
            raise TypeError(f"a {c_type} needs a NumPy scalar of that type, not {type(value)}")
    elif not (isinstance(value, np.ndarray) and value.size == 1 and value.nbytes == size):
        raise TypeError(f"a {c_type} needs a structured array of one element and {size} bytes")
    return value.tobytes()

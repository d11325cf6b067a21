"""A stand-in for CuPy that runs the CUDA path on the host, and is stricter than the real thing.

Its arrays refuse host arrays and implicit conversion, it offers only what the installed CuPy has,
`empty` is filled with rubbish, and `RawKernel` builds the very source it is given with the host
compiler and runs its threads in shuffled order.
"""

import contextlib
import sys
import types

from . import arrays, functions, kernels, runtime
from .runtime import state

__all__ = ["MODULES", "cupy", "installed", "state"]


def _module(name, **members):
    module = types.ModuleType(name)
    vars(module).update(members)
    return module


cupy = _module(
    "cupy",
    __version__="stand-in",
    ndarray=arrays.ndarray,
    RawKernel=kernels.RawKernel,
    get_default_memory_pool=runtime.MemoryPool,
    cuda=_module("cupy.cuda", Device=runtime.Device, runtime=runtime.api),
    **functions.CUPY,
)
_fft = _module("cupyx.scipy.fft", **functions.FFT)
_scipy = _module("cupyx.scipy", fft=_fft)
MODULES = {
    module.__name__: module for module in (cupy, _module("cupyx", scipy=_scipy), _scipy, _fft)
}


@contextlib.contextmanager
def installed():
    """Make `import cupy` give the stand-in, with fresh counters."""
    saved = {name: sys.modules.get(name) for name in MODULES}
    sys.modules.update(MODULES)
    state.reset()
    try:
        yield cupy
    finally:
        for name, module in saved.items():
            if module is None:
                del sys.modules[name]
            else:
                sys.modules[name] = module

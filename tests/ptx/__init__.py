"""A CUDA machine with no GPU: real CuPy and NVRTC, with the PTX translated to C and run on the host.

    pytest --ptx -m gpu                  the tests of the CUDA path
    python -m tests.ptx info --check     the command line

`install` has to come before the first ``import cupy``. It needs Linux and a C compiler.

- `driver` takes the place of the CUDA runtime and driver, with two devices, streams and graphs.
- `libraries` puts NumPy and SciPy in the place of Thrust, precompiled CUB and cuFFT.
- `modules` and `instructions` translate PTX, and ``runtime.c`` runs the threads. It counts their work,
  and finds stray accesses, skipped barriers and, on request, races.
- `machine` holds the memory, and the record of all that happened.
"""

import os
import sys

from .machine import CACHE, machine

__all__ = ["install", "machine"]


def install():
    """Returns CuPy."""
    if not machine.is_started:
        if "cupy" in sys.modules:
            raise RuntimeError("CuPy was imported before the simulated driver was installed")
        os.environ["CUPY_COMPILE_WITH_PTX"] = "1"
        os.environ.setdefault("CUPY_CACHE_DIR", str(CACHE / "cupy"))
        from . import driver, libraries

        machine.start()
        driver.install()
        libraries.install()
    return sys.modules["cupy"]

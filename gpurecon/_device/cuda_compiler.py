"""From a kernel's header to a function on a GPU."""

import functools
import re
import sys
import time
from typing import Any

from . import catalogue
from .signatures import Kernel, Variant

OPTIONS = ("--std=c++17",)
MOST_THREADS = 256  # in a block: so many fit even if each has 255 registers

# Left alone, the compiler spends all the registers on loading ahead, and few warps fit on a multiprocessor.
WITH_FEW_REGISTERS = {"penalty_product", "spread_bricks"}
FEW_REGISTERS = 96
_REGISTERS, _REGISTER_UNIT = (
    1 << 16,
    8,
)  # of a multiprocessor, and what a thread's come in multiples of

_SECONDS_BEFORE_A_NOTICE = 1.0  # in all; loading from CuPy's cache takes far less

# Names end in _ to stay clear of the kernel's own.
_FUNCTION = """
extern "C" __global__ void __launch_bounds__({threads}, {blocks})
{symbol}(Index rows_, Index columns_, Index phase_, {declarations}) {{{body}}}
"""

# A thread takes one column of one row, in one phase.
_BY_ITEMS = """
  const Index stride_ = Index(gridDim.x) * blockDim.x, items_ = rows_ * columns_;
  for (Index item_ = Index(blockIdx.x) * blockDim.x + threadIdx.x; item_ < items_; item_ += stride_) {{
    const {run} run{{item_ / columns_, item_ % columns_, int(phase_)}};
    ::{call};
  }}
"""

# A block takes a row through all its phases, of which there are `phase_`.
_BY_ROWS = """
  for (Index row_ = blockIdx.x; row_ < rows_; row_ += gridDim.x) {{
    ROLLED
    for (int now_ = 0; now_ < phase_; ++now_) {{
      if (now_ > 0) __syncthreads();
      ROLLED
      for (Index column_ = threadIdx.x; column_ < columns_; column_ += blockDim.x) {{
        const {run} run{{row_, column_, now_}};
        ::{call};
      }}
    }}
  }}
"""

_BY_TEAMS = """
  for (Index row_ = blockIdx.x; row_ < rows_; row_ += gridDim.x) {{
    const {run} run{{row_, int(threadIdx.x)}};
    ::{call};
    run.wait();
  }}
"""


def _splice(header: str, seen: set[str]) -> str:
    """Inline our includes: CuPy's disk cache would not notice a change in an included file."""
    if header in seen:
        return ""
    seen.add(header)
    text = (catalogue.folder() / header).read_text(encoding="utf-8").replace("#pragma once\n", "")
    return re.sub(r'#include "(.+)"', lambda match: _splice(match[1], seen), text)


def source(kernel: Kernel, variant: Variant, by_rows: bool = False) -> str:
    """The complete CUDA source of one variant of a kernel."""
    body = _BY_TEAMS if kernel.team else _BY_ROWS if by_rows else _BY_ITEMS
    threads = kernel.team or MOST_THREADS
    # Asking for so many blocks on a multiprocessor is what limits the registers of each.
    blocks = _REGISTERS // ((FEW_REGISTERS + _REGISTER_UNIT) * threads) + 1
    return _splice(kernel.header, set()) + _FUNCTION.format(
        threads=threads,
        blocks=blocks if kernel.name in WITH_FEW_REGISTERS else 1,
        symbol=kernel.symbol(variant),
        declarations=", ".join(kernel.declarations(variant)),
        body=body.format(run=kernel.run, call=kernel.call(variant)),
    )


class _Notice:
    """Tells someone who is watching why the first call takes so long."""

    def __init__(self) -> None:
        self._seconds = 0.0

    def count(self, seconds: float) -> None:
        before, self._seconds = self._seconds, self._seconds + seconds
        if before <= _SECONDS_BEFORE_A_NOTICE < self._seconds and is_watched():
            message = (
                "gpurecon: compiling kernels for this GPU. They are kept, so later calls are quick"
            )
            print(message, file=sys.stderr, flush=True)


def is_watched() -> bool:
    """Return whether this runs in a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


_notice = _Notice()


@functools.cache
def compiled(cupy: Any, device_index: int, name: str, variant: Variant, by_rows: bool) -> Any:
    """Loaded on the current device, which has that index."""
    kernel = catalogue.kernels()[name]
    start = time.perf_counter()
    function = cupy.RawKernel(source(kernel, variant, by_rows), kernel.symbol(variant), OPTIONS)
    function.compile()
    _notice.count(time.perf_counter() - start)
    return function

"""A list of launches on a GPU. One that runs again is replayed as a CUDA graph, in one call."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from . import cuda_compiler
from .device import Launch

BLOCK = 128  # threads
_WARP = 32
_MOST_BLOCKS = 2**31 - 1  # CUDA's limit on a grid's first axis

# A block takes a row through all its phases, unless the rows are so long and so few that this would
# leave most of a GPU idle.
_LONGEST_ROW_FOR_A_BLOCK = 2048
_ROWS_THAT_FILL_A_GPU = 256
_WITH_A_SERIAL_PHASE = {"solve_tiles"}  # in which most of a block would wait, and keep others out

_FEWEST_CALLS_FOR_A_GRAPH = 3
_NULL = np.uint64(0)  # CuPy 13 does not take None for a pointer


class _Call(NamedTuple):
    function: Any
    grid: tuple[int]
    block: tuple[int]
    arguments: tuple[Any, ...]


def _calls(cupy: Any, device_index: int, launch: Launch) -> Iterator[_Call]:
    rows, columns, phases = launch.extent
    kernel = launch.kernel
    suits_blocks = columns <= _LONGEST_ROW_FOR_A_BLOCK or rows >= _ROWS_THAT_FILL_A_GPU
    by_rows = phases > 1 and suits_blocks and kernel.name not in _WITH_A_SERIAL_PHASE
    function = cuda_compiler.compiled(cupy, device_index, kernel.name, launch.variant, by_rows)
    if kernel.team:
        blocks, threads = rows, kernel.team
    elif by_rows:
        turns = -(-columns // cuda_compiler.MOST_THREADS)
        blocks, threads = rows, -(-columns // (turns * _WARP)) * _WARP
    else:
        blocks, threads = -(-rows * columns // BLOCK), BLOCK
    arguments = [_NULL if value is None else value for value in launch.arguments]
    for phase in [phases] if by_rows else range(phases):
        extent = (np.int64(rows), np.int64(columns), np.int64(phase))
        yield _Call(function, (min(blocks, _MOST_BLOCKS),), (threads,), (*extent, *arguments))


class CudaProgram:
    """Runs on whatever stream is current when it is called."""

    def __init__(self, cupy: Any, launches: Iterable[Launch], is_repeated: bool) -> None:
        self._cupy = cupy
        index = cupy.cuda.runtime.getDevice()
        # CuPy would raise an empty grid to one block.
        self._calls = [
            call
            for launch in launches
            if all(launch.extent)
            for call in _calls(cupy, index, launch)
        ]
        self._runs = 0
        self._run_to_capture = 1 if is_repeated else 2
        self._graph: Any = None

    def __call__(self) -> None:
        self._runs += 1
        if self._runs == self._run_to_capture and len(self._calls) >= _FEWEST_CALLS_FOR_A_GRAPH:
            self._graph = self._captured()
        if self._graph is None:
            self._launch_each()
        else:
            self._graph.launch()

    def _launch_each(self) -> None:
        for function, grid, block, arguments in self._calls:
            function(grid, block, arguments)

    def _captured(self) -> Any:
        """None if the driver refuses. Capturing runs nothing, so its stream needs no order."""
        # Not `with stream`: leaving that would forget a stream that the caller set by its `use`.
        callers_stream = self._cupy.cuda.get_current_stream()
        try:
            # The default stream cannot capture, and a blocking one would hold up other threads' work.
            stream = self._cupy.cuda.Stream(non_blocking=True)
            stream.use()
            stream.begin_capture()
            try:
                self._launch_each()
            finally:
                graph = stream.end_capture()
            return graph
        except RuntimeError:  # CuPy's errors of the runtime and the driver
            return None
        finally:
            callers_stream.use()

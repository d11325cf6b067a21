"""What surrounds a public call: it is hidden from ``torch.compile``, and survives a GPU that is too small."""

import functools
import importlib
import sys
import threading
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

from .._device import CPU, Device, choose_device, is_lack_of_gpu_memory, is_on_a_gpu
from .warn import warn

P = ParamSpec("P")
T = TypeVar("T")

_thread = threading.local()


def untraced(function: Callable[P, T]) -> Callable[P, T]:
    """Return a function that ``torch.compile`` calls as it is. The kernels cannot be traced."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        torch = sys.modules.get("torch")
        if torch is not None and torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*arguments, **keywords)
        return function(*arguments, **keywords)

    return call


def array_function(function: Callable[P, T]) -> Callable[P, T]:
    """Return an `untraced` function whose keyword ``device`` is treated as by `within_memory`."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        if keywords.get("device") is None:
            return function(*arguments, **keywords)

        def on(device: str | None) -> T:
            on_that_device: Any = keywords | {"device": device}
            return function(*arguments, **on_that_device)

        return within_memory(keywords["device"], [*arguments, *keywords.values()], on)

    return untraced(call)


def within_memory(
    request: Any,
    inputs: Iterable[Any],
    whole: Callable[[str | None], T],
    in_chunks: Callable[[Any, Device], T] | None = None,
) -> T:
    """Return ``whole(request)``, or find another way if host arrays were sent to a GPU that lacks room.

    The first is ``in_chunks``, which is given the module `gpurecon._chunked.overflow` and the GPU. It raises
    ValueError or MemoryError if it cannot serve. The second, for "auto" alone, is the CPU.
    """
    try:
        return whole(request)
    except MemoryError as error:
        if not is_lack_of_gpu_memory(error) or request is None or is_on_a_gpu(list(inputs)):
            raise
        if getattr(_thread, "is_in_chunks", False):
            raise  # this is one chunk, and smaller ones will be tried
        cause = str(error).rstrip(".")
    # Only now, outside the handler, are the arrays of the failed attempt free.
    gpu = choose_device(request, CPU)
    if in_chunks:
        try:
            # That package stands above this one, and needs Dask.
            overflow = importlib.import_module("gpurecon._chunked").overflow
            _thread.is_in_chunks = True
            with overflow.on_this_machine(gpu):
                return in_chunks(overflow, gpu)
        except ModuleNotFoundError:
            cause += ". With gpurecon's 'distributed' extra it would go through the GPU in chunks"
        except (MemoryError, ValueError) as error:
            cause += f". Nor can it go in chunks: {str(error).rstrip('.')}"
        finally:
            _thread.is_in_chunks = False
    if request != "auto":
        raise MemoryError(f"{cause}. Or pass device='auto' or 'cpu'")
    warn(f"the CPU is used, because the GPU lacks room: {cause}")
    return whole("cpu")

"""A worker's store for what it has set up from a tile's samples, on its own device, between sweeps.

An entry lives as long as the table that it was made from, so Dask frees it by freeing that table.
"""

import contextlib
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

from .._device import Array

T = TypeVar("T")

_lock = threading.RLock()  # a table may be collected, and call `_forget`, while this is held
_sizes: dict[Hashable, float] = {}
_entries: dict[Hashable, Any] = {}


@contextlib.contextmanager
def kept(
    table: Array, purpose: Hashable, make: Callable[[], T], size: float, room: float
) -> Iterator[T]:
    """What ``make`` gives, made only once if all entries together fit in ``room`` bytes.

    It is out of the store while it is in use, so no two threads share it.
    """
    key = (id(table), purpose)
    with _lock:
        entry = _entries.pop(key, None)
    if entry is None:
        entry = make()
    yield entry
    with _lock:
        if key not in _sizes and sum(_sizes.copy().values()) + size <= room:
            _sizes[key] = size
            weakref.finalize(table, _forget, key)
        if key in _sizes:
            _entries[key] = entry


def _forget(key: Hashable) -> None:
    with _lock:
        _sizes.pop(key, None)
        _entries.pop(key, None)

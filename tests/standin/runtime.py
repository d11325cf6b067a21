"""Two pretend GPUs, and counters of what crosses to them."""

import threading
import types


class State:
    def __init__(self):
        self._thread = threading.local()
        self.reset()

    def reset(self):
        self.devices = 2
        self.free_bytes = 8 << 30
        self.pool_limit = 0
        self.order_seed = 0
        self.current = 0
        self.clear_counts()

    def clear_counts(self):
        self.launches = []
        """(kernel, threads) of each raw launch."""
        self.transfers = []
        """The bytes of each copy between host and device."""
        self.synchronisations = 0
        self.allocations = 0

    @property
    def current(self):
        return getattr(self._thread, "device", 0)

    @current.setter
    def current(self, index):
        self._thread.device = index


state = State()


class CUDARuntimeError(RuntimeError):
    pass


class OutOfMemoryError(MemoryError):
    pass


class Device:
    def __init__(self, device=None):
        self.id = state.current if device is None else device
        self._previous = []

    def __enter__(self):
        if not 0 <= self.id < state.devices:
            raise CUDARuntimeError("cudaErrorInvalidDevice: invalid device ordinal")
        self._previous.append(state.current)
        state.current = self.id
        return self

    def __exit__(self, *exception):
        state.current = self._previous.pop()

    def synchronize(self):
        state.synchronisations += 1


class MemoryPool:
    def free_bytes(self):
        return 0

    def used_bytes(self):
        return 0

    def get_limit(self):
        return state.pool_limit


def _device_count():
    if not state.devices:
        raise CUDARuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return state.devices


api = types.SimpleNamespace(
    CUDARuntimeError=CUDARuntimeError,
    getDeviceCount=_device_count,
    getDevice=lambda: state.current,
    memGetInfo=lambda: (state.free_bytes, 8 << 30),
    getDeviceProperties=lambda index: {
        "name": b"Stand-in",
        "major": 0,
        "minor": 0,
        "totalGlobalMem": 8 << 30,
    },
)

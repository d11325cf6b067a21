"""Device arrays: NumPy arrays behind a wall."""

import operator
import types

import numpy as np

from .runtime import Device, OutOfMemoryError, state

# The methods on offer, each with the keywords it may be given.
METHODS = {
    "all": "axis",
    "any": "axis",
    "argmax": "axis",
    "argmin": "axis",
    "astype": "copy order",
    "conj": "",
    "copy": "",
    "max": "axis keepdims",
    "mean": "axis dtype keepdims",
    "min": "axis keepdims",
    "ravel": "",
    "reshape": "",
    "std": "axis dtype",
    "sum": "axis dtype keepdims",
    "swapaxes": "",
    "transpose": "",
    "view": "",
}
_IN_PLACE = {"fill": "", "sort": ""}
_VIEWS = {"swapaxes", "transpose", "view"}


def unwrap(value, check_device=True):
    """What NumPy gets for an operand. Host arrays, lists and arrays of another GPU are refused."""
    if isinstance(value, ndarray):
        if check_device and value.device.id != state.current:
            raise ValueError(f"the array is on device {value.device.id}, not the current one")
        return value.memory
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    if isinstance(value, tuple):
        return tuple(unwrap(item, check_device) for item in value)
    if isinstance(value, list) and any(isinstance(item, ndarray | np.ndarray) for item in value):
        return [unwrap(item, check_device) for item in value]
    return value


def wrap(result, device=None):
    if isinstance(result, tuple | list):
        return tuple(wrap(item, device) for item in result)
    array = np.asarray(result)
    if array.dtype.kind not in "biufc" or array.dtype.char in "gG" or not array.dtype.isnative:
        raise ValueError(f"Unsupported dtype {array.dtype}")
    if array.base is None:
        state.allocations += 1
        if array.nbytes > state.free_bytes:
            raise OutOfMemoryError(f"Out of memory allocating {array.nbytes:,} bytes")
    return ndarray(array, state.current if device is None else device)


def call(function, keywords, arguments, given, check_device=True):
    if unknown := given.keys() - set(keywords.split()):
        raise TypeError(f"the stand-in's {function.__name__} does not take {unknown}")
    given = {key: unwrap(value, check_device) for key, value in given.items()}
    with np.errstate(all="ignore"):  # a GPU raises no floating-point warnings
        return function(*unwrap(arguments, check_device), **given)


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, memory, device):
        self.memory, self.device = memory, Device(device)

    shape = property(lambda self: self.memory.shape)
    strides = property(lambda self: self.memory.strides)
    dtype = property(lambda self: self.memory.dtype)
    ndim = property(lambda self: self.memory.ndim)
    size = property(lambda self: self.memory.size)
    nbytes = property(lambda self: self.memory.nbytes)
    T = property(lambda self: ndarray(self.memory.T, self.device.id))
    real = property(lambda self: ndarray(self.memory.real, self.device.id))
    imag = property(lambda self: ndarray(self.memory.imag, self.device.id))

    @property
    def flags(self):
        return types.SimpleNamespace(c_contiguous=self.memory.flags.c_contiguous)

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __dlpack_device__(self):
        return 2, self.device.id

    def __len__(self):
        return len(self.memory)

    def __iter__(self):
        return (self[k] for k in range(len(self)))

    def __repr__(self):
        return f"device {self.memory!r}"

    def get(self):
        state.synchronisations += 1
        state.transfers.append(self.nbytes)
        return self.memory.copy()

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def _key(self, key):
        parts = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, list) for part in parts):
            raise TypeError("a list index is a hidden transfer")
        arrays = [part for part in parts if isinstance(part, ndarray)]
        masks = [part for part in arrays if part.dtype == bool]
        if masks and len(arrays) > 1:
            raise IndexError("a mask must be the only array in an index")
        state.synchronisations += len(masks)
        plain = unwrap(parts)
        return (plain if any(part is ... for part in parts) else (*plain, ...)), bool(arrays)

    def __getitem__(self, key):
        key, copies = self._key(key)
        return wrap(unwrap(self, check_device=copies)[key], self.device.id)

    def __setitem__(self, key, value):
        if isinstance(value, list | tuple):
            raise TypeError("a sequence cannot be assigned to a device array")
        unwrap(self)[self._key(key)[0]] = unwrap(value)


def _method(name, keywords):
    def method(self, *arguments, **given):
        free = name in _VIEWS or (name == "reshape" and self.flags.c_contiguous)
        result = call(getattr(np.ndarray, name), keywords, (self, *arguments), given, not free)
        return None if name in _IN_PLACE else wrap(result, self.device.id)

    return method


def _operator(function, reflected=False, in_place=False):
    def method(self, *others):
        if any(isinstance(other, list | tuple) for other in others):
            raise TypeError("a sequence was mixed with device arrays")
        result = call(function, "", (*others, self) if reflected else (self, *others), {})
        return self if in_place else wrap(result)

    return method


for _name, _keywords in (METHODS | _IN_PLACE).items():
    setattr(ndarray, _name, _method(_name, _keywords))
for _name in ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"]:
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, f"__{_name}__")))
for _name in [
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "and",
    "or",
    "xor",
    "rshift",
]:
    _function = getattr(operator, f"__{_name}__")
    setattr(ndarray, f"__{_name}__", _operator(_function))
    setattr(ndarray, f"__r{_name}__", _operator(_function, reflected=True))
    setattr(ndarray, f"__i{_name}__", _operator(getattr(operator, f"__i{_name}__"), in_place=True))

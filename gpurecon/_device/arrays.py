"""Take arrays from the caller, pick the device, and hand results back in the caller's type."""

import functools
import itertools
import re
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import cuda
from .cpu import CPU
from .device import Array, Device

_DLPACK_HOST = (1, 3)  # plain and pinned memory
_DLPACK_CUDA = (2, 13)  # plain and managed memory

# Up to this many elements, a host array beside GPU arrays is a parameter rather than a mistake.
_SMALL = 64


class Origin(NamedTuple):
    """Where an input came from, and so where results go."""

    device: Device
    rewrap: Callable[[Array], Array] | None = None
    """Makes an array of the input's library, if that is neither NumPy nor CuPy."""

    def deliver(self, array: Array) -> Array:
        """A result on the input's device, and of its type."""
        array = move(array, self.device)
        if self.rewrap is None:
            return array
        with self.device:
            return self.rewrap(array)


HOST = Origin(CPU)


def device_of(array: Array) -> Device:
    return cuda.device_of(array) or CPU


def move(array: Array, target: Device) -> Array:
    """A NumPy or CuPy array on the target device; itself if it is there already."""
    source = device_of(array)
    if source == target:
        return array
    with source:
        host = source.to_host(array)
    with target:
        return host if target is CPU else target.asarray(host)


def adopt(name: str, value: Any) -> tuple[Array, Origin]:
    """View an argument as a NumPy or CuPy array of numbers, with NaN where it is masked."""
    gpu = cuda.device_of(value)
    if gpu is not None:
        return value, Origin(gpu)
    refuse_transforms(name, value)
    if not isinstance(value, np.ndarray) and hasattr(value, "__dlpack_device__"):
        return _adopt_foreign(name, value)
    return _adopt_host(name, value), HOST


def refuse_transforms(name: str, value: Any) -> None:
    """Raise TypeError for a stand-in that PyTorch or JAX passes while it transforms a function."""
    torch, jax = sys.modules.get("torch"), sys.modules.get("jax")
    if jax and isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} is being traced by jax.jit, grad or vmap, which gpurecon does not support: "
            "call it outside them, or through jax.pure_callback"
        )
    if not (torch and isinstance(value, torch.Tensor)):
        return
    if torch._C._functorch.is_functorch_wrapped_tensor(value):
        raise TypeError(
            f"{name} comes from vmap or another torch.func transform, which gpurecon does not support: "
            "use torch.autograd.grad, and channels or a loop for a batch"
        )
    if torch.autograd.forward_ad.unpack_dual(value).tangent is not None:
        raise TypeError(
            f"{name} has a tangent, but gpurecon has no forward-mode derivatives: use backward"
        )


def is_on_a_gpu(value: Any) -> bool:
    """Return whether an argument is a GPU's array, or a list that starts with or holds one."""
    if isinstance(value, list | tuple):
        return any(map(is_on_a_gpu, value[:_SMALL]))
    return hasattr(value, "__dlpack_device__") and value.__dlpack_device__()[0] in _DLPACK_CUDA


def _adopt_host(name: str, value: Any) -> Array:
    try:
        # Not asarray: it would drop the mask that a netCDF4 variable, for one, converts with.
        array = np.asanyarray(_with_nested_masks_filled(value))
        if array.dtype == object and hasattr(value, "to_numpy"):
            array = value.to_numpy(dtype=np.float64, na_value=np.nan)  # pandas' nullable types
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}")
    return np.asarray(_filled(array))


def _filled(array: Array) -> Array:
    """With NaN where it is masked."""
    if type(array) is np.ndarray or not np.ma.is_masked(array):
        return array
    return array.astype(result_dtype(array.dtype)).filled(np.nan)


def _with_nested_masks_filled(value: Any) -> Any:
    """NumPy drops the masks of arrays that are inside a list, such as a list of frames."""
    if not (isinstance(value, list | tuple) and _holds_masked_arrays(value)):
        return value
    return [_filled(_with_nested_masks_filled(item)) for item in value]


def _holds_masked_arrays(items: list[Any] | tuple[Any, ...]) -> bool:
    """Looks at one depth of nesting at a time, which keeps long lists of numbers quick."""
    while True:
        kinds = set(map(type, items))
        if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
            return True
        nested = {kind for kind in kinds if issubclass(kind, list | tuple)}
        if not nested:
            return False
        lists = items if nested == kinds else [item for item in items if type(item) in nested]
        items = list(itertools.chain.from_iterable(lists))


def _adopt_foreign(name: str, value: Any) -> tuple[Array, Origin]:
    import array_api_compat

    if getattr(value, "requires_grad", False):
        if sys.modules["torch"].is_grad_enabled():
            raise ValueError(
                f"{name} requires grad, but there is no autograd for it here: pass {name}.detach(), "
                "or for a differentiable fit use reconstruct"
            )
        value = value.detach()
    rewrap = None
    if array_api_compat.is_array_api_obj(value):
        rewrap = array_api_compat.array_namespace(value).from_dlpack
    if array_api_compat.is_jax_array(value):  # DLPack does not tell its several CPU devices apart
        rewrap = functools.partial(_as_jax, device=value.device)
    if array_api_compat.is_torch_array(value):
        # DLPack carries neither PyTorch's lazy sign and conjugate nor, to NumPy, bfloat16.
        value = value.resolve_conj().resolve_neg()
        value = value.float() if str(value.dtype) == "torch.bfloat16" else value
    kind, index = value.__dlpack_device__()
    if kind not in _DLPACK_HOST + _DLPACK_CUDA:
        raise ValueError(f"{name} is neither in host memory nor on a CUDA device")
    device = cuda.open_gpu(index) if kind in _DLPACK_CUDA else CPU
    with device:
        return device.xp.from_dlpack(value), Origin(device, rewrap)


def _as_jax(array: Array, device: Any) -> Array:
    jax = sys.modules["jax"]
    return jax.device_put(jax.numpy.from_dlpack(array), device)


def spelled_device(request: Any) -> str:
    """Return a ``device=`` argument whose spelling has been checked. The device need not exist here."""
    if not re.fullmatch(r"cpu|auto|cuda(:\d+)?", str(request)):
        raise ValueError(f"device must be None, 'cpu', 'cuda', 'cuda:N' or 'auto', not {request!r}")
    return str(request)


def choose_device(request: str | None, data: Device) -> Device:
    """The device for a ``device=`` argument, given the one that holds the data."""
    if request is None:
        return data
    if request == "cpu":
        return CPU
    _, _, digits = spelled_device(request).partition(":")
    index = int(digits) if digits else None
    if index is None and data is not CPU:
        return data
    try:
        return cuda.open_gpu(index)
    except RuntimeError as error:
        if request != "auto":
            raise
        _warn_if_there_is_a_gpu(str(error))
        return CPU


@functools.cache  # so that it warns once
def _warn_if_there_is_a_gpu(reason: str) -> None:
    if cuda.has_driver():
        warnings.warn(f"this machine has a GPU, but the CPU will be used: {reason}", stacklevel=2)


def gather(request: str | None, **named: Any) -> tuple[Device, Origin, list[Array]]:
    """Bring arrays to the device that will compute; None stays None.

    Results belong with the first argument, or with the first that is on a GPU or of a foreign type.
    """
    adopted = {name: adopt(name, value) for name, value in named.items() if value is not None}
    origins = [origin for _, origin in adopted.values()]
    leading = max(origins, key=lambda o: (o.device is not CPU, o.rewrap is not None), default=HOST)
    for name, (array, origin) in adopted.items():
        is_parameter = origin.device is CPU and array.size <= _SMALL
        if origin.device != leading.device and not is_parameter:
            raise ValueError(
                f"arrays are on different devices: {name} is on {origin.device.name}, "
                f"another is on {leading.device.name}"
            )
    device = choose_device(request, leading.device)
    arrays = [move(adopted[name][0], device) if name in adopted else None for name in named]
    return device, leading, arrays


def host_parameter(name: str, value: Any) -> Array:
    """A small argument, from wherever it is, as a NumPy array."""
    return move(adopt(name, _nested_to_host(value))[0], CPU)


def _nested_to_host(value: Any) -> Any:
    """Bounds such as ``[(x.min(), x.max())]`` hold 0-d device arrays inside lists."""
    if isinstance(value, list | tuple):
        return [_nested_to_host(item) for item in value]
    if not isinstance(value, np.ndarray) and hasattr(value, "__dlpack_device__"):
        return move(adopt("a parameter", value)[0], CPU)
    return value


def result_dtype(dtype: Any) -> np.dtype[Any]:
    """Double precision for float64 and integers wider than 16 bits, else single."""
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize == 8 else np.complex128)
    widest_single = 4 if dtype.kind == "f" else 2  # bytes that float32 holds exactly
    return np.dtype(np.float64 if dtype.itemsize > widest_single else np.float32)

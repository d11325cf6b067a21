"""Gradients for PyTorch. It is never imported here unless an argument is one of its tensors."""

import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from .arrays import adopt, device_of, move, refuse_transforms
from .device import Array, Device

Backward = Callable[[Array], Mapping[str, Array]]
"""From the gradient with respect to a result, those with respect to the inputs, by name."""


class Tape:
    """The inputs of one call that can have gradients. It is true if any of them wants one.

    Attributes
    ----------
    inputs : list
        In the order given, and detached, to compute the result from.
    wanted : set of str
    """

    def __init__(self, **named: Any) -> None:
        for name, value in named.items():
            refuse_transforms(name, value)
        torch = sys.modules.get("torch")
        is_recording = torch is not None and torch.is_grad_enabled()
        self._tensors = {
            name: value
            for name, value in named.items()
            if is_recording and getattr(value, "requires_grad", False)
        }
        self.wanted = set(self._tensors)
        self.inputs = [
            value.detach() if name in self.wanted else value for name, value in named.items()
        ]

    def __bool__(self) -> bool:
        return bool(self.wanted)

    def refuse(self, **options: Any) -> None:
        """Raise ValueError if a gradient is wanted and one of these is true."""
        for name, is_used in options.items():
            if self and is_used:
                first = min(self.wanted)
                raise ValueError(
                    f"{first} requires grad, but there is no gradient with {name.replace('_', ' ')}: "
                    f"leave that out, or pass {first}.detach()"
                )

    def attach(self, result: Any, device: Device, backward: Backward) -> Any:
        """The result, joined to the graph if need be. ``backward`` works on that device's arrays."""
        if not self:
            return result
        import torch

        tensors = self._tensors

        def gradients(of_result: Any) -> list[Any]:
            with device:
                found = backward(move(adopt("the gradient", of_result)[0], device))
                return [_like(found[name], tensor) for name, tensor in tensors.items()]

        if not isinstance(result, torch.Tensor):  # a small tensor beside CuPy arrays
            result = torch.from_dlpack(result)
        return _function().apply(lambda: result, gradients, *tensors.values())


def on_torch_with_gradients(arrays: Sequence[Any]) -> list[Any] | None:
    """All as tensors of one device and type, if any is a tensor that wants a gradient."""
    first = next((array for array in arrays if Tape(array=array)), None)
    if first is None:
        return None
    torch = sys.modules["torch"]
    tensors = [torch.as_tensor(array, device=first.device) for array in arrays]
    dtype = functools.reduce(torch.promote_types, [tensor.dtype for tensor in tensors])
    return [tensor.to(dtype) for tensor in tensors]


def _like(array: Array, tensor: Any) -> Any:
    """As a tensor of that one's device, type and shape, summed over any axes that it was broadcast along."""
    _, origin = adopt("an input", tensor.detach())
    converted = origin.deliver(device_of(array).asarray(array))
    if converted.is_complex() and not tensor.is_complex():
        converted = converted.real
    if converted.numel() == tensor.numel():
        converted = converted.reshape(tensor.shape)
    return converted.sum_to_size(tensor.shape).to(tensor.device, tensor.dtype)


@functools.cache
def _function() -> Any:
    import torch

    class Computed(torch.autograd.Function):
        """A result that has been computed already, and the way back from it."""

        @staticmethod
        def forward(context: Any, result: Any, gradients: Any, *tensors: Any) -> Any:
            context.gradients = gradients
            context.save_for_backward(*tensors)
            return result().detach()

        @staticmethod
        def backward(context: Any, of_result: Any) -> tuple[Any, ...]:
            tensors = context.saved_tensors  # raises if an input has been changed in place since
            return None, None, *Gradients.apply(context.gradients, of_result, *tensors)

    class Gradients(torch.autograd.Function):
        """They depend on the inputs too, so that a second derivative fails and does not pass for 0."""

        @staticmethod
        def forward(context: Any, gradients: Any, of_result: Any, *tensors: Any) -> tuple[Any, ...]:
            return tuple(own.detach() for own in gradients(of_result))

        @staticmethod
        def backward(context: Any, *_: Any) -> None:
            raise RuntimeError(
                "gpurecon has no second derivatives: it can be differentiated only once"
            )

    return Computed

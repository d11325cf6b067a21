"""Between the caller's arrays and the padded vectors of the kernels."""

from typing import Any

from .._common import as_real, checks, real_dtype
from .._device import CPU, Array, Device, Origin, adopt, move, result_dtype
from .._multigrid import Layout


class Argument:
    """The array that a call works on. Its result gets the same channels, precision and type.

    To be made and used inside ``with device:``.
    """

    def __init__(
        self, name: str, value: Any, layout: Layout, device: Device, stencil_origin: Origin
    ) -> None:
        array, self._origin = adopt(name, value)
        if self._origin.device not in (CPU, stencil_origin.device, device):
            raise ValueError(
                f"arrays are on different devices: {name} is on {self._origin.device.name}, "
                f"the stencil on {device.name}"
            )
        self._device = device
        self._layout = layout
        self._shape = array.shape
        self._dtype = result_dtype(array.dtype)
        self.vector = self._packed(name, array)
        self.channels = self.vector.shape[2]
        """Real ones: a complex channel counts as two."""

    def _packed(self, name: str, array: Array) -> Array:
        shape = self._layout.shape
        if array.shape[: len(shape)] != shape or array.size == 0:
            raise ValueError(
                f"{name} must have shape {shape}, then any channels, not {array.shape}"
            )
        array = move(array, self._device)
        checks.require_finite(name, array)
        in_double = self._device.asarray(array, complex if self._dtype.kind == "c" else float)
        return self._layout.pack(self._device, as_real(in_double.reshape(*shape, -1)))

    def zeros(self, layout: Layout) -> Array:
        """A vector with as many channels."""
        return layout.with_channels(self.channels).zeros(self._device)

    def start(self, x0: Any) -> Array:
        """The vector that an iteration starts from."""
        if x0 is None:
            return self.zeros(self._layout)
        array, _ = adopt("x0", x0)
        if array.shape != self._shape:
            raise ValueError(f"x0 must have the shape of b, {self._shape}, not {array.shape}")
        if self._dtype.kind != "c":
            checks.require_real("x0", array)
        return self._packed("x0", array)

    def result(self, vector: Array, layout: Layout) -> Array:
        columns = layout.unpack(self._device, vector, real_dtype(self._dtype))
        channel_shape = self._shape[layout.ndim :]
        return self._origin.deliver(
            columns.view(self._dtype).reshape(*layout.shape, *channel_shape)
        )

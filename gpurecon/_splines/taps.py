"""A sparse matrix applied along one axis of an array."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from .._backend import Array, Device, Launch


class Rows(NamedTuple):
    pitch: int
    start: int = 0


class Taps(NamedTuple):
    """Output j is the sum over t of ``weight[t, j] * input[index[t, j]]``."""

    device: Device
    index: Array
    weight: Array

    @classmethod
    def upload(cls, device: Device, index: Array, weight: Array) -> Self:
        return cls(device, device.asarray(index, np.int64), device.asarray(weight, np.float64))

    @property
    def outputs(self) -> int:
        return int(self.index.shape[1])

    def _tables(self, add: bool) -> dict[str, Any]:
        taps, outputs = self.index.shape
        return {
            "taps": taps, "outputs": outputs, "index": self.index, "weight": self.weight, "add": add
        }  # fmt: skip

    def across(self, source: Array, target: Array, axis: int, add: bool = False) -> Launch:
        """Along an axis that is not the last."""
        outer, inner = math.prod(source.shape[:axis]), math.prod(source.shape[axis + 1 :])
        return self.device.bind(
            "taps_across", outer * self.outputs, inner, inputs=source.shape[axis], inner=inner,
            source=source, target=target, **self._tables(add),
        )  # fmt: skip

    def along(self, source: Array, target: Array, start: int = 0, add: bool = False) -> Launch:
        """Along the last axis, whose rows may begin with ``start`` elements of padding."""
        rows = {"from": Rows(source.shape[-1], start), "to": Rows(target.shape[-1], start)}
        return self.device.bind(
            "taps_along", math.prod(source.shape[:-1]), self.outputs,
            source=source, target=target, **rows, **self._tables(add),
        )  # fmt: skip

    def apply(self, source: Array, axis: int, dtype: Any = None) -> Array:
        shape = (*source.shape[:axis], self.outputs, *source.shape[axis + 1 :])
        target = self.device.xp.empty(shape, dtype or source.dtype)
        last = axis == source.ndim - 1
        launch = self.along(source, target) if last else self.across(source, target, axis)
        self.device.program([launch])()
        return target

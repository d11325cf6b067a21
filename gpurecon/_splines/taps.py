"""A sparse matrix applied along one axis of an array."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from .._backend import Array, Device, Launch

_BUNDLE = 16


class Rows(NamedTuple):
    count: int  # type: ignore[assignment]
    inner: int
    pitch: int
    start: int


class Taps(NamedTuple):
    """Output j is the sum over t of ``weight[t, j] * input[index[t, j]]``."""

    device: Device
    index: Array
    weight: Array

    @classmethod
    def upload(cls, device: Device, index: Array, weight: Array) -> Self:
        return cls(device, device.asarray(index, np.int64), device.asarray(weight, np.float64))

    @classmethod
    def from_sparse(cls, device: Device, matrix: Any) -> Self:
        entries = matrix.tocsr().tocoo()
        place = np.arange(entries.nnz) - np.searchsorted(entries.row, entries.row)
        index = np.zeros((place.max() + 1, matrix.shape[0]), np.int64)
        weight = np.zeros(index.shape)
        index[:, entries.row] = entries.col  # taps of no weight stay near the others
        index[place, entries.row], weight[place, entries.row] = entries.col, entries.data
        return cls.upload(device, index, weight)

    @property
    def outputs(self) -> int:
        return int(self.index.shape[1])

    def launch(
        self, source: Array, target: Array, axis: int, start: int = 0, add: bool = False
    ) -> Launch:
        """On the last axis, rows may begin with ``start`` elements of padding."""
        outer, inner = math.prod(source.shape[:axis]), math.prod(source.shape[axis + 1 :])
        taps, outputs = self.index.shape
        shared = {"taps": taps, "outputs": outputs, "index": self.index, "weight": self.weight}
        shared |= {"source": source, "target": target, "add": add}
        if inner >= 16:
            return self.device.bind(
                "taps_across",
                outer * outputs,
                inner,
                inputs=source.shape[axis],
                inner=inner,
                **shared,
            )
        for name, array in (("from", source), ("to", target)):
            shared[name] = Rows(outer * inner, inner, array.shape[axis] * inner, start)
        return self.device.bind("taps_along", -(-outer * inner // _BUNDLE), outputs, **shared)

    def apply(self, source: Array, axis: int, dtype: Any = None) -> Array:
        shape = (*source.shape[:axis], self.outputs, *source.shape[axis + 1 :])
        target = self.device.xp.empty(shape, dtype or source.dtype)
        self.device.program([self.launch(source, target, axis)])()
        return target

"""A sparse matrix applied along one axis of an array."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from .._common import ceil_div
from .._device import Array, Device, Launch

_BUNDLE = 16  # as in kernels/core/taps.h

# With so many elements after the axis, they fill a CPU's vectors and half of a GPU's warp.
_WIDE = 16


class _Rows(NamedTuple):
    """The record ``Rows`` of ``kernels/core/taps.h``."""

    count: int  # type: ignore[assignment]
    inner: int
    pitch: int
    start: int


def padded_rows(rows: Array, columns: Array, values: Array, count: int) -> tuple[Array, Array]:
    """The ``index`` and ``weight`` of `Taps`, from the entries of a matrix with so many rows."""
    by_row = np.argsort(rows, kind="stable")
    rows, columns, values = rows[by_row], columns[by_row], values[by_row]
    place_in_row = np.arange(len(rows)) - np.searchsorted(rows, rows)
    index = np.zeros((place_in_row.max() + 1, count), np.int64)
    weight = np.zeros(index.shape)
    # Spare taps have no weight. They point near the others, as the CPU's sliding window wants.
    index[:, rows] = columns
    index[place_in_row, rows] = columns
    weight[place_in_row, rows] = values
    return index, weight


class Taps(NamedTuple):
    """Output j is the sum over t of ``weight[t, j] * input[index[t, j]]``."""

    device: Device
    index: Array
    weight: Array

    @classmethod
    def upload(cls, device: Device, index: Array, weight: Array) -> Self:
        return cls(device, device.asarray(index, np.int64), device.asarray(weight, np.float64))

    @staticmethod
    def tables_of(matrix: Any) -> tuple[Array, Array]:
        """The ``index`` and ``weight`` of a sparse matrix, on the host."""
        entries = matrix.tocsr().tocoo()
        return padded_rows(entries.row, entries.col, entries.data, matrix.shape[0])

    @classmethod
    def from_sparse(cls, device: Device, matrix: Any) -> Self:
        return cls.upload(device, *cls.tables_of(matrix))

    @property
    def outputs(self) -> int:
        return int(self.index.shape[1])

    def transposed(self, inputs: int) -> "Taps":
        """For a matrix that has so many columns."""
        index, weight = (self.device.to_host(table) for table in (self.index, self.weight))
        is_used = weight != 0
        outputs = np.broadcast_to(np.arange(self.outputs), index.shape)
        tables = padded_rows(index[is_used], outputs[is_used], weight[is_used], inputs)
        return Taps.upload(self.device, *tables)

    def launch(
        self, source: Array, target: Array, axis: int, start: int = 0, add: bool = False
    ) -> Launch:
        """Filter into the target, or ``add`` to it. Lines may begin with ``start`` padding elements."""
        outer = math.prod(source.shape[:axis])
        inner = math.prod(source.shape[axis + 1 :])
        taps, outputs = self.index.shape
        shared = {
            "taps": taps,
            "outputs": outputs,
            "index": self.index,
            "weight": self.weight,
            "source": source,
            "target": target,
            "add": add,
        }
        if inner >= _WIDE:
            inputs = source.shape[axis]
            return self.device.bind(
                "taps_across", outer * outputs, inner, inputs=inputs, inner=inner, **shared
            )
        lines = outer * inner
        return self.device.bind(
            "taps_along",
            ceil_div(lines, _BUNDLE),
            outputs,
            source_rows=_Rows(lines, inner, source.shape[axis] * inner, start),
            target_rows=_Rows(lines, inner, target.shape[axis] * inner, start),
            **shared,
        )

    def apply(self, source: Array, axis: int, dtype: Any = None) -> Array:
        """Filter into a new array."""
        shape = (*source.shape[:axis], self.outputs, *source.shape[axis + 1 :])
        target = self.device.xp.empty(shape, dtype or source.dtype)
        self.device.program([self.launch(source, target, axis)])()
        return target

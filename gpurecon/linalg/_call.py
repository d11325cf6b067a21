"""What the public solvers share: conversion, broadcasting, and faults as errors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _banded
from .._banded import Factorisation, Fault, Matrices, Result
from .._common import checks, real_dtype
from .._device import Array, gather, result_dtype

# Brings any float64 pivot below HUGE_PIVOT of kernels/banded/elimination.h, and rounds nothing.
_SCALE_FOR_HUGE_PIVOTS = 2.0**-64


def broadcast_batches(*batches: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*batches)
    except ValueError:
        listed = ", ".join(map(str, batches))
        raise ValueError(f"the batch shapes {listed} do not broadcast") from None


class Call:
    """A call's arrays on its device, in their common type."""

    def __init__(self, request: str | None, **named: Any) -> None:
        for name, value in named.items():
            if value is None:
                raise TypeError(f"{name} must be an array, not None")
        self.device, self.origin, arrays = gather(request, **named)
        dtype = np.result_type(*(result_dtype(array.dtype) for array in arrays))
        with self.device:
            converted = [self.device.asarray(array, dtype) for array in arrays]
        self._arrays = dict(zip(named, converted, strict=True))

    def array(self, name: str, least_axes: int) -> Array:
        array = self._arrays[name]
        if array.ndim < least_axes:
            raise ValueError(
                f"{name} must have at least {least_axes} axes, but has shape {array.shape}"
            )
        return array

    def triangle(self, name: str) -> Array:
        """An argument that holds the diagonals on one side of a matrix."""
        bands = self.array(name, 2)
        if bands.shape[-2] == 0:
            raise ValueError(f"{name} has no rows, so it lacks the main diagonal")
        return bands

    def solve_hermitian(self, name: str, factorisation: Factorisation, lower: bool) -> Array:
        bands = self.triangle(name)
        return self.solve(
            lambda: Matrices.hermitian(self.device, factorisation, bands, lower),
            bands.shape[:-2],
            bands.shape[-1],
        )

    def solve(
        self, describe: Callable[[], Matrices], matrix_batch: tuple[int, ...], size: int
    ) -> Array:
        """Solve for b, with the matrices that ``describe`` gives unless there is nothing to solve."""
        b = self.array("b", 1)
        is_vector = b.ndim == 1
        columns = b[:, None] if is_vector else b
        if columns.shape[-2] != size:
            raise ValueError(
                f"b must have shape (..., {size}, k) or ({size},), not {b.shape}; "
                "for a batch of vectors, pass b[..., None]"
            )
        batch = broadcast_batches(matrix_batch, columns.shape[:-2])
        shape = (*batch, *columns.shape[-2:])
        with self.device:
            needed = math.prod(shape) * b.dtype.itemsize
            checks.require_memory(
                self.device, needed, "the solution", "solve fewer systems at once"
            )
            if needed:
                padded_batch = (1,) * (len(batch) - len(matrix_batch)) + matrix_batch
                x = self._solve_broadcast(describe(), padded_batch, columns, shape)
            else:
                x = self.device.xp.empty(shape, b.dtype)
            return self.origin.deliver(x[..., 0] if is_vector else x)

    def _solve_broadcast(
        self, matrices: Matrices, matrix_batch: tuple[int, ...], b: Array, shape: tuple[int, ...]
    ) -> Array:
        """Batch axes that the matrices lack become right-hand sides, to share one factorisation."""
        device = self.device
        row_axis = len(matrix_batch)
        shared_axes = [k for k in range(row_axis) if matrix_batch[k] != shape[k]]
        own_axes = [k for k in range(row_axis) if k not in shared_axes]
        order = [*own_axes, row_axis, *shared_axes, row_axis + 1]
        one_b_for_all = b.size == math.prod(b.shape[-2:])
        if shared_axes or not one_b_for_all:
            b = device.asarray(device.xp.broadcast_to(b, shape).transpose(order))
        size = shape[row_axis]
        b = b.reshape(-1, size, math.prod(shape) // (matrices.systems * size))

        result = _banded.solve(matrices, b)
        if bool(result.faults[Fault.HUGE_PIVOT].any()):
            result = _solve_with_more_range(matrices, b)
        x = self.checked(result, matrices, matrix_batch).reshape([shape[k] for k in order])
        return device.asarray(x.transpose(np.argsort(order).tolist()))

    def checked(self, result: Result, matrices: Matrices, batch: tuple[int, ...]) -> Array:
        """The result's array, unless a system failed."""
        failed = result.faults.any(axis=0)
        if not bool(failed.any()):
            return result.array
        first = int(failed.argmax())
        if bool(result.faults[Fault.NOT_FINITE, first]):
            for name, array in self._arrays.items():
                checks.require_finite(name, array)
        if not bool(result.faults[Fault.BAD_PIVOT, first]):
            fault = "singular to working precision: the solution overflows"
        elif matrices.factorisation == Factorisation.CHOLESKY:
            fault = "not positive definite"
        else:
            fault = "singular"
        index = tuple(int(k) for k in np.unravel_index(first, batch))
        where = f" at batch index {index[0] if len(index) == 1 else index}" if index else ""
        raise np.linalg.LinAlgError(f"the matrix{where} is {fault}")


def _solve_with_more_range(a: Matrices, b: Array) -> Result:
    """Kernels multiply by the reciprocals of pivots, which underflow for the largest numbers.

    So single precision is solved again in double, and double precision scaled down.
    """
    xp = a.device.xp
    with np.errstate(all="ignore"):  # the unused corners of a band may hold anything
        if real_dtype(a.dtype) == np.float64:
            scale = _SCALE_FOR_HUGE_PIVOTS
            scaled = a._replace(arrays=tuple(array * scale for array in a.arrays))
            factors_of_a = 2 if a.factorisation == Factorisation.GIVEN else 1
            return _banded.solve(scaled, b * scale**factors_of_a)
        double = np.promote_types(a.dtype, np.float64)
        widened = a._replace(arrays=tuple(array.astype(double) for array in a.arrays))
        x, faults = _banded.solve(widened, b.astype(double))
        x = x.astype(a.dtype)
    faults[Fault.NOT_FINITE] |= ~xp.isfinite(x).all(axis=(1, 2))
    return Result(x, faults)

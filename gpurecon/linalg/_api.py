"""The public banded solvers: argument checks, broadcasting and errors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import Array, Device, Home, checks, gather, result_dtype
from . import _partitioned
from ._batched import Result
from ._matrices import Matrices, Method


def solve_tridiagonal(
    dl: Array, d: Array, du: Array, b: Array, *, device: str | None = None
) -> Array:
    """Solve tridiagonal systems, with partial pivoting.

    Parameters
    ----------
    dl, d, du : arrays, shapes (..., n - 1), (..., n) and (..., n - 1)
        The diagonals below, on and above the main one.
    b : array, shape (..., n, k) or (n,)
    device : {None, "cpu", "cuda", "cuda:N", "auto"}

    Returns
    -------
    array, shape (..., n, k) or (..., n)

    Examples
    --------
    >>> from gpurecon.linalg import solve_tridiagonal
    >>> solve_tridiagonal([1.0], [0.0, 0.0], [2.0], [4.0, 3.0])
    array([3., 2.])
    """
    call = _Call(device, b=b, dl=dl, d=d, du=du)
    diagonals = [call.core(name, 1) for name in ("dl", "d", "du")]
    n = diagonals[1].shape[-1]
    for name, array in zip(("dl", "du"), diagonals[::2], strict=True):
        if array.shape[-1] != max(n - 1, 0):
            raise ValueError(
                f"{name} must be one shorter than d, whose length is {n}, not {array.shape[-1]}"
            )
    batch = _broadcast(*(array.shape[:-1] for array in diagonals))
    return call.solve(lambda: Matrices.tridiagonal(call.device, diagonals, batch), batch, n)


def solve_banded(
    l_and_u: tuple[int, int],
    ab: Array,
    b: Array,
    overwrite_ab: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    *,
    device: str | None = None,
) -> Array:
    """Solve banded systems with partial pivoting, as `scipy.linalg.solve_banded` does.

    Parameters
    ----------
    l_and_u : (int, int)
        The numbers of diagonals below and above the main one.
    ab : array, shape (..., l + u + 1, n)
        ``ab[..., u + i - j, j]`` is entry (i, j).
    b : array, shape (..., n, k) or (n,)
    overwrite_ab, overwrite_b, check_finite : bool
        Accepted for SciPy's sake. Inputs are never overwritten, and the check costs nothing.
    device : {None, "cpu", "cuda", "cuda:N", "auto"}

    Returns
    -------
    array, shape (..., n, k) or (..., n)

    Examples
    --------
    >>> from gpurecon.linalg import solve_banded
    >>> solve_banded((1, 0), [[2.0, 2.0, 2.0], [1.0, 1.0, 0.0]], [2.0, 5.0, 8.0])
    array([1., 2., 3.])
    """
    lower, upper = (checks.integer("l_and_u", k, 0) for k in checks.per_axis("l_and_u", l_and_u, 2))
    call = _Call(device, b=b, ab=ab)
    bands = call.core("ab", 2)
    if bands.shape[-2] != lower + upper + 1:
        raise ValueError(
            f"ab must have l + u + 1 = {lower + upper + 1} rows, not {bands.shape[-2]}"
        )
    return call.solve(
        lambda: Matrices.general(call.device, lower, upper, bands),
        bands.shape[:-2],
        bands.shape[-1],
    )


def solveh_banded(
    ab: Array,
    b: Array,
    overwrite_ab: bool = False,
    overwrite_b: bool = False,
    lower: bool = False,
    check_finite: bool = True,
    *,
    device: str | None = None,
) -> Array:
    """Solve Hermitian positive definite banded systems, as `scipy.linalg.solveh_banded` does.

    Parameters
    ----------
    ab : array, shape (..., u + 1, n)
        ``ab[..., u + i - j, j]`` is entry (i, j) for i <= j or, with ``lower``,
        ``ab[..., i - j, j]`` for i >= j.
    b : array, shape (..., n, k) or (n,)
    lower : bool
    overwrite_ab, overwrite_b, check_finite, device
        As for `solve_banded`.

    Returns
    -------
    array, shape (..., n, k) or (..., n)

    Examples
    --------
    >>> from gpurecon.linalg import solveh_banded
    >>> solveh_banded([[0.0, 2.0], [4.0, 5.0]], [8.0, 12.0])
    array([1., 2.])
    """
    return _Call(device, b=b, ab=ab).solve_hermitian("ab", Method.CHOLESKY, lower)


def cho_solve_banded(
    cb_and_lower: tuple[Array, bool],
    b: Array,
    overwrite_b: bool = False,
    check_finite: bool = True,
    *,
    device: str | None = None,
) -> Array:
    """Solve with factors from `cholesky_banded`, as `scipy.linalg.cho_solve_banded` does.

    Parameters
    ----------
    cb_and_lower : (array, bool)
        The factors, and whether they are in lower form.
    b : array, shape (..., n, k) or (n,)
    overwrite_b, check_finite, device
        As for `solve_banded`.

    Returns
    -------
    array, shape (..., n, k) or (..., n)

    Examples
    --------
    >>> from gpurecon.linalg import cho_solve_banded, cholesky_banded
    >>> cho_solve_banded((cholesky_banded([[0.0, 2.0], [4.0, 5.0]]), False), [8.0, 12.0])
    array([1., 2.])
    """
    if not isinstance(cb_and_lower, tuple | list) or len(cb_and_lower) != 2:
        raise TypeError("cb_and_lower must be a pair: the factor, and whether it is in lower form")
    cb, lower = cb_and_lower
    return _Call(device, b=b, cb=cb).solve_hermitian("cb", Method.FACTORED, lower)


def cholesky_banded(
    ab: Array,
    overwrite_ab: bool = False,
    lower: bool = False,
    check_finite: bool = True,
    *,
    device: str | None = None,
) -> Array:
    """Factor Hermitian positive definite banded matrices, as `scipy.linalg.cholesky_banded` does.

    Parameters
    ----------
    ab, overwrite_ab, lower, check_finite, device
        As for `solveh_banded`.

    Returns
    -------
    array
        The factors, stored like ``ab``, whose unused corner is passed through.

    Examples
    --------
    >>> from gpurecon.linalg import cholesky_banded
    >>> cholesky_banded([[4.0, 5.0], [2.0, 0.0]], lower=True)
    array([[2., 2.],
           [1., 0.]])
    """
    call = _Call(device, ab=ab)
    bands = call.triangle("ab")
    with call.device:
        result, (rows, n) = bands.copy(), bands.shape[-2:]
        if bands.size:
            matrices = Matrices.hermitian(call.device, Method.CHOLESKY, bands, lower)
            factor = call.checked(_partitioned.cholesky(matrices), matrices, bands.shape[:-2])
            flat = result.reshape(-1, rows, n)
            for d in range(min(rows, n)):
                if lower:
                    flat[:, d, : n - d] = factor[:, d, : n - d]
                else:
                    flat[:, rows - 1 - d, d:] = factor[:, d, : n - d].conj()
        return call.home.deliver(result)


def _broadcast(*batches: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*batches)
    except ValueError:
        raise ValueError(
            f"the batch shapes {', '.join(map(str, batches))} do not broadcast"
        ) from None


class _Call:
    """A call's arrays on its device, in their common type."""

    device: Device
    home: Home

    def __init__(self, request: str | None, **named: Array) -> None:
        for name, value in named.items():
            if value is None:
                raise TypeError(f"{name} must be an array, not None")
        self.device, self.home, arrays = gather(request, **named)
        dtype = np.result_type(*(result_dtype(array.dtype) for array in arrays))
        with self.device:
            converted = (self.device.asarray(array, dtype) for array in arrays)
            self._arrays = dict(zip(named, converted, strict=True))

    def core(self, name: str, axes: int) -> Array:
        array = self._arrays[name]
        if array.ndim < axes:
            raise ValueError(f"{name} must have at least {axes} axes, but has shape {array.shape}")
        return array

    def triangle(self, name: str) -> Array:
        if self.core(name, 2).shape[-2] == 0:
            raise ValueError(f"{name} has no rows, so it lacks the main diagonal")
        return self._arrays[name]

    def solve_hermitian(self, name: str, method: Method, lower: bool) -> Array:
        bands = self.triangle(name)
        return self.solve(
            lambda: Matrices.hermitian(self.device, method, bands, lower),
            bands.shape[:-2],
            bands.shape[-1],
        )

    def solve(self, describe: Callable[[], Matrices], own: tuple[int, ...], n: int) -> Array:
        """Solve for b. Batch axes that the matrices lack become right-hand sides: one factorisation."""
        device, xp, b = self.device, self.device.xp, self.core("b", 1)
        single = b.ndim == 1
        b = b[:, None] if single else b
        if b.shape[-2] != n:
            raise ValueError(
                f"b must have shape (..., {n}, k) or ({n},), not {self._arrays['b'].shape}; "
                "for a batch of vectors, pass b[..., None]"
            )
        batch = _broadcast(own, b.shape[:-2])
        shape, padded = (*batch, *b.shape[-2:]), (1,) * (len(batch) - len(own)) + own
        with device:
            needed = math.prod(shape) * b.dtype.itemsize
            checks.require_memory(device, needed, "the solution", "solve fewer systems at once")
            if not needed:
                return self.home.deliver(xp.empty(shape[: len(shape) - single], b.dtype))
            shared = [k for k, size in enumerate(batch) if padded[k] != size]
            order = (
                [k for k in range(len(batch) + 1) if k not in shared] + shared + [len(batch) + 1]
            )
            matrices = describe()
            if shared or b.size != math.prod(b.shape[-2:]):
                b = device.asarray(xp.broadcast_to(b, shape).transpose(order))
            sides = math.prod(shape) // (matrices.systems * n)
            result = _partitioned.solve(matrices, b.reshape(-1, n, sides))
            x = self.checked(result, matrices, padded).reshape([shape[k] for k in order])
            x = device.asarray(x.transpose(np.argsort(order).tolist()))
            return self.home.deliver(x[..., 0] if single else x)

    def checked(self, result: Result, matrices: Matrices, batch: tuple[int, ...]) -> Any:
        """The result's array, unless a system failed."""
        failed = result.faults.any(axis=0)
        if not bool(failed.any()):
            return result.array
        first = int(failed.argmax())
        if bool(result.faults[1, first]):
            for name, array in self._arrays.items():
                checks.require_finite(name, array)
        index = tuple(int(k) for k in np.unravel_index(first, batch))
        where = f" at batch index {index[0] if len(index) == 1 else index}" if index else ""
        fault = "not positive definite" if matrices.method == Method.CHOLESKY else "singular"
        if not bool(result.faults[0, first]):
            fault = "singular to working precision: the solution overflows"
        raise np.linalg.LinAlgError(f"the matrix{where} is {fault}")

"""The public banded solvers."""

from __future__ import annotations

from .. import _banded
from .._banded import Factorisation, Matrices
from .._common import array_function, checks
from .._common.types import ArrayLike, DeviceName
from .._device import Array, Tape
from . import _gradients as gradients
from ._call import Call, broadcast_batches


@array_function
def solve_tridiagonal(
    dl: ArrayLike, d: ArrayLike, du: ArrayLike, b: ArrayLike, *, device: DeviceName = None
) -> Array:
    """Solve tridiagonal systems, with partial pivoting.

    Parameters
    ----------
    dl, d, du : arrays, shapes (..., n - 1), (..., n) and (..., n - 1)
        The diagonals below, on and above the main one.
    b : array, shape (..., n, k) or (n,)
        The right-hand sides.
    device : {None, "cpu", "cuda", "cuda:N", "auto"}
        Where to compute. The result stays where the input is.

    Returns
    -------
    array, shape (..., n, k) or (..., n)
        The solutions.

    Raises
    ------
    numpy.linalg.LinAlgError
        If a matrix is singular. The message gives its batch index.
    ValueError
        If the shapes do not match, or a number is not finite.

    See Also
    --------
    solve_banded : Any number of diagonals.

    Examples
    --------
    >>> from gpurecon.linalg import solve_tridiagonal
    >>> solve_tridiagonal([1.0], [0.0, 0.0], [2.0], [4.0, 3.0])
    array([3., 2.])
    """
    tape = Tape(b=b, dl=dl, d=d, du=du)
    b, dl, d, du = tape.inputs
    call = Call(device, b=b, dl=dl, d=d, du=du)
    diagonals = [call.array(name, 1) for name in ("dl", "d", "du")]
    n = diagonals[1].shape[-1]
    for name, array in zip(("dl", "du"), diagonals[::2], strict=True):
        if array.shape[-1] != max(n - 1, 0):
            raise ValueError(
                f"{name} must be one shorter than d, whose length is {n}, not {array.shape[-1]}"
            )
    batch = broadcast_batches(*(array.shape[:-1] for array in diagonals))
    return gradients.attached(
        tape,
        call,
        call.solve(lambda: Matrices.tridiagonal(call.device, diagonals, batch), batch, n),
        lambda g: solve_tridiagonal(
            *(own.conj() if own.dtype.kind == "c" else own for own in diagonals[::-1]), g
        ),  # type: ignore[call-arg]
        lambda adjoint: {
            name: adjoint.diagonal(offset)
            for name, offset in (("dl", 1), ("d", 0), ("du", -1))
            if name in tape.wanted
        },
    )


@array_function
def solve_banded(
    l_and_u: tuple[int, int],
    ab: ArrayLike,
    b: ArrayLike,
    overwrite_ab: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    *,
    device: DeviceName = None,
) -> Array:
    """Solve banded systems with partial pivoting, as `scipy.linalg.solve_banded` does.

    Parameters
    ----------
    l_and_u : (int, int)
        The numbers of diagonals below and above the main one.
    ab : array, shape (..., l + u + 1, n)
        ``ab[..., u + i - j, j]`` is entry (i, j).
    b : array, shape (..., n, k) or (n,)
        The right-hand sides.
    overwrite_ab, overwrite_b, check_finite : bool
        Accepted for SciPy's sake. Inputs are never overwritten, and the check costs nothing.
    device : {None, "cpu", "cuda", "cuda:N", "auto"}
        Where to compute. The result stays where the input is.

    Returns
    -------
    array, shape (..., n, k) or (..., n)
        The solutions.

    Raises
    ------
    numpy.linalg.LinAlgError
        If a matrix is singular. The message gives its batch index.
    ValueError
        If the shapes do not match, or a number is not finite.

    See Also
    --------
    solveh_banded : Quicker, for positive definite matrices.

    Examples
    --------
    >>> from gpurecon.linalg import solve_banded
    >>> solve_banded((1, 0), [[2.0, 2.0, 2.0], [1.0, 1.0, 0.0]], [2.0, 5.0, 8.0])
    array([1., 2., 3.])
    """
    lower, upper = (checks.integer("l_and_u", k, 0) for k in checks.per_axis("l_and_u", l_and_u, 2))
    tape = Tape(b=b, ab=ab)
    b, ab = tape.inputs
    call = Call(device, b=b, ab=ab)
    bands = call.array("ab", 2)
    if bands.shape[-2] != lower + upper + 1:
        raise ValueError(
            f"ab must have l + u + 1 = {lower + upper + 1} rows, not {bands.shape[-2]}"
        )
    result = call.solve(
        lambda: Matrices.general(call.device, lower, upper, bands),
        bands.shape[:-2],
        bands.shape[-1],
    )

    return gradients.attached(
        tape,
        call,
        result,
        lambda g: solve_banded(
            (upper, lower), gradients.conjugate_transpose(call.device, bands, upper), g
        ),
        lambda adjoint: {"ab": adjoint.bands(range(-upper, lower + 1), adjoint.diagonal)},
    )


@array_function
def solveh_banded(
    ab: ArrayLike,
    b: ArrayLike,
    overwrite_ab: bool = False,
    overwrite_b: bool = False,
    lower: bool = False,
    check_finite: bool = True,
    *,
    device: DeviceName = None,
) -> Array:
    """Solve Hermitian positive definite banded systems, as `scipy.linalg.solveh_banded` does.

    Parameters
    ----------
    ab : array, shape (..., u + 1, n)
        ``ab[..., u + i - j, j]`` is entry (i, j) for i <= j or, with ``lower``,
        ``ab[..., i - j, j]`` for i >= j.
    b : array, shape (..., n, k) or (n,)
        The right-hand sides.
    lower : bool
        Whether ``ab`` holds the lower triangle.
    overwrite_ab, overwrite_b, check_finite, device
        As for `solve_banded`.

    Returns
    -------
    array, shape (..., n, k) or (..., n)
        The solutions.

    Raises
    ------
    numpy.linalg.LinAlgError
        If a matrix is not positive definite. The message gives its batch index.
    ValueError
        If the shapes do not match, or a number is not finite.

    See Also
    --------
    cholesky_banded, cho_solve_banded : The same in two steps, to reuse the factors.

    Examples
    --------
    >>> from gpurecon.linalg import solveh_banded
    >>> solveh_banded([[0.0, 2.0], [4.0, 5.0]], [8.0, 12.0])
    array([1., 2.])
    """
    tape = Tape(b=b, ab=ab)
    b, ab = tape.inputs
    call = Call(device, b=b, ab=ab)
    bands = call.triangle("ab")
    return gradients.attached(
        tape,
        call,
        call.solve_hermitian("ab", Factorisation.CHOLESKY, lower),
        lambda g: solveh_banded(bands, g, lower=lower),
        lambda adjoint: {"ab": gradients.of_hermitian(adjoint, bands.shape[-2], lower)},
    )


@array_function
def cho_solve_banded(
    cb_and_lower: tuple[ArrayLike, bool],
    b: ArrayLike,
    overwrite_b: bool = False,
    check_finite: bool = True,
    *,
    device: DeviceName = None,
) -> Array:
    """Solve with factors from `cholesky_banded`, as `scipy.linalg.cho_solve_banded` does.

    Parameters
    ----------
    cb_and_lower : (array, bool)
        The factors, and whether they are in lower form.
    b : array, shape (..., n, k) or (n,)
        The right-hand sides.
    overwrite_b, check_finite, device
        As for `solve_banded`.

    Returns
    -------
    array, shape (..., n, k) or (..., n)
        The solutions.

    Raises
    ------
    numpy.linalg.LinAlgError
        If a factor is singular. The message gives its batch index.
    ValueError
        If the shapes do not match, or a number is not finite.

    See Also
    --------
    cholesky_banded : Computes the factors.

    Examples
    --------
    >>> from gpurecon.linalg import cho_solve_banded, cholesky_banded
    >>> cho_solve_banded((cholesky_banded([[0.0, 2.0], [4.0, 5.0]]), False), [8.0, 12.0])
    array([1., 2.])
    """
    if not isinstance(cb_and_lower, tuple | list) or len(cb_and_lower) != 2:
        raise TypeError("cb_and_lower must be a pair: the factor, and whether it is in lower form")
    cb, lower = cb_and_lower
    tape = Tape(b=b, cb=cb)
    b, cb = tape.inputs
    call = Call(device, b=b, cb=cb)
    factor = call.triangle("cb")
    return gradients.attached(
        tape,
        call,
        call.solve_hermitian("cb", Factorisation.GIVEN, lower),
        lambda g: cho_solve_banded((factor, lower), g),
        lambda adjoint: {"cb": gradients.of_factor(adjoint, factor, lower)},
    )


@array_function
def cholesky_banded(
    ab: ArrayLike,
    overwrite_ab: bool = False,
    lower: bool = False,
    check_finite: bool = True,
    *,
    device: DeviceName = None,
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

    Raises
    ------
    numpy.linalg.LinAlgError
        If a matrix is not positive definite. The message gives its batch index.
    ValueError
        If the shapes do not match, or a number is not finite.

    See Also
    --------
    cho_solve_banded : Solves with the factors.

    Examples
    --------
    >>> from gpurecon.linalg import cholesky_banded
    >>> cholesky_banded([[4.0, 5.0], [2.0, 0.0]], lower=True)
    array([[2., 2.],
           [1., 0.]])
    """
    call = Call(device, ab=ab)
    bands = call.triangle("ab")
    with call.device:
        result = bands.copy()
        if bands.size:
            matrices = Matrices.hermitian(call.device, Factorisation.CHOLESKY, bands, lower)
            factor = call.checked(_banded.cholesky(matrices), matrices, bands.shape[:-2])
            _store_factor(factor, result.reshape(-1, *bands.shape[-2:]), lower)
        return call.origin.deliver(result)


def _store_factor(factor: Array, target: Array, lower: bool) -> None:
    """From lower form to the caller's, leaving the unused corner as it is."""
    rows, size = target.shape[-2:]
    for d in range(min(rows, size)):
        diagonal = factor[:, d, : size - d]
        if lower:
            target[:, d, : size - d] = diagonal
        else:
            target[:, rows - 1 - d, d:] = diagonal.conj()

"""The steps of a multigrid cycle, one by one."""

from __future__ import annotations

from .._common import checks
from .._common.types import ArrayLike
from .._device import Array
from .._multigrid import point_sweep, red_black_sweep
from ._stencil import Stencil


def galerkin(stencil: Stencil) -> Stencil:
    """The coarse operator UᵀAU, computed on the stencil.

    U is the two-scale filter of the B-spline whose degree is the stencil's radius (linear
    interpolation for 3 points), so the coarse stencil is as wide as the fine one. Any size works.

    Parameters
    ----------
    stencil : Stencil
        The fine operator A.

    Returns
    -------
    Stencil
        On about half as many nodes along each axis.

    Raises
    ------
    ValueError
        If the grid is too small to coarsen.

    See Also
    --------
    prolong, restrict : U and Uᵀ.

    Examples
    --------
    >>> from gpurecon.multigrid import Stencil, galerkin
    >>> galerkin(Stencil([-1, 2, -1], shape=[9])).coefficients[:, 2]
    array([-0.5,  1. , -0.5])
    """
    with stencil._packed.device:
        return stencil._with_entries(stencil._transfer.galerkin(stencil._packed))


def prolong(stencil: Stencil, coarse: ArrayLike) -> Array:
    """U times an array on the grid of ``galerkin(stencil)``.

    Parameters
    ----------
    stencil : Stencil
        The fine operator.
    coarse : array
        Of the coarse grid's shape, with any trailing channels.

    Returns
    -------
    array
        Of the fine grid's shape, with the same channels.

    Raises
    ------
    ValueError
        If the array has another shape or is not finite.

    See Also
    --------
    restrict : The adjoint.

    Examples
    --------
    >>> from gpurecon.multigrid import Stencil, prolong
    >>> prolong(Stencil([-1, 2, -1], shape=[5]), [0.0, 2.0, 0.0])
    array([0., 1., 2., 1., 0.])
    """
    with stencil._packed.device as device:
        transfer = stencil._transfer
        argument = stencil._argument("coarse", coarse, transfer.coarse)
        fine = argument.zeros(transfer.fine)
        buffers = transfer.buffers(argument.zeros(transfer.fine))
        device.program(transfer.prolong(argument.vector, fine, buffers, add=False))()
        return argument.result(fine, transfer.fine)


def restrict(stencil: Stencil, fine: ArrayLike) -> Array:
    """Uᵀ times an array on the stencil's grid.

    Parameters
    ----------
    stencil : Stencil
        The fine operator.
    fine : array
        Of the stencil's shape, with any trailing channels.

    Returns
    -------
    array
        Of the shape of ``galerkin(stencil)``, with the same channels.

    Raises
    ------
    ValueError
        If the array has another shape or is not finite.

    See Also
    --------
    prolong : The adjoint.

    Examples
    --------
    >>> from gpurecon.multigrid import Stencil, restrict
    >>> restrict(Stencil([-1, 2, -1], shape=[5]), [1.0, 1.0, 1.0, 1.0, 1.0])
    array([1.5, 2. , 1.5])
    """
    with stencil._packed.device as device:
        transfer = stencil._transfer
        argument = stencil._argument("fine", fine, transfer.fine)
        coarse = argument.zeros(transfer.coarse)
        buffers = transfer.buffers(argument.zeros(transfer.fine))
        device.program(transfer.restrict(argument.vector, coarse, buffers))()
        return argument.result(coarse, transfer.coarse)


def gauss_seidel(
    stencil: Stencil,
    b: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    sweeps: int = 1,
    backward: bool = False,
) -> Array:
    """Coloured Gauss-Seidel sweeps on ``stencil @ x = b``.

    A 3-, 5- or 7-point stencil with no periodic axis gets two colours: nodes whose indices have an
    even sum, then the others. Any other gets ``radius + 1`` along each axis, in C order of the
    indices modulo that; nodes left over on a periodic axis follow, one colour each.

    Parameters
    ----------
    stencil : Stencil
    b : array
        Of the stencil's shape, with any trailing channels.
    x0 : array, optional
        The start, by default zero.
    sweeps : int
        How many.
    backward : bool
        Visit the colours in reverse, which gives the adjoint sweep.

    Returns
    -------
    array
        x after the sweeps, shaped like ``b``.

    Raises
    ------
    ValueError
        If an entry on the stencil's diagonal is not positive.

    See Also
    --------
    Solver : Iterates to convergence.

    Examples
    --------
    >>> from gpurecon.multigrid import Stencil, gauss_seidel
    >>> gauss_seidel(Stencil([-1, 2, -1], shape=[3]), [2.0, 2.0, 2.0])
    array([1., 2., 1.])
    """
    sweeps = checks.integer("sweeps", sweeps, 0)
    a = stencil._packed
    with a.device:
        argument = stencil._argument("b", b, a.layout)
        stencil._require_positive_diagonal()
        x = argument.start(x0)
        if stencil._is_star:
            launches = red_black_sweep(a, argument.vector, x, bool(backward))
        else:
            launches = point_sweep(a, argument.vector, x, argument.zeros(a.layout), bool(backward))
        sweep = a.device.program(launches)
        for _ in range(sweeps):
            sweep()
        return argument.result(x, a.layout)

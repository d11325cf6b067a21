"""`Solver`: the whole multigrid iteration for the caller's own stencil."""

from __future__ import annotations

import threading
import weakref

import numpy as np

from .._common import ConvergenceWarning, Progress, checks, on_three_axes, ticker, untraced, warn
from .._common.types import ArrayLike
from .._device import Array
from .._multigrid import (
    ConjugateGradients,
    Cycle,
    DirectLevel,
    Level,
    Readout,
    StoredLevel,
    Transfer,
    coarsening_plan,
    describe_levels,
)
from ._stencil import Stencil

_VECTORS = 9  # that a solve holds: four for conjugate gradients, and the cycle's on all levels
_NOTABLE_RESIDUAL = 1e-3  # of b
_RESIDUAL_PER_ERROR = 1000  # in the largest entry: far more than any row sums to
_NO_COUPLING = 1e-12  # of the strongest: an axis as weak as this has no meaningful step


class _Histories(threading.local):
    """Each thread's latest history, for each solver. Kept outside solvers so that those pickle."""

    def __init__(self) -> None:
        self.by_solver: weakref.WeakKeyDictionary[Solver, tuple[float, ...]]
        self.by_solver = weakref.WeakKeyDictionary()


_histories = _Histories()


class Solver:
    """Conjugate gradients around Galerkin V-cycles, for a positive definite `Stencil`.

    A semidefinite one works too if the right-hand side is in its range. Where the coupling along
    one axis is much the stronger, that axis is coarsened first. Printing a solver lists its levels.

    Parameters
    ----------
    stencil : Stencil

    Raises
    ------
    numpy.linalg.LinAlgError
        If the stencil is found not to be positive definite.

    See Also
    --------
    gauss_seidel, galerkin, prolong, restrict : The steps of its cycle.

    Examples
    --------
    >>> import numpy as np
    >>> from gpurecon.multigrid import Solver, Stencil
    >>> laplacian = Stencil([[0, -1, 0], [-1, 4, -1], [0, -1, 0]], shape=(100, 70))
    >>> x = Solver(laplacian).solve(np.ones((100, 70)), tol=1e-10)
    >>> np.allclose(laplacian @ x, 1)
    True
    """

    def __init__(self, stencil: Stencil) -> None:
        self._stencil = stencil
        self._latest_history: tuple[float, ...] = ()
        self._levels: list[Level] = []
        self._transfers: list[Transfer] = []
        a = stencil._packed
        with a.device:
            checks.require_memory(a.device, a.entries.nbytes, "the hierarchy", "use a smaller grid")
            stencil._require_positive_diagonal()
            self._largest_entry = float(a.diagonal().max())
            for halved in coarsening_plan(a.layout, _equivalent_steps(stencil)):
                is_finest = not self._levels
                self._levels.append(StoredLevel(a, star=is_finest and stencil._is_star))
                self._transfers.append(Transfer(a.device, a.layout, halved))
                a = self._transfers[-1].galerkin(a)
            coarsest = DirectLevel(a)
        if coarsest.is_indefinite:
            raise np.linalg.LinAlgError("the stencil is not positive definite")
        self._levels.append(coarsest)

    @property
    def history(self) -> tuple[float, ...]:
        """The estimated relative error after each iteration of this thread's latest `solve`.

        A thread that has made none sees the latest of any thread.
        """
        return _histories.by_solver.get(self, self._latest_history)

    @untraced
    def solve(
        self,
        b: ArrayLike,
        x0: ArrayLike | None = None,
        *,
        tol: float = 1e-8,
        max_iter: int = 200,
        progress: Progress = False,
    ) -> Array:
        """Solve ``stencil @ x = b``.

        Parameters
        ----------
        b : array
            Of the grid's shape, with any trailing channels.
        x0 : array, optional
            The start, by default a coarse-to-fine pass.
        tol : float
            The target for the RMS error of x, relative to its standard deviation.
        max_iter : int
            Reaching it gives a `gpurecon.ConvergenceWarning`.
        progress : bool or callable
            True shows a bar; a callable gets the iteration's number and estimated error.

        Returns
        -------
        array
            x, shaped like ``b``.

        Raises
        ------
        numpy.linalg.LinAlgError
            If the iteration shows that the stencil is not positive definite.
        """
        tol = checks.positive("tol", tol)
        max_iter = checks.integer("max_iter", max_iter, 1)
        a = self._stencil._packed
        with a.device as device, ticker(progress, "solve") as tick:
            argument = self._stencil._argument("b", b, a.layout)
            needed = _VECTORS * argument.vector.nbytes
            checks.require_memory(device, needed, "the solver", "solve fewer channels at once")
            cycle = Cycle(device, self._levels, self._transfers, argument.channels)
            grid = a.layout.like(argument.vector)
            solver = ConjugateGradients(device, grid.zeros(device), grid, a, cycle, Readout())

            # Each channel is scaled so that its solution is near 1.
            size = abs(argument.vector).max(axis=(0, 1, 3))[:, None] / self._largest_entry
            scale = device.xp.where(size > 0, size, 1.0)
            solver.r[...] = argument.vector / scale
            solver.x[...] = argument.start(x0) / scale
            converged, history, *_ = solver.solve(tol, max_iter, warm=x0 is not None, tick=tick)

            self._latest_history = _histories.by_solver[self] = tuple(history)
            if not converged:
                warn(
                    f"the solver stopped after {max_iter} iterations with an estimated error of "
                    f"{history[-1]:.1e}, above tol={tol:g}",
                    ConvergenceWarning,
                )
            elif share := self._unexplained_share(argument.vector / scale, solver.x, tol):
                warn(
                    f"the residual is still {share:.2g} of b: the stencil is singular or nearly so, and "
                    "this b has no solution. With no fixed value anywhere, b must sum to 0",
                    ConvergenceWarning,
                )
            return argument.result(solver.x * scale, a.layout)

    def _unexplained_share(self, b: Array, x: Array, tol: float) -> float:
        """Return the residual over b, unless it is small or an error of ``tol`` in x explains it.

        The iteration estimates its error relative to x, which a singular stencil lets grow without end.
        """
        a = self._stencil._packed
        residual = a.device.xp.zeros_like(x)
        a.device.program(a.product(x, residual, -1, base=b))()
        left, given, size = (float(abs(own).max()) for own in (residual, b, x))
        of_x = size * self._largest_entry
        is_swamped = of_x * np.finfo(float).eps > _NOTABLE_RESIDUAL * given / 10
        is_unexplained = is_swamped or left > _RESIDUAL_PER_ERROR * tol * of_x
        return left / given if left > _NOTABLE_RESIDUAL * given and is_unexplained else 0.0

    def __repr__(self) -> str:
        return "\n".join(describe_levels(self._levels))


def _equivalent_steps(stencil: Stencil) -> tuple[float, ...]:
    """The cell sides at which a Laplacian would have the stencil's mean anisotropy."""
    couplings = stencil._couplings
    # A Laplacian's second moment along an axis is 1 / step².
    second_moments = -sum(c.mean * np.square(offset) for offset, c in couplings.items())
    strongest = max(abs(coupling.mean) for coupling in couplings.values())
    if np.min(second_moments) <= _NO_COUPLING * strongest:
        return (1.0, 1.0, 1.0)
    return on_three_axes(np.power(second_moments, -0.5).tolist(), 1.0)

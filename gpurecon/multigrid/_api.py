"""The public face of the multigrid solver."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import scipy.sparse

from .._backend import CPU, Array, Home, Progress, adopt, checks, gather, move, ticker
from . import _convert
from ._conjugate_gradients import ConjugateGradients, Readout
from ._cycle import Cycle
from ._layout import Layout
from ._levels import DirectLevel, Level, StoredLevel, point_sweep, red_black_sweep
from ._stencil import PackedStencil
from ._transfer import Transfer, coarsening_plan


class Stencil:
    """A symmetric operator that couples each node of a grid with those up to three steps away.

    ``stencil @ x`` applies it to an array of the grid's shape, with any trailing channels.

    Parameters
    ----------
    coefficients : array, shape (w, ..., w, *shape) or (w, ..., w)
        With w = 3, 5 or 7 and r = w // 2, ``coefficients[r + di, r + dj, i, j]`` multiplies
        ``x[i + di, j + dj]`` in row (i, j). Entries that point beyond the grid are ignored, which
        is a zero Dirichlet condition.
    shape : sequence of int, optional
        The grid, for coefficients that are the same at every node.
    periodic : bool or one for each axis
    device : {None, "cpu", "cuda", "cuda:N", "auto"}
        Where the stencil is kept, and so where everything that uses it is computed.

    Examples
    --------
    >>> import numpy as np
    >>> from gpurecon.multigrid import Stencil
    >>> Stencil([-1, 2, -1], shape=[4]) @ np.ones(4)
    array([1., 0., 0., 1.])
    """

    def __init__(
        self,
        coefficients: Array,
        shape: Any = None,
        *,
        periodic: Any = False,
        device: str | None = None,
    ) -> None:
        target, self._home, (array,) = gather(device, coefficients=coefficients)
        ndim = array.ndim // 2 if shape is None else array.ndim
        box = array.shape[:ndim]
        paired = shape is not None or array.ndim % 2 == 0
        if not (paired and 1 <= ndim <= 3 and box in [(w,) * ndim for w in (3, 5, 7)]):
            raise ValueError(
                "coefficients must have 1 to 3 axes of one length, 3, 5 or 7, followed by the "
                f"grid's axes unless shape is given; its shape is {array.shape}"
            )
        sizes = array.shape[ndim:] if shape is None else checks.per_axis("shape", shape, ndim)
        sizes = [checks.integer("the grid's size", n, box[0] // 2 + 1) for n in sizes]
        rings = [bool(ring) for ring in checks.per_axis("periodic", periodic, ndim)]
        with target:
            checks.require_real("coefficients", array)
            checks.require_finite("coefficients", array)
            if shape is not None:
                array = target.xp.broadcast_to(array.reshape(box + (1,) * ndim), (*box, *sizes))
            self._packed, self._ndim = _convert.pack_stencil(target, array, rings), ndim

    def _like(self, packed: PackedStencil) -> Self:
        other = object.__new__(type(self))
        other._packed, other._ndim, other._home = packed, self._ndim, self._home
        return other

    @property
    def shape(self) -> tuple[int, ...]:
        """The grid."""
        return self._packed.layout.size[-self._ndim :]

    @property
    def coefficients(self) -> Array:
        """A float64 copy of the entries, laid out as the constructor takes them."""
        with self._packed.device:
            return self._home.deliver(_convert.unpack_stencil(self._packed, self._ndim))

    def to_scipy(self) -> Any:
        """The matrix as a `scipy.sparse.csr_array`, with nodes in C order."""
        with self._packed.device:
            values, *places = self._packed.triplets()
        return scipy.sparse.csr_array((values, tuple(places)), shape=(math.prod(self.shape),) * 2)

    def __matmul__(self, x: Array) -> Array:
        with _Vectors.of(self, "x", x) as vectors:
            y = vectors.zeros(self._packed.layout)
            self._packed.device.program(self._packed.product(vectors.first, y))()
            return vectors.result(y)

    def __repr__(self) -> str:
        box = " x ".join([str(2 * self._packed.layout.radius[2] + 1)] * self._ndim)
        return f"<{box} Stencil on {' x '.join(map(str, self.shape))} nodes>"

    @functools.cached_property
    def _couplings(self) -> dict[tuple[int, ...], tuple[float, bool]]:
        return _convert.coupling_means(self._packed, self._ndim)

    @property
    def _is_star(self) -> bool:
        """Whether two colours decouple it."""
        beyond = any(used for o, (_, used) in self._couplings.items() if np.abs(o).sum() > 1)
        return not beyond and not any(self._packed.layout.periodic)

    @functools.cached_property
    def _transfer(self) -> Transfer:
        device, layout, _ = self._packed
        halved = [k for k, axis in enumerate(layout.axes) if axis.can_coarsen]
        if not halved:
            raise ValueError(f"a grid of {self.shape} nodes is too small to coarsen")
        return Transfer(device, layout, halved)


class _Vectors:
    """A call's vectors in the kernels' storage, and the way back for its result."""

    def __init__(self, stencil: Stencil, array: Array, home: Home, first: Array) -> None:
        self._stencil, self._array, self._home, self.first = stencil, array, home, first
        self._device = stencil._packed.device

    @classmethod
    @contextlib.contextmanager
    def of(
        cls, stencil: Stencil, name: str, value: Array, coarse: bool = False
    ) -> Iterator["_Vectors"]:
        array, home = adopt(name, value)
        device, layout, _ = stencil._packed
        if home.device is not CPU and home.device not in (stencil._home.device, device):
            raise ValueError(
                f"arrays are on different devices: {name} is on {home.device.name}, "
                f"the stencil on {device.name}"
            )
        with device:
            grid = stencil._transfer.coarse if coarse else layout
            first = _convert.pack_vector(device, grid, stencil._ndim, name, move(array, device))
            yield cls(stencil, array, home, first)

    def zeros(self, layout: Layout) -> Array:
        return layout.with_channels(self.first.shape[2]).zeros(self._device)

    def guess(self, x0: Array) -> Array:
        layout = self._stencil._packed.layout
        if x0 is None:
            return self.zeros(layout)
        array = move(adopt("x0", x0)[0], self._device)
        if array.shape != self._array.shape:
            raise ValueError(f"x0 must have the shape of b, {self._array.shape}, not {array.shape}")
        if self._array.dtype.kind == "c":
            array = array.astype(complex)
        else:
            checks.require_real("x0", array)
        return _convert.pack_vector(self._device, layout, self._stencil._ndim, "x0", array)

    def result(self, vector: Array, layout: Layout | None = None) -> Array:
        grid, ndim = layout or self._stencil._packed.layout, self._stencil._ndim
        return self._home.deliver(
            _convert.unpack_vector(self._device, grid, ndim, vector, self._array)
        )


def galerkin(stencil: Stencil) -> Stencil:
    """The coarse operator UᵀAU, computed on the stencil.

    U is the two-scale filter of the B-spline whose degree is the stencil's radius (linear
    interpolation for 3 points), so the coarse stencil is as wide as the fine one. Any size works.

    Parameters
    ----------
    stencil : Stencil

    Examples
    --------
    >>> from gpurecon.multigrid import Stencil, galerkin
    >>> galerkin(Stencil([-1, 2, -1], shape=[9])).coefficients[:, 2]
    array([-0.5,  1. , -0.5])
    """
    with stencil._packed.device:
        return stencil._like(stencil._transfer.galerkin(stencil._packed))


def prolong(stencil: Stencil, coarse: Array) -> Array:
    """U times an array on the grid of ``galerkin(stencil)``.

    Parameters
    ----------
    stencil : Stencil
        The fine operator.
    coarse : array

    Examples
    --------
    >>> from gpurecon.multigrid import Stencil, prolong
    >>> prolong(Stencil([-1, 2, -1], shape=[5]), [0.0, 2.0, 0.0])
    array([0., 1., 2., 1., 0.])
    """
    with _Vectors.of(stencil, "coarse", coarse, coarse=True) as vectors:
        transfer = stencil._transfer
        fine, buffers = (
            vectors.zeros(transfer.fine),
            transfer.buffers(vectors.first.shape[2], float),
        )
        transfer.device.program(transfer.prolong(vectors.first, fine, buffers, add=False))()
        return vectors.result(fine)


def restrict(stencil: Stencil, fine: Array) -> Array:
    """Uᵀ times an array on the stencil's grid: the adjoint of `prolong`.

    Parameters
    ----------
    stencil : Stencil
        The fine operator.
    fine : array

    Examples
    --------
    >>> from gpurecon.multigrid import Stencil, restrict
    >>> restrict(Stencil([-1, 2, -1], shape=[5]), [1.0, 1.0, 1.0, 1.0, 1.0])
    array([1.5, 2. , 1.5])
    """
    with _Vectors.of(stencil, "fine", fine) as vectors:
        transfer = stencil._transfer
        coarse = vectors.zeros(transfer.coarse)
        buffers = transfer.buffers(coarse.shape[2], float)
        transfer.device.program(transfer.restrict(vectors.first, coarse, buffers))()
        return vectors.result(coarse, transfer.coarse)


def gauss_seidel(
    stencil: Stencil, b: Array, x0: Array = None, *, sweeps: int = 1, backward: bool = False
) -> Array:
    """Coloured Gauss-Seidel sweeps on ``stencil @ x = b``.

    A 3-, 5- or 7-point stencil with no periodic axis gets two colours: nodes whose indices have an
    even sum, then the others. Any other gets ``radius + 1`` along each axis, in C order of the
    indices modulo that; nodes left over on a periodic axis follow, one colour each.

    Parameters
    ----------
    stencil : Stencil
    b : array
    x0 : array, optional
        The start, by default zero.
    sweeps : int
    backward : bool
        Visit the colours in reverse, which gives the adjoint sweep.

    Examples
    --------
    >>> from gpurecon.multigrid import Stencil, gauss_seidel
    >>> gauss_seidel(Stencil([-1, 2, -1], shape=[3]), [2.0, 2.0, 2.0])
    array([1., 2., 1.])
    """
    sweeps, a = checks.integer("sweeps", sweeps, 0), stencil._packed
    with _Vectors.of(stencil, "b", b) as vectors:
        _require_positive_diagonal(stencil)
        x = vectors.guess(x0)
        if stencil._is_star:
            launches = red_black_sweep(a, vectors.first, x, bool(backward))
        else:
            launches = point_sweep(a, vectors.first, x, vectors.zeros(a.layout), bool(backward))
        sweep = a.device.program(launches)
        for _ in range(sweeps):
            sweep()
        return vectors.result(x)


def _require_positive_diagonal(stencil: Stencil) -> None:
    diagonal = stencil._packed.diagonal()[stencil._packed.layout.inside].reshape(stencil.shape)
    checks.reject("the diagonal at node", diagonal <= 0, "not positive")


class Solver:
    """Conjugate gradients around Galerkin V-cycles, for a positive definite `Stencil`.

    A semidefinite one works too if the right-hand side is in its range. Where the coupling along
    one axis is much the stronger, that axis is coarsened first. Printing a solver lists its levels.

    Parameters
    ----------
    stencil : Stencil

    Attributes
    ----------
    history : tuple of float
        The estimated relative error after each iteration of the latest `solve`.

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
        self._stencil, a = stencil, stencil._packed
        self.history: tuple[float, ...] = ()
        self._levels: list[Level] = []
        self._transfers: list[Transfer] = []
        with a.device:
            checks.require_memory(a.device, a.entries.nbytes, "the hierarchy", "use a smaller grid")
            _require_positive_diagonal(stencil)
            self._size = float(a.diagonal().max())
            for halved in coarsening_plan(a.layout, _equivalent_steps(stencil)):
                self._levels.append(StoredLevel(a, star=not self._levels and stencil._is_star))
                self._transfers.append(Transfer(a.device, a.layout, halved))
                a = self._transfers[-1].galerkin(a)
            coarsest = DirectLevel(a)
        if coarsest.indefinite:
            raise np.linalg.LinAlgError("the stencil is not positive definite")
        self._levels.append(coarsest)

    def solve(
        self,
        b: Array,
        x0: Array = None,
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
        """
        tol, max_iter = checks.positive("tol", tol), checks.integer("max_iter", max_iter, 1)
        a = self._stencil._packed
        with _Vectors.of(self._stencil, "b", b) as vectors, ticker(progress, "solve") as tick:
            grid = a.layout.with_channels(vectors.first.shape[2])
            checks.require_memory(
                a.device, 9 * vectors.first.nbytes, "the solver", "solve fewer channels at once"
            )
            cycle = Cycle(a.device, self._levels, self._transfers, grid.channels)
            solver = ConjugateGradients(a.device, grid, a, cycle, Readout())
            largest = abs(vectors.first).max(axis=(0, 1, 3))[:, None] / self._size
            scale = a.device.xp.where(largest > 0, largest, 1.0)
            solver.r[...], solver.x[...] = vectors.first / scale, vectors.guess(x0) / scale
            converged, history = solver.solve(tol, max_iter, x0 is not None, tick)
            self.history = tuple(history)
            if not converged:
                checks.warn_not_converged(
                    f"the solver stopped after {max_iter} iterations with an estimated error of "
                    f"{history[-1]:.1e}, above tol={tol:g}"
                )
            return vectors.result(solver.x * scale)

    def __repr__(self) -> str:
        ndim = self._stencil._ndim
        return "\n".join(
            f"{' x '.join(map(str, level.layout.size[-ndim:]))}: {level.describe()}"
            for level in self._levels
        )


def _equivalent_steps(stencil: Stencil) -> list[float]:
    """The cell sides at which a Laplacian would have the stencil's mean anisotropy."""
    strength = -sum(mean * np.square(offset) for offset, (mean, _) in stencil._couplings.items())
    steps = np.ones(3)
    if np.min(strength) > 1e-12 * max(abs(mean) for mean, _ in stencil._couplings.values()):
        steps[-stencil._ndim :] = np.power(strength, -0.5)
    return steps.tolist()

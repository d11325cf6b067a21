"""`Stencil`: the caller's own operator."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from .._common import checks, shape_text
from .._common.types import ArrayLike, DeviceName, Shape
from .._device import Array, gather
from .._multigrid import Layout, PackedStencil, Transfer
from . import _convert
from ._vectors import Argument

if TYPE_CHECKING:
    import scipy.sparse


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
        Whether the axis wraps round.
    device : {None, "cpu", "cuda", "cuda:N", "auto"}
        Where the stencil is kept, and so where everything that uses it is computed.

    Raises
    ------
    ValueError
        If the coefficients have another shape, are not finite, or are not symmetric.

    See Also
    --------
    Solver : Solves ``stencil @ x = b``.

    Examples
    --------
    >>> import numpy as np
    >>> from gpurecon.multigrid import Stencil
    >>> Stencil([-1, 2, -1], shape=[4]) @ np.ones(4)
    array([1., 0., 0., 1.])
    """

    def __init__(
        self,
        coefficients: ArrayLike,
        shape: Shape | None = None,
        *,
        periodic: bool | Sequence[bool] = False,
        device: DeviceName = None,
    ) -> None:
        target, self._origin, (array,) = gather(device, coefficients=coefficients)
        varies_by_node = shape is None
        ndim = array.ndim // 2 if varies_by_node else array.ndim
        box = array.shape[:ndim]
        axes_pair_up = array.ndim % 2 == 0 or not varies_by_node
        if not (axes_pair_up and 1 <= ndim <= 3 and box in [(w,) * ndim for w in (3, 5, 7)]):
            raise ValueError(
                "coefficients must have 1 to 3 axes of one length, 3, 5 or 7, followed by the "
                f"grid's axes unless shape is given; its shape is {array.shape}"
            )
        radius = box[0] // 2
        sizes = array.shape[ndim:] if varies_by_node else checks.per_axis("shape", shape, ndim)
        sizes = [checks.integer("the grid's size", n, radius + 1) for n in sizes]
        rings = [bool(ring) for ring in checks.per_axis("periodic", periodic, ndim)]
        with target:
            checks.require_real("coefficients", array)
            checks.require_finite("coefficients", array)
            if not varies_by_node:
                array = target.xp.broadcast_to(array.reshape(box + (1,) * ndim), (*box, *sizes))
            self._packed = _convert.pack_stencil(target, array, rings)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes on each axis of the grid."""
        return self._packed.layout.shape

    @property
    def coefficients(self) -> Array:
        """A float64 copy of the entries, laid out as the constructor takes them."""
        with self._packed.device:
            return self._origin.deliver(_convert.unpack_stencil(self._packed))

    def to_scipy(self) -> scipy.sparse.csr_array:
        """The same operator as a sparse matrix.

        Returns
        -------
        scipy.sparse.csr_array
            In host memory, with the nodes in C order.
        """
        import scipy.sparse

        with self._packed.device:
            values, rows, columns = self._packed.triplets()
        nodes = math.prod(self.shape)
        return scipy.sparse.csr_array((values, (rows, columns)), shape=(nodes, nodes))

    def __matmul__(self, x: ArrayLike) -> Array:
        device, layout, _ = self._packed
        with device:
            argument = self._argument("x", x, layout)
            product = argument.zeros(layout)
            device.program(self._packed.product(argument.vector, product))()
            return argument.result(product, layout)

    def __repr__(self) -> str:
        layout = self._packed.layout
        box = [2 * layout.radius[2] + 1] * layout.ndim
        return f"<{shape_text(box)} Stencil on {shape_text(self.shape)} nodes>"

    # The rest serves this package's functions and its `Solver`.

    def _with_entries(self, packed: PackedStencil) -> Self:
        other = object.__new__(type(self))
        other._packed = packed
        other._origin = self._origin
        return other

    def _argument(self, name: str, value: ArrayLike, layout: Layout) -> Argument:
        return Argument(name, value, layout, self._packed.device, self._origin)

    def _require_positive_diagonal(self) -> None:
        diagonal = self._packed.diagonal()[self._packed.layout.inside].reshape(self.shape)
        checks.reject("the diagonal at node", diagonal <= 0, "not positive")

    @functools.cached_property
    def _couplings(self) -> dict[_convert.Offset, _convert.Coupling]:
        return _convert.couplings_of(self._packed)

    @property
    def _is_star(self) -> bool:
        """Whether it couples nearest neighbours only, so that two colours decouple it."""
        used = [offset for offset, coupling in self._couplings.items() if coupling.is_used]
        nearest_only = all(np.abs(offset).sum() == 1 for offset in used)
        return nearest_only and not any(self._packed.layout.periodic)

    @functools.cached_property
    def _transfer(self) -> Transfer:
        device, layout, _ = self._packed
        halved = [k for k, axis in enumerate(layout.axes) if axis.can_coarsen]
        if not halved:
            raise ValueError(f"a grid of {self.shape} nodes is too small to coarsen")
        return Transfer(device, layout, halved)

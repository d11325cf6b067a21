"""The result of a fit."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend import CPU, HOST, Array, Device, Home, adopt, checks, choose_device, device_of, move
from .._splines.pieces import is_bspline
from . import evaluation, storage
from .inputs import checked_points
from .report import Report
from .storage import Content


class Spline:
    """A tensor-product spline on a regular grid, as `fit` and `load` return it.

    Call it for values at any points, or use `grid` for values on a grid.

    Examples
    --------
    >>> import numpy as np, gpurecon
    >>> points = np.random.default_rng(0).random((200, 2))
    >>> spline = gpurecon.fit(points, points @ [2.0, 3.0], (9, 9), bounds=[(0, 1), (0, 1)])
    >>> spline([[0.5, 0.5], [2.0, 0.5]]).round(6)
    array([2.5, nan])
    >>> spline([[0.5, 0.5]], derivative=(0, 1)).round(6)
    array([3.])
    """

    def __init__(self, content: Content, home: Home = HOST) -> None:
        self._content, self._home, self._grid = content, home, content.grid

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        """The (low, high) of each axis, where its first and last nodes lie."""
        return self._grid.bounds

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes on each axis."""
        return self._grid.shape

    @property
    def coords(self) -> tuple[Array, ...]:
        """The positions of the nodes, a vector for each axis."""
        return tuple(self._home.deliver(nodes) for nodes in self._host_coords())

    @property
    def degree(self) -> int:
        """The degree of the polynomial pieces."""
        return int(self._content.pieces.shape[1]) - 1

    @property
    def coefficients(self) -> Array:
        """The B-spline coefficients: ``nodes + degree - 1`` on each axis, then the channels."""
        return self._home.deliver(self._content.coefficients)

    @property
    def smoothing(self) -> float:
        """As used: passing it back to `fit`, with `tension`, reproduces this spline."""
        return self._content.smoothing

    @property
    def tension(self) -> float:
        """As used."""
        return self._content.tension

    @property
    def report(self) -> Report:
        """How the fit went."""
        return self._content.report

    def __call__(
        self, points: Array, derivative: Any = None, *, device: str | None = None
    ) -> Array:
        """Values at points, NaN beyond the bounds of an axis that is not periodic.

        Parameters
        ----------
        points : array, shape (..., axes)
            In 1-D the last axis may be left out.
        derivative : sequence of int, optional
            The order of the derivative along each axis, in the units of the coordinates.
        device : str, optional
            Where to compute.

        Returns
        -------
        array, shape (..., *channels)
            Where the points are.
        """
        ndim, orders = self._grid.ndim, self._orders(derivative)
        points, home = adopt("points", points)
        if ndim == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            points = points[..., None]
        if points.shape[-1:] != (ndim,):
            raise ValueError(f"points must have shape (..., {ndim}), not {points.shape}")
        held = device_of(self._content.coefficients)
        with choose_device(device, held if home.device is CPU else home.device) as target:
            table = checked_points(target, move(points, target).reshape(-1, ndim), ndim)
            coefficients = self._coefficients_for(target, len(table))
            values = evaluation.at_points(
                target, self._grid, self._content.pieces, coefficients, table, orders
            )
            return home.deliver(values.reshape((*points.shape[:-1], *values.shape[1:])))

    def grid(
        self, shape: Any = None, derivative: Any = None, *, device: str | None = None
    ) -> Array:
        """Values on the nodes, or on another regular grid over the same bounds.

        Parameters
        ----------
        shape : sequence of int, optional
            The nodes of the other grid.
        derivative : sequence of int, optional
            The order of the derivative along each axis, in the units of the coordinates.
        device : str, optional
            Where to compute.

        Examples
        --------
        >>> import numpy as np, gpurecon
        >>> points = np.random.default_rng(0).random((200, 2))
        >>> gpurecon.fit(points, points[:, 0], (9, 9)).grid((33, 17)).shape
        (33, 17)
        """
        sizes = self.shape if shape is None else checks.per_axis("shape", shape, self._grid.ndim)
        sizes, orders = [checks.integer("shape", n, 1) for n in sizes], self._orders(derivative)
        with choose_device(device, device_of(self._content.coefficients)) as target:
            coefficients = self._coefficients_for(target, 2 * math.prod(sizes))
            values = evaluation.on_grid(
                target, self._grid, self._content.pieces, coefficients, sizes, orders
            )
            return self._home.deliver(values)

    def to_scipy(self) -> Any:
        """The same function as a `scipy.interpolate.NdBSpline`, NaN beyond the bounds.

        Examples
        --------
        >>> import numpy as np, gpurecon
        >>> points = np.random.default_rng(0).random((200, 2))
        >>> spline = gpurecon.fit(points, np.sin(points[:, 0]), (9, 9))
        >>> np.allclose(spline.to_scipy()(points), spline(points))
        True
        """
        from scipy.interpolate import NdBSpline

        coefficients, pieces = move(self._content.coefficients, CPU), self._content.pieces
        wide = coefficients.astype(np.promote_types(coefficients.dtype, np.float64))
        if not is_bspline(pieces):  # in Bernstein form, cell by cell
            n = self.degree
            bernstein = [
                [math.comb(i, k) / math.comb(n, k) for k in range(n + 1)] for i in range(n + 1)
            ]
            windows = np.lib.stride_tricks.sliding_window_view(wide, len(pieces), axis=0)
            wide = np.concatenate(np.moveaxis(windows @ pieces @ np.transpose(bernstein), -1, 1))
            return NdBSpline(
                (np.repeat(self._host_coords()[0], n + 1),), wide, n, extrapolate=False
            )
        margin = np.arange(1, self.degree + 1)
        knots = tuple(
            np.r_[nodes[0] - step * margin[::-1], nodes, nodes[-1] + step * margin]
            for nodes, step in zip(self._host_coords(), self._grid.steps, strict=True)
        )
        return NdBSpline(knots, wide, self.degree, extrapolate=False)

    def to_xarray(self, dims: Sequence[str] | None = None) -> Any:
        """The node values as an `xarray.DataArray` in host memory, with coordinates.

        Parameters
        ----------
        dims : sequence of str, optional
            The names of the grid's axes, by default the last of "z", "y" and "x".

        Examples
        --------
        >>> import numpy as np, gpurecon
        >>> points = np.random.default_rng(0).random((200, 2))
        >>> gpurecon.fit(points, points[:, 0], (9, 5)).to_xarray(["lat", "lon"]).sizes["lon"]
        5
        """
        import xarray

        ndim = self._grid.ndim
        names = list("zyx"[-ndim:]) if dims is None else checks.per_axis("dims", dims, ndim)
        values = Spline(self._content).grid()
        channels = [f"channel{f'_{k}' * (k > 0)}" for k in range(values.ndim - ndim)]
        return xarray.DataArray(
            values,
            dict(zip(names, self._host_coords(), strict=True)),
            [*names, *channels],
            attrs={"smoothing": self.smoothing, "tension": self.tension},
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned ``.npz`` file, with no pickle inside, that `load` reads.

        The name is used as given. An existing file is replaced only once the new one is complete.
        """
        storage.write(self._content, path)

    def __getstate__(self) -> dict[str, Array]:
        # The file format, so that pickles outlive changes to this class.
        return storage.to_arrays(self._content)

    def __setstate__(self, arrays: dict[str, Array]) -> None:
        Spline.__init__(self, storage.from_arrays(arrays))

    def __repr__(self) -> str:
        channels = self._content.coefficients.shape[self._grid.ndim :]
        bounds = " x ".join(f"[{low:.8g}, {high:.8g}]" for low, high in self.bounds)
        return (
            f"<Spline of degree {self.degree} on {' x '.join(map(str, self.shape))} nodes over "
            f"{bounds}, {f'channels {channels}, ' * bool(channels)}"
            f"{self._content.coefficients.dtype}, smoothing={self.smoothing:.4g}, "
            f"tension={self.tension:.3g}>"
        )

    def _host_coords(self) -> list[Array]:
        return [np.linspace(*pair, n) for pair, n in zip(self.bounds, self.shape, strict=True)]

    def _orders(self, derivative: Any) -> list[int]:
        ndim = self._grid.ndim
        if derivative is None:
            return [0] * ndim
        if ndim > 1 and np.ndim(derivative) == 0 and derivative != 0:
            raise ValueError(f"derivative must give an order for each of the {ndim} axes")
        return [
            checks.integer("derivative", k, 0)
            for k in checks.per_axis("derivative", derivative, ndim)
        ]

    def _coefficients_for(self, device: Device, outputs: int) -> Array:
        """The coefficients on a device, once it is known to have room for so many values."""
        coefficients = self._content.coefficients
        each = math.prod(coefficients.shape[self._grid.ndim :]) * coefficients.dtype.itemsize
        checks.require_memory(device, outputs * each, "the evaluation", "ask for fewer values")
        return move(coefficients, device)


def load(path: str | os.PathLike[str]) -> Spline:
    """Read a spline that `Spline.save` wrote, into host memory.

    Parameters
    ----------
    path : str or path-like

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved spline, or is from a newer gpurecon.

    Examples
    --------
    >>> import tempfile, numpy as np, gpurecon
    >>> points = np.random.default_rng(0).random((200, 2))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gpurecon.fit(points, points[:, 0], (9, 9)).save(f"{folder}/spline.npz")
    ...     gpurecon.load(f"{folder}/spline.npz").shape
    (9, 9)
    """
    return Spline(storage.read(path))

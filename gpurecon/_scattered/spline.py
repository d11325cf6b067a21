"""`Spline`: the result of a fit.

Pickled splines name this module, so the class has to stay importable from it.
"""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._common import checks, real_dtype, shape_text, untraced
from .._common.types import ArrayLike, DeviceName, Shape
from .._device import CPU, HOST, Array, Device, Origin, adopt, choose_device, device_of, move
from .._splines import is_bspline
from .chosen import ChosenSmoothing
from .coordinates import node_positions, places_of
from .covariates import covariates_like, with_effects
from .grid import Grid
from .inputs import checked_points
from .report import Report
from .result import SplineData, at_points, conversion, display, on_grid, storage

if TYPE_CHECKING:
    import scipy.interpolate
    import xarray


class Spline:
    """A tensor-product spline on a regular grid, as `fit` and `load` return it.

    Call it for values at any points, or use `grid` for values on a grid.

    See Also
    --------
    fit, load : Where splines come from.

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

    def __init__(self, data: SplineData, origin: Origin = HOST) -> None:
        self._data = data
        self._origin = origin
        self._grid = data.grid

    @property
    def bounds(self) -> tuple[tuple[Any, ...], ...]:
        """The (low, high) of each axis, where its first and last nodes lie."""
        clocks = self._data.clocks or [None] * self._grid.ndim
        return tuple(
            tuple(clock or pair) for clock, pair in zip(clocks, self._grid.bounds, strict=True)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes on each axis."""
        return self._grid.shape

    @property
    def coords(self) -> tuple[Array, ...]:
        """The positions of the nodes, a vector for each axis. Times are NumPy's."""
        positions = node_positions(self._grid, self._data.clocks)
        return tuple(
            own if own.dtype.kind in "mM" else self._origin.deliver(own) for own in positions
        )

    @property
    def degree(self) -> int:
        """The degree of the polynomial pieces."""
        return int(self._data.pieces.shape[1]) - 1

    @property
    def coefficients(self) -> Array:
        """The B-spline coefficients: ``nodes + degree - 1`` on each axis, then the channels."""
        return self._origin.deliver(self._data.coefficients)

    @property
    def smoothing(self) -> float:
        """The weight of the penalty.

        If it was chosen, it carries the other choices: passing it back repeats the fit, and passing a
        multiple of it changes the smoothing alone. ``float(spline.smoothing)`` is the bare number.
        """
        chosen = self._data.details.chosen
        if not chosen:
            return self._data.smoothing
        settings = self.settings
        companions = {name: settings.get(name) for name in chosen}
        return ChosenSmoothing(self._data.smoothing, companions | {"bounds": self._grid.bounds})

    @property
    def tension(self) -> float:
        """From 0 for a thin plate to 1 for a membrane, measured against this grid's step."""
        return self._data.tension

    @property
    def stiffness(self) -> float:
        """The weight of the third derivatives in the penalty, measured against this grid's step."""
        return self._data.details.stiffness

    @property
    def scale(self) -> tuple[float, ...] | None:
        """The length on each axis that counted as 1 in the penalty. None if a file did not say."""
        scale: tuple[float, ...] | None = self._data.details.scale
        return scale

    @property
    def anisotropy(self) -> np.ndarray | None:
        """The penalty's matrix, of determinant 1 and in host memory, or None if it was isotropic."""
        matrix = self._data.details.anisotropy
        return None if matrix is None else matrix.copy()

    @property
    def noise(self) -> Array:
        """The estimated deviation of a sample of weight 1, for each channel. None if a file did not say.

        Detail that is too fine for the grid counts as noise.
        """
        noise = self._data.details.noise
        if noise is None:
            return None
        return self._origin.deliver(noise.copy()) if noise.ndim else float(noise)

    @property
    def effects(self) -> Array:
        """The covariates' coefficients, shape (k, *channels). None if there were none."""
        effects = self._data.effects
        return None if effects is None else self._origin.deliver(effects.copy())

    @property
    def settings(self) -> dict[str, Any]:
        """Plain values with which ``fit(points, values, **settings)`` repeats the fit, with no search.

        Weights and covariates belong to the samples, and have to be passed again.
        """
        details, pieces = self._data.details, self._data.pieces
        settings = {
            "shape": self.shape,
            "bounds": self.bounds,
            "boundary": self._grid.boundary,
            "smoothing": self._data.smoothing,
            "tension": self.tension,
            "stiffness": self.stiffness or None,
            "knot_spacing": details.knot_spacing,
            "scale": details.scale,
            "anisotropy": None if details.anisotropy is None else details.anisotropy.tolist(),
            "degree": self.degree,
            "order": details.order,
            "basis": None if is_bspline(pieces) else pieces.tolist(),
            "loss": details.loss,
            "tol": details.tol,
            "limits": details.limits and storage.open_ended(details.limits),
            "uncertainty": self._data.deviation
            and ("calibrated" if details.is_calibrated else True),
        }
        return {name: value for name, value in settings.items() if value is not None}

    @property
    def report(self) -> Report:
        """How the fit went."""
        return self._data.report

    @untraced
    def __call__(
        self,
        points: ArrayLike,
        derivative: Shape | None = None,
        *,
        covariates: ArrayLike | None = None,
        device: DeviceName = None,
    ) -> Array:
        """Values at points, NaN beyond the bounds of an axis that is not periodic.

        Parameters
        ----------
        points : array, shape (..., axes)
            In 1-D the last axis may be left out. Or a tuple with an array for each axis, which
            broadcast, as in ``spline((Y, X))``; but a tuple that is also a valid array of points,
            such as two arrays whose last axis has length 2, is read as that array.
        derivative : sequence of int, optional
            The order of the derivative along each axis, in the units of the coordinates.
        covariates : array, shape (..., k), or 0
            For a spline that was fitted with covariates, and only then. 0 gives the spline alone.
            With a derivative, pass that derivative of theirs.
        device : str, optional
            Where to compute.

        Returns
        -------
        array, shape (..., *channels)
            Where the points are.

        Raises
        ------
        ValueError
            If the points have another number of axes, or are not finite.
        """
        orders = self._orders(derivative)
        with self._at(points, device) as (target, grid, table, shape, origin):
            given = self._covariates(target, covariates, shape)
            coefficients = self._coefficients_for(target, len(table))
            values = at_points(target, grid, self._data.pieces, coefficients, table, orders)
            values = values.reshape((*shape, *values.shape[1:]))
            return origin.deliver(self._finished(target, values, orders, given))

    @untraced
    def grid(
        self,
        shape: Shape | None = None,
        derivative: Shape | None = None,
        *,
        covariates: ArrayLike | None = None,
        device: DeviceName = None,
    ) -> Array:
        """Values on the nodes, or on another regular grid over the same bounds.

        Parameters
        ----------
        shape : sequence of int, optional
            The nodes of the other grid.
        derivative : sequence of int, optional
            The order of the derivative along each axis, in the units of the coordinates.
        covariates : array, shape (*shape, k), or 0
            For a spline that was fitted with covariates, and only then. 0 gives the spline alone.
            With a derivative, pass that derivative of theirs.
        device : str, optional
            Where to compute.

        Returns
        -------
        array, shape (*shape, *channels)

        Raises
        ------
        MemoryError
            If the result would not fit.

        Examples
        --------
        >>> import numpy as np, gpurecon
        >>> points = np.random.default_rng(0).random((200, 2))
        >>> gpurecon.fit(points, points[:, 0], (9, 9)).grid((33, 17)).shape
        (33, 17)
        """
        sizes = self.shape if shape is None else checks.per_axis("shape", shape, self._grid.ndim)
        sizes = [checks.integer("shape", n, 1) for n in sizes]
        orders = self._orders(derivative)
        with choose_device(device, device_of(self._data.coefficients)) as target:
            given = self._covariates(target, covariates, tuple(sizes))
            # Twice the result: the pass along each axis reads the one before.
            coefficients = self._coefficients_for(target, 2 * math.prod(sizes))
            values = on_grid(target, self._grid, self._data.pieces, coefficients, sizes, orders)
            return self._origin.deliver(self._finished(target, values, orders, given))

    @untraced
    def std(self, points: ArrayLike | None = None, *, device: DeviceName = None) -> Array:
        """The posterior standard deviation of the fitted field, after ``fit(..., uncertainty=True)``.

        It is ``noise · sqrt(bᵀ (SᵀWS + λR)⁻¹ b)``, with b the B-splines at a point: exact in 1-D and on
        small grids, and otherwise within about 7 %. If the smoothing was chosen, it is then scaled, place
        by place, to the errors at held-out samples. That of a new sample is ``hypot(std, noise)``.
        It ignores limits, and takes the covariates' effects as known.

        Parameters
        ----------
        points : array, shape (..., axes), optional
            By default, the nodes.
        device : str, optional
            Where to compute.

        Returns
        -------
        array, shape (..., *channels) or (*shape, *channels)
            NaN beyond the bounds.

        Raises
        ------
        ValueError
            If the spline was fitted without ``uncertainty=True``.

        See Also
        --------
        simulate : Draws from the same posterior.

        Examples
        --------
        >>> import numpy as np, gpurecon
        >>> rng = np.random.default_rng(0)
        >>> times = np.r_[rng.uniform(0, 4, 100), rng.uniform(6, 10, 100)]
        >>> spline = gpurecon.fit(times, np.sin(times) + rng.normal(0, 0.1, 200), uncertainty=True)
        >>> among_samples, in_the_gap = spline.std([2.0, 5.0])
        >>> bool(in_the_gap > 2 * among_samples)
        True
        """
        deviation = self._data.deviation
        if deviation is None:
            raise ValueError("this spline has no error map: fit it with uncertainty=True")
        dtype = real_dtype(self._data.coefficients.dtype)
        if points is None:
            with choose_device(device, device_of(deviation.variances)) as target:
                return self._origin.deliver(
                    deviation.on(target).on_nodes(target, self._grid, dtype)
                )
        with self._at(points, device) as (target, grid, table, shape, origin):
            found = deviation.on(target).at_points(target, grid, self.degree, table, dtype)
            return origin.deliver(found.reshape((*shape, *found.shape[1:])))

    def to_scipy(self) -> scipy.interpolate.NdBSpline:
        """The same function as SciPy's, without any covariates' effects.

        Returns
        -------
        scipy.interpolate.NdBSpline
            In host memory and double precision. It is NaN beyond the bounds, periodic ones too.

        Examples
        --------
        >>> import numpy as np, gpurecon
        >>> points = np.random.default_rng(0).random((200, 2))
        >>> spline = gpurecon.fit(points, np.sin(points[:, 0]), (9, 9))
        >>> np.allclose(spline.to_scipy()(points), spline(points))
        True
        """
        return conversion.to_scipy(self._data)

    def to_xarray(
        self, dims: Sequence[str] | None = None, *, covariates: ArrayLike | None = None
    ) -> xarray.DataArray:
        """The node values with their coordinates.

        Parameters
        ----------
        dims : sequence of str, optional
            The names of the grid's axes, by default the last of "z", "y" and "x", or "time".
        covariates : array, shape (*shape, k), or 0
            For a spline that was fitted with covariates, and only then. 0 gives the spline alone.

        Returns
        -------
        xarray.DataArray
            In host memory, with the smoothing and the tension as attributes.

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
        if dims is None and sum(map(bool, self._data.clocks)) == 1:
            names = [
                "time" if clock else name
                for clock, name in zip(self._data.clocks, names, strict=True)
            ]
        values = Spline(self._data).grid(covariates=covariates)
        channels = [f"channel_{k}" if k else "channel" for k in range(values.ndim - ndim)]
        return xarray.DataArray(
            values,
            dict(zip(names, node_positions(self._grid, self._data.clocks), strict=True)),
            [*names, *channels],
            attrs={"smoothing": self._data.smoothing, "tension": self.tension},
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the fit with its samples, and its error map if it has one. This needs Matplotlib.

        A curve, a map, or the three middle sections of a volume. Axis 0 points up. Where the fit is
        far from any sample it is pale. Covariates' effects are left out, and a spline that was loaded
        from a file has no samples to show.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Draw only the first panel, into these axes.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import numpy as np, gpurecon
        >>> points = np.random.default_rng(0).random((200, 2))
        >>> gpurecon.fit(points, np.sin(5 * points[:, 0])).plot().axes[0].get_xlabel()
        'x'
        """
        return display.plot(self._data, ax)

    def _repr_html_(self) -> str:
        return display.as_html(self._data, repr(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned ``.npz`` file, with no pickle inside, that `load` reads.

        Parameters
        ----------
        path : str or path-like
            Used as given. An existing file is replaced only once the new one is complete.

        Raises
        ------
        OSError
            If the file cannot be written.
        """
        storage.write(self._data, path)

    def __getstate__(self) -> dict[str, Array]:
        # The file format, so that pickles outlive changes to this class.
        return storage.to_arrays(self._data)

    def __setstate__(self, arrays: dict[str, Array]) -> None:
        Spline.__init__(self, storage.from_arrays(arrays))

    def __repr__(self) -> str:
        channel_shape = self._data.coefficients.shape[self._grid.ndim :]
        channels = f"channels {channel_shape}, " if channel_shape else ""
        bounds = " x ".join(
            f"[{low:.8g}, {high:.8g}]" if isinstance(low, float) else f"[{low}, {high}]"
            for low, high in self.bounds
        )
        stiffness = f", stiffness={self.stiffness:.3g}" if self.stiffness else ""
        return (
            f"<Spline of degree {self.degree} on {shape_text(self.shape)} nodes over {bounds}, "
            f"{channels}{self._data.coefficients.dtype}, smoothing={self.smoothing:.4g}, "
            f"tension={self.tension:.3g}{stiffness}>"
        )

    @contextlib.contextmanager
    def _at(
        self, points: ArrayLike, device: DeviceName
    ) -> Iterator[tuple[Device, Grid, Array, tuple[int, ...], Origin]]:
        """Where to compute, the grid, the points as a table there, their shape, and where they were."""
        ndim = self._grid.ndim
        places, origin = adopt("points", places_of(points, ndim, self._data.clocks))
        if ndim == 1 and (places.ndim < 2 or places.shape[-1] != 1):
            places = places[..., None]
        if places.shape[-1:] != (ndim,):
            raise ValueError(f"points must have shape (..., {ndim}), not {places.shape}")
        # A GPU that holds either the points or the coefficients is preferred.
        preferred = device_of(self._data.coefficients) if origin.device is CPU else origin.device
        with choose_device(device, preferred) as target:
            table = checked_points(target, move(places, target).reshape(-1, ndim), ndim)
            yield target, self._grid.allowing_for(places.dtype), table, places.shape[:-1], origin

    def _covariates(self, device: Device, covariates: Any, shape: tuple[int, ...]) -> Array:
        effects = self._data.effects
        if effects is None:
            if covariates is not None:
                raise ValueError("this spline was fitted without covariates, so it takes none")
            return None
        if covariates is None:
            raise ValueError(
                f"this spline was fitted with {len(effects)} covariate(s): pass covariates= with their "
                "values here, or covariates=0 for the spline alone"
            )
        return covariates_like(device, covariates, shape, len(effects))

    def _finished(
        self, device: Device, values: Array, orders: list[int], covariates: Array
    ) -> Array:
        if covariates is not None:
            return with_effects(device, values, covariates, self._data.effects)
        if self._data.details.limits and not any(orders):  # round-off alone could cross them
            device.xp.clip(values, *self._data.details.limits, out=values)
        return values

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
        coefficients = self._data.coefficients
        each = math.prod(coefficients.shape[self._grid.ndim :]) * coefficients.dtype.itemsize
        checks.require_memory(device, outputs * each, "the evaluation", "ask for fewer values")
        return move(coefficients, device)


def delivered(data: SplineData, origin: Origin) -> Spline:
    """The spline on the device where its samples came from."""
    return Spline(data.on(origin.device), origin)


def grid_of(spline: Spline) -> Grid:
    return spline._grid


def data_of(spline: Spline) -> SplineData:
    return spline._data

"""`fit`, `reconstruct` and `Plan`."""

import dataclasses
import inspect
import numbers
import threading
from typing import Any

import numpy as np

from .._backend import (
    CPU,
    Array,
    Device,
    Home,
    Progress,
    adopt,
    checks,
    choose_device,
    gather,
    labels,
    move,
    result_dtype,
    ticker,
)
from . import memory
from .distance import far_nodes
from .fitter import Fitter, job_of
from .grid import check_bounds, extent_of, make_grid
from .inputs import Values, checked_points, checked_weights
from .model import Model
from .spline import Spline
from .storage import Content


def fit(
    points: Array,
    values: Array,
    shape: Any = None,
    *,
    spacing: Any = None,
    bounds: Any = None,
    weights: Array = None,
    smoothing: float | str = "auto",
    tension: float | None = None,
    degree: int = 3,
    order: int | None = None,
    boundary: Any = "free",
    scale: Any = None,
    loss: str = "squared",
    tol: float = 1e-4,
    max_iter: int | None = None,
    basis: Any = None,
    memory_limit: float | None = None,
    device: str | None = None,
    progress: Progress = False,
) -> Spline:
    """Fit a smoothing spline on a regular grid to scattered samples in 1 to 3 dimensions.

    The result minimises ``Σ wᵢ (S(xᵢ) − fᵢ)² + smoothing · ∫ ‖DᵖS‖²`` among tensor B-splines with
    knots on the nodes. The integral is over the bounds, in the units of the coordinates, so the
    smoothing does not depend on the grid.

    Parameters
    ----------
    points : array, shape (samples, axes) or (samples,)
        Column k is the position on axis k of the result.
    values : array, shape (samples, ...)
        Trailing axes are channels. A NaN or masked value is a missing sample.
    shape : int or sequence of int, optional
        The nodes on each axis. With neither ``shape`` nor ``spacing`` there are about as many
        nodes as samples, in near-square cells.
    spacing : float or sequence of float, optional
        The distance between nodes. The upper bounds move up to a whole step.
    bounds : sequence of (low, high), optional
        Where the first and last nodes lie, by default the extent of the points. Samples outside
        are left out and counted in the report; on a periodic axis they wrap around.
    weights : array, shape (samples,), optional
        Not negative; ideally the inverse variances.
    smoothing : float, "auto" or "gcv"
        0 is the limit from above. "gcv" is generalised cross-validation, which assumes independent
        errors. "auto" copes with errors that are correlated along tracks, and also picks the
        tension if that is None.
    tension : float in [0, 1], optional
        For order 2, makes the penalty ``(1 − t) ∫‖D²S‖² + t h⁻² ∫‖D¹(S − plane)‖²``, with h the
        geometric mean step and the least-squares plane of the data. It stops overshoot in gaps.
    degree : int
        1 to 3, or to 5 in 1-D.
    order : int, optional
        The p of the penalty, by default ``min(degree, 2)``. 1 or 2; in 1-D, up to the degree.
    boundary : {"free", "mirror", "periodic"} or one for each axis
        On a periodic axis the bounds are one period apart and the last node repeats the first.
    scale : float or sequence of float, optional
        The length on each axis that counts as 1 in the penalty.
    loss : {"squared", "huber"}
        "huber" bounds the pull of outliers.
    tol : float
        The target for the RMS error of the node values, relative to their standard deviation.
    max_iter : int, optional
        Reaching it (500 by default) gives a `ConvergenceWarning`.
    basis : "omoms", scipy.interpolate.PPoly or BSpline, optional
        In 1-D, a generator to use instead of the B-spline: cubic O-MOMS, or a piecewise polynomial
        of degree 1 to 5 with 2 to 6 pieces of length 1. It sets the degree, and the penalty is
        integrated piece by piece.
    memory_limit : float, optional
        The most bytes to use besides the inputs; by default, what is free on the device. With less,
        more of the solver's levels do without a stored stencil.
    device : {None, "cpu", "cuda", "cuda:N", "auto"}
        Where to compute. The result stays where the input is.
    progress : bool or callable
        True shows a bar; a callable gets the iteration's number and estimated error.

    Returns
    -------
    Spline

    Raises
    ------
    ValueError
        For bad arguments, and if, at order 2 with no tension, the samples lie on one line (in 3-D,
        in one plane) and so leave a slope undetermined.
    MemoryError
        Before the work starts, if it would not fit.

    References
    ----------
    M. Arigovindan, M. Sühling, P. Hunziker and M. Unser, "Variational image reconstruction from
    arbitrarily spaced samples: a fast multiresolution spline solution".

    Examples
    --------
    >>> import numpy as np, gpurecon
    >>> rng = np.random.default_rng(0)
    >>> points = rng.uniform(0, 6, (5000, 2))
    >>> values = np.sin(points[:, 0]) * np.cos(points[:, 1]) + rng.normal(0, 0.1, 5000)
    >>> spline = gpurecon.fit(points, values, (61, 61))
    >>> bool(abs(spline([[np.pi / 2, np.pi]])[0] + 1) < 0.05)
    True
    """
    content, home, _, _ = _fit(dict(locals()))
    return delivered(content, home)


def reconstruct(
    points: Array,
    values: Array,
    shape: Any = None,
    *,
    max_distance: float | None = None,
    **options: Any,
) -> Array:
    """Grid scattered samples: ``fit(points, values, shape, **options).grid()``.

    Parameters
    ----------
    points, values, shape, **options
        As for `fit`.
    max_distance : float, optional
        Nodes farther than this from every sample that was used, in the units of the coordinates,
        are NaN.

    Returns
    -------
    array, shape (*shape, *channels)

    Examples
    --------
    >>> import gpurecon
    >>> corners = [[0, 0], [0, 1], [1, 0], [1, 1]]
    >>> gpurecon.reconstruct(corners, [1, 2, 3, 4], (3, 3), max_distance=0.6).round(6)
    array([[1. , 1.5, 2. ],
           [2. , nan, 3. ],
           [3. , 3.5, 4. ]])
    """
    nodes, spline = grid_with_spline(points, values, shape, max_distance, options)
    if not (labels.is_labelled(values) or labels.is_labelled(points)):
        return nodes
    return labels.gridded(points, values, nodes, [move(axis, CPU) for axis in spline.coords])


def grid_with_spline(
    points: Array, values: Array, shape: Any, max_distance: float | None, options: dict[str, Any]
) -> tuple[Array, Spline]:
    """`reconstruct`, and the spline behind it on the device that computed it."""
    radius = None if max_distance is None else checks.positive("max_distance", max_distance)
    content, home, fitter, checked = _fit(with_defaults(points, values, shape, **options))
    spline = Spline(content, Home(fitter.device))
    if radius is None:
        fitter.forget_samples()
    with fitter.device:
        nodes = spline.grid()
        if radius is not None:
            far = far_nodes(
                fitter.device, fitter.grid, fitter.points, fitter.weights, checked, radius
            )
            nodes.reshape(len(far), -1).view(checked.table.dtype)[far] = np.nan
    return home.deliver(nodes), spline


def with_defaults(*arguments: Any, **options: Any) -> dict[str, Any]:
    """Every argument of a call to `fit`, by name."""
    call = _SIGNATURE.bind(*arguments, **options)
    call.apply_defaults()
    return call.arguments


_SIGNATURE = inspect.signature(fit)


def _fit(options: dict[str, Any]) -> tuple[Content, Home, Fitter, Values]:
    arrays = {name: options.pop(name) for name in ("values", "points", "weights")}
    device, home, (values, points, weights) = gather(options.pop("device"), **arrays)
    with device, ticker(options.pop("progress"), "fit") as tick:
        fitter = _fitter(device, points, weights, **options)
        checked = Values.checked(device, values, len(points))
        return fitter.fit(checked, tick), home, fitter, checked


def _fitter(
    device: Device,
    points: Array,
    weights: Array,
    *,
    shape: Any,
    spacing: Any,
    bounds: Any,
    boundary: Any,
    **options: Any,
) -> Fitter:
    if points is None or points.size == 0:
        raise ValueError("points is empty: there is nothing to fit")
    points = checked_points(device, points)
    count, ndim = points.shape
    model = Model.checked(ndim, **options)
    pairs = extent_of(points) if bounds is None else check_bounds(bounds, ndim)
    grid = make_grid(pairs, shape, spacing, boundary, model.scale, count)
    return Fitter(device, grid, model, points, checked_weights(device, weights, count))


def delivered(content: Content, home: Home) -> Spline:
    return Spline(content._replace(coefficients=move(content.coefficients, home.device)), home)


def estimate_memory(
    samples: int | Array, shape: Any, *, channels: int = 1, dtype: Any = np.float64, **options: Any
) -> int:
    """The peak memory of a fit in bytes, besides its inputs, before running it.

    Samples are taken to be spread evenly. Tracks or clusters can add patches to the smoother, as
    far as the memory allows.

    Parameters
    ----------
    samples : int or array
        Their number, or the points themselves.
    shape : sequence of int
    channels : int
    dtype : dtype
        Of the values.
    **options
        As for `fit`. With no bounds and no points, nodes are one unit apart. The answer depends on
        ``memory_limit`` and on the device's free memory, as the fit does.

    Examples
    --------
    >>> import gpurecon
    >>> need = gpurecon.estimate_memory(4_000_000, (257, 257, 257), smoothing=1, dtype="float32")
    >>> bool(need < 150 * 257**3)
    True
    """
    options = with_defaults(None, None, shape, **options)
    if isinstance(samples, numbers.Number):
        count, holder = checks.integer("samples", samples, 0), CPU
        extent = (
            [(0, checks.integer("shape", n, 2) - 1) for n in np.atleast_1d(shape).tolist()]
            if options["bounds"] is None
            else None
        )
    else:
        holder, _, (points,) = gather(None, points=samples)  # type: ignore[assignment]
        with holder:
            count, extent = len(points), extent_of(checked_points(holder, points))
    pairs = check_bounds(extent if options["bounds"] is None else options["bounds"])
    names = inspect.signature(Model.checked).parameters.keys() - {"ndim"}
    model = Model.checked(
        checks.integer("the number of axes", len(pairs), 1, 3),
        **{name: options[name] for name in names},
    )
    grid = make_grid(pairs, shape, options["spacing"], options["boundary"], model.scale, count)
    kind = result_dtype(np.dtype(dtype))
    parts = 1 + (kind.kind == "c")
    with choose_device(options["device"], holder) as device:
        budget = memory.plan(
            device,
            job_of(
                grid,
                model,
                count,
                parts * checks.integer("channels", channels, 1),
                kind.itemsize // parts,
            ),
        )
    return budget.needed + budget.patches


class Plan:
    """The set-up for fitting many sets of values at the same points.

    With a numeric ``smoothing``, sorting, assembly and the whole hierarchy are done once, here.
    "auto", "gcv", Huber's loss and NaN values depend on the values, so their share of the set-up is
    repeated by each `fit`.

    Parameters
    ----------
    points, shape, **options
        As for `gpurecon.fit`.

    Examples
    --------
    >>> import numpy as np, gpurecon
    >>> points = np.random.default_rng(0).random((500, 2))
    >>> plan = gpurecon.Plan(points, (17, 17), smoothing=1e-4)
    >>> [plan.fit(np.sin(k * points[:, 0])).shape for k in (1, 2)]
    [(17, 17), (17, 17)]
    >>> [spline.shape for spline in plan.pyramid(points[:, 1] ** 2, 3)]
    [(17, 17), (9, 9), (5, 5)]
    """

    def __init__(self, points: Array, shape: Any = None, **options: Any) -> None:
        options = with_defaults(points, None, shape, **options)
        arrays = {name: options.pop(name) for name in ("values", "points", "weights")}
        device, self._home, (_, points, weights) = gather(options.pop("device"), **arrays)
        self._progress, self._lock = options.pop("progress"), threading.Lock()
        with device:
            # Copies, so that the caller may reuse the arrays.
            points, weights = (a if a is None else a.copy() for a in (points, weights))
            self._fitter = _fitter(device, points, weights, **options)
            self._fitter.prepare()

    def fit(self, values: Array, *, progress: Progress = None) -> Spline:
        """Fit new values, a row for each of the plan's points, as `gpurecon.fit` would."""
        return self.pyramid(values, 1, progress=progress)[0]

    def pyramid(self, values: Array, levels: int, *, progress: Progress = None) -> list[Spline]:
        """Exact fits at the plan's step, twice it, four times it, and so on.

        All have the same smoothing and tension. Where the cells of a free axis do not halve, its
        upper bound moves up to a whole step, as with ``spacing``.

        Parameters
        ----------
        values : array, shape (samples, ...)
        levels : int
            How many splines to return, the finest included.
        progress : bool or callable, optional
        """
        fitter, device = self._fitter, self._fitter.device
        levels = checks.integer("levels", levels, 1, max(fitter.grid.cells).bit_length() + 1)
        grids = [fitter.grid.coarsened(2**k) for k in range(1, levels)]
        values, home = adopt("values", values)
        if home.device != self._home.device:
            raise ValueError(
                f"arrays are on different devices: values is on {home.device.name}, "
                f"the plan's points were on {self._home.device.name}"
            )
        progress = self._progress if progress is None else progress
        with self._lock, device, ticker(progress, "fit") as tick:
            checked = Values.checked(device, move(values, device), len(fitter.points))
            fits = [fitter.fit(checked, tick)]
            model = dataclasses.replace(
                fitter.model, smoothing=fits[0].smoothing, tension=fits[0].tension
            )
            for grid in grids:
                coarse = Fitter(device, grid, model, fitter.points, fitter.weights)
                fits.append(coarse.fit(checked, tick))
        return [delivered(content, home) for content in fits]

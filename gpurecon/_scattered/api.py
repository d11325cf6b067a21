"""`fit`, `reconstruct` and `estimate_memory`."""

from __future__ import annotations

import dataclasses
import functools
import numbers
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
from numpy.typing import DTypeLike

from .._common import Progress, as_real, checks, labels, untraced
from .._common.types import (
    Anisotropy,
    ArrayLike,
    Basis,
    Boundaries,
    DeviceName,
    Lengths,
    Limits,
    Loss,
    Shape,
    Smoothing,
    Uncertainty,
)
from .._device import CPU, Array, Device, Tape, choose_device, gather, result_dtype
from .adjoint import Pullback
from .coordinates import Sampling, in_days
from .grid import checked_bounds, extent_of
from .inputs import checked_points
from .options import FitKeywords
from .planning import Job, plan_memory
from .problem import Problem, grid_and_options, split_covariates, split_keywords, where_it_fits
from .result import far_nodes
from .spline import Spline, data_of, delivered


@untraced
def fit(
    points: ArrayLike,
    values: ArrayLike,
    shape: Shape | None = None,
    *,
    spacing: Lengths | None = None,
    bounds: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    smoothing: Smoothing = "auto",
    tension: float | None = None,
    stiffness: float | None = None,
    knot_spacing: Lengths | None = None,
    degree: int = 3,
    order: int | None = None,
    boundary: Boundaries = "free",
    scale: Lengths | None = None,
    anisotropy: Anisotropy | None = None,
    covariates: ArrayLike | None = None,
    limits: Limits | None = None,
    uncertainty: Uncertainty = False,
    loss: Loss = "squared",
    tol: float = 1e-4,
    max_iter: int | None = None,
    basis: Basis | None = None,
    memory_limit: float | None = None,
    device: DeviceName = None,
    progress: Progress = False,
) -> Spline:
    """Fit a smoothing spline on a regular grid to scattered samples in 1 to 3 dimensions.

    The result minimises ``Σ wᵢ (S(xᵢ) − fᵢ)² + smoothing · ∫ ‖DᵖS‖²`` among tensor B-splines with
    knots on the nodes. The integral is over the bounds, in the units of the coordinates. So with no
    tension, a given smoothing means the same on every grid.

    Parameters
    ----------
    points : array, shape (samples, axes) or (samples,)
        Column k is the position on axis k of the result. Or a tuple with an array for each axis, such
        as ``(y, x)`` or a meshgrid. An axis may hold dates or durations: then its ``spacing`` is a time
        difference, its ``bounds`` are times, and it is measured in days.
    values : array, shape (samples, ...)
        Trailing axes are channels. A NaN or masked value is a missing sample, and a row with no value
        need have no coordinates either.
    shape : int or sequence of int, optional
        The nodes on each axis. With neither ``shape`` nor ``spacing`` there is about a node for each
        sample, or several if the samples are few. The cells are near-square in the metric, and
        "auto" makes them finer where the samples show more detail.
    spacing : float or sequence of float, optional
        The distance between nodes. The upper bounds move up to a whole step.
    bounds : sequence of (low, high), optional
        Where the first and last nodes lie, by default the extent of the points. Samples outside
        are left out and counted in the report; on a periodic axis they wrap around.
    weights : array, shape (samples,), optional
        Not negative; ideally the inverse variances.
    smoothing : float, "auto" or "gcv"
        The weight of the penalty. At 0 the fit is the smoothest of those that pass as near the
        samples as the grid allows. "gcv" chooses it by generalised cross-validation, which assumes
        independent errors. "auto" chooses it, and with it any of the tension, the stiffness, the scale
        and the anisotropy that are None: the likelihood proposes, and held-out samples judge.
        A plain number sets the tension and the stiffness to 0 unless they are given. A spline's own
        ``smoothing``, or a multiple of it, brings along all that was chosen with it.
    tension : float in [0, 1], optional
        For order 2, makes the penalty ``(1 − t) ∫‖D²S‖² + t h⁻² ∫‖D¹(S − plane)‖²``, with h the
        geometric mean step and the least-squares plane of the data. It stops overshoot in gaps.
        Because of h, the same tension pulls harder on a finer grid.
    stiffness : float, optional
        For order 2 and a degree of 3 or more, adds ``s h² ∫‖D³S‖²`` to the penalty. It suits a field
        that is smooth over about ``√s`` cells.
    knot_spacing : float or sequence of float, optional
        The most that knots may be apart on each axis, in 2-D and 3-D. They then lie on every second,
        fourth or further node, which is far quicker to solve. By default they are on every node, but
        on a large grid "auto" spreads them as far as costs no accuracy. 0 prevents that.
    degree : int
        Of the polynomial pieces: 1 to 3, or to 5 in 1-D.
    order : int, optional
        The p of the penalty, by default ``min(degree, 2)``, and at most the degree.
    boundary : {"free", "mirror", "periodic"} or one for each axis
        "symmetric" is another name for "mirror". On a periodic axis the bounds are one period apart
        and the last node repeats the first.
    scale : float or sequence of float, optional
        The length on each axis that counts as 1 in the penalty. By default it is 1, unless "auto"
        finds a scale that predicts better. ``scale=1`` keeps the axes as they are.
    anisotropy : "auto", (ratio, angle) or array of shape (axes, axes), optional
        A symmetric positive definite matrix L, which is scaled to determinant 1. The penalty then
        measures distance as ``‖L⁻¹ (x / scale)‖``. In 2-D, features are ``ratio`` times as long in
        the direction ``angle`` degrees from axis 0 towards axis 1. "auto" estimates it, and falls
        back to none where the evidence is weak. So does None, within narrower limits, if the smoothing
        is "auto" and the scale is None.
    covariates : array, shape (samples, k), optional
        Other quantities at the samples, such as height. The model is then
        ``S(x) + covariates @ effects``, fitted jointly, and evaluating it needs them too. Many or
        collinear ones are shrunk towards 0. A NaN in one is a missing sample.
    limits : (low, high), optional
        Either may be None. The result is the best fit whose coefficients lie within them, so it does
        too, between the nodes as well. Not together with covariates.
    uncertainty : bool or "calibrated"
        Whether to compute the error map that `Spline.std` gives. It costs several fits. With a chosen
        smoothing it is calibrated by the errors at held-out samples; "calibrated" asks for that with
        a given one too.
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
        more of the solver's levels do without a stored stencil, which changes the result within ``tol``.
    device : {None, "cpu", "cuda", "cuda:N", "auto"}
        Where to compute. The result stays where the input is.
    progress : bool or callable
        True shows a bar; a callable gets the iteration's number and estimated error.

    Returns
    -------
    Spline
        Call it for values at points, or use its ``grid`` method.

    Raises
    ------
    ValueError
        For bad arguments, and if the samples do not fix the polynomial that the penalty leaves free:
        at order 2 with no tension, if they lie on one line (in 3-D, in one plane).
    MemoryError
        Before the work starts, if it would not fit.

    Warns
    -----
    ConvergenceWarning
        If the solver stops before it reaches ``tol``.
    UserWarning
        If the result goes far beyond the range of the values, or misses neighbouring samples by far
        more than their noise. If one smoothing does not suit all the channels. If most samples lie
        outside the bounds, a few stray points set the bounds, a period is guessed from few points, or
        the default grid is too coarse for a tight cluster.

    See Also
    --------
    reconstruct : The node values alone.
    Plan : Many sets of values at the same points.
    Accumulator : Samples that arrive in pieces.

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
    keywords = FitKeywords(
        spacing=spacing,
        bounds=bounds,
        weights=weights,
        smoothing=smoothing,
        tension=tension,
        stiffness=stiffness,
        knot_spacing=knot_spacing,
        degree=degree,
        order=order,
        boundary=boundary,
        scale=scale,
        anisotropy=anisotropy,
        covariates=covariates,
        limits=limits,
        uncertainty=uncertainty,
        loss=loss,
        tol=tol,
        max_iter=max_iter,
        basis=basis,
        memory_limit=memory_limit,
        device=device,
        progress=progress,
    )
    return where_it_fits(_spline_of, Sampling.of(points, values, keywords), shape)


def _spline_of(problem: Problem) -> Spline:
    data = problem.solve()
    with problem.points.device:
        data = problem.points.with_some_samples(data, problem.values)
    return delivered(data, problem.origin)


@untraced
def reconstruct(
    points: ArrayLike,
    values: ArrayLike,
    shape: Shape | None = None,
    *,
    max_distance: float | None = None,
    **options: Unpack[FitKeywords],
) -> Array:
    """Grid scattered samples: ``fit(points, values, shape, **options).grid()``.

    Parameters
    ----------
    points : array, shape (samples, axes) or (samples,)
        Column k is the position on axis k of the result. Or a tuple with an array for each axis, such
        as ``(y, x)`` or a meshgrid. An axis may hold dates or durations: then its ``spacing`` is a time
        difference, its ``bounds`` are times, and it is measured in days.
    values : array, shape (samples, ...)
        Trailing axes are channels. A NaN or masked value is a missing sample.
    shape : int or sequence of int, optional
        The nodes on each axis.
    max_distance : float, optional
        Nodes farther than this from every sample that was used, in the units of the coordinates,
        are NaN.
    **options
        Any keywords of `fit`: ``spacing``, ``bounds``, ``weights``, ``smoothing``, ``tension``,
        ``stiffness``, ``knot_spacing``, ``degree``, ``order``, ``boundary``, ``scale``, ``anisotropy``,
        ``limits``, ``loss``, ``tol``, ``max_iter``, ``basis``, ``memory_limit``, ``device`` and
        ``progress``. Here ``covariates`` is a pair: those at the samples, and those at the nodes, of
        shape (*shape, k).

    Returns
    -------
    array, shape (*shape, *channels)
        The values at the nodes. PyTorch's gradients flow from them to the points, values and weights,
        with the bounds and every automatic choice held constant.

    Raises
    ------
    ValueError, MemoryError
        As `fit` does.

    See Also
    --------
    fit : The spline itself, for values and derivatives anywhere.

    Examples
    --------
    >>> import gpurecon
    >>> corners = [[0, 0], [0, 1], [1, 0], [1, 1]]
    >>> gpurecon.reconstruct(corners, [1, 2, 3, 4], (3, 3), max_distance=0.6).round(6)
    array([[1. , 1.5, 2. ],
           [2. , nan, 3. ],
           [3. , 3.5, 4. ]])
    """
    nodes, spline = grid_with_spline(
        points, values, shape, max_distance, {**options, "uncertainty": False}
    )
    if not (labels.is_labelled(values) or labels.is_labelled(points)):
        return nodes
    return labels.gridded(points, values, nodes, list(Spline(data_of(spline)).coords))


def grid_with_spline(
    points: ArrayLike,
    values: ArrayLike,
    shape: Shape | None,
    max_distance: float | None,
    keywords: Mapping[str, Any],
    keeps_samples: bool = False,
) -> tuple[Array, Spline]:
    """`reconstruct`, and the spline behind it on the device that computed it."""
    radius = (
        None
        if max_distance is None
        else checks.positive("max_distance", in_days("max_distance", max_distance))
    )
    keywords, at_nodes = split_covariates(keywords)
    points, values, keywords, clocks = Sampling.of(points, values, keywords)
    tape = Tape(points=points, values=values, weights=keywords.get("weights"))
    points, values, keywords["weights"] = tape.inputs
    job = functools.partial(
        _gridded, tape=tape, radius=radius, at_nodes=at_nodes, keeps_samples=keeps_samples
    )
    return where_it_fits(job, Sampling(points, values, keywords, clocks), shape, at_nodes)


def _gridded(
    problem: Problem, tape: Tape, radius: float | None, at_nodes: Any, keeps_samples: bool
) -> tuple[Array, Spline]:
    held, checked, origin, *_ = problem
    tape.refuse(
        limits=held.options.limits,
        covariates=at_nodes is not None,
        the_Huber_loss=held.options.loss == "huber",
    )
    held.options = dataclasses.replace(held.options, shows_gaps=radius is None)
    pullbacks: list[Pullback] | None = [] if tape else None
    data = problem.solve(pullbacks)
    far = None
    with held.device:
        spline = Spline(
            held.with_some_samples(data, checked) if keeps_samples else data, problem.on_the_device
        )
        nodes = spline.grid(covariates=at_nodes)
        if radius is not None:
            grid = dataclasses.replace(held.grid, cells=data.grid.cells)
            far = far_nodes(held.device, grid, held.points, held.weights, checked, radius)
            as_real(nodes.reshape(len(far), -1))[far] = np.nan

    def backward(of_nodes: Array) -> dict[str, Array]:
        assert pullbacks
        if far is not None:
            of_nodes = of_nodes.copy()
            as_real(of_nodes.reshape(len(far), -1))[far] = 0
        return pullbacks[0](of_nodes, tape.wanted)._asdict()

    return tape.attach(origin.deliver(nodes), held.device, backward), spline


def estimate_memory(
    samples: int | ArrayLike,
    shape: Shape,
    *,
    channels: int = 1,
    dtype: DTypeLike = np.float64,
    **options: Unpack[FitKeywords],
) -> int:
    """The peak memory of a fit, besides its inputs, before running it.

    Samples are taken to be spread evenly. Tracks or clusters can add patches to the smoother, as
    far as the memory allows.

    Parameters
    ----------
    samples : int or array
        Their number, or the points themselves.
    shape : sequence of int
        The nodes on each axis.
    channels : int
        How many values each sample has.
    dtype : dtype
        Of the values.
    **options
        Any keywords of `fit`. With no bounds and no points, nodes are one unit apart. The answer
        depends on ``memory_limit`` and on the device's free memory, as the fit does.

    Returns
    -------
    int
        In bytes. With a given smoothing, the real peak is usually within a quarter of it. Where "auto"
        spreads the knots it is far less.

    Raises
    ------
    ValueError
        For bad arguments.

    See Also
    --------
    fit

    Examples
    --------
    >>> import gpurecon
    >>> need = gpurecon.estimate_memory(4_000_000, (257, 257, 257), smoothing=1, dtype="float32")
    >>> bool(need < 150 * 257**3)
    True
    """
    call, rest = split_keywords(options)
    bounds = rest.pop("bounds", None)
    holder: Device = CPU
    if isinstance(samples, numbers.Number) or checks.is_integer(samples):
        count = checks.integer("samples", samples, 0)
        if bounds is None:
            bounds = [(0, checks.integer("shape", n, 2) - 1) for n in np.atleast_1d(shape).tolist()]
    else:
        holder, _, (points,) = gather(None, points=Sampling.of(samples, None, {}).points)
        with holder:
            table = checked_points(holder, points)
            count = len(table)
            bounds = extent_of(table) if bounds is None else bounds
    pairs = checked_bounds(bounds)
    checks.integer("the number of axes", len(pairs), 1, 3)
    grid, checked = grid_and_options(pairs, count, shape, **rest)

    value_type = result_dtype(np.dtype(dtype))
    parts = 2 if value_type.kind == "c" else 1
    real_channels = parts * checks.integer("channels", channels, 1)
    job = Job.of(grid, checked, count, real_channels, value_type.itemsize // parts)
    with choose_device(call.device, holder) as device:
        plan = plan_memory(device, job)
    return plan.needed + plan.patches

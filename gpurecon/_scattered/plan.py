"""`Plan`: the same points, new values."""

from __future__ import annotations

import dataclasses
from typing import Any, Unpack

from .._common import ForkSafeLock, Progress, checks, ticker, untraced
from .._common.types import ArrayLike, Shape
from .._device import CPU, HOST, adopt, gather, move
from .coordinates import Sampling, clocks_on
from .inputs import Values
from .options import FitKeywords
from .problem import point_set, split_keywords
from .regularisation import Regularisation
from .sources import PointSet
from .spline import Spline, delivered


class Plan:
    """The set-up for fitting many sets of values at the same points.

    With a numeric ``smoothing``, sorting, assembly and the whole hierarchy are done once, here.
    "auto", "gcv", Huber's loss and NaN values depend on the values, so their share of the set-up is
    repeated by each `fit`.

    A plan pickles as its points and options, and is set up again in host memory when it is loaded.

    Parameters
    ----------
    points : array, shape (samples, axes) or (samples,)
        They are copied, as the weights are.
    shape : int or sequence of int, optional
        The nodes on each axis.
    **options
        Any keywords of `gpurecon.fit`: ``spacing``, ``bounds``, ``weights``, ``smoothing``,
        ``tension``, ``stiffness``, ``knot_spacing``, ``degree``, ``order``, ``boundary``, ``scale``,
        ``anisotropy``, ``covariates``, ``limits``, ``uncertainty``, ``loss``, ``tol``, ``max_iter``,
        ``basis``, ``memory_limit``, ``device`` and ``progress``.

    Raises
    ------
    ValueError, MemoryError
        As `gpurecon.fit` does.

    See Also
    --------
    fit : One set of values.
    Accumulator : Samples that arrive in pieces.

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

    def __init__(
        self, points: ArrayLike, shape: Shape | None = None, **options: Unpack[FitKeywords]
    ) -> None:
        points, _, keywords, self._clocks = Sampling.of(points, None, options)
        call, rest = split_keywords(keywords)
        self._spacing = rest.get("spacing")
        device, self._origin, arrays = gather(
            call.device, points=points, weights=call.weights, covariates=call.covariates
        )
        self._progress = call.progress
        self._lock = ForkSafeLock()  # the set-up holds the solver's vectors
        with device:
            # Copies, so that the caller may reuse the arrays.
            own_points, weights, covariates = (None if a is None else a.copy() for a in arrays)
            self._points = point_set(device, own_points, weights, covariates, shape, **rest)
            self._points.prepare()

    @untraced
    def fit(self, values: ArrayLike, *, progress: Progress = None) -> Spline:
        """Fit new values, as `gpurecon.fit` would.

        Parameters
        ----------
        values : array, shape (samples, ...)
            A row for each of the plan's points, on the device that those were on.
        progress : bool or callable, optional
            By default, as given to the plan.

        Returns
        -------
        Spline

        Raises
        ------
        ValueError, MemoryError
            As `gpurecon.fit` does.
        """
        (spline,) = self.pyramid(values, 1, progress=progress)
        return spline

    def pyramid(self, values: ArrayLike, levels: int, *, progress: Progress = None) -> list[Spline]:
        """Exact fits at the plan's step, twice it, four times it, and so on.

        All minimise the same objective. Tension is measured against a grid's own step, so if there is
        any, each spline reports the ``smoothing`` and ``tension`` that give this objective on its grid.
        Where the cells of a free axis do not halve, its upper bound moves up to a whole step.

        Parameters
        ----------
        values : array, shape (samples, ...)
            As for `fit`.
        levels : int
            How many splines to return, the finest included.
        progress : bool or callable, optional
            By default, as given to the plan.

        Returns
        -------
        list of Spline
            Finest first.

        Raises
        ------
        ValueError
            If the cells of a mirrored or periodic axis cannot be halved that often.
        """
        fine, device = self._points, self._points.device
        levels = checks.integer("levels", levels, 1, max(fine.grid.cells).bit_length() + 1)
        factors = [2**k for k in range(1, levels)]
        for factor in factors:  # fails now, if it will
            fine.grid.coarsened(factor)
        array, origin = adopt("values", values)
        if origin.device != self._origin.device:
            raise ValueError(
                f"arrays are on different devices: values is on {origin.device.name}, "
                f"the plan's points were on {self._origin.device.name}"
            )
        progress = self._progress if progress is None else progress
        with self._lock, device, ticker(progress, "fit") as tick:
            if (
                self._lock.was_interrupted
            ):  # in the middle of a solve, whose vectors are now rubbish
                fine.prepare()
                self._lock.was_interrupted = False
            checked = Values.checked(device, move(array, device), len(fine.points))
            finest = fine.fit(checked, tick)
            fits = [finest]
            details = finest.details
            penalty = Regularisation(
                finest.smoothing, finest.tension, details.stiffness, details.order or 2
            )
            # The coarser fits are meant to lose detail.
            same_metric = dataclasses.replace(
                fine.options.with_metric(details.scale, details.anisotropy),
                loss=details.loss or fine.options.loss,
                knot_spacing=details.knot_spacing,
                checks_misfits=False,
                is_calibrated=details.is_calibrated and fine.options.uncertainty,
            )
            for factor in factors:
                options = same_metric.fixed_at(penalty.on_longer_steps(factor))
                grid = dataclasses.replace(fine.grid, cells=finest.grid.cells).coarsened(factor)
                fits.append(fine.on(grid, options).fit(checked, tick))
            fits = [fine.with_some_samples(data, checked) for data in fits]
        fits = [
            data._replace(clocks=clocks_on(self._clocks, data.grid, self._spacing)) for data in fits
        ]
        return [delivered(data, origin) for data in fits]

    def __getstate__(self) -> dict[str, Any]:
        held = self._points
        return {
            "clocks": (self._clocks, self._spacing),
            "grid": held.grid,
            "options": held.options,
            "points": move(held.points, CPU),
            "weights": None if held.weights is None else move(held.weights, CPU),
            "covariates": None if held.covariates is None else move(held.covariates, CPU),
            # A callable belongs to the process that made the plan, and need not pickle.
            "progress": False if callable(self._progress) else self._progress,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._origin = HOST
        self._clocks, self._spacing = state.get("clocks", ((), None))
        self._progress = state["progress"]
        self._lock = ForkSafeLock()
        names = ("grid", "options", "points", "weights", "covariates")
        self._points = PointSet(CPU, *(state[name] for name in names))
        self._points.prepare()

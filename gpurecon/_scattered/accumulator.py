"""`Accumulator`: samples that arrive in pieces."""

import math
import threading
from typing import Any, Self

import numpy as np

from .._backend import (
    CPU,
    HOST,
    Array,
    Device,
    Home,
    Progress,
    Tick,
    checks,
    choose_device,
    gather,
    move,
    ticker,
)
from ..multigrid._layout import Layout
from . import memory, tuning
from .api import delivered
from .fitter import Fitter, UndeterminedSlope, finished
from .grid import check_bounds, make_grid
from .inputs import Values, checked_points, checked_weights
from .model import Model
from .samples import Samples
from .spline import Spline
from .storage import Content
from .sums import Summed, Sums

Piece = tuple[Array, Array, Array]


class Accumulator:
    """Collects samples piece by piece, in memory that stops growing.

    Samples are kept until they outweigh the normal equations, and from then on are added to those.
    Accumulators of the same grid and model add with ``+`` and ``+=``, and pickle.

    Parameters
    ----------
    shape, spacing : optional
        One of the two, as for `gpurecon.fit`.
    bounds : sequence of (low, high)
    degree, order, boundary, scale, basis
        As for `gpurecon.fit`.
    smoothing, tension, tol, max_iter, memory_limit : optional
        Defaults for `fit`.
    device : str, optional
        Where the sums are kept; by default, where the first piece is.

    Examples
    --------
    >>> import numpy as np, gpurecon
    >>> rng, total = np.random.default_rng(0), gpurecon.Accumulator((9, 9), bounds=[(0, 1), (0, 1)])
    >>> for _ in range(10):
    ...     points = rng.random((1000, 2))
    ...     total.add(points, points.sum(axis=1))
    >>> total.fit(smoothing=1e-3)([[0.25, 0.5]]).round(6)
    array([0.75])
    """

    def __init__(
        self,
        shape: Any = None,
        *,
        bounds: Any,
        spacing: Any = None,
        degree: int = 3,
        order: int | None = None,
        boundary: Any = "free",
        scale: Any = None,
        basis: Any = None,
        smoothing: float | str = "auto",
        tension: float | None = None,
        tol: float = 1e-4,
        max_iter: int | None = None,
        memory_limit: float | None = None,
        device: str | None = None,
    ) -> None:
        pairs = check_bounds(bounds)
        checks.integer("the number of bounds", len(pairs), 1, 3)
        if shape is None and spacing is None:
            raise ValueError("an Accumulator needs shape or spacing")
        self._options = {"degree": degree, "order": order, "scale": scale, "basis": basis}
        self._options |= {"smoothing": smoothing, "tension": tension, "tol": tol}
        self._options |= {"max_iter": max_iter, "memory_limit": memory_limit}
        self._model = Model.checked(len(pairs), **self._options)
        self._grid = make_grid(pairs, shape, spacing, boundary, self._model.scale, 0)
        self._model.require_nodes(self._grid)
        memory.require(
            choose_device(device, CPU), memory.Job(self._grid, self._model, 0, smoothing=1.0)
        )
        self._request, self._home, self._lock = device, HOST, threading.RLock()
        self._device: Device | None = None
        self._form: tuple[tuple[int, ...], np.dtype] | None = None  # of the values
        self._offered = self._used = 0
        self._pieces: list[Piece] = []
        self._groups: list[
            tuple[Array, Sums | None]
        ] = []  # real columns that lack the same samples

    def add(self, points: Array, values: Array, weights: Array = None) -> None:
        """Add samples, as `gpurecon.fit` takes them. A piece that is refused changes nothing."""
        with self._lock:
            request = self._device.name if self._device else self._request
            device, home, arrays = gather(request, values=values, points=points, weights=weights)
            if arrays[1].size == 0 and arrays[0].size == 0:
                return
            with device:
                table = checked_points(device, arrays[1], self._grid.ndim)
                factors = checked_weights(device, arrays[2], len(table))
                checked = Values.checked(device, arrays[0], len(table))
                self._settle((checked.channel_shape, checked.dtype), device, home)
                piece = (table, checked.shaped(checked.table), factors)
                self._offered += len(table)
                self._keep([tuple(a if a is None else a.copy() for a in piece)])

    def _settle(self, form: tuple[tuple[int, ...], np.dtype], device: Device, home: Home) -> None:
        if self._form is None:
            self._form, self._device, self._home = form, device, home
        if form[0] != self._form[0] or form[1].kind != self._form[1].kind:
            raise ValueError(
                f"values must have channels {self._form[0]} of {self._form[1]} like the earlier ones, "
                f"not {form[0]} of {form[1]}"
            )
        self._form = (form[0], np.promote_types(form[1], self._form[1]))

    def _keep(self, pieces: list[Piece]) -> None:
        self._pieces += pieces
        if self._grid.ndim == 1:
            limit = (
                4 * self._grid.cells[0] * len(self._model.pieces) * (len(self._model.pieces) + 1)
            )
        else:
            limit = 8 * math.prod(Layout.of(self._grid.axes(self._model.degree)).stencil_shape)
        if sum(a.nbytes for piece in self._pieces for a in piece if a is not None) > limit:
            self._fold()

    def _joined(self) -> tuple[Array, Values, Array]:
        assert self._device and self._form
        xp, (points, values, weights) = self._device.xp, zip(*self._pieces, strict=True)
        factors = None
        if any(w is not None for w in weights):
            factors = xp.concatenate(
                [xp.ones(len(p)) if w is None else w for p, w in zip(points, weights, strict=True)]
            )
        table = xp.concatenate(points) if len(points) > 1 else points[0]
        return (
            table,
            Values.checked(
                self._device, xp.concatenate(values).astype(self._form[1], copy=False), len(table)
            ),
            factors,
        )

    def _fold(self) -> None:
        """Turn the samples at hand into sums."""
        assert self._device
        device, (points, values, weights) = self._device, self._joined()
        used, groups = device.xp.zeros(len(points), bool), []
        for columns, missing in values.groups:
            samples, sums = Samples(device, self._grid, points, weights, missing), None
            if samples.count:
                used[samples.order] = True
                rows = samples.sort(values.table, device.asarray(columns))
                sums = Sums.of(
                    samples, rows, self._model, seed=int(1e9 * float(samples.positions[0].mean()))
                )
            groups.append((columns, sums))
        self._merge(groups, int(used.sum()))
        self._pieces = []

    def _merge(self, groups: list[tuple[Array, Sums | None]], used: int) -> None:
        """Takes the groups over."""
        device, merged = self._device, []
        assert device
        for own, mine in self._groups:
            for other, theirs in groups:
                columns, *places = np.intersect1d(own, other, return_indices=True)
                if len(columns):
                    parts = [
                        sums
                        if np.array_equal(where, np.arange(len(sums.level)))
                        else sums.only(where, device)
                        for sums, where in zip((mine, theirs), places, strict=True)
                        if sums
                    ]
                    if len(parts) == 2:
                        parts[0].add(parts[1])
                    merged.append((columns, parts[0] if parts else None))
        self._groups, self._used = merged or groups, self._used + used

    def __iadd__(self, other: Self) -> Self:
        if not isinstance(other, Accumulator):
            return NotImplemented
        models = self._model, other._model
        if (
            self._grid != other._grid
            or len({(m.order, m.scale, m.pieces.tobytes()) for m in models}) > 1
        ):
            raise ValueError(
                "accumulators add only if their grids, degrees, orders and scales agree"
            )
        with other._lock:
            pieces, offered, used, form, origin = (
                list(other._pieces),
                other._offered,
                other._used,
                other._form,
                other._device,
            )
            if form is None or origin is None:
                return self
            with origin:
                groups = [(c, s and s.only(np.arange(len(c)), origin)) for c, s in other._groups]
        with self._lock:
            self._settle(form, origin, other._home)
            assert self._device
            with self._device as device:
                if groups:
                    self._merge([(c, s and s.on(device)) for c, s in groups], used)
                self._offered += offered
                self._keep(
                    [tuple(a if a is None else move(a, device) for a in piece) for piece in pieces]
                )
        return self

    def __add__(self, other: Self) -> Self:
        return self._emptied().__iadd__(self).__iadd__(other)

    def __radd__(self, other: object) -> Self:
        return self._emptied().__iadd__(self) if other == 0 else NotImplemented  # for `sum`

    def _emptied(self) -> Self:
        empty = object.__new__(type(self))
        vars(empty).update(
            vars(self), _lock=threading.RLock(), _pieces=[], _groups=[], _offered=0, _used=0
        )
        return empty

    def __getstate__(self) -> dict[str, Any]:
        """On the host, where an unpickled accumulator stays."""
        with self._lock:
            state = {
                name: value
                for name, value in vars(self).items()
                if name not in ("_lock", "_home", "_device")
            }
            state["_pieces"] = [
                tuple(a if a is None else move(a, CPU) for a in piece) for piece in self._pieces
            ]
            return state | {"_groups": [(c, s and s.on(CPU)) for c, s in self._groups]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            state, _lock=threading.RLock(), _home=HOST, _device=CPU if state["_form"] else None
        )

    def fit(self, *, progress: Progress = False, **options: Any) -> Spline:
        """The fit to every sample so far; more may be added afterwards.

        Parameters
        ----------
        smoothing, tension, tol, max_iter, memory_limit, progress : optional
            As for `gpurecon.fit`. Once the samples have been turned into sums none can be held out,
            so "auto" then picks smoothing and tension by generalised cross-validation.
        """
        if unknown := options.keys() - {"smoothing", "tension", "tol", "max_iter", "memory_limit"}:
            raise TypeError(f"Accumulator.fit takes no argument {', '.join(sorted(unknown))}")
        model = Model.checked(self._grid.ndim, **self._options | options)
        with self._lock:
            if self._device is None:
                raise ValueError("no samples have been added: there is nothing to fit")
            with self._device, ticker(progress, "fit") as tick:
                if not self._groups:
                    points, values, weights = self._joined()
                    return delivered(
                        Fitter(self._device, self._grid, model, points, weights).fit(values, tick),
                        self._home,
                    )
                if self._pieces:
                    self._fold()
                return delivered(self._fit_sums(model, tick), self._home)

    def _fit_sums(self, model: Model, tick: Tick) -> Content:
        assert self._device and self._form
        device, grid, (channels, dtype) = self._device, self._grid, self._form
        if any(sums is None for _, sums in self._groups):
            raise ValueError(
                f"no usable samples: all are NaN, of weight 0 or outside the bounds {grid.bounds}"
            )
        shape = [n + len(model.pieces) - 1 for n in grid.cells]
        coefficients = device.xp.empty((*shape, *channels), dtype)
        table = coefficients.reshape(*shape, -1).view(np.finfo(dtype).dtype)
        choice, outcomes = None, []
        if not isinstance(model.smoothing, str):
            choice = tuning.Choice(model.smoothing, model.tension or 0.0, None)
        for columns, sums in sorted(
            self._groups, key=lambda group: -(group[1].count if group[1] else 0)
        ):
            assert sums
            checks.require_memory(device, 3 * sums.matrix.nbytes, "the fit", "use fewer nodes")
            summed = Summed(device, grid, model, sums)
            enough = sums.spread.fixes_a_plane and (
                grid.boundary != ("free",) or sums.distinct >= model.order
            )
            if model.order > 1 and model.tension == 0 and not enough:
                raise UndeterminedSlope(
                    "the samples leave a slope undetermined: add samples, or use tension > 0 or order=1"
                )
            unit = summed.unit * model.smoothing_unit(grid)
            if choice is None:
                found = summed.choose(tick)
                choice = found._replace(smoothing=found.smoothing * unit)
            system = summed.equations().system(choice.smoothing / unit, choice.tension)
            solution = system.solve(np.arange(len(columns)), model.tol, model.max_iter, tick=tick)
            system.export(solution, table, device.asarray(columns))
            outcomes.append(solution.outcome)
        assert choice
        return finished(
            device,
            grid,
            model,
            coefficients,
            choice,
            outcomes,
            system.describe(),
            self._used,
            self._offered,
        )

    def __repr__(self) -> str:
        form = "as sums" if self._groups else "as they came"
        shape = " x ".join(map(str, self._grid.shape))
        return f"<Accumulator on {shape} nodes: {self._offered:,} samples, held {form}>"

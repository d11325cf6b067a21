"""`Accumulator`: samples that arrive in pieces."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Self, Unpack

import numpy as np

from .._common import ForkSafeLock, Progress, checks, shape_text, ticker, untraced
from .._common.types import (
    Anisotropy,
    ArrayLike,
    Basis,
    Boundaries,
    DeviceName,
    Lengths,
    Shape,
    Smoothing,
)
from .._device import CPU, HOST, Array, Device, Origin, choose_device, gather, move
from .._multigrid import Layout
from .coordinates import Sampling
from .grid import checked_bounds, make_grid
from .inputs import Values, checked_points, checked_weights, with_blank_rows_filled
from .options import FitOptions, OptionKeywords, SolveKeywords
from .planning import Job, require_memory
from .sources import PointSet, RunningSums
from .spline import Spline, delivered

_WITH_ALL_SAMPLES = "use gpurecon.fit, on the samples or on their means over cells"


class _Piece(NamedTuple):
    """Checked samples that have not been summed yet."""

    points: Array
    values: Array
    weights: Array

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self if array is not None)

    def on(self, device: Device) -> _Piece:
        return _Piece(*(None if array is None else move(array, device) for array in self))


class _Holding(NamedTuple):
    """What the first piece settles."""

    device: Device
    origin: Origin
    channel_shape: tuple[int, ...]
    dtype: np.dtype


class Accumulator:
    """Collects samples piece by piece, in memory that stops growing.

    Samples are kept until they outweigh the normal equations, and from then on are added to those.
    A random subset of bounded size stays, for the automatic choices.
    Accumulators of the same grid and model add with ``+`` and ``+=``, and pickle.

    Parameters
    ----------
    shape, spacing : optional
        One of the two, as for `gpurecon.fit`.
    bounds : sequence of (low, high)
        Where the first and last nodes lie on each axis.
    degree, order, boundary, scale, basis
        As for `gpurecon.fit`.
    smoothing, tension, stiffness, anisotropy, tol, max_iter, memory_limit : optional
        Defaults for `fit`.
    device : str, optional
        Where the sums are kept; by default, where the first piece is.

    Raises
    ------
    ValueError
        For bad arguments.
    MemoryError
        If a fit on that grid would not fit in memory, whatever the samples.

    See Also
    --------
    fit : All the samples at once.
    gpurecon.distributed.reconstruct : A grid that is too large for one machine.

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

    _is_changing = False

    def __init__(
        self,
        shape: Shape | None = None,
        *,
        bounds: ArrayLike,
        spacing: Lengths | None = None,
        degree: int = 3,
        order: int | None = None,
        boundary: Boundaries = "free",
        scale: Lengths | None = None,
        basis: Basis | None = None,
        smoothing: Smoothing = "auto",
        tension: float | None = None,
        stiffness: float | None = None,
        anisotropy: Anisotropy | None = None,
        tol: float = 1e-4,
        max_iter: int | None = None,
        memory_limit: float | None = None,
        device: DeviceName = None,
    ) -> None:
        pairs = checked_bounds(bounds)
        ndim = checks.integer("the number of bounds", len(pairs), 1, 3)
        if shape is None and spacing is None:
            raise ValueError("an Accumulator needs shape or spacing")
        self._keywords = OptionKeywords(
            smoothing=smoothing,
            tension=tension,
            stiffness=stiffness,
            anisotropy=anisotropy,
            degree=degree,
            order=order,
            scale=scale,
            basis=basis,
            tol=tol,
            max_iter=max_iter,
            memory_limit=memory_limit,
        )
        self._options = FitOptions.checked(ndim, **self._keywords)
        self._grid = make_grid(pairs, shape, spacing, boundary)
        self._options.require_suitable(self._grid)
        least_demanding = self._options.fixed_at(
            self._options.regularisation(self._options.smoothing_unit(self._grid))
        )
        require_memory(choose_device(device, CPU), Job.of(self._grid, least_demanding, samples=0))
        self._requested_device = device
        self._holding: _Holding | None = None
        self._start_empty()

    def _start_empty(self) -> None:
        self._lock = ForkSafeLock()
        self._offered = 0
        self._pieces: list[_Piece] = []
        self._piece_bytes = 0
        self._sums: RunningSums | None = None

    @untraced
    def add(self, points: ArrayLike, values: ArrayLike, weights: ArrayLike | None = None) -> None:
        """Add samples. A piece that is refused changes nothing.

        Parameters
        ----------
        points, values, weights : array
            As `gpurecon.fit` takes them. They are copied.

        Raises
        ------
        ValueError
            For bad samples, or values with other channels than the earlier ones.
        """
        points, values, keywords, clocks = Sampling.of(points, values, {"weights": weights})
        if clocks:
            raise TypeError("an Accumulator takes no times: convert them to numbers, such as days")
        weights = keywords["weights"]
        with self._lock:
            request = self._holding.device.name if self._holding else self._requested_device
            device, origin, arrays = gather(request, values=values, points=points, weights=weights)
            given_values, given_points, given_weights = arrays
            if given_points.size == 0 and given_values.size == 0:
                return
            with device:
                given_points, given_weights = with_blank_rows_filled(
                    device, given_points, given_values, given_weights
                )
                table = checked_points(device, given_points, self._grid.ndim)
                factors = checked_weights(device, given_weights, len(table))
                checked = Values.checked(device, given_values, len(table))
                self._settle(_Holding(device, origin, checked.channel_shape, checked.dtype))
                self._grid = self._grid.allowing_for(given_points.dtype)
                self._offered += len(table)
                piece = _Piece(
                    table.copy(),
                    checked.shaped(checked.table).copy(),
                    None if factors is None else factors.copy(),
                )
                self._keep([piece], device)

    def _settle(self, new: _Holding) -> _Holding:
        """Take the first piece's device and channels, and hold the later ones to those channels."""
        old = self._holding or new
        if new.channel_shape != old.channel_shape or new.dtype.kind != old.dtype.kind:
            raise ValueError(
                f"values must have channels {old.channel_shape} of {old.dtype} like the earlier ones, "
                f"not {new.channel_shape} of {new.dtype}"
            )
        self._holding = old._replace(dtype=np.promote_types(old.dtype, new.dtype))
        return self._holding

    def _keep(self, pieces: list[_Piece], device: Device) -> None:
        self._pieces += pieces
        self._piece_bytes += sum(piece.nbytes for piece in pieces)
        if self._piece_bytes > self._matrix_bytes():
            self._sum_pieces(device)

    def _matrix_bytes(self) -> int:
        """Of the data term, once it is summed."""
        if self._grid.ndim == 1:
            taps = self._options.taps
            entries = self._grid.cells[0] * taps * (taps + 1) // 2
        else:
            entries = math.prod(Layout.of(self._grid.axes(self._options.degree)).stencil_shape)
        return 8 * entries

    def _joined_pieces(self, device: Device) -> tuple[Array, Values, Array]:
        """Their points, values and weights."""
        xp, pieces = device.xp, self._pieces
        points = (
            pieces[0].points if len(pieces) == 1 else xp.concatenate([p.points for p in pieces])
        )
        values = xp.concatenate([piece.values for piece in pieces])
        weights = None
        if any(piece.weights is not None for piece in pieces):
            weights = xp.concatenate(
                [xp.ones(len(p.points)) if p.weights is None else p.weights for p in pieces]
            )
        return points, Values.checked(device, values, len(points)), weights

    def _sum_pieces(self, device: Device) -> None:
        sums = RunningSums.of(device, self._grid, self._options, *self._joined_pieces(device))
        self._is_changing = True
        self._absorb(sums, device)
        self._pieces = []
        self._piece_bytes = 0
        self._is_changing = False

    def _absorb(self, sums: RunningSums, device: Device) -> None:
        self._sums = sums if self._sums is None else self._sums.absorb(sums, device, self._grid)

    def fit(self, *, progress: Progress = False, **options: Unpack[SolveKeywords]) -> Spline:
        """The fit to every sample so far; more may be added afterwards.

        Parameters
        ----------
        progress : bool or callable
            As for `gpurecon.fit`.
        **options
            ``smoothing``, ``tension``, ``stiffness``, ``anisotropy``, ``tol``, ``max_iter`` and
            ``memory_limit``, as for `gpurecon.fit`. Also ``limits`` and ``uncertainty``, until the
            samples are summed.

        Returns
        -------
        Spline

        Raises
        ------
        ValueError, MemoryError
            As `gpurecon.fit` does, and if no samples have been added.
        """
        if "covariates" in options:
            raise ValueError("an Accumulator keeps no covariates: use gpurecon.fit")
        if unknown := options.keys() - SolveKeywords.__optional_keys__:
            raise TypeError(f"Accumulator.fit takes no argument {', '.join(sorted(unknown))}")
        keywords: OptionKeywords = {**self._keywords, **options}
        checked = FitOptions.checked(self._grid.ndim, **keywords)
        with self._lock:
            if self._is_changing:
                raise RuntimeError(
                    "an add was cut short, as by a fork, and left the sums half done"
                )
            if self._holding is None:
                raise ValueError("no samples have been added: there is nothing to fit")
            device, origin, channel_shape, dtype = self._holding
            with device, ticker(progress, "fit") as tick:
                if self._sums is None:
                    points, values, weights = self._joined_pieces(device)
                    data = PointSet(device, self._grid, checked, points, weights).fit(values, tick)
                else:
                    checked.require_plain("once samples are summed", _WITH_ALL_SAMPLES)
                    if self._pieces:
                        self._sum_pieces(device)
                    data = self._sums.fit(
                        device, self._grid, checked, channel_shape, dtype, self._offered, tick
                    )
                return delivered(data, origin)

    def __iadd__(self, other: Self) -> Self:
        if not isinstance(other, Accumulator):
            return NotImplemented
        mine, theirs = self._options, other._options
        same_penalty = mine.order == theirs.order and mine.scale == theirs.scale
        if (
            self._grid != other._grid
            or not same_penalty
            or not np.array_equal(mine.pieces, theirs.pieces)
        ):
            raise ValueError(
                "accumulators add only if their grids, degrees, orders and scales agree"
            )
        # One lock at a time, or a += b beside b += a would deadlock.
        with other._lock:
            holding = other._holding
            if holding is None:
                return self
            pieces = list(other._pieces)
            offered = other._offered
            with holding.device:
                sums = other._sums and other._sums.copy(holding.device)
        with self._lock, self._settle(holding).device as device:
            self._grid = max(self._grid, other._grid, key=lambda grid: grid.rounding)
            if sums:
                self._absorb(sums.on(device), device)
            self._offered += offered
            self._keep([piece.on(device) for piece in pieces], device)
        return self

    def __add__(self, other: Self) -> Self:
        return self._copy().__iadd__(other)

    def __radd__(self, other: object) -> Self:
        return self._copy() if other == 0 else NotImplemented  # `sum` starts from 0

    def _copy(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._start_empty()
        return twin.__iadd__(self)

    def __getstate__(self) -> dict[str, Any]:
        """On the host, where an unpickled accumulator stays."""
        with self._lock:
            state = dict(vars(self))
            del state["_lock"]
            state["_holding"] = self._holding and (self._holding.channel_shape, self._holding.dtype)
            state["_pieces"] = [piece.on(CPU) for piece in self._pieces]
            state["_sums"] = self._sums and self._sums.on(CPU)
            return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._lock = ForkSafeLock()
        self._holding = state["_holding"] and _Holding(CPU, HOST, *state["_holding"])

    def __repr__(self) -> str:
        form = "as sums" if self._sums else "as they came"
        nodes = shape_text(self._grid.shape)
        return f"<Accumulator on {nodes} nodes: {self._offered:,} samples, held {form}>"

"""The checked options of a fit."""

from dataclasses import dataclass
from typing import Any, Self

from .._backend import Array, checks
from .._splines.pieces import bspline_pieces, checked_basis, reproduces_lines
from .grid import Grid
from .penalty import mean_step

RULES = ("auto", "gcv")


@dataclass(frozen=True)
class Model:
    smoothing: float | str
    tension: float | None
    degree: int
    order: int
    scale: tuple[float, ...]
    loss: str
    tol: float
    max_iter: int
    pieces: Array
    memory_limit: float | None

    @classmethod
    def checked(
        cls,
        ndim: int,
        *,
        smoothing: Any,
        tension: Any,
        degree: Any,
        order: Any,
        basis: Any = None,
        scale: Any = None,
        loss: Any = "squared",
        tol: Any = 1e-4,
        max_iter: Any = None,
        memory_limit: Any = None,
    ) -> Self:
        if basis is None:
            pieces = bspline_pieces(
                checks.integer(f"degree in {ndim}-D", degree, 1, 5 if ndim == 1 else 3)
            )
        elif ndim == 1:
            pieces = checked_basis(basis)
        else:
            raise ValueError(f"basis is for 1-D fits only, but the points have {ndim} axes")
        degree = pieces.shape[1] - 1
        highest = degree if ndim == 1 else min(degree, 2)
        order = min(degree, 2) if order is None else order
        order = checks.integer(f"order at degree {degree} in {ndim}-D", order, 1, highest)
        if isinstance(smoothing, str) or smoothing is None:
            if smoothing not in RULES:
                raise ValueError(f"smoothing must be a number, 'auto' or 'gcv', not {smoothing!r}")
        else:
            smoothing = checks.number("smoothing", smoothing, 0)
        if tension is not None:
            tension = checks.number("tension", tension, 0, 1)
            if tension and order != 2:
                raise ValueError(f"tension needs order=2, but order is {order}")
            if tension and not reproduces_lines(pieces):
                raise ValueError("tension needs a basis that reproduces straight lines")
        if tension is None and (smoothing != "auto" or order != 2 or not reproduces_lines(pieces)):
            tension = 0.0
        units = checks.per_axis("scale", 1.0 if scale is None else scale, ndim)
        return cls(
            smoothing,
            tension,
            degree,
            order,
            tuple(checks.positive("scale", unit) for unit in units),
            checks.choice("loss", loss, ("squared", "huber")),
            checks.positive("tol", tol),
            500 if max_iter is None else checks.integer("max_iter", max_iter, 1),
            pieces,
            None if memory_limit is None else checks.positive("memory_limit", memory_limit),
        )

    def require_nodes(self, grid: Grid) -> None:
        for axis, (nodes, rule) in enumerate(zip(grid.shape, grid.boundary, strict=True)):
            if rule == "periodic" and nodes <= len(self.pieces):
                raise ValueError(
                    f"periodic axis {axis} needs at least {len(self.pieces) + 1} nodes "
                    f"at degree {self.degree}, not {nodes}"
                )

    def steps(self, grid: Grid) -> tuple[float, ...]:
        """The grid's steps as the penalty measures them."""
        return tuple(step / unit for step, unit in zip(grid.steps, self.scale, strict=True))

    def smoothing_unit(self, grid: Grid) -> float:
        """The smoothing that is 1 in grid units."""
        try:
            unit = mean_step(self.steps(grid)) ** (2 * self.order - grid.ndim)
        except (OverflowError, ValueError):
            unit = 0
        if not 1e-280 < unit < 1e280:
            raise ValueError(f"steps of {grid.steps} are beyond double precision: pass scale=")
        return unit

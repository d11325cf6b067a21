"""The grid of a fit: its bounds, cells and boundary rules."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._backend import Array, checks, host_parameter
from .._splines.axis import Axis

BOUNDARIES = ("free", "mirror", "periodic")
BIN = 4


class Domain(NamedTuple):
    """The record of that name in ``kernels/binning.h``."""

    axes: int
    cells: tuple[int, ...]
    periodic: tuple[bool, ...]
    mirror: tuple[bool, ...]
    bins: int
    low: tuple[float, ...]
    high: tuple[float, ...]


@dataclass(frozen=True)
class Grid:
    bounds: tuple[tuple[float, float], ...]
    cells: tuple[int, ...]
    boundary: tuple[str, ...]

    @property
    def ndim(self) -> int:
        return len(self.cells)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n + 1 for n in self.cells)

    @property
    def steps(self) -> tuple[float, ...]:
        return tuple((hi - lo) / n for (lo, hi), n in zip(self.bounds, self.cells, strict=True))

    @property
    def domain(self) -> Domain:
        def aligned(values: Any, filler: Any) -> tuple[Any, ...]:
            return (filler,) * (3 - self.ndim) + tuple(values)

        low, high = zip(*self.bounds, strict=True)
        return Domain(
            self.ndim,
            aligned(self.cells, 1),
            aligned((rule == "periodic" for rule in self.boundary), False),
            aligned((rule == "mirror" for rule in self.boundary), False),
            -(-self.cells[-1] // BIN),
            aligned(low, 0.0),
            aligned(high, 1.0),
        )

    def coarsened(self, factor: int) -> "Grid":
        """With steps that many times longer; a free upper bound moves up to a whole step."""
        for axis, (cells, rule) in enumerate(zip(self.cells, self.boundary, strict=True)):
            if rule != "free" and cells % factor:
                raise ValueError(
                    f"the {cells} cells of {rule} axis {axis} do not divide by {factor}"
                )
        spacing = [factor * step for step in self.steps]
        return make_grid(np.array(self.bounds), None, spacing, self.boundary, (), 0)

    def axes(self, degree: int) -> tuple[Axis, ...]:
        return tuple(
            Axis(n, degree, rule) for n, rule in zip(self.cells, self.boundary, strict=True)
        )


def check_bounds(bounds: Any, ndim: int | None = None) -> Array:
    pairs = np.atleast_2d(host_parameter("bounds", bounds))
    checks.require_real("bounds", pairs)
    if pairs.shape != (ndim or len(pairs), 2):
        raise ValueError(
            f"bounds must be a (low, high) pair for each of {ndim or 'the'} axes, "
            f"but has shape {pairs.shape}"
        )
    pairs = pairs.astype(float)
    checks.require_finite("bounds", pairs)
    checks.reject("bounds", pairs[:, 0] >= pairs[:, 1], "empty: low must be less than high")
    return pairs


def extent_of(points: Array) -> Array:
    pairs = np.array([(float(column.min()), float(column.max())) for column in points.T])
    for axis, (low, high) in enumerate(pairs):
        if low == high:
            raise ValueError(
                f"every point has coordinate {low:g} on axis {axis}, so the points span no "
                "grid: pass bounds=, or leave that axis out"
            )
    return pairs


def make_grid(
    bounds: Array, shape: Any, spacing: Any, boundary: Any, scale: tuple[float, ...], samples: int
) -> Grid:
    """Settle the grid from checked bounds and the caller's other arguments."""
    ndim = len(bounds)
    rules = [
        checks.choice("boundary", b, BOUNDARIES)
        for b in checks.per_axis("boundary", boundary, ndim)
    ]
    pairs = [(float(low), float(high)) for low, high in bounds]
    if not all(math.isfinite(high - low) for low, high in pairs):
        raise ValueError("bounds are too far apart for double precision")
    if shape is not None and spacing is not None:
        raise ValueError("give shape or spacing, not both")
    if shape is not None:
        cells = [checks.integer("shape", n, 2) - 1 for n in checks.per_axis("shape", shape, ndim)]
    elif spacing is not None:
        cells = []
        for axis, value in enumerate(checks.per_axis("spacing", spacing, ndim)):
            count, high = _whole_steps(*pairs[axis], checks.positive("spacing", value))
            if rules[axis] == "periodic" and high != pairs[axis][1]:
                raise ValueError(f"spacing {value} does not divide the period of axis {axis}")
            cells.append(count)
            pairs[axis] = (pairs[axis][0], high)
    else:
        lengths = [(high - low) / unit for (low, high), unit in zip(pairs, scale, strict=True)]
        cells = _square_cells(lengths, samples)
        cells = [
            max(n, 6) if rule == "periodic" else n for n, rule in zip(cells, rules, strict=True)
        ]
    return Grid(tuple(pairs), tuple(cells), tuple(rules))


def _whole_steps(low: float, high: float, step: float) -> tuple[int, float]:
    """The number of cells, and the upper bound moved up to a whole step."""
    steps = min((high - low) / step, 1e30)
    slack = 1e-9 + 1e-15 * max(abs(low), abs(high)) / step
    if round(steps) >= 1 and abs(steps - round(steps)) <= slack:
        return round(steps), high
    return math.ceil(steps), max(high, low + math.ceil(steps) * step)


def _square_cells(lengths: list[float], nodes: int) -> list[int]:
    """Near-square cells with about that many nodes, and at least one cell on each axis."""
    relative = np.array(lengths) / max(lengths)
    low, high = 1.0, float(max(nodes, 2))  # cells on the longest axis
    while high > 1.001 * low:
        middle = math.sqrt(low * high)
        too_many = np.prod(np.maximum(relative * middle, 1) + 1) > nodes
        low, high = (low, middle) if too_many else (middle, high)
    return [max(1, round(length * low)) for length in relative]

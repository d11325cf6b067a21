"""A spline as SciPy's."""

import math
from typing import Any

import numpy as np

from ..._device import CPU, Array, move
from ..._splines import is_bspline
from .storage import SplineData


def to_scipy(data: SplineData) -> Any:
    from scipy.interpolate import NdBSpline

    coefficients = move(data.coefficients, CPU)
    coefficients = coefficients.astype(np.promote_types(coefficients.dtype, np.float64))
    positions = data.grid.node_positions()
    degree = data.pieces.shape[1] - 1
    if is_bspline(data.pieces):
        margin = np.arange(1, degree + 1)
        knots = tuple(
            np.r_[nodes[0] - step * margin[::-1], nodes, nodes[-1] + step * margin]
            for nodes, step in zip(positions, data.grid.steps, strict=True)
        )
    else:
        coefficients = _in_bernstein_form(data.pieces, coefficients)
        knots = (np.repeat(positions[0], degree + 1),)
    return NdBSpline(knots, coefficients, degree, extrapolate=False)


def _in_bernstein_form(pieces: Array, coefficients: Array) -> Array:
    """For any generator in 1-D: the coefficients of B-splines whose knots all have full multiplicity."""
    degree = pieces.shape[1] - 1
    powers = range(degree + 1)
    from_powers = np.array(
        [[math.comb(i, k) / math.comb(degree, k) for i in powers] for k in powers]
    )
    by_cell = np.lib.stride_tricks.sliding_window_view(coefficients, len(pieces), axis=0)
    return np.concatenate(np.moveaxis(by_cell @ pieces @ from_powers, -1, 1))

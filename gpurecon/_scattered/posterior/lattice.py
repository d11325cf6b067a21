"""B-splines at equal steps within each cell."""

from typing import Any

import numpy as np

from ..._device import Array
from ..._splines import Axis, bspline_pieces


def values_in_a_cell(pieces: Array, places: Array) -> Array:
    """Shape (places, taps), for places from 0 to 1."""
    return np.vander(places, pieces.shape[1], increasing=True) @ pieces.T


def evaluation_matrix(axis: Axis, per_cell: int) -> Any:
    """Sparse, from an axis's unknowns to its lattice."""
    import scipy.sparse

    points = np.arange(axis.cells * per_cell + 1)
    cells = np.minimum(points // per_cell, axis.cells - 1)
    weights = values_in_a_cell(bspline_pieces(axis.degree), points / per_cell - cells)
    unknowns = axis.unknown(cells[:, None] + np.arange(axis.degree + 1))
    entries = (weights.ravel(), (np.repeat(points, axis.degree + 1), unknowns.ravel()))
    matrix = scipy.sparse.csr_array(entries, (len(points), axis.size))
    matrix.eliminate_zeros()
    return matrix

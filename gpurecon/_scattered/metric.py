"""The ``anisotropy`` of a penalty: a symmetric matrix L of determinant 1, on the host.

The penalty measures distance as ``‖L⁻¹ x‖``, so features are as long in each of L's principal
directions as its eigenvalue there.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._common import checks
from .._device import Array, host_parameter

_ROUND_OFF = 1e-12  # of a matrix that was computed as symmetric, and of determinant 1
_ASYMMETRY = 1e-6  # allows for a matrix that has passed through single precision
_LARGEST_RATIO = 1e4  # the penalty takes its fourth power, and double precision has 16 digits


def checked_anisotropy(anisotropy: Any, ndim: int) -> Array:
    """L from a matrix or, in 2-D, from (ratio, angle). None if it makes no difference."""
    given = host_parameter("anisotropy", anisotropy)
    checks.require_real("anisotropy", given)
    checks.require_finite("anisotropy", given)
    if given.shape == (2,) and ndim == 2:
        matrix = _from_ratio_and_angle(checks.positive("anisotropy's ratio", given[0]), given[1])
    elif given.shape == (ndim, ndim):
        matrix = given.astype(float)
    else:
        forms = f"'auto'{', (ratio, angle)' * (ndim == 2)} or a {ndim} x {ndim} matrix"
        raise ValueError(f"anisotropy must be {forms}, but has shape {given.shape}")

    if abs(matrix - matrix.T).max() > _ASYMMETRY * abs(matrix).max():
        raise ValueError("anisotropy must be a symmetric matrix")
    matrix = (matrix + matrix.T) / 2
    lengths = np.linalg.eigvalsh(matrix)
    if not lengths[0] > lengths[-1] / _LARGEST_RATIO:
        raise ValueError(
            f"anisotropy must be positive definite, with a ratio below {_LARGEST_RATIO:g}, but has "
            f"the eigenvalues {lengths}: pass scale= for axes in different units"
        )
    if lengths[-1] < lengths[0] * (1 + _ROUND_OFF):
        return None
    size = math.exp(np.log(lengths).mean())
    # A spline's own matrix is left to the bit, so that it repeats the fit exactly.
    return matrix if abs(size - 1) < _ROUND_OFF else matrix / size


def _from_ratio_and_angle(ratio: float, degrees: float) -> Array:
    # Rounded, so that a right angle gives a diagonal matrix, whose penalty is cheaper.
    cos, sin = (round(f(math.radians(degrees)), 15) for f in (math.cos, math.sin))
    directions = np.array([[cos, -sin], [sin, cos]])
    return directions * [math.sqrt(ratio), 1 / math.sqrt(ratio)] @ directions.T


def of_eigenvalues(function: Callable[[Array], Array], matrix: Array) -> Array:
    """A function of a symmetric matrix, such as its root or its logarithm."""
    values, directions = np.linalg.eigh(matrix)
    result = directions * function(values) @ directions.T
    return (result + result.T) / 2


def ratio_of(anisotropy: Array) -> float:
    """Of the longest length to the shortest."""
    lengths = np.linalg.eigvalsh(anisotropy)
    return float(lengths[-1] / lengths[0])


def describe_anisotropy(anisotropy: Array) -> str:
    longest = np.linalg.eigh(anisotropy)[1][:, -1]
    if len(longest) == 2:
        angle = round(math.degrees(math.atan2(longest[1], longest[0]))) % 180
        direction = f"at {angle} degrees from axis 0 towards axis 1"
    else:
        longest *= np.sign(longest[np.argmax(abs(longest))])
        direction = f"along ({', '.join(f'{part:.2f}' for part in longest)})"
    return f"features are {ratio_of(anisotropy):.1f} times as long {direction}"

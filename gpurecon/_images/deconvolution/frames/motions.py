"""Where frames lie on a reference frame."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ...._common import checks
from ...._device import Array, host_parameter

_MOST_ZOOM = 4  # along any direction


class Motions(NamedTuple):
    """Affine maps from the pixel indices of each frame to those of the reference, on the host."""

    matrices: Array
    """Shape (frames, axes, axes + 1)."""

    @classmethod
    def of_shifts(cls, shifts: Array) -> Self:
        """Return the motions that only shift, from a row for each frame."""
        count, ndim = shifts.shape
        return cls(np.dstack([np.broadcast_to(np.eye(ndim), (count, ndim, ndim)), shifts]))

    @classmethod
    def checked(cls, shifts: Any, shape: Sequence[int]) -> Self:
        """Return the caller's shifts or matrices, for a stack of frames of that shape."""
        given = host_parameter("shifts", shifts)
        checks.require_real("shifts", given)
        count, ndim = shape[0], len(shape) - 1
        if given.shape not in ((count, ndim), (count, ndim, ndim + 1)):
            raise ValueError(
                f"shifts must have shape ({count}, {ndim}), a row for each frame, or "
                f"({count}, {ndim}, {ndim + 1}), a matrix for each; not {given.shape}"
            )
        checks.require_finite("shifts", given)
        motions = (
            cls.of_shifts(given.astype(float)) if given.ndim == 2 else cls(given.astype(float))
        )
        zooms = np.linalg.svd(motions.matrices[..., :-1], compute_uv=False)
        is_distorted = (zooms.max(axis=1) > _MOST_ZOOM) | (zooms.min(axis=1) < 1 / _MOST_ZOOM)
        checks.reject("shifts", is_distorted, f"a matrix that zooms more than {_MOST_ZOOM} times")
        middle = (np.array(shape[1:]) - 1) / 2
        moves = motions.matrices @ np.r_[middle, 1] - middle
        checks.reject(
            "shifts", np.abs(moves) >= shape[1:], "so large that the frame misses the result"
        )
        return motions

    @property
    def shifts(self) -> Array:
        """Where the first pixel of each frame lies."""
        return self.matrices[..., -1]

    @property
    def are_shifts(self) -> bool:
        """Whether no frame is turned, zoomed or sheared."""
        return bool((self.matrices[..., :-1] == np.eye(self.matrices.shape[1])).all())

    @property
    def simplest(self) -> Array:
        """The shifts if those say all, and else the matrices."""
        return self.shifts if self.are_shifts else self.matrices

    def corners(self, shape: Sequence[int]) -> Array:
        """Return where the corner pixels of frames of a shape lie, as (frames, axes, corners)."""
        return (
            self.matrices @ np.array(list(itertools.product(*((0, n - 1) for n in shape), [1]))).T
        )

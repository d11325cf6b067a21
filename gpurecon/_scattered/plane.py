"""The least-squares plane of samples, from their moments. Everything here is small, and on the host."""

from typing import NamedTuple

import numpy as np

from .._backend import Array
from .grid import Grid


class Spread(NamedTuple):
    """Where the samples lie. With t = (1, position - anchor), ``moments`` is the sum of w t tᵀ."""

    grid: Grid
    anchor: Array
    moments: Array

    def moved(self, anchor: Array) -> Array:
        """The matrix that takes t to the t of another anchor."""
        shift = np.eye(len(anchor) + 1)
        shift[1:, 0] = self.anchor - anchor
        return shift

    def _slope_solver(self) -> tuple[Array, int]:
        """The pseudo-inverse of the covariance on the free axes, and how many directions it lacks."""
        means = self.moments / self.moments[0, 0]
        covariance = means[1:, 1:] - np.outer(means[0, 1:], means[0, 1:])
        free = np.array([rule == "free" for rule in self.grid.boundary])
        # Relative to the grid, so that samples on a line in all but round-off count as on a line.
        unit = free / np.array(self.grid.cells)
        variances, directions = np.linalg.eigh(covariance * unit * unit[:, None])
        kept = variances > max(1e-13 * variances[-1], 1e-20)
        basis = directions[:, kept] * unit[:, None]
        return basis / variances[kept] @ basis.T, int(free.sum() - kept.sum())

    @property
    def fixes_a_plane(self) -> bool:
        return self._slope_solver()[1] == 0

    def plane(self, sums: Array, sloped: bool) -> Array:
        """From each channel's sums of w f t: its value at the anchor, and its slopes."""
        means, centroid = sums / self.moments[0, 0], self.moments[0, 1:] / self.moments[0, 0]
        slopes = (means[:, 1:] - means[:, :1] * centroid) @ self._slope_solver()[0] * sloped
        return np.c_[means[:, 0] - slopes @ centroid, slopes]

    def at_corner(self, plane: Array) -> Array:
        """As kernels take a plane: the value at the low corner, then the slopes on three axes."""
        padded = np.zeros((len(plane), 4))
        padded[:, 0], padded[:, 4 - self.grid.ndim :] = (
            plane[:, 0] - plane[:, 1:] @ self.anchor,
            plane[:, 1:],
        )
        return padded

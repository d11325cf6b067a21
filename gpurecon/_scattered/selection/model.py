"""What the samples say of their field, and the options, grid and penalty that follow from it.

Positions are shares of the bounds. Lengths are in the side of a cube with the volume of the bounds.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import numpy as np

from ..._device import Array
from .. import tuned
from ..grid import Grid
from ..metric import of_eigenvalues
from ..options import FitOptions, geometric_mean
from ..regularisation import Regularisation
from .variogram import Spectrum, Variograms


class Model(NamedTuple):
    """The field of `variogram` under a metric, seen through noise."""

    frame: Array
    """The distance between two positions is ``‖frame @ offset‖``. Its determinant is 1."""
    spectrum: Spectrum
    nugget: float
    """The variance of the noise at weight 1, in the field's units."""
    spacing: float = 1.0
    """The distance between the samples, or blocks of them, that it was fitted to."""
    density: float = 1.0
    """Their weight in a unit of volume."""
    search_bound: str | None = None

    @classmethod
    def of(cls, grid: Grid, options: FitOptions, penalty: Regularisation, longest: float) -> Self:
        """Return the nearest model to a penalty that is relative to the samples' unit of weight."""
        step = mean_step(grid)
        weights = {p: share * step ** (2 * p - 4) for p, share in penalty.shares.items()}
        if penalty.order > 3:  # the stand-in has order 3, and the same response to a short wave
            weights = {3: step**2}
        membrane, plate, third = (weights.get(p, 0.0) for p in (1, 2, 3))
        plate = max(plate, membrane / (math.pi / step) ** 2, third / longest**2)
        spectrum = Spectrum(max(membrane, plate / longest**2), plate, third)
        nugget = penalty.smoothing / options.smoothing_unit(grid) * step ** (4 - grid.ndim)
        return cls(given_frame(grid, options), spectrum, max(nugget, 1e-30))

    def with_nugget(self, nugget: float) -> Self:
        """Return the same field with other noise."""
        return self._replace(nugget=nugget, search_bound=None)

    def too_fine_for(self, grid: Grid) -> float:
        """Return the variance of the waves that are too short for a grid."""
        steps = 1 / np.array(grid.cells) / self.feature_lengths
        return float(Variograms([self.spectrum], grid.ndim, 1.0).beyond(steps)[0])

    def noise_over_field(self, wavenumbers: Array) -> Array:
        """Return the ratio of their powers, for one sample of weight 1 in a unit of volume."""
        (power,) = Variograms([self.spectrum], len(self.frame), 1.0).power(wavenumbers)
        return self.nugget / power

    @property
    def width(self) -> float:
        """The length to a radian of the wave that the fit halves, but at least half the spacing."""
        widths = self.spacing * np.geomspace(10 / self.spacing, 0.5, 60)
        costs = np.log(self.noise_over_field(1 / widths))
        return float(np.interp(math.log(self.density), costs, widths))

    @property
    def feature_lengths(self) -> Array:
        """How long features are along each axis, as shares of the bounds, in proportion."""
        return np.linalg.norm(np.linalg.inv(self.frame), axis=1)

    def with_metric(self, grid: Grid, options: FitOptions) -> FitOptions:
        """Return the options with this model's metric."""
        if np.array_equal(self.frame, given_frame(grid, options)):
            return options.with_metric(options.scale, options.anisotropy)
        inverse = _sides(grid, options)[:, None] * np.linalg.inv(self.frame)
        lengths = np.linalg.norm(inverse, axis=1)
        lengths /= geometric_mean(lengths.tolist())
        is_rotated = bool(np.triu(self.frame, 1).any())
        # An anisotropy tells the whole shape of the features, unless the axes are in different units.
        in_one_unit = lengths.max() < tuned.MOST_SKEW**2 * lengths.min()
        scale = options.scale
        if options.may_choose_scale and not (
            in_one_unit and (is_rotated or options.chooses_anisotropy)
        ):
            scale = tuple(lengths.tolist())
            if not is_rotated:
                return options.with_metric(scale, None)
            inverse /= lengths[:, None]
        anisotropy = of_eigenvalues(np.sqrt, inverse @ inverse.T)
        return options.with_metric(scale, anisotropy / np.linalg.det(anisotropy) ** (1 / grid.ndim))

    def default_grid(self, grid: Grid, distinct: Array) -> Grid:
        """Return a grid that follows the metric, and resolves what the fit keeps of the samples.

        The samples have so many ``distinct`` coordinates on each axis.
        """
        extents = 1 / self.feature_lengths
        fewest = np.minimum(grid.cells, tuned.FEWEST_CELLS)

        def finest(cells_at: Array, nodes: float) -> Array:
            """Return the last of some rows of cells, which grow, to have no more than so many nodes."""
            cells_at = np.maximum(np.round(cells_at), fewest)
            return cells_at[max(np.count_nonzero((cells_at + 1).prod(axis=1) <= nodes) - 1, 0)]

        square = np.geomspace(1, 10 * grid.default_nodes, 4000)[:, None] * extents / extents.max()
        # Two cells from each day or slice to the next hold all that such samples can show.
        enough = np.minimum(extents / self.width, 2 * (distinct - 1))
        most = min(tuned.MOST_REFINEMENT * grid.default_nodes, tuned.MOST_REFINED_NODES)
        needed = finest(np.minimum(square, enough), max(most, grid.default_nodes))
        cells = finest(np.maximum(square, needed), max(grid.default_nodes, (needed + 1).prod()))
        return dataclasses.replace(grid, cells=tuple(int(n) for n in np.maximum(cells, needed)))

    def regularisation(self, grid: Grid, options: FitOptions, longest: float) -> Regularisation:
        """Return the penalty on any grid, relative to the samples' unit of weight.

        The options have this model's metric. Waves beyond the ``longest`` length do not matter.
        """
        step = mean_step(grid)
        membrane, plate, third, _ = self.spectrum
        is_loose = membrane * longest**2 < 2 * plate
        own = Regularisation(1.0).with_shares(
            {1: 0 if is_loose else membrane * step**2, 2: plate, 3: third / step**2}
        )
        penalty = options.regularisation(1.0)._replace(
            tension=own.tension if options.tension is None else options.tension,
            stiffness=own.stiffness if options.stiffness is None else options.stiffness,
            search_bound=self.search_bound,
        )
        if penalty.shares == own.shares and not self.spectrum.rounding:
            in_cells = self.nugget * own.smoothing * step ** (grid.ndim - 4)
        else:
            in_cells = self._least_error(penalty, step, longest)
        return penalty._replace(smoothing=float(in_cells * options.smoothing_unit(grid)))

    def errors_by_wave(self, k: Array, costs: Array, density: Array) -> Array:
        """Return the mean square error that a fit leaves in each wave, in units of the noise.

        The penalty has those ``costs`` for the wavenumbers k, in a unit of volume. At the density ρ the
        fit passes the share ``F = ρ / (ρ + cost)``, and errs by ``(1 − F)² spectrum + F² nugget / ρ``.
        """
        passed = density / (density + costs)
        return (1 - passed) ** 2 / self.noise_over_field(k) + passed**2 / density

    def _least_error(self, penalty: Regularisation, step: float, longest: float) -> float:
        """Return the best smoothing, in grid units, for a penalty that is not this field's own."""
        ndim = len(self.frame)
        k = np.geomspace(1 / longest, np.pi / max(step, self.spacing), 80)
        costs = penalty.response(k * step) / step**ndim
        # The least is where even the shortest wave that the samples show is all but passed.
        shortest = penalty.response(np.pi * step / self.spacing) / step**ndim
        smoothings = np.geomspace(tuned.LEAST_DAMPING / shortest, 1 / costs[0], 200) * self.density
        errors = self.errors_by_wave(k, np.outer(smoothings, costs), self.density) @ k**ndim
        return float(smoothings[np.argmin(errors)])


def mean_step(grid: Grid) -> float:
    """Return the geometric mean step of a grid, in the models' unit of length."""
    return 1 / geometric_mean(grid.cells)


def given_frame(grid: Grid, options: FitOptions) -> Array:
    """Return the frame of the options' own scale and anisotropy."""
    frame = np.diag(_sides(grid, options))
    return frame if options.anisotropy is None else np.linalg.solve(options.anisotropy, frame)


def _sides(grid: Grid, options: FitOptions) -> Array:
    """Return the proportions of the bounds, as the options' scale measures them."""
    sides = np.ptp(grid.bounds, axis=1) / options.scale
    return sides / geometric_mean(sides.tolist())

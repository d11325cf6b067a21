"""How far apart the knots of a fit can be before its error grows.

At the density ρ a fit passes the share F of each wave, and leaves the error ``(1 − F)² S + F² N / ρ`` of a
field with the spectrum S and the noise N. Splines hold only a share of each wave (Blu and Unser, 1999), and
for the rest the error is S. That can be less, if the wave is mostly noise.
"""

from collections.abc import Sequence

import numpy as np

from ..._device import Array
from .. import tuned
from ..grid import Grid
from ..options import FitOptions
from ..regularisation import Regularisation
from .model import Model, mean_step

_DIRECTIONS, _WAVENUMBERS = 64, 60  # that the integral over all waves is summed from
_ALIASES = 2 * np.pi * np.arange(-3, 4)  # the shifts of a wave that knots cannot tell from it
# To a knot: the waves for which the share that splines hold is tabulated.
_RADIANS = np.linspace(0, 2 * np.pi, 513)[1:-1]


def knot_spacing(
    model: Model,
    densities: Sequence[float],
    grid: Grid,
    options: FitOptions,
    penalty: Regularisation,
) -> tuple[float, ...]:
    """Return the widest spacing that suits samples of each density. The penalty is for weights of 1."""
    step = mean_step(grid)
    k = np.geomspace(1, 2 * np.pi / step, _WAVENUMBERS)
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, grid.ndim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radians_to_a_cell = abs(np.multiply.outer(k, directions @ model.frame / grid.cells))
    share_held = _share_held(options.degree)

    def held(knot_steps: Array) -> Array:
        return np.interp(radians_to_a_cell * knot_steps, _RADIANS, share_held).prod(-1).mean(-1)

    # In units of the noise, with a row for each density.
    density = np.array(densities)[:, None]
    field = 1 / model.noise_over_field(k)
    in_cells = penalty.smoothing / options.smoothing_unit(grid)
    error = model.errors_by_wave(
        k, in_cells * penalty.response(k * step) / step**grid.ndim, density
    )
    knot_steps = np.ones(grid.ndim, int)
    on_every_node = held(knot_steps)

    def rise(own_steps: Array) -> float:
        """Return the share by which the squared error grows, at the worst density."""
        lost = (on_every_node - held(own_steps)) * (field - error)
        return float(max((lost @ k**grid.ndim) / (error @ k**grid.ndim)))

    while np.prod(grid.shape / knot_steps) > tuned.FEW_KNOTS:
        # The axis whose knots are closest beside its features goes first, which keeps the cells square.
        by_closeness = np.argsort(knot_steps / (grid.cells * model.feature_lengths))
        doubled = knot_steps * (1 + np.eye(grid.ndim, dtype=int)[by_closeness])
        able = (own for own in doubled if (tuned.FEWEST_CELLS * own <= grid.cells)[own > 1].all())
        wider = next((own for own in able if rise(own) < tuned.KNOT_COST), None)
        if wider is None:
            break
        knot_steps = wider
    return tuple((knot_steps * grid.steps).tolist())


def _share_held(degree: int) -> Array:
    """Return the share of the power of each wave of `_RADIANS` that its nearest spline has."""
    power = -2.0 * (degree + 1)
    return _RADIANS**power / (abs(_RADIANS[:, None] + _ALIASES) ** power).sum(axis=1)

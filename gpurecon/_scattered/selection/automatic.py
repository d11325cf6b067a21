"""From a subset of the samples to a `Model`: which channels inform it, and without which outliers."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..._common import Tick
from ..._device import Array, Device
from ..grid import Grid
from ..inputs import Values
from ..options import FitOptions, Regularisation, geometric_mean
from ..solvers import equations_for, huber_fit
from ..terms import Samples, sampled_term
from .chooser import Chooser, Observations, TooFewPositions
from .informative import MOST_CANDIDATES, informative
from .model import Model
from .signals import Signals, signals_of_samples
from .subset import Subset

_CHANNELS_AT_ONCE = 64  # when they are tested for a signal

# The choice under Huber's loss.
_MOST_CLEANINGS = 3
_PILOT_TOL = 1e-3
_PILOT_NODES_PER_SAMPLE = 4
_FEW_PILOT_NODES = 50_000
_FEWEST_PILOT_CELLS = 8  # enough for a ring of any degree
_OUTLIER_FACTOR = 0.3  # a misfit of 4.5 deviations
_SETTLED_RATIO = 10  # the nugget has settled once a cleaning lowers it by less than this


class Choice(NamedTuple):
    """A model, with what it takes to apply it."""

    model: Model
    step: float
    """The model's unit of length."""
    weight_unit: float
    own_noise: dict[int, float]
    """By column, for those that informed it, and for a sample of weight 1."""

    def options(self, options: FitOptions) -> FitOptions:
        return options.with_metric(self.model.scale, self.model.anisotropy)

    def regularisation(self, grid: Grid, options: FitOptions) -> Regularisation:
        """On any grid, for options that have the model's metric."""
        relative = self.model.regularisation(grid, options, self._step_of(grid, options))
        return relative._replace(smoothing=relative.smoothing * self.weight_unit)

    def noise(self, grid: Grid, options: FitOptions) -> dict[int, float]:
        """The deviation of a sample of weight 1, by column."""
        step = self._step_of(grid, options)
        return {
            column: size * self.model.noise_factor(grid, step)
            for column, size in self.own_noise.items()
        }

    def _step_of(self, grid: Grid, options: FitOptions) -> float:
        return geometric_mean(options.steps(grid)) / self.step


class _Channels(NamedTuple):
    samples: Samples
    columns: Array
    rows: Array


def choose_model(
    device: Device, grid: Grid, options: FitOptions, subset: Subset, tick: Tick
) -> Choice | None:
    """None if the subset is empty."""
    if len(subset.points) == 0:
        return None
    groups, is_flat = _informative_channels(device, grid, options, subset)
    choice = _choice(grid, options, groups, is_flat, subset.thinning, tick)
    if options.loss == "squared" or is_flat:
        return choice
    # Outliers call for too much smoothing: find them with that, and choose again without them.
    # A very smooth pilot discounts them too little, so this is repeated until the choice settles.
    for _ in range(_MOST_CLEANINGS):
        last = choice
        cleaned = [
            _without_outliers(
                grid, options, last, _Channels(samples, columns[[k]], rows[k : k + 1]), tick
            )
            for samples, columns, rows in groups
            for k in range(len(columns))
        ]
        choice = _choice(grid, options, cleaned, is_flat, subset.thinning, tick)
        if choice.model.nugget > last.model.nugget / _SETTLED_RATIO:
            break
    return choice


def _informative_channels(
    device: Device, grid: Grid, options: FitOptions, subset: Subset
) -> tuple[list[_Channels], bool]:
    """Those that have a say, and whether all are flat."""
    table = subset.table
    values = Values.checked(device, table, len(table))
    usable: list[tuple[Array, Array, Samples | None]] = []
    signals = []
    for columns, missing in values.groups:
        samples = Samples(device, grid, subset.points, subset.weights, missing)
        if samples.count == 0:  # a channel so sparse that the subset has none of it
            continue
        batches = np.array_split(columns, math.ceil(len(columns) / _CHANNELS_AT_ONCE))
        is_alone = table.shape[1] == 1
        parts = [
            signals_of_samples(samples, samples.sort(table, b), options, is_alone) for b in batches
        ]
        signals.append(Signals.joined(parts))
        # Only the first is kept, so that memory does not grow with the groups.
        usable.append((columns, missing, None if usable else samples))

    evidence = informative(signals, MOST_CANDIDATES)
    groups = []
    for number, places in evidence.members:
        columns, missing, kept = usable[number]
        samples = kept or Samples(device, grid, subset.points, subset.weights, missing)
        groups.append(_Channels(samples, columns[places], samples.sort(table, columns[places])))
    return groups, evidence.is_flat


def _choice(
    grid: Grid,
    options: FitOptions,
    groups: list[_Channels],
    is_flat: bool,
    thinning: float,
    tick: Tick,
) -> Choice:
    first = groups[0].samples
    step = geometric_mean(options.steps(grid))
    if not is_flat:
        observations, scales = [], []
        for samples, _, rows in groups:
            rest, trend = samples.detrended(rows, options.removes_slope)
            weights = samples.weights * (samples.weight_unit / first.weight_unit)
            observations.append(Observations(samples.positions, rest, weights))
            scales.append(trend.scale)
        try:
            chooser = Chooser(first.device, grid, options, observations, thinning, tick)
            model = chooser.choose(first.moments.spans_the_space)
        except TooFewPositions:
            pass
        else:
            columns = np.concatenate([group.columns for group in groups]).tolist()
            noise = model.noise * np.concatenate(scales) * math.sqrt(first.weight_unit)
            return Choice(
                model, step, first.weight_unit, dict(zip(columns, noise.tolist(), strict=True))
            )
    return Choice(
        _model_without_evidence(grid, options, first, is_flat), step, first.weight_unit, {}
    )


def _model_without_evidence(
    grid: Grid, options: FitOptions, samples: Samples, is_flat: bool
) -> Model:
    """A membrane: so stiff that it is the samples' plane if they are flat, and else through them."""
    kappa = 1.0 if options.tension is None else 0.0
    density = samples.count / math.prod(grid.cells)
    stiff = density * (2.0 * max(grid.cells)) ** 4
    nugget, bound = (stiff, "upper") if is_flat else (0.0, None)
    return Model(options.scale, options.anisotropy, kappa, nugget, spacing=1.0, search_bound=bound)


def _without_outliers(
    grid: Grid, options: FitOptions, choice: Choice, channel: _Channels, tick: Tick
) -> _Channels:
    """With the weights of gross misfits all but removed."""
    samples, _, row = channel
    device = samples.device
    pilot_grid = _pilot_grid(grid, max(_FEW_PILOT_NODES, _PILOT_NODES_PER_SAMPLE * samples.count))
    low = device.asarray(np.array(grid.bounds)[:, 0])
    points = device.asarray(low + samples.positions.T * device.asarray(np.array(grid.steps)))
    pilot = Samples(device, pilot_grid, points, samples.weights * samples.weight_unit)

    rough = dataclasses.replace(choice.options(options), tol=_PILOT_TOL)
    regularisation = choice.regularisation(pilot_grid, rough)
    if not (regularisation.tension or pilot.moments.fixes_a_plane):
        return channel
    term = sampled_term(pilot, rough)
    system = equations_for(term, rough).system(regularisation)
    sorted_row = device.asarray(row[:, pilot.order])
    factors = device.xp.ones(samples.count)
    factors[pilot.order] = huber_fit(term, system, sorted_row, rough, regularisation, tick).factors
    discounts = device.xp.where(factors < _OUTLIER_FACTOR, factors**2, 1.0)
    return channel._replace(samples=samples.reweighted(discounts))


def _pilot_grid(grid: Grid, most_nodes: int) -> Grid:
    """Over the same bounds."""
    shrinkage = (most_nodes / math.prod(grid.shape)) ** (1 / grid.ndim)
    cells = [min(n, max(math.ceil(n * shrinkage), _FEWEST_PILOT_CELLS)) for n in grid.cells]
    return dataclasses.replace(grid, cells=tuple(cells))

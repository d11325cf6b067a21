"""From a subset of the samples to a `Model`: which channels inform it, and without which outliers."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ..._common import Tick
from ..._device import Array, Device, summary
from ..grid import Grid
from ..inputs import ColumnGroup, Values
from ..options import FitOptions, Regularisation, geometric_mean
from ..solvers import equations_for, huber_fit
from ..terms import Samples, sampled_term
from .block_means import Observations
from .chooser import Chooser, TooFewPositions
from .informative import MOST_CANDIDATES, informative
from .model import Model
from .signals import Signals, signals_off_the_plane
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
    rest: Array
    """The rows less their planes, over their ``scales``."""
    scales: Array

    @classmethod
    def of(cls, samples: Samples, columns: Array, rows: Array, options: FitOptions) -> Self:
        rest, trend = samples.detrended(rows, options.removes_slope)
        return cls(samples, columns, rows, rest, trend.scale)

    def observations(self, weight_unit: float) -> Observations:
        samples = self.samples
        found = summary(samples.device, samples.positions)
        factor = samples.weight_unit / weight_unit
        return Observations(
            samples.positions,
            box=np.c_[found.least, found.largest],
            rows=self.rest,
            weights=samples.weights,
            weight_factor=factor,
            total_weight=samples.moments.total_weight * factor,
        )


def choose_from_subset(
    device: Device, grid: Grid, options: FitOptions, subset: Subset, tick: Tick
) -> Choice | None:
    """None if it is empty."""
    if len(subset.points) == 0:
        return None

    def samples_of(group: ColumnGroup) -> Samples:
        return Samples(device, grid, subset.points, subset.weights, group.missing)

    values = Values.checked(device, subset.table, len(subset.table))
    return choose_model(grid, options, values, samples_of, subset.thinning, tick)


def choose_model(
    grid: Grid,
    options: FitOptions,
    values: Values,
    samples_of: Callable[[ColumnGroup], Samples],
    thinning: float,
    tick: Tick,
) -> Choice | None:
    """From few enough samples, which are one in ``thinning`` of all. None if none is usable."""
    groups, is_flat = _informative_channels(options, values, samples_of)
    if not groups:
        return None
    choice = _choice(grid, options, groups, is_flat, thinning, tick)
    if options.loss == "squared" or is_flat:
        return choice
    # Outliers call for too much smoothing: find them with that, and choose again without them.
    # A very smooth pilot discounts them too little, so this is repeated until the choice settles.
    for _ in range(_MOST_CLEANINGS):
        last = choice
        cleaned = []
        for group in groups:
            for k in range(len(group.columns)):
                row = group.rows[k : k + 1]
                samples = _without_outliers(grid, options, last, group.samples, row, tick)
                cleaned.append(_Channels.of(samples, group.columns[[k]], row, options))
        choice = _choice(grid, options, cleaned, is_flat, thinning, tick)
        if choice.model.nugget > last.model.nugget / _SETTLED_RATIO:
            break
    return choice


def _informative_channels(
    options: FitOptions, values: Values, samples_of: Callable[[ColumnGroup], Samples]
) -> tuple[list[_Channels], bool]:
    """Those that have a say, and whether all are flat."""

    def channels(samples: Samples, columns: Array) -> _Channels:
        return _Channels.of(samples, columns, samples.sort(values.table, columns), options)

    usable, signals = [], []
    for group in values.groups:
        samples = samples_of(group)
        if samples.count == 0:  # perhaps only so sparse that a subset has none of it
            continue
        if values.table.shape[1] == 1:
            alone = channels(samples, group.columns)
            return [alone], not signals_off_the_plane(samples, alone.rest, is_alone=True).varies[0]
        batches = np.array_split(group.columns, math.ceil(len(group.columns) / _CHANNELS_AT_ONCE))
        parts = [
            signals_off_the_plane(samples, channels(samples, batch).rest, is_alone=False)
            for batch in batches
        ]
        signals.append(Signals.joined(parts))
        usable.append(group)
    if not usable:
        return [], True

    # The samples are sorted again, so that memory does not grow with the groups.
    evidence = informative(signals, MOST_CANDIDATES)
    return [
        channels(samples_of(usable[number]), usable[number].columns[places])
        for number, places in evidence.members
    ], evidence.is_flat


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
        observations = [group.observations(first.weight_unit) for group in groups]
        try:
            chooser = Chooser(first.device, grid, options, observations, thinning, tick)
            model = chooser.choose(first.moments.spans_the_space)
        except TooFewPositions:
            pass
        else:
            columns = np.concatenate([group.columns for group in groups]).tolist()
            scales = np.concatenate([group.scales for group in groups])
            noise = model.noise * scales * math.sqrt(first.weight_unit)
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
    grid: Grid, options: FitOptions, choice: Choice, samples: Samples, row: Array, tick: Tick
) -> Samples:
    """With the weights of gross misfits all but removed."""
    device = samples.device
    pilot_grid = _pilot_grid(grid, max(_FEW_PILOT_NODES, _PILOT_NODES_PER_SAMPLE * samples.count))
    low = device.asarray(np.array(grid.bounds)[:, 0])
    points = device.asarray(low + samples.positions.T * device.asarray(np.array(grid.steps)))
    weights = None if samples.weights is None else samples.weights * samples.weight_unit
    pilot = Samples(device, pilot_grid, points, weights)

    rough = dataclasses.replace(choice.options(options), tol=_PILOT_TOL, limits=None)
    regularisation = choice.regularisation(pilot_grid, rough)
    if not (regularisation.tension or pilot.moments.fixes_a_plane):
        return samples
    term = sampled_term(pilot, rough)
    system = equations_for(term, rough).system(regularisation)
    sorted_row = device.asarray(row[:, pilot.order])
    factors = device.xp.ones(samples.count)
    factors[pilot.order] = huber_fit(term, system, sorted_row, rough, regularisation, tick).factors
    discounts = device.xp.where(factors < _OUTLIER_FACTOR, factors**2, 1.0)
    return samples.reweighted(discounts)


def _pilot_grid(grid: Grid, most_nodes: int) -> Grid:
    """Over the same bounds."""
    shrinkage = (most_nodes / math.prod(grid.shape)) ** (1 / grid.ndim)
    cells = [min(n, max(math.ceil(n * shrinkage), _FEWEST_PILOT_CELLS)) for n in grid.cells]
    return dataclasses.replace(grid, cells=tuple(cells))

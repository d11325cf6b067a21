"""The choice of smoothing, tension, noise and metric by a local likelihood, with no solve.

Lengths here are in the grid's geometric mean step, as the penalty's scale measures it.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._common import Tick
from ..._device import Array, Device
from .. import tuned
from ..grid import Grid
from ..metric import describe_anisotropy, of_eigenvalues, ratio_of
from ..options import FitOptions, geometric_mean
from .block_means import Observations
from .likelihood import KAPPA, METRIC, NO_ROUNDING, NUGGET, ROUNDING, Likelihood, Trial
from .model import Model
from .neighbourhoods import Neighbourhoods
from .smoother_fields import best_factor, with_rounding
from .tracks import caution_for, with_shared_errors

_MEMBRANE_KAPPA = 10.0  # a plate that acts within a tenth of a cell is none
_MOST_KAPPA_TIMES_SPACING = (
    5.0  # with more, the samples see a membrane, and cannot tell it from noise
)

# A search in one frame changes each coefficient of the metric by at most so much. The neighbourhoods
# are then found again in the frame that it ended in, unless that is about the same.
_METRIC_PER_PASS = 0.8
_MOST_PASSES = 4
_SAME_FRAME = 1.25
_STEPS_FOR_A_REMARK = 2

GROSS_RATIO = 8.0
"""Between the lengths of features along two axes, beyond which the axes count as in different units."""

_MOST_ROTATED_RATIO = 6.0  # the solver's iterations grow with it
_NOTABLE_RATIO = 1.5


class _Estimate(NamedTuple):
    """A fit in the neighbourhoods of one frame."""

    likelihood: Likelihood
    frame: Array
    """Takes positions to the coordinates of the neighbourhoods."""
    trial: Trial
    evidence: float = 0.0
    """For the trial's metric over the frame's own: 1 is just enough."""

    @property
    def anisotropy(self) -> Array:
        """L of the frame and the trial's metric together."""
        whole = self.likelihood.metric(self.trial.parameters) @ self.frame
        return of_eigenvalues(lambda squares: squares**-0.5, whole.T @ whole)


class TooFewPositions(Exception):
    """For any to be predicted from the others."""


class Chooser:
    """For observations whose first has the most samples, and which are one in ``thinning`` of all."""

    def __init__(
        self,
        device: Device,
        grid: Grid,
        options: FitOptions,
        observations: Sequence[Observations],
        thinning: float,
        tick: Tick,
    ) -> None:
        steps = np.array(options.steps(grid))
        self._device = device
        self._options = options
        self._given_tension = 1.0 if options.order == 1 else options.tension
        self._ndim = grid.ndim
        self._steps = steps / geometric_mean(steps.tolist())
        self._observations = observations
        self._thinning = thinning
        self._tick = tick

    def choose(self, spans_the_space: bool) -> Model:
        """Samples on a line, or in 3-D in a plane, cannot show a metric."""
        options = self._options
        given = np.eye(self._ndim) if options.anisotropy is None else options.anisotropy
        if not spans_the_space or options.anisotropy is not None:
            return self._model(self._with_fixed_metric(given), options.scale, options.anisotropy)

        lengths = self._gross_lengths()
        if options.chooses_anisotropy:
            return self._with_best_metric(given if lengths is None else np.diag(lengths))
        if lengths is not None and options.may_choose_scale:
            return self._with_chosen_scale(self._with_fixed_metric(np.diag(lengths)), lengths, None)

        plain = self._with_fixed_metric(given)
        model = self._model(plain, options.scale, None)
        turned = self._with_free_metric(plain, most_steps=_STEPS_FOR_A_REMARK)
        if turned.evidence > 1 and ratio_of(turned.anisotropy) > _NOTABLE_RATIO:
            remark = f"{describe_anisotropy(turned.anisotropy)}: anisotropy='auto' would use that"
            return model._replace(remarks=(remark,))
        return model

    def _likelihood(self, frame: Array) -> Likelihood:
        sets = []
        for samples in self._observations:
            own = Neighbourhoods.of(self._device, samples, frame * self._steps)
            if own is None:
                raise TooFewPositions
            sets.append(own)
        return Likelihood(sets, _traceless_basis(self._ndim), self._tick)

    def _bounds(self, likelihood: Likelihood, metric_range: Array = 0.0) -> tuple[Array, Array]:
        """Of the parameters."""
        longest = likelihood.sets[0].extent
        high = np.zeros(METRIC.start + len(_traceless_basis(self._ndim)))
        high[METRIC] = metric_range
        low = -high
        low[ROUNDING] = high[ROUNDING] = NO_ROUNDING
        low[KAPPA] = -math.log(longest) - 1
        high[KAPPA] = max(math.log(_MOST_KAPPA_TIMES_SPACING / likelihood.spacing), low[KAPPA])
        tension = self._given_tension
        if tension is not None:
            kappa = min(math.sqrt(tension / (1 - tension + 1e-12)), _MEMBRANE_KAPPA)
            low[KAPPA] = high[KAPPA] = math.log(kappa) if kappa > 0 else low[KAPPA]
        low[NUGGET] = math.log(tuned.LEAST_NUGGET)
        # The most is where even the longest wave is lost in the noise.
        high[NUGGET] = 4 * math.log(max(longest / likelihood.spacing, 1)) + 4
        return low, high

    def _with_fixed_metric(self, anisotropy: Array) -> _Estimate:
        frame = np.linalg.inv(anisotropy)
        likelihood = self._likelihood(frame)
        low, high = self._bounds(likelihood)
        # The cost is level where the nugget is far too small or too large, so it is scanned first.
        starts = np.tile(np.clip(0, low, high), (4, 1))
        starts[:, KAPPA] = np.clip(math.log(0.3 / likelihood.spacing), low[KAPPA], high[KAPPA])
        starts[:, NUGGET] = np.clip([-1, 2, 5, 8], low[NUGGET], high[NUGGET])
        return _Estimate(
            likelihood, frame, likelihood.maximum(likelihood.best_of(starts), low, high)
        )

    def _with_free_metric(
        self, start: _Estimate, along_axes: bool = False, **limits: int
    ) -> _Estimate:
        """One pass, in the neighbourhoods of an estimate."""
        likelihood = start.likelihood.evened(start.trial)
        is_diagonal = np.arange(len(_traceless_basis(self._ndim))) < self._ndim - 1
        low, high = self._bounds(likelihood, _METRIC_PER_PASS * (is_diagonal | (not along_axes)))
        before = likelihood.at(start.trial.parameters)
        if not along_axes:
            low[[KAPPA, NUGGET]] = high[[KAPPA, NUGGET]] = before.parameters[[KAPPA, NUGGET]]
        trial = likelihood.maximum(before, low, high, **limits)
        return _Estimate(likelihood, start.frame, trial, _evidence(likelihood, trial, before))

    def _settled(self, estimate: _Estimate, along_axes: bool = False) -> _Estimate:
        """Further passes, until the neighbourhoods are about round in the metric that they give."""
        for _ in range(_MOST_PASSES - 1):
            if ratio_of(estimate.likelihood.metric(estimate.trial.parameters)) < _SAME_FRAME:
                break
            in_its_frame = self._with_fixed_metric(_solvable(estimate.anisotropy))
            estimate = self._with_free_metric(in_its_frame, along_axes)
            # A field that is smoother than the model's makes every pass overshoot.
            halfway = estimate.trial.parameters.copy()
            halfway[METRIC] /= 2
            estimate = estimate._replace(trial=estimate.trial._replace(parameters=halfway))
        return estimate

    def _gross_lengths(self) -> Array:
        """The length of features along each axis, if the samples' box is far from a cube only because
        its axes are in different units. Otherwise None.
        """
        extents = np.ptp(self._observations[0].box, axis=1) * self._steps
        elongation = extents.max() / extents.min() if extents.min() > 0 else 0
        if elongation < GROSS_RATIO:
            return None
        in_a_cube = self._with_fixed_metric(np.diag(extents / geometric_mean(extents.tolist())))
        first = self._with_free_metric(in_a_cube, along_axes=True)
        lengths = np.diag(self._settled(first, along_axes=True).anisotropy)
        in_features = extents / lengths
        # Going past a cube would only blur the axes that the values happen not to depend on.
        thin = np.argmin(extents)
        if lengths.max() / lengths[thin] < GROSS_RATIO or in_features[thin] <= extents[thin]:
            return None
        likelihood, frame, trial, _ = first
        low, high = self._bounds(likelihood)
        low[METRIC] = high[METRIC] = likelihood.coefficients_of(np.linalg.inv(frame))
        isotropic = likelihood.maximum(
            likelihood.at(np.clip(trial.parameters, low, high)), low, high
        )
        return lengths if _evidence(likelihood, trial, isotropic) > 1 else None

    def _with_best_metric(self, start: Array) -> Model:
        plain = self._with_fixed_metric(start)
        turned = self._with_free_metric(plain)
        anisotropy, estimate = start, plain
        if turned.evidence > 1:
            best = self._settled(turned).anisotropy
            # Weak evidence earns only a part of the way, as in the estimator of James and Stein.
            share = 1 - 0.5 / turned.evidence**2
            logs = [of_eigenvalues(np.log, matrix) for matrix in (start, best)]
            anisotropy = _solvable(of_eigenvalues(np.exp, (1 - share) * logs[0] + share * logs[1]))
            estimate = self._with_fixed_metric(anisotropy)

        lengths, rest = _split(anisotropy)
        if self._options.may_choose_scale and lengths.max() > GROSS_RATIO * lengths.min():
            model = self._with_chosen_scale(estimate, lengths, _or_none(rest))
        else:
            model = self._model(estimate, self._options.scale, _or_none(anisotropy))
        remark = "no clear anisotropy"
        if model.anisotropy is not None:
            remark = describe_anisotropy(model.anisotropy)
        return model._replace(remarks=(*model.remarks, remark))

    def _with_chosen_scale(self, estimate: _Estimate, lengths: Array, anisotropy: Array) -> Model:
        model = self._model(estimate, tuple(lengths.tolist()), anisotropy)
        numbers = ", ".join(f"{length:.4g}" for length in lengths)
        remark = f"the axes seem to be in different units, so scale=({numbers}) was chosen"
        return model._replace(remarks=(remark,))

    def _model(self, estimate: _Estimate, scale: tuple[float, ...], anisotropy: Array) -> Model:
        likelihood, _, trial, _ = estimate
        low, high = self._bounds(likelihood)
        rounded, caution = None, 1.0
        if not likelihood.sets[0].on_tracks:
            nugget = trial.parameters[NUGGET]
            if nugget < high[NUGGET] and (nugget > low[NUGGET] or self._ndim == 3):
                rounded = with_rounding(likelihood, trial, low, high)
        elif across_gaps := with_shared_errors(likelihood, trial, low, high):
            likelihood, trial = across_gaps
        else:
            caution = caution_for(likelihood, trial)

        parameters = trial.parameters
        factor = best_factor(likelihood, trial, rounded, self._thinning) if rounded else None
        bound = {low[NUGGET]: "lower", high[NUGGET]: "upper"}.get(parameters[NUGGET])
        if factor is None:
            rounded, factor = None, 1.0
        is_open = self._given_tension is None
        is_plate = parameters[KAPPA] <= low[KAPPA] if is_open else self._given_tension == 0
        return Model(
            scale=scale,
            anisotropy=anisotropy,
            kappa=0.0 if is_plate else likelihood.kappa(parameters),
            nugget=likelihood.nugget(parameters),
            spacing=likelihood.spacing,
            caution=caution,
            extra_smoothing=factor,
            search_bound=None if rounded else bound,
            noise=_noise(likelihood, rounded or trial, low, high),
        )


def _evidence(likelihood: Likelihood, better: Trial, worse: Trial) -> float:
    enough = tuned.ANISOTROPY_EVIDENCE + tuned.FEW_FOR_ANISOTROPY / likelihood.sets[0].blocks
    return likelihood.evidence(better, worse) / enough


def _noise(likelihood: Likelihood, shared: Trial, low: Array, high: Array) -> Array:
    """The deviation of each channel's noise, at the nugget that suits it alone."""
    if sum(len(own.amplitudes) for own in shared.predictions) == 1:
        return np.sqrt(shared.predictions[0].amplitudes * likelihood.nugget(shared.parameters))
    least_nugget, most_nugget = min(low[NUGGET], shared.parameters[NUGGET]), high[NUGGET]
    low, high = low.copy(), high.copy()
    low[ROUNDING] = high[ROUNDING] = shared.parameters[ROUNDING]
    low[NUGGET], high[NUGGET] = least_nugget, most_nugget
    variances = []
    for alone in likelihood.each_channel():
        trial = alone.maximum(alone.at(np.clip(shared.parameters, low, high)), low, high)
        variances.append(trial.predictions[0].amplitudes[0] * alone.nugget(trial.parameters))
    return np.sqrt(variances)


def _traceless_basis(ndim: int) -> Array:
    """Of the symmetric matrices with no trace: the diagonal ones first."""
    unit = np.eye(ndim)
    diagonal = [np.diag(unit[k] - unit[-1]) for k in range(ndim - 1)]
    pairs = itertools.combinations(unit, 2)
    return np.array(diagonal + [np.outer(a, b) + np.outer(b, a) for a, b in pairs])


def _split(anisotropy: Array) -> tuple[Array, Array]:
    """Lengths along the axes, and the anisotropy that is left once they are the scale."""
    squared = anisotropy @ anisotropy
    lengths = np.sqrt(np.diag(squared))
    lengths /= geometric_mean(lengths.tolist())
    return lengths, of_eigenvalues(np.sqrt, squared / np.outer(lengths, lengths))


def _solvable(anisotropy: Array) -> Array:
    """With its rotated part brought within the ratio that the solver takes well."""
    lengths, rotated = _split(anisotropy)
    if ratio_of(rotated) <= _MOST_ROTATED_RATIO:
        return anisotropy
    power = 2 * math.log(_MOST_ROTATED_RATIO) / math.log(ratio_of(rotated))
    squared = of_eigenvalues(lambda values: values**power, rotated)
    return of_eigenvalues(np.sqrt, squared * np.outer(lengths, lengths))


def _or_none(anisotropy: Array) -> Array:
    return None if np.allclose(anisotropy, np.eye(len(anisotropy))) else anisotropy

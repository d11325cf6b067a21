"""The likelihood of the local predictions, and its maximum by Fisher's method of scoring.

Group g has the weight w, the error e and the variance s² v, where v follows from the parameters and s
is a channel's own amplitude. With s at its best, the cost of a channel is

    Σ w / 2 · log(Σ w e² / v) + Σ w / 2 · log v

The parameters are a vector: log κ, the logarithm of the nugget over the variance of a prediction from
the nearest neighbours, the logarithm of the `variogram`'s rounding, and then the coefficients of
the metric's logarithm in some basis.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._common import Tick
from ..._device import Array
from .. import tuned
from ..metric import of_eigenvalues
from .neighbourhoods import Field, Kriged, Neighbourhoods
from .variogram import prediction_variance

KAPPA, NUGGET, ROUNDING = 0, 1, 2
METRIC = np.s_[3:]
NO_ROUNDING = -30.0

_TINY = 1e-30  # beside values of about 1: keeps the cost of an exact fit finite
_DIFFERENCE = 0.02  # of a parameter, for a derivative: wide enough to span the table's kinks
_LONGEST_STEP = 2.0
_MOST_STEPS = 15
_MOST_HALVINGS = 3
_MOST_SWEEPS = 50
_CALMEST = 0.1  # of the mean amplitude: keeps a level place from being blown up
# A gain in log-likelihood that is not worth a step, for groups of weight 1. Once a step gains less
# than so many times that, the next would not be worth it either.
_SETTLED = 0.1
_NEARLY_SETTLED = 10
_SETTLED_STEP = 1e-3
_DAMPING = 1e-3  # of the information: a parameter that the data say nothing about stays where it is


class Predictions(NamedTuple):
    """Of one set of neighbourhoods."""

    log_variance: Array
    errors: Array
    squares: Array
    """Of the errors over their deviations, so that each channel's weighted mean is 1."""
    amplitudes: Array
    """s² of each channel."""
    local_amplitudes: Array
    """s² as each group's neighbours show it."""
    cost: float

    @classmethod
    def of(cls, kriged: Kriged, weights: Array) -> Self:
        log_variance = np.log(kriged.variances)
        squares = (kriged.errors**2 + _TINY) / kriged.variances
        amplitudes = np.average(squares, axis=1, weights=weights)
        cost = (
            weights.sum() * np.log(amplitudes).sum() + len(squares) * (weights * log_variance).sum()
        )
        squares /= amplitudes[:, None]
        return cls(log_variance, kriged.errors, squares, amplitudes, kriged.amplitudes, cost / 2)


class Trial(NamedTuple):
    parameters: Array
    cost: float
    predictions: list[Predictions]


class Likelihood:
    """Of channels that share the parameters. Each set of neighbourhoods has some of them."""

    def __init__(self, sets: Sequence[Neighbourhoods], basis: Array, tick: Tick) -> None:
        self.sets = sets
        self.spacing = sets[0].spacing
        self._basis = basis
        self._tick = tick
        weights = sets[0].weights
        self._settled = _SETTLED * math.sqrt(float((weights**2).sum() / weights.sum()))

    def kappa(self, parameters: Array) -> float:
        return math.exp(parameters[KAPPA])

    def nugget(self, parameters: Array) -> float:
        unit = prediction_variance(self.spacing, self.kappa(parameters), self.sets[0].ndim)
        return math.exp(parameters[NUGGET]) * unit

    def metric(self, parameters: Array) -> Array:
        return of_eigenvalues(np.exp, np.tensordot(parameters[METRIC], self._basis, 1))

    def coefficients_of(self, metric: Array) -> Array:
        """The inverse of `metric`."""
        basis = self._basis.reshape(len(self._basis), -1)
        return np.linalg.lstsq(basis.T, of_eigenvalues(np.log, metric).ravel())[0]

    def on(self, sets: Sequence[Neighbourhoods]) -> "Likelihood":
        return Likelihood(sets, self._basis, self._tick)

    def each_channel(self) -> Iterator["Likelihood"]:
        for own in self.sets:
            for channel in range(len(own.channels)):
                yield self.on([own.of_channel(channel)])

    def evened(self, trial: Trial) -> "Likelihood":
        """With calm and rough places alike in size, or the few roughest would decide alone."""
        sets = []
        for own, predictions in zip(self.sets, trial.predictions, strict=True):
            floor = _CALMEST * predictions.amplitudes[:, None]
            sets.append(own.for_the_metric((predictions.local_amplitudes + floor) ** tuned.EVENING))
        return self.on(sets)

    def tail_weight(self, trial: Trial) -> float:
        """The kurtosis of the errors over that of Gaussian ones."""
        pairs = zip(self.sets, trial.predictions, strict=True)
        kurtoses = [
            float((each.squares**2 * own.weights).sum() / own.weights.sum()) / len(own.channels)
            for own, each in pairs
        ]
        return sum(kurtoses) / len(kurtoses) / 3

    def at(self, parameters: Array) -> Trial:
        return self.at_each([parameters])[0]

    def at_each(self, candidates: Array) -> list[Trial]:
        """For rows of parameters, in one launch for each set."""
        fields = [
            Field(self.kappa(p), self.nugget(p), math.exp(p[ROUNDING]), self.metric(p))
            for p in candidates
        ]
        by_set = [
            [Predictions.of(k, own.weights) for k in own.predict(fields)] for own in self.sets
        ]
        return [
            Trial(parameters, sum(own.cost for own in predictions), predictions)
            for parameters, *predictions in zip(candidates, *by_set, strict=True)
        ]

    def best_of(self, candidates: Array) -> Trial:
        return min(self.at_each(candidates), key=lambda trial: trial.cost)

    def maximum(self, best: Trial, low: Array, high: Array, most_steps: int = _MOST_STEPS) -> Trial:
        """From a trial within the bounds. A parameter whose bounds are equal is fixed."""
        free = np.flatnonzero(low < high)
        for _ in range(most_steps if len(free) else 0):
            gradient, information = self._slopes(best, free)
            step = np.zeros(len(low))
            room = (low - best.parameters)[free], (high - best.parameters)[free]
            step[free] = _newton_step(gradient, information, *room)
            expected_gain = -step[free] @ (gradient + information @ step[free] / 2)
            if expected_gain < self._settled:
                break
            better = self._along(best, step, low, high)
            if better is None:
                break
            gain = best.cost - better.cost
            best = better
            self._tick(abs(step).max())
            if gain < self._settled or expected_gain < _NEARLY_SETTLED * self._settled:
                break
        return best

    def _along(self, start: Trial, step: Array, low: Array, high: Array) -> Trial | None:
        """The first point along ever shorter steps that costs less, if there is one."""
        step *= _LONGEST_STEP / max(abs(step).max(), _LONGEST_STEP)
        for _ in range(_MOST_HALVINGS + 1):
            trial = self.at(np.clip(start.parameters + step, low, high))
            if trial.cost < start.cost:
                return trial
            step /= 2
        return None

    def _slopes(self, here: Trial, free: Array) -> tuple[Array, Array]:
        """The cost's gradient in the free parameters, and its expected curvature."""
        unit_vectors = np.eye(len(here.parameters))[free]
        moved = self.at_each(here.parameters + _DIFFERENCE * unit_vectors)
        information = np.zeros((len(free), len(free)))
        for k, (own, base) in enumerate(zip(self.sets, here.predictions, strict=True)):
            others = [trial.predictions[k] for trial in moved]
            of_variance = np.array([other.log_variance - base.log_variance for other in others])
            # What all variances share is taken up by the amplitude.
            of_variance -= np.average(of_variance, axis=1, weights=own.weights, keepdims=True)
            deviations = np.sqrt(base.amplitudes[:, None] * np.exp(base.log_variance))
            of_errors = np.array([(other.errors - base.errors) / deviations for other in others])
            # Every channel has the same variances.
            of_variances = of_variance[:, None] * math.sqrt(len(own.channels) / 2)
            slopes = np.concatenate([of_variances, of_errors], axis=1) / _DIFFERENCE
            information += np.einsum("icg,jcg->ij", slopes * own.weights, slopes)
        # Less the curvature's share of the differences, or every step would end short.
        differences = np.array([trial.cost - here.cost for trial in moved]) / _DIFFERENCE
        return differences - np.diag(information) * _DIFFERENCE / 2, information

    def evidence(self, better: Trial, worse: Trial) -> float:
        """The difference in cost over its standard error, which the groups' own scatter gives."""
        variance = 0.0
        for own, first, second in zip(
            self.sets, better.predictions, worse.predictions, strict=True
        ):
            in_amplitude = np.log(second.amplitudes / first.amplitudes)[:, None]
            in_variance = second.log_variance - first.log_variance
            by_group = (in_amplitude + in_variance + second.squares - first.squares).sum(axis=0) / 2
            by_group -= (by_group * own.weights).sum() / own.weights.sum()
            variance += float((own.weights**2 * by_group**2).sum())
        return (worse.cost - better.cost) / math.sqrt(variance + _TINY)

    def fall_in_errors(self, better: Trial, worse: Trial) -> float:
        """In their squares, over its standard error."""
        fall = variance = 0.0
        for own, first, second in zip(
            self.sets, better.predictions, worse.predictions, strict=True
        ):
            falls = ((second.errors**2 - first.errors**2) / first.amplitudes[:, None]).sum(axis=0)
            by_group = falls * np.exp(-first.log_variance) * own.weights
            fall += float(by_group.sum())
            variance += float((by_group**2).sum())
        return fall / math.sqrt(variance + _TINY)


def _newton_step(gradient: Array, curvature: Array, low: Array, high: Array) -> Array:
    """To the least of a quadratic within bounds. There are so few parameters that an entry at a time,
    many times over, takes no time, and it cannot stall at a bound as a clipped step can.
    """
    curvature = curvature + _DAMPING * np.eye(len(gradient))
    step = np.clip(np.linalg.solve(curvature, -gradient), low, high)
    for _ in range(_MOST_SWEEPS):
        before = step.copy()
        for k, row in enumerate(curvature):
            step[k] = min(max(step[k] - (gradient[k] + row @ step) / row[k], low[k]), high[k])
        if abs(step - before).max() < _SETTLED_STEP:
            break
    return step

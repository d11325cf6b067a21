"""The smoothing for a field that is smoother than the spline's own model.

There the likelihood takes too little, and the more so the denser the samples. So the field is fitted
again with a rounded variogram, and the smoothing is that with the least expected error for that field.
With ρ samples to a unit of volume, the spline passes the share ``F = ρ / (ρ + λ (k⁴ + κ²k²))`` of
each wave, and its mean square error is the integral of ``(1 − F)² spectrum + F² noise / ρ``.
"""

import math

import numpy as np

from ..._device import Array
from .likelihood import KAPPA, NUGGET, ROUNDING, Likelihood, Trial
from .variogram import BALL_VOLUME, spectrum

_NARROWEST = 0.25  # of the spacing: a narrower kernel interpolates, and the formula does not hold
# From such a start the formula asks for too much, as it knows nothing of the gaps between samples. So
# this power of its factor is taken, if that is over the second figure. Both were set on one smooth field
# with 300 to 1,500 noisy samples, and on exact aortic flow.
_TRUST_IF_NARROW = 0.7
_CLEARLY_MORE = 15

_TRIAL_STEPS = 3  # a rounding that has gained nothing by then is given up
_MOST_STEPS = 8
_EVIDENCE = 1.0  # standard errors: a rounding that is there by chance changes little

# In the width of the likelihood's smoothing kernel.
_FIRST_ROUNDING = 2.0
_ROUNDINGS = (0.3, 30.0)
_NUGGET_RANGE = 10.0  # of its logarithm, downwards: rounding is made up for by a stronger field
_FIRST_NUGGET_SHARE = 0.3

_WAVENUMBERS = np.geomspace(1e-2, 1e2, 120)  # times that width
_FACTORS = np.geomspace(1, 1e3, 61)


def with_rounding(likelihood: Likelihood, plain: Trial, low: Array, high: Array) -> Trial | None:
    """The likeliest rounded field, if that is clearly likelier. The bounds are the plain trial's."""
    width = _width(likelihood, plain, likelihood.sets[0].density)
    start, low, high = plain.parameters.copy(), low.copy(), high.copy()
    if width < _NARROWEST * likelihood.spacing:
        # In 3-D the plain model is so rough that it can take noise among sparse samples for the field.
        if likelihood.sets[0].ndim < 3:
            return None
        width = likelihood.spacing
    else:
        start[NUGGET] += math.log(_FIRST_NUGGET_SHARE)
    start[ROUNDING] = math.log(_FIRST_ROUNDING * width)
    low[ROUNDING], high[ROUNDING] = np.log(np.multiply(_ROUNDINGS, width))
    low[NUGGET] -= _NUGGET_RANGE
    low[KAPPA], high[KAPPA] = -math.log(likelihood.sets[0].extent) - 1, -math.log(width) + 1
    trial = likelihood.maximum(likelihood.at(np.clip(start, low, high)), low, high, _TRIAL_STEPS)
    if trial.cost >= plain.cost:
        return None
    trial = likelihood.maximum(trial, low, high, _MOST_STEPS)
    return trial if likelihood.evidence(trial, plain) > _EVIDENCE else None


def best_factor(
    likelihood: Likelihood, plain: Trial, rounded: Trial, thinning: float
) -> float | None:
    """For the plain trial's nugget, if there are so many samples for each that was seen.

    None if the plain trial interpolates, and the rounded one shows no clear noise either.
    """
    own = likelihood.sets[0]
    density = own.density * thinning
    k = _WAVENUMBERS / _width(likelihood, plain, density)
    waves = (
        own.ndim * BALL_VOLUME[own.ndim] * (k / (2 * math.pi)) ** own.ndim * math.log(k[1] / k[0])
    )
    rounding = math.exp(rounded.parameters[ROUNDING])
    power = spectrum(k, likelihood.kappa(rounded.parameters), rounding)

    # The samples can tell only as many waves apart as there are samples.
    is_resolved = np.cumsum(waves) < thinning / own.spacing**own.ndim
    noise = likelihood.nugget(rounded.parameters)
    penalty = likelihood.nugget(plain.parameters) * (
        k**4 + (likelihood.kappa(plain.parameters) * k) ** 2
    )
    passed = density / (density + np.outer(_FACTORS, penalty))
    errors = ((1 - passed) ** 2 * power + passed**2 * noise / density) @ (waves * is_resolved)
    factor = float(_FACTORS[np.argmin(errors)])
    if _width(likelihood, plain, own.density) >= _NARROWEST * likelihood.spacing:
        return factor
    factor **= _TRUST_IF_NARROW
    return factor if factor > _CLEARLY_MORE else None


def _width(likelihood: Likelihood, plain: Trial, density: float) -> float:
    """Of the smoothing kernel: F is a half at the wavenumber that is its inverse."""
    squared_kappa = likelihood.kappa(plain.parameters) ** 2
    ratio = density / likelihood.nugget(plain.parameters)
    return math.sqrt((math.sqrt(squared_kappa**2 + 4 * ratio) + squared_kappa) / (2 * ratio))

"""What samples along tracks need beyond the likelihood, which takes their errors as independent.

Neighbours on one track share their errors, so the likelihood sees too little noise. That shows in two
ways. A drift of the instrument makes every track disagree with the next, which blocks as wide as the
gaps see as noise. And a few tracks that disagree where they meet give the errors heavy tails.
"""

import numpy as np

from ..._device import Array
from .. import tuned
from .likelihood import NUGGET, Likelihood, Trial

_FILLED = 0.7  # the share of a neighbourhood's blocks that are occupied, once they span the gaps

# Standard errors, by which the fit across the gaps must be likelier there, and predict better.
_EVIDENCE = 5.0
_FALL_IN_ERRORS = 1.0

_NUGGET_STARTS = (2.0, 4.5, 7.0)  # above the plain one, in its logarithm


def with_shared_errors(
    likelihood: Likelihood, plain: Trial, low: Array, high: Array
) -> tuple[Likelihood, Trial] | None:
    """The fit to the blocks that span the gaps, if it has more noise and predicts them clearly better."""
    sets = [own._replace(weights=own.weights * (own.filled > _FILLED)) for own in likelihood.sets]
    if not all(float(own.weights.sum()) for own in sets):
        return None
    across_gaps = likelihood.on(sets)
    starts = np.tile(plain.parameters, (len(_NUGGET_STARTS), 1))
    starts[:, NUGGET] = np.minimum(starts[:, NUGGET] + _NUGGET_STARTS, high[NUGGET])
    start = across_gaps.best_of(starts)
    best = across_gaps.maximum(start, low, high)
    has_more_noise = likelihood.nugget(best.parameters) > likelihood.nugget(plain.parameters)
    before = across_gaps.at(plain.parameters)
    is_likelier = across_gaps.evidence(best, before) > _EVIDENCE
    if (
        has_more_noise
        and is_likelier
        and across_gaps.fall_in_errors(best, before) > _FALL_IN_ERRORS
    ):
        return across_gaps, best
    return None


def caution_for(likelihood: Likelihood, trial: Trial) -> float:
    """As `Model` has it."""
    return float(np.clip(likelihood.tail_weight(trial), 1, tuned.MOST_CAUTION))

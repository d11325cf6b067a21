"""The one place that decides which channels, rows and tiles inform an automatic choice.

One smoothing serves them all. A candidate that is a plane, or a plane and noise, would ask for the most
smoothing there is, and that would wipe out the others; whereas the smoothing that suits the others
only leaves it a little noisy. So such a dull candidate has a say only if all are dull.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._device import Array
from .signals import Signals

MOST_CANDIDATES = 6
"""That a search scores, if each costs a solve of its own."""

MOST_CANDIDATES_ON_LINES = 64
"""On lines, many share one factorisation or one launch."""

_SIGNIFICANT = 4  # standard errors: pure noise passes about once in a thousand times
_FEWEST_SAMPLES = 0.1
"""Relative to the fullest candidate; fewer give too rough a score to count alike."""


class Evidence(NamedTuple):
    members: list[tuple[int, Array]]
    """The number of a group, and which of its candidates. The one with the most samples comes first."""
    is_flat: bool
    """Whether none varies, so that the members are there only to give the search its range."""


def most_candidates(ndim: int) -> int:
    return MOST_CANDIDATES_ON_LINES if ndim == 1 else MOST_CANDIDATES


def informative(groups: Sequence[Signals], most: int) -> Evidence:
    """At most so many candidates, which span the range from the roughest to the smoothest."""
    signals = Signals.joined(groups)
    sizes = [len(group.samples) for group in groups]
    group_of = np.repeat(np.arange(len(groups)), sizes)
    place_in_group = np.concatenate([np.arange(size) for size in sizes])

    is_lively = signals.varies & (signals.significance > _SIGNIFICANT)
    eligible = np.flatnonzero(is_lively if is_lively.any() else signals.varies)
    is_flat = len(eligible) == 0
    if is_flat:
        picked = np.argmax(signals.samples, keepdims=True)
    else:
        counts = signals.samples[eligible]
        eligible = eligible[counts >= _FEWEST_SAMPLES * counts.max()]
        # Picking by rank, and not by number, makes the order of the channels irrelevant.
        ranked = eligible[np.argsort(signals.smoothness[eligible], kind="stable")]
        picked = _evenly(ranked, most)
        if len(set(group_of[picked])) > MOST_CANDIDATES:
            picked = _evenly(ranked, MOST_CANDIDATES)

    picked = np.sort(picked)
    fullest_first = picked[np.argsort(-signals.samples[picked], kind="stable")]
    members = [
        (group, place_in_group[fullest_first[group_of[fullest_first] == group]])
        for group in dict.fromkeys(group_of[fullest_first].tolist())
    ]
    return Evidence(members, is_flat)


def _evenly(items: Array, most: int) -> Array:
    """The first, the last, and others at equal steps between."""
    count = min(most, len(items))
    return items[np.linspace(0, len(items) - 1, count).round().astype(int)]

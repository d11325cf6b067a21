"""The automatic choice of smoothing, tension and metric.

- `signals`, `informative`: which channels, rows and tiles have a say.
- By local likelihood, for "auto" in 2-D and 3-D: `automatic` takes a `subset` of the samples to a
  `model`. `chooser` runs the steps, on the `likelihood` of small `neighbourhoods` of
  `block_means` under the `variogram`; `smoother_fields` and `tracks` correct it.
- By cross-validation, for "gcv" and for 1-D: `rules` picks one of the `scores` and a `search`.
"""

from .automatic import Choice, choose_from_subset, choose_model
from .informative import (
    MOST_CANDIDATES,
    MOST_CANDIDATES_ON_LINES,
    Evidence,
    informative,
    most_candidates,
)
from .rules import Trial, choose_for_lines, choose_for_samples, choose_for_sums
from .signals import Signals, signals_of_lines, signals_of_samples, signals_of_sums
from .subset import Subset, subset_capacity

__all__ = [
    "MOST_CANDIDATES",
    "MOST_CANDIDATES_ON_LINES",
    "Choice",
    "Evidence",
    "Signals",
    "Subset",
    "Trial",
    "choose_for_lines",
    "choose_for_samples",
    "choose_for_sums",
    "choose_from_subset",
    "choose_model",
    "informative",
    "most_candidates",
    "signals_of_lines",
    "signals_of_samples",
    "signals_of_sums",
    "subset_capacity",
]

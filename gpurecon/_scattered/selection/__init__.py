"""The automatic choice of smoothing and tension: what informs it, how it is scored, and the search."""

from .informative import (
    MOST_CANDIDATES,
    MOST_CANDIDATES_ON_LINES,
    Evidence,
    informative,
    most_candidates,
)
from .rules import Trial, choose_for_lines, choose_for_samples, choose_for_sums
from .signals import Signals, signals_of_lines, signals_of_samples, signals_of_sums

__all__ = [
    "MOST_CANDIDATES",
    "MOST_CANDIDATES_ON_LINES",
    "Evidence",
    "Signals",
    "Trial",
    "choose_for_lines",
    "choose_for_samples",
    "choose_for_sums",
    "informative",
    "most_candidates",
    "signals_of_lines",
    "signals_of_samples",
    "signals_of_sums",
]

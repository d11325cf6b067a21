"""Solvers for the normal equations: multigrid in two and three dimensions, direct in one."""

from .direct import LineEquations, LineSystem
from .equations import equations_for
from .huber import HUBER_THRESHOLD, huber_fit
from .multigrid import MultigridEquations
from .noise import implied_noise
from .protocols import Equations, Solution, System

__all__ = [
    "HUBER_THRESHOLD",
    "Equations",
    "LineEquations",
    "LineSystem",
    "MultigridEquations",
    "Solution",
    "System",
    "equations_for",
    "huber_fit",
    "implied_noise",
]

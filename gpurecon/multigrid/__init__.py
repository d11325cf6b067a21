"""Geometric multigrid for your own symmetric stencil in 1 to 3 dimensions.

The work is done in double precision; results follow the dtype of the vectors passed in.
"""

from ._operations import galerkin, gauss_seidel, prolong, restrict
from ._solver import Solver
from ._stencil import Stencil

__all__ = ["Solver", "Stencil", "galerkin", "gauss_seidel", "prolong", "restrict"]

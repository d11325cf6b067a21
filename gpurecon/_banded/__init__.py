"""Banded solvers for batches of systems. `gpurecon.linalg` is their public face."""

from .batched import Fault, Result
from .matrices import Factorisation, Matrices
from .partitioned import cholesky, solve

__all__ = ["Factorisation", "Fault", "Matrices", "Result", "cholesky", "solve"]

"""Batched banded solvers with SciPy's storage, on CUDA or the CPU.

Batch axes lead and broadcast. ``b`` has shape (..., n, k), or (n,) for one right-hand side. A
singular or indefinite system raises `numpy.linalg.LinAlgError` with its batch index.
"""

from ._api import cho_solve_banded, cholesky_banded, solve_banded, solve_tridiagonal, solveh_banded

__all__ = [
    "cho_solve_banded",
    "cholesky_banded",
    "solve_banded",
    "solve_tridiagonal",
    "solveh_banded",
]

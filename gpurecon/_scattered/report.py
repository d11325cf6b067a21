"""What happened during a fit."""

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class Report:
    """How a fit went. Printing it gives a summary.

    Attributes
    ----------
    iterations : int
        Conjugate-gradient iterations of the final solve; 0 for a direct one.
    converged : bool
    samples_used, samples_skipped : int
        Skipped samples lie outside the bounds, have weight 0 or have no value in any channel.
    history : tuple of float
        The estimated relative error after each iteration.
    device : str
    levels : tuple of str
        The size and method of each level of the solver, finest first.
    search_bound : {"lower", "upper", None}
        Set when ``"auto"`` or ``"gcv"`` stopped at an end of its range: the data look free of
        noise (lower), or like a plane plus noise (upper).
    """

    iterations: int
    converged: bool
    samples_used: int
    samples_skipped: int
    history: tuple[float, ...]
    device: str
    levels: tuple[str, ...]
    search_bound: str | None = None

    def __repr__(self) -> str:
        if not self.history:
            outcome = "solved directly"
        else:
            verdict = "converged" if self.converged else "NOT converged"
            outcome = (
                f"{verdict} after {self.iterations} iterations, "
                f"estimated error {self.history[-1]:.1e}"
            )
        lines = [
            f"{self.samples_used:,} samples used, {self.samples_skipped:,} skipped",
            f"{outcome}, on {self.device}",
        ]
        if self.search_bound:
            lines.append(f"the search for the smoothing stopped at its {self.search_bound} bound")
        return "\n".join([*lines, *(f"  {level}" for level in self.levels)])

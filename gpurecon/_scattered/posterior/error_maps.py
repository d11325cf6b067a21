"""Collecting the variances of a fit's channels."""

from typing import Any, NamedTuple

import numpy as np

from ..._common import Tick
from ..._device import Array, Device
from ..options import FitOptions
from ..result import Deviation
from ..terms import SampledTerm
from .variance import Variance, variance_on_lattice


class SolvedColumns(NamedTuple):
    """Columns of values that have just been fitted, and their equations with no limits."""

    term: SampledTerm
    system: Any
    options: FitOptions
    columns: Array


class ErrorMaps:
    """For so many real columns. Those that share their equations share one lattice."""

    def __init__(self, columns: int, tick: Tick) -> None:
        self._tick = tick
        self._variances: list[Variance] = []
        self._lattices = np.zeros(columns, np.int64)
        self._weight_units = np.ones(columns)

    def add(self, solved: SolvedColumns) -> None:
        term, system, options, columns = solved
        self._lattices[columns] = len(self._variances)
        self._weight_units[columns] = term.weight_unit
        # The group with the most samples comes first, and decides how fine all lattices are.
        per_cell = None
        if self._variances:
            per_cell = (len(self._variances[0].lattice) - 1) // term.grid.cells[0]
        self._variances.append(variance_on_lattice(term, system, options, per_cell, self._tick))

    def deviation(self, device: Device, noise: Array) -> Deviation:
        """For the noise of each channel. A complex channel takes its real part's lattice."""
        parts = len(self._lattices) // noise.size
        lattices, corrections = zip(*self._variances, strict=True)
        return Deviation(
            device.xp.stack(lattices),
            self._lattices[::parts].reshape(noise.shape),
            np.asarray(noise / np.sqrt(self._weight_units[::parts]).reshape(noise.shape)),
            None if corrections[0] is None else device.xp.stack(corrections),
        )

"""Batches of banded matrices, described in place as ``kernels/banded/matrix.h`` reads them."""

import enum
import math
from typing import Any, NamedTuple, Self

import numpy as np

from .._device import Array, Device, move


class Factorisation(enum.IntEnum):
    """As in ``kernels/banded/elimination.h``."""

    PIVOTED = 0
    CHOLESKY = 1
    GIVEN = 2
    """The entries are those of a Cholesky factor already."""


class Band(NamedTuple):
    """Entry (i, i + d) is at ``start + d * step + i``; both are for d below, on and above 0."""

    size: int
    lower: int
    upper: int
    hermitian: bool
    conjugated: bool
    start: tuple[int, ...]
    step: tuple[int, ...]

    @property
    def reach(self) -> int:
        return max(self.lower, self.upper)


class Matrices(NamedTuple):
    device: Device
    factorisation: Factorisation
    band: Band
    arrays: tuple[Array, ...]
    """Flat: the entries below, on and above the diagonal."""
    offsets: Array
    """Shape (3, systems): where each system starts in those."""

    def on(self, device: Device) -> Self:
        """Return the same matrices on another device."""
        moved = {id(array): move(array, device) for array in self.arrays}  # the three are often one
        arrays = tuple(moved[id(array)] for array in self.arrays)
        return self._replace(device=device, arrays=arrays, offsets=move(self.offsets, device))

    @classmethod
    def general(cls, device: Device, lower: int, upper: int, ab: Array) -> Self:
        """From ``ab[..., upper + i - j, j]``."""
        size = ab.shape[-1]
        widest = max(size - 1, 0)
        band = Band(
            size,
            min(lower, widest),
            min(upper, widest),
            hermitian=False,
            conjugated=False,
            start=(upper * size,) * 3,
            step=(1 - size,) * 3,
        )
        return cls._in_one_array(device, Factorisation.PIVOTED, band, ab)

    @classmethod
    def hermitian(
        cls, device: Device, factorisation: Factorisation, ab: Array, lower: bool
    ) -> Self:
        """From one triangle of a Hermitian matrix, or from a Cholesky factor."""
        rows, size = ab.shape[-2:]
        width = min(rows - 1, max(size - 1, 0))
        # Kernels read the lower triangle. The upper form holds its conjugate, last row first.
        start = 0 if lower else (rows - 1) * size
        step = 1 - size if lower else size
        band = Band(
            size,
            width,
            width,
            hermitian=True,
            conjugated=not lower,
            start=(start,) * 3,
            step=(step,) * 3,
        )
        return cls._in_one_array(device, factorisation, band, ab)

    @classmethod
    def tridiagonal(cls, device: Device, diagonals: list[Array], batch: tuple[int, ...]) -> Self:
        """From the diagonals below, on and above the main one, which broadcast to the batch."""
        size = diagonals[1].shape[-1]
        width = int(size > 1)
        band = Band(
            size, width, width, hermitian=False, conjugated=False, start=(0, 0, 0), step=(1, 0, 0)
        )
        offsets = device.xp.stack([_offsets(device, array, 1, batch) for array in diagonals])
        arrays = tuple(array.ravel() for array in diagonals)
        return cls(device, Factorisation.PIVOTED, band, arrays, offsets)

    @classmethod
    def _in_one_array(
        cls, device: Device, factorisation: Factorisation, band: Band, ab: Array
    ) -> Self:
        offsets = device.xp.stack([_offsets(device, ab, 2, ab.shape[:-2])] * 3)
        return cls(device, factorisation, band, (ab.ravel(),) * 3, offsets)

    @property
    def systems(self) -> int:
        return int(self.offsets.shape[1])

    @property
    def dtype(self) -> Any:
        return self.arrays[1].dtype

    @property
    def named_arrays(self) -> dict[str, Array]:
        """As kernels take them."""
        return dict(zip(("below", "on", "above"), self.arrays, strict=True))

    def each(self) -> list[Self]:
        """The systems one by one, each starting at offset 0."""
        zero_offsets = self.device.xp.zeros((3, 1), np.int64)
        systems = []
        for starts in self.device.to_host(self.offsets).T.tolist():
            arrays = tuple(array[start:] for array, start in zip(self.arrays, starts, strict=True))
            systems.append(self._replace(arrays=arrays, offsets=zero_offsets))
        return systems

    def triangles(self) -> tuple[Self, Self]:
        """A Cholesky factor L and its conjugate transpose, as general matrices."""
        band = self.band._replace(hermitian=False)
        lower = band._replace(upper=0)
        # Entry (i, i + d) of the transpose is entry (i + d, i), d rows on.
        upper = band._replace(lower=0, conjugated=not band.conjugated, step=(1 - band.step[0],) * 3)
        general = self._replace(factorisation=Factorisation.PIVOTED)
        return general._replace(band=lower), general._replace(band=upper)


def _offsets(device: Device, array: Array, core_axes: int, batch: tuple[int, ...]) -> Array:
    """Where each system of a batch starts, in an array whose leading axes broadcast to it."""
    own_batch = array.shape[: array.ndim - core_axes]
    system_size = math.prod(array.shape[array.ndim - core_axes :])
    starts = device.xp.arange(math.prod(own_batch), dtype=np.int64) * system_size
    return device.xp.broadcast_to(starts.reshape(own_batch), batch).ravel()

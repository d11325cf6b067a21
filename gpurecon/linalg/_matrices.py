"""Batches of banded matrices, described in place as ``kernels/band.h`` reads them."""

import enum
import math
from typing import Any, NamedTuple, Self

import numpy as np

from .._backend import Array, Device


class Method(enum.IntEnum):
    PIVOTED = 0
    CHOLESKY = 1
    FACTORED = 2


class Band(NamedTuple):
    size: int
    lower: int
    upper: int
    hermitian: bool
    conjugated: bool
    start: tuple[int, ...]
    step: tuple[int, ...]


class Matrices(NamedTuple):
    device: Device
    method: Method
    band: Band
    arrays: tuple[Array, ...]
    """Flat: the entries below, on and above the diagonal."""
    offsets: Array
    """Shape (3, systems): where each system starts in those."""

    @classmethod
    def general(cls, device: Device, lower: int, upper: int, ab: Array) -> Self:
        """From ``ab[..., upper + i - j, j]``."""
        n = ab.shape[-1]
        reach = (min(width, max(n - 1, 0)) for width in (lower, upper))
        band = Band(n, *reach, False, False, (upper * n,) * 3, (1 - n,) * 3)  # type: ignore[call-arg, arg-type]
        return cls._in_one_array(device, Method.PIVOTED, band, ab)

    @classmethod
    def hermitian(cls, device: Device, method: Method, ab: Array, lower: bool) -> Self:
        """From one triangle of a Hermitian matrix, or from a Cholesky factor."""
        rows, n = ab.shape[-2:]
        width = min(rows - 1, max(n - 1, 0))
        start, step = (0, 1 - n) if lower else ((rows - 1) * n, n)
        band = Band(n, width, width, True, not lower, (start,) * 3, (step,) * 3)
        return cls._in_one_array(device, method, band, ab)

    @classmethod
    def tridiagonal(cls, device: Device, diagonals: list[Array], batch: tuple[int, ...]) -> Self:
        n = diagonals[1].shape[-1]
        band = Band(n, int(n > 1), int(n > 1), False, False, (0, 0, 0), (1, 0, 0))
        offsets = device.xp.stack([offsets_of(device, a, 1, batch) for a in diagonals])
        return cls(device, Method.PIVOTED, band, tuple(a.ravel() for a in diagonals), offsets)

    @classmethod
    def _in_one_array(cls, device: Device, method: Method, band: Band, ab: Array) -> Self:
        offsets = device.xp.stack([offsets_of(device, ab, 2, ab.shape[:-2])] * 3)
        return cls(device, method, band, (ab.ravel(),) * 3, offsets)

    @property
    def systems(self) -> int:
        return int(self.offsets.shape[1])

    @property
    def dtype(self) -> Any:
        return self.arrays[1].dtype

    @property
    def named_arrays(self) -> dict[str, Array]:
        return dict(zip(("below", "on", "above"), self.arrays, strict=True))

    def each(self) -> list[Self]:
        """The systems one by one, each starting at offset 0."""
        zero = self.device.xp.zeros((3, 1), np.int64)
        return [
            self._replace(
                arrays=tuple(a[k:] for a, k in zip(self.arrays, starts, strict=True)), offsets=zero
            )
            for starts in self.device.to_host(self.offsets).T.tolist()
        ]

    def triangles(self) -> tuple[Self, Self]:
        """A Cholesky factor L and its conjugate transpose, as general matrices."""
        band = self.band._replace(hermitian=False)
        # Entry (i, i + d) of the transpose is entry (i + d, i), d rows on.
        transpose = band._replace(
            lower=0, conjugated=not band.conjugated, step=(1 - band.step[0],) * 3
        )
        general = self._replace(method=Method.PIVOTED)
        return general._replace(band=band._replace(upper=0)), general._replace(band=transpose)


def offsets_of(device: Device, array: Array, core: int, batch: tuple[int, ...]) -> Array:
    """Where each system of a batch starts in an array that broadcasts to it."""
    own, each = array.shape[: array.ndim - core], math.prod(array.shape[array.ndim - core :])
    starts = device.xp.arange(math.prod(own), dtype=np.int64).reshape(own) * each
    return device.xp.broadcast_to(starts, batch).ravel()

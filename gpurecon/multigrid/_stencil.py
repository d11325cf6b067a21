"""A symmetric operator stored as a stencil."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._backend import Array, Device, Launch
from ._layout import HALO, Layout


class PackedStencil(NamedTuple):
    device: Device
    layout: Layout
    entries: Array

    @classmethod
    def zeros(cls, device: Device, layout: Layout, dtype: Any) -> Self:
        return cls(device, layout, device.xp.zeros(layout.stencil_shape, dtype))

    @property
    def dtype(self) -> Any:
        return self.entries.dtype

    def astype(self, dtype: Any) -> Self:
        return self._replace(entries=self.entries.astype(dtype, copy=False))

    def diagonal(self) -> Array:
        """A copy, as a vector of one channel."""
        return self.entries[:, :, :1, self.layout.radius[2]].copy()

    def fill_halo(self) -> Self:
        """Repeat the other end of a periodic last axis, as products expect."""
        if self.layout.periodic[2]:
            a, n, r = self.entries, self.layout.columns, self.layout.radius[2]
            a[..., HALO - r : HALO] = a[..., HALO + n - r : HALO + n]
            a[..., HALO + n : HALO + n + r] = a[..., HALO : HALO + r]
        return self

    def product(self, x: Array, y: Array, factor: float = 1, base: Array = None) -> list[Launch]:
        """``y = base + factor * A x``."""
        grid = self.layout.with_channels(x.shape[2])
        return [
            self.device.bind(
                "stencil_product",
                grid.rows,
                grid.columns,
                R=grid.radius[2],
                grid=grid,
                a=self.entries,
                x=x,
                factor=factor,
                base=base,
                y=y,
            )
        ]

    def triplets(self) -> tuple[Array, Array, Array]:
        """Values, rows and columns of the whole matrix on the host. Repeated places add up."""
        grid = self.layout
        values = self.device.to_host(self.entries)[grid.inside]
        z, y, block, d, x = np.ogrid[tuple(slice(n) for n in values.shape)]
        dz, dy = np.divmod(block + grid.radius[1], 2 * grid.radius[1] + 1)
        other = (z + dz, y + dy - grid.radius[1], x + d - grid.radius[2])
        rows = np.broadcast_to(np.ravel_multi_index((z, y, x), grid.size), values.shape)
        columns = np.ravel_multi_index(other, grid.size, mode="wrap")
        used = values != 0
        mirrored = used & (block > 0)
        return (
            np.concatenate([values[used], values[mirrored]]),
            np.concatenate([rows[used], columns[mirrored]]),
            np.concatenate([columns[used], rows[mirrored]]),
        )

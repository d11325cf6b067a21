"""A symmetric operator stored as a stencil."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._device import Array, Device, Launch
from .layout import HALO, Layout, copy


class PackedStencil(NamedTuple):
    device: Device
    layout: Layout
    entries: Array
    """Indexed [z, y, block, offset along x, x], as ``kernels/multigrid/layout.h`` describes."""

    @classmethod
    def zeros(cls, device: Device, layout: Layout, dtype: Any) -> Self:
        return cls(device, layout, device.xp.zeros(layout.stencil_shape, dtype))

    @property
    def dtype(self) -> Any:
        return self.entries.dtype

    def astype(self, dtype: Any) -> Self:
        """Itself, if it has that type."""
        if dtype == self.dtype:
            return self
        entries = self.device.xp.empty(self.entries.shape, dtype)
        self.device.program([copy(self.device, self.entries, entries)])()
        return self._replace(entries=entries)

    def diagonal(self) -> Array:
        """A copy, as a vector of one channel."""
        no_offset = self.layout.radius[2]
        return self.entries[:, :, :1, no_offset].copy()

    def add_to_diagonal(self, vector: Array) -> Self:
        self.entries[:, :, :1, self.layout.radius[2]] += vector
        return self.fill_halo()

    def fill_halo(self) -> Self:
        """Repeat the other end of a periodic last axis, as products expect."""
        if self.layout.periodic[2]:
            radius = self.layout.radius[2]
            end = HALO + self.layout.columns
            self.entries[..., HALO - radius : HALO] = self.entries[..., end - radius : end]
            self.entries[..., end : end + radius] = self.entries[..., HALO : HALO + radius]
        return self

    def product(self, x: Array, y: Array, factor: float = 1, base: Array = None) -> list[Launch]:
        """``y = base + factor * A x``."""
        grid = self.layout.like(x)
        launch = self.device.bind(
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
        return [launch]

    def triplets(self) -> tuple[Array, Array, Array]:
        """Values, rows and columns of the whole matrix on the host. Repeated places add up."""
        grid = self.layout
        _, radius_y, radius_x = grid.radius
        values = self.device.to_host(self.entries)[grid.inside]
        z, y, block, place, x = np.ogrid[tuple(slice(n) for n in values.shape)]
        dz, dy = np.divmod(block + radius_y, 2 * radius_y + 1)
        neighbour = (z + dz, y + dy - radius_y, x + place - radius_x)
        rows = np.broadcast_to(np.ravel_multi_index((z, y, x), grid.size), values.shape)
        columns = np.ravel_multi_index(neighbour, grid.size, mode="wrap")
        stored = values != 0
        implied = stored & (block > 0)  # couplings with the lines behind, by symmetry
        return (
            np.concatenate([values[stored], values[implied]]),
            np.concatenate([rows[stored], columns[implied]]),
            np.concatenate([columns[stored], rows[implied]]),
        )

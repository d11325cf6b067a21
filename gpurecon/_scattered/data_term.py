"""The data term S'WS and the right-hand side S'Wf, from sorted samples."""

import math
from typing import Any

from .._backend import Array, Launch
from ..multigrid._layout import HALO, Colours, Layout
from ..multigrid._stencil import PackedStencil
from .grid import BIN
from .samples import Samples


class DataTerm:
    def __init__(self, samples: Samples, degree: int) -> None:
        self.samples, self.device, self.degree = samples, samples.device, degree
        self.layout = Layout.of(samples.grid.axes(degree))
        reach = [r + n for r, n in zip(self.layout.radius, (1, 1, BIN), strict=True)]
        domain = samples.domain
        self._colours = Colours.of(domain.cells, (1, 1, BIN), reach, domain.periodic)

    def _by_colour(
        self, kernel: str, repeats: int, channels: int, **arguments: Any
    ) -> list[Launch]:
        samples, colours = self.samples, self._colours
        return [
            self.device.bind(
                kernel,
                colour.lines * repeats,
                colours.members_of(2, 0),
                colours.count[2],
                N=self.degree,
                domain=samples.domain,
                grid=self.layout.with_channels(channels),
                colours=colour,
                starts=samples.starts,
                count=samples.count,
                positions=samples.positions,
                **arguments,
            )
            for colour in colours.each()
        ]

    def assemble(self, dtype: Any) -> PackedStencil:
        grid, copies = self.layout, self.samples.copies(math.prod(self.layout.stencil_shape))
        parts = self.device.xp.zeros((copies, *grid.stencil_shape), dtype)
        launches = self._by_colour(
            "assemble_data", copies, 1, weights=self.samples.weights, copies=copies, a=parts
        )
        self.device.program(launches)()
        a = parts.sum(axis=0) if copies > 1 else parts[0]
        if grid.periodic[2]:
            end = HALO + grid.columns
            a[..., HALO : HALO + self.degree] += a[..., end : end + self.degree]
        return PackedStencil(self.device, grid, a).fill_halo()

    def spread_into(self, values: Array, y: Array) -> None:
        """Set y to S'W times sorted values."""
        copies, channels = self.samples.copies(y.size), len(values)
        parts = self.device.xp.empty((copies, *y.shape)) if copies > 1 else y
        parts.fill(0)
        launches = self._by_colour(
            "spread_values",
            copies,
            channels,
            weights=self.samples.weights,
            values=values,
            copies=copies,
            y=parts,
        )
        self.device.program(launches)()
        if copies > 1:
            y[...] = parts.sum(axis=0)

    def add_product(self, x: Array, y: Array, factor: float) -> list[Launch]:
        """``y += factor * S'WS x`` with no stencil."""
        weights = self.samples.weights
        return self._by_colour(
            "data_product", 1, x.shape[2], weights=weights, x=x, factor=factor, y=y
        )

    def misfits(self, values: Array, x: Array) -> Array:
        """``values - S x``."""
        misfit, copies = self.device.xp.empty_like(values), self.samples.copies(1)
        launches = self._by_colour(
            "sample_misfits", copies, len(values), values=values, x=x, copies=copies, misfit=misfit
        )
        self.device.program(launches)()
        return misfit

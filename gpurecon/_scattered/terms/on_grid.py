"""The data term in two and three dimensions, from sorted samples."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._common import ceil_div
from ..._device import Array, Launch
from ..._multigrid import HALO, Colours, Layout, PackedStencil
from .. import tuned
from ..grid import BIN, Grid
from .plane import Coverage
from .samples import Samples

# A CPU thread takes a bundle of lines, at most so many a side, as long as an axis has so many bundles.
_WIDEST_BUNDLE = 8
_FEWEST_BUNDLES = {2: 64, 3: 16}

_BRICK = (8, 8, 16)  # cells, as in kernels/scattered/bricks.h
_BRICK_HALO = 3  # the further coefficients of a brick's tile, on each axis

_MOST_SAMPLES_PER_THREAD = 128  # twice what `Samples.copies` aims at
_MOST_CROWDS = 4096  # bins: any more are threads enough as they are


class SampledGrid:
    """A `GridTerm` that can also be applied with no stencil. Rows of values are sorted like the samples.

    With ``widths`` it is that of a coarser level, whose cells along z, y and x are so many of the samples'
    wide. Only `add_product` and `stencil` serve there.
    """

    def __init__(self, samples: Samples, degree: int, widths: Sequence[int] = (1, 1, 1)) -> None:
        self.samples = samples
        self.device = samples.device
        self.grid = samples.grid
        if math.prod(widths) > 1:
            cells = tuple(map(ceil_div, self.grid.cells, widths[-self.grid.ndim :]))
            self.grid = Grid(tuple((0.0, float(n)) for n in cells), cells, self.grid.boundary)
        self.count = samples.count
        self.weight_unit = samples.weight_unit
        self.heaviest_bin = samples.fullest * samples.heaviest
        self.layout = Layout.of(self.grid.axes(degree))
        self._degree = degree
        self._widths = widths
        self._domain = domain = self.grid.domain
        self._lines = (degree + 1) ** (self.grid.ndim - 1)  # of the coefficients around a bin
        self._colours = self._coloured((*map(self._bundle_side, domain.cells[:2]), BIN))

    def _coloured(self, item: Sequence[int]) -> Colours:
        """Colour boxes of so many cells, so that those of one colour share no coefficient."""
        reach = [radius + n for radius, n in zip(self.layout.radius, item, strict=True)]
        return Colours.of(self._domain.cells, item, reach, self._domain.periodic)

    def _bundle_side(self, cells: int) -> int:
        if self.device.is_massively_parallel:
            return 1
        return min(max(cells // _FEWEST_BUNDLES[self.grid.ndim], 1), _WIDEST_BUNDLE)

    def coverage(self, order: int) -> Coverage:
        if self.count == 0:
            return Coverage(0, is_determined=False)
        return Coverage.on_a_grid(self.samples.moments_for(order), order, self.count)

    def coarsened(self, widths: Sequence[int]) -> "SampledGrid":
        """Return the term of a coarser level. It shares the samples, if the device's kernels can."""
        coarse = SampledGrid(self.samples, self._degree, widths)
        is_by_bins = self.device.is_massively_parallel and not coarse._is_by_bricks
        return coarse._with_own_samples() if is_by_bins else coarse

    def approximation(self) -> "SampledGrid":
        """Return a term for a smoother: with the samples pooled, if that saves most of them."""
        # Each occupied bin keeps a sample, and at best all those of a coarse one join.
        in_a_bin = self.samples.per_bin * math.prod(self._widths)
        if in_a_bin * tuned.MOST_POOLED_SHARE < 1:
            return self
        pooled = self._with_own_samples().samples.pooled(tuned.MOST_POOLED_SHARE * self.count)
        return self if pooled is None else SampledGrid(pooled, self._degree)

    def _with_own_samples(self) -> "SampledGrid":
        if self.grid is self.samples.grid:
            return self
        return SampledGrid(self.samples.coarsened(self.grid, self._widths), self._degree)

    @property
    def _is_by_bricks(self) -> bool:
        """Whether the teams of ``bricks.h`` serve. They are slow with very many samples each."""
        samples = self.samples
        if not self.device.is_massively_parallel or self.grid.ndim < 3:
            return False
        is_large = all(
            cells >= side + _BRICK_HALO for cells, side in zip(self.grid.cells, _BRICK, strict=True)
        )
        in_a_bin = max(samples.fullest, samples.per_bin * math.prod(self._widths))
        return is_large and in_a_bin <= _MOST_SAMPLES_PER_THREAD

    def _by_bricks(self, y: Array, **operands: Any) -> list[Launch]:
        """Return a launch for each colour of bricks."""
        colours = self._coloured(_BRICK)
        arguments = self._sample_arguments(1, self.layout.like(y).channels) | operands
        del arguments["most"]
        return [
            self.device.bind(
                "spread_bricks",
                colour.lines * colours.members_of(2, colour_x) * arguments["grid"].channels,
                1,
                sorting=self.samples.sorting(self._widths),
                colours=colour,
                colour_x=colour_x,
                members_x=colours.members_of(2, colour_x),
                weights=self.samples.weights,
                y=y,
                **arguments,
            )
            for colour in colours.each()
            for colour_x in range(colours.count[2])
        ]

    def _by_colour(
        self, kernel: str, copies: int, channels: int, /, **arguments: Any
    ) -> list[Launch]:
        """A launch for each colour of lines; the colours along a line are its phases."""
        colours = self._colours
        arguments |= self._sample_arguments(copies, channels)
        return [
            self.device.bind(
                kernel,
                colour.lines * copies,
                colours.members_of(2, 0),
                colours.count[2],
                sorting=self.samples.sorting(self._widths),
                colours=colour,
                **arguments,
            )
            for colour in colours.each()
        ]

    def _sample_arguments(self, copies: int, channels: int) -> dict[str, Any]:
        return {
            "N": self._degree,
            "domain": self._domain,
            "grid": self.layout.with_channels(channels),
            "starts": self.samples.starts,
            "most": self._most_in_a_bin(copies),
            "count": self.count,
            "positions": self.samples.positions,
        }

    def _most_in_a_bin(self, copies: int) -> int:
        """That the kernels of ``samples.h`` take. On a GPU, fuller bins get a team of threads each."""
        if not self.device.is_massively_parallel:
            return self.count
        return max(_MOST_SAMPLES_PER_THREAD * copies, self.count // _MOST_CROWDS)

    def _for_crowds(
        self, kernel: str, copies: int, channels: int, teams: int, /, **arguments: Any
    ) -> list[Launch]:
        """For the bins that `_by_colour` leaves out: a launch for each colour, with so many teams each."""
        device, samples = self.device, self.samples
        most = self._most_in_a_bin(copies)
        if samples.fullest <= most:
            return []
        (bins,) = device.xp.nonzero(samples.starts[1:] - samples.starts[:-1] > most)
        bins = device.to_host(bins)
        places = np.unravel_index(bins, (*samples.domain.cells[:2], samples.domain.bins))
        colours = self._colours.numbers_of(places)
        return [
            device.bind(
                kernel,
                len(own_bins) * channels * teams,
                1,
                N=self._degree,
                domain=samples.domain,
                grid=self.layout.with_channels(channels),
                bins=own_bins,
                starts=samples.starts,
                count=samples.count,
                positions=samples.positions,
                weights=samples.weights,
                **arguments,
            )
            for own_bins in device.asarrays(*(bins[colours == k] for k in np.unique(colours)))
        ]

    def stencil(self, dtype: Any) -> PackedStencil:
        if self.grid is not self.samples.grid:
            return self._with_own_samples().stencil(dtype)
        layout = self.layout
        copies = self.samples.copies(math.prod(layout.stencil_shape))
        parts = self.device.xp.zeros((copies, *layout.stencil_shape), dtype)
        shared = self._sample_arguments(copies, 1) | {"weights": self.samples.weights}
        launches = [
            self.device.bind(
                "assemble_data",
                colour.lines * copies,
                1,
                colours=colour,
                copies=copies,
                a=parts,
                **shared,
            )
            for colour in self._colours.each()
        ]
        launches += self._for_crowds("assemble_crowds", copies, 1, self._lines**2, a=parts)
        self.device.program(launches)()
        entries = parts.sum(axis=0) if copies > 1 else parts[0]
        if layout.periodic[2]:  # the kernel leaves what lies past the seam in the halo
            end = HALO + layout.columns
            entries[..., HALO : HALO + self._degree] += entries[..., end : end + self._degree]
        stencil = PackedStencil(self.device, layout, entries).fill_halo()
        rows = layout.lines * layout.blocks
        self.device.run("complete_data", rows, layout.columns, grid=layout, a=entries)
        return stencil.fill_halo()

    def spread_into(self, rows: Array, vector: Array) -> None:
        """``vector = SᵀW rows``."""
        if self._is_by_bricks:
            vector.fill(0)
            self.device.program(self._by_bricks(vector, values=rows, x=None, factor=1))()
            return
        copies = self.samples.copies(vector.size)
        parts = self.device.xp.empty((copies, *vector.shape)) if copies > 1 else vector
        parts.fill(0)
        launches = self._by_colour(
            "spread_values",
            copies,
            len(rows),
            weights=self.samples.weights,
            values=rows,
            copies=copies,
            y=parts,
        )
        launches += self._for_crowds(
            "spread_crowds", copies, len(rows), self._lines, values=rows, x=None, factor=1, y=parts
        )
        self.device.program(launches)()
        if copies > 1:
            vector[...] = parts.sum(axis=0)

    def spread(self, rows: Array) -> Array:
        """``SᵀW rows``, as a new vector."""
        vector = self.layout.with_channels(len(rows)).zeros(self.device)
        self.spread_into(rows, vector)
        return vector

    def add_product(self, x: Array, y: Array, factor: float) -> list[Launch]:
        """``y += factor * SᵀWS x``, with no stencil."""
        if self._is_by_bricks:
            return self._by_bricks(y, values=None, x=x, factor=factor)
        channels = self.layout.like(x).channels
        operands = {"x": x, "factor": factor, "y": y}
        return [
            *self._by_colour("data_product", 1, channels, weights=self.samples.weights, **operands),
            *self._for_crowds("spread_crowds", 1, channels, self._lines, values=None, **operands),
        ]

    def misfits(self, rows: Array, x: Array) -> Array:
        """``rows − S x``."""
        misfits = self.device.xp.empty_like(rows)
        copies = self.samples.copies(1)
        launches = self._by_colour(
            "sample_misfits", copies, len(rows), values=rows, x=x, copies=copies, misfit=misfits
        )
        self.device.program(launches)()
        return misfits

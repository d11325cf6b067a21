"""Tiles that are fitted each on its own, with margins so wide that their edges do not show.

This needs samples with no wide gap, but then neither a coarse grid nor an order among the tiles. Two
neighbours are cut off on opposite sides of their seam, so their difference there measures their error.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from .._device import Array
from . import tasks
from .decomposition import ChannelFit, Widths
from .graphs import Tasks, call, coefficients_over, computed, halos_of, persisted, shared_value
from .tiling import Key, cut

# These two were set on even random samples in 2-D and 3-D, at smoothings of 0.01 to 10 in cells.
# The error from a cut-off falls about tenfold with each covered width, from a fifth of the range at
# most. Margins aim at a tenth of `tol`, for a seam that misses it costs a sweep.
_ERROR_AT_THE_EDGE = 0.2
_AIM = 0.1

_FEWEST_SWEEPS = 2  # the last only shows that the tiles have settled


class Separate(NamedTuple):
    blocks: Tasks
    """The coefficients that each tile owns."""
    mismatch: float
    """The largest difference between neighbours at a node of their seam. Infinite if a solve failed."""


def fitted_separately(
    fit: ChannelFit, tables: Tasks, covered: Mapping[Key, Widths | None]
) -> Separate | None:
    """Or None if sweeps are needed, or would take less work or memory. ``fit`` has their overlaps."""
    options = fit.parts.options
    widths_in_a_margin = max(1.0, math.log10(_ERROR_AT_THE_EDGE / (_AIM * options.tol)))
    margins = {
        key: tuple(round(widths_in_a_margin * width) for width in widths)
        for key, widths in covered.items()
        if widths
    }
    if options.loss == "huber" or len(margins) < len(covered):
        return None
    wide = fit.with_overlaps(margins)
    tiling = wide.tiling
    if tiling.cells_reached > _FEWEST_SWEEPS * fit.tiling.cells_reached:
        return None
    shared = shared_value(wide)
    halos = halos_of(tiling, tables)
    needed = {key: call(_bytes_needed, shared, key, tables[key], halos[key]) for key in tables}
    if max(computed(needed).values()) > fit.parts.memory.easy:
        return None

    fits = persisted(
        {key: call(tasks.separate_fit, shared, key, tables[key], halos[key]) for key in tables}
    )
    del halos
    blocks = persisted({key: call(_owned, shared, key, own) for key, own in fits.items()})
    mismatches = {
        key: call(_mismatch, shared, own, coefficients_over(tiling, blocks, tiling.core(key)))
        for key, own in fits.items()
    }
    return Separate(blocks, max(computed(mismatches).values()))


def _bytes_needed(fit: ChannelFit, key: Key, table: Array, halo: Array) -> int:
    return fit.memory_plan(fit.tiling.reach(key), len(table) + len(halo)).needed


def _owned(fit: ChannelFit, key: Key, own: tasks.SeparateFit) -> Array:
    tiling = fit.tiling
    return cut(own.coefficients, tiling.coefficients(tiling.core(key)), tiling.owned(key))


def _mismatch(fit: ChannelFit, own: tasks.SeparateFit, joint: Array) -> float:
    """``joint`` has the neighbours' coefficients along the tile's upper faces, and else its own."""
    return tasks.largest_move(fit, own.coefficients, joint) if own.converged else math.inf

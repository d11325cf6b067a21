"""Means of samples over square blocks, whose side doubles from level to level."""

import itertools
from typing import NamedTuple

import numpy as np

from ..._device import Array, Device, places_by_label
from ..grid import Grid

_BITS = 20  # of each coordinate, as `z_order_keys` has them

# The samples fill an irrational share of the lattice of blocks, from an irrational place on, so that
# regular ones do not lie on the blocks' edges, where round-off would decide.
_FILLED_SHARE = 0.7071067811865476
_FIRST_PLACE = 0.1458980337503155

# The finest level is the coarsest that keeps this share of the distinct positions apart.
_SHARE_APART = 0.8


class Observations(NamedTuple):
    """Channels that have the same samples."""

    positions: Array
    """In cells, with a row for each axis."""
    box: Array
    """On the host: their least and largest coordinate on each axis."""
    rows: Array
    """Their values less their planes, in any units."""
    weights: Array
    """None for 1. They count ``weight_factor`` times as much."""
    weight_factor: float
    total_weight: float
    """With that factor."""

    def box_in(self, frame: Array) -> Array:
        """One that holds ``frame @ positions``."""
        corners = np.array(list(itertools.product(*self.box))) @ frame.T
        return np.c_[corners.min(axis=0), corners.max(axis=0)]


class Level(NamedTuple):
    side: float
    keys: Array
    table: Array
    """As ``kernels/scattered/neighbourhoods.h`` describes it."""


class _Frame(NamedTuple):
    """The record of that name in ``kernels/scattered/neighbourhoods.h``."""

    matrix: tuple[float, ...]
    origin: tuple[float, ...]
    to_cube: float
    corner: float
    weight_factor: float


def block_means(device: Device, samples: Observations, frame: Array, fewest: int) -> list[Level]:
    """At ``frame @ positions``: the finest level, and the coarser ones with so many blocks or more."""
    xp, ndim = device.xp, len(frame)
    box = samples.box_in(frame)
    extent = float(np.ptp(box, axis=1).max()) or 1.0
    table, keys = _framed(device, samples, frame, box[:, 0], extent)
    order = xp.argsort(keys, kind="stable")
    last_levels = xp.empty_like(order)
    device.run(
        "last_levels",
        1,
        len(keys),
        axes=ndim,
        top=_BITS,
        keys=keys,
        order=order,
        levels=last_levels,
    )
    _, starts = places_by_label(device, last_levels, _BITS + 1, or_more=True)
    finest = sum(len(own) >= _SHARE_APART * len(starts[0]) for own in starts) - 1

    levels: list[Level] = []
    for bit in range(finest, _BITS + 1):
        count = len(starts[bit])
        if levels and count < fewest:
            break
        side = extent / _FILLED_SHARE * 2.0 ** (bit - _BITS)
        level = Level(side, xp.empty(count, np.int64), xp.empty((len(table), count)))
        device.run(
            "join_blocks",
            1,
            count,
            axes=ndim,
            channels=len(samples.rows),
            sample_keys=keys,
            order=order,
            dropped_bits=ndim * bit,
            fine_starts=starts[bit - 1] if levels else None,
            parts=table.shape[1],
            fine=table,
            starts=starts[bit],
            count=count,
            coarse=level.table,
            keys=level.keys,
        )
        levels.append(level)
        table = level.table
    return levels


def _framed(
    device: Device, samples: Observations, frame: Array, origin: Array, extent: float
) -> tuple[Array, Array]:
    """A table of blocks with one sample each, and their places in Z-order."""
    xp = device.xp
    ndim, count = samples.positions.shape
    table = xp.empty((ndim + 2 + len(samples.rows), count))
    in_cube = xp.empty((ndim, count))
    record = _Frame(
        matrix=tuple(np.pad(frame, (0, 3 - ndim)).flat),
        origin=tuple(np.pad(origin, (0, 3 - ndim))),
        to_cube=_FILLED_SHARE / extent,
        corner=_FIRST_PLACE,
        weight_factor=samples.weight_factor,
    )
    device.run(
        "frame_samples",
        1,
        count,
        frame=record,
        axes=ndim,
        channels=len(samples.rows),
        count=count,
        positions=samples.positions,
        weights=samples.weights,
        values=samples.rows,
        table=table,
        in_cube=in_cube,
    )
    unit_cube = Grid(((0.0, 1.0),) * ndim, (1,) * ndim, ("free",) * ndim)
    keys = xp.empty(count, np.int64)
    device.run(
        "z_order_keys", 1, count, domain=unit_cube.domain, count=count, positions=in_cube, keys=keys
    )
    return table, keys

"""Small prediction problems at every distance, whose number does not grow with the samples.

Samples are averaged over square blocks whose side doubles from level to level. On each level some
blocks are to be predicted from their nearest neighbours. Fine levels show the noise, and coarse ones
the signal, even where it is far weaker than the noise.

A block counts as much as its neighbourhood is filled. So the few gaps that the fit has to bridge
between tracks are not outvoted by the many short steps along them, which it never has to.
"""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from ..._device import Array, Device
from .. import tuned
from ..grid import Grid
from .variogram import variogram_table

_BITS = 20  # of each coordinate, as `z_order_keys` has them

# The samples fill an irrational share of the lattice of blocks, from an irrational place on, so that
# regular ones do not lie on the blocks' edges, where round-off would decide.
_FILLED_SHARE = 0.7071067811865476
_FIRST_PLACE = 0.1458980337503155

# The finest level is the coarsest that keeps this share of the distinct positions apart.
_SHARE_APART = 0.8
_BALL_VOLUME = {2: math.pi, 3: 4 * math.pi / 3}
_AS_WELL = 0.85  # along each axis
_FEWEST_TARGETS = 200  # on a level, if it has so many blocks

# Samples form tracks if most lie on a line with their nearest neighbours. Random ones seldom do.
_NEIGHBOURS_ON_A_LINE = 4
_STRAIGHTNESS = 0.9  # a cloud that is 4.3 times as long as wide
_SHARE_ON_LINES = 0.3


class _Level(NamedTuple):
    side: float
    keys: Array
    table: Array
    """As ``kernels/scattered/neighbourhoods.h`` describes it."""


class _Kriging(NamedTuple):
    """The record of that name in ``kernels/scattered/kriging.h``."""

    axes: int
    channels: int
    neighbours: int
    groups: int
    metric: tuple[float, ...]
    stretch: float
    rounding: float
    nugget: float


class Neighbourhoods(NamedTuple):
    device: Device
    ndim: int
    members: Array
    """Shape (rows of a table of blocks, neighbours + 1, groups)."""
    weights: Array
    """How many independent blocks each group stands for."""
    blocks: int
    """On the finest level."""
    filled: Array
    """The share of the blocks within each group's reach that are occupied."""
    sides: Array
    """Of each group's blocks."""
    spacing: float
    """The typical distance between the blocks of the finest level."""
    density: float
    """The weight in a unit of volume, where there are samples."""
    extent: float
    on_tracks: bool
    variogram: Array

    @classmethod
    def of(cls, device: Device, positions: Array, rows: Array, weights: Array) -> Self | None:
        """``positions`` has a row for each axis, and ``rows`` for each channel.

        None if there are too few different positions to predict one from the others.
        """
        xp, ndim = device.xp, len(positions)
        offsets = positions - positions.min(axis=1, keepdims=True)
        extent = float(offsets.max())
        if extent == 0:
            return None
        keys, table = _sorted_table(device, offsets, rows, weights, extent)
        distinct = _count_blocks(keys, 0)
        if distinct < ndim + 2:
            return None
        too_coarse = bisect.bisect_left(
            range(_BITS + 1),
            True,
            key=lambda bit: _count_blocks(keys, ndim * bit) < _SHARE_APART * distinct,
        )
        levels = list(_levels(device, keys, table, ndim, extent, first_bit=too_coarse - 1))
        neighbours = min(tuned.NEIGHBOURS[ndim], len(levels[0].keys) - 1)
        levels = [level for level in levels if len(level.keys) > neighbours]

        targets = _share_of_targets([len(level.keys) for level in levels])
        members = xp.empty((len(levels[0].table), neighbours + 1, sum(targets)))
        reach = xp.empty(sum(targets))
        fills, group_weights = [], []
        first = 0
        for level, count in zip(levels, targets, strict=True):
            device.run(
                "gather_neighbourhoods",
                1,
                count,
                axes=ndim,
                channels=len(rows),
                neighbours=neighbours,
                keys=level.keys,
                side=level.side,
                count=len(level.keys),
                table=level.table,
                targets=count,
                first=first,
                groups=len(reach),
                members=members,
                reach=reach,
            )
            volume = _BALL_VOLUME[ndim] * reach[first : first + count] ** ndim
            filled = xp.minimum(neighbours * level.side**ndim / volume, 1.0)
            fills.append(filled)
            group_weights.append(filled * (len(level.keys) / count))
            first += count
        usual_reach = float(xp.median(reach[: targets[0]]))
        spacing = usual_reach * (_BALL_VOLUME[ndim] / neighbours) ** (1 / ndim)
        variogram = device.asarray(variogram_table(ndim))
        return cls(
            device,
            ndim,
            members,
            weights=xp.concatenate(group_weights),
            blocks=len(levels[0].keys),
            filled=xp.concatenate(fills),
            sides=device.asarray(np.repeat([level.side for level in levels], targets)),
            spacing=spacing,
            density=float(weights.sum()) / _occupied_volume(levels, ndim),
            extent=extent,
            on_tracks=_form_tracks(members[:ndim, :-1, : targets[0]]),
            variogram=variogram,
        )

    @property
    def channels(self) -> int:
        return len(self.members) - self.ndim - 2

    def of_channel(self, channel: int) -> Self:
        geometry, values = self.members[: self.ndim + 2], self.members[self.ndim + 2 + channel]
        return self._replace(members=self.device.xp.concatenate([geometry, values[None]]))

    def for_the_metric(self, sizes: Array) -> Self:
        """With each channel's values in each group over their own size.

        On tracks, only blocks that are wider than the gaps see every direction, so they count more.
        """
        members = self.members.copy()
        members[self.ndim + 2 :] /= sizes[:, None]
        emphasis = (self.sides / self.spacing) ** (tuned.COARSE_EMPHASIS * self.on_tracks)
        return self._replace(members=members, weights=self.weights * emphasis)

    def predict(
        self, kappa: float, nugget: float, rounding: float, metric: Array
    ) -> tuple[Array, Array, Array]:
        """The variance of each group's prediction; and in each channel its error, and the factor of
        the variance that its neighbours show.

        The variance is in the units of `variogram`, as the nugget is. Distance is ``‖metric @ x‖``.
        """
        _, size, groups = self.members.shape
        per_table_unit = kappa ** (self.ndim - 4)
        on_three_axes = np.pad(kappa * metric, (0, 3 - self.ndim))
        model = _Kriging(
            axes=self.ndim,
            channels=self.channels,
            neighbours=size - 1,
            groups=groups,
            metric=tuple(on_three_axes.flat),
            stretch=float((on_three_axes**2).sum()) / self.ndim,
            rounding=(kappa * rounding) ** 2,
            nugget=nugget / per_table_unit,
        )
        variance = self.device.xp.empty(groups)
        errors, amplitudes = self.device.xp.empty((2, self.channels, groups))
        self.device.run(
            "krige_neighbourhoods",
            1,
            groups,
            model=model,
            table=self.variogram,
            members=self.members,
            variance=variance,
            errors=errors,
            amplitudes=amplitudes,
        )
        return variance * per_table_unit, errors, amplitudes / per_table_unit


def _occupied_volume(levels: list[_Level], ndim: int) -> float:
    """Of the blocks on the first level that fills the space about as well as the next."""
    volumes = [len(level.keys) * level.side**ndim for level in levels]
    pairs = itertools.pairwise(volumes)
    return next((own for own, wider in pairs if own > _AS_WELL**ndim * wider), volumes[0])


def _form_tracks(offsets: Array) -> bool:
    """Whether most targets lie on a line with their nearest neighbours, which are at those offsets."""
    offsets = offsets[:, :_NEIGHBOURS_ON_A_LINE]
    moments = (offsets[:, None] * offsets).sum(axis=2)
    total = (offsets**2).sum(axis=(0, 1))
    # The squares of the eigenvalues add up to the square of their sum only if one has it all.
    is_on_a_line = (moments**2).sum(axis=(0, 1)) > _STRAIGHTNESS * total**2
    return float(is_on_a_line.astype(float).mean()) > _SHARE_ON_LINES


def _share_of_targets(blocks: list[int]) -> list[int]:
    """Levels with few blocks weigh less, but tell more for each: so targets go by the square root."""
    roots = np.sqrt(blocks)
    wanted = np.maximum(tuned.TARGETS * roots / roots.sum(), _FEWEST_TARGETS)
    return np.minimum(wanted, blocks).astype(int).tolist()


def _sorted_table(
    device: Device, offsets: Array, rows: Array, weights: Array, extent: float
) -> tuple[Array, Array]:
    """The samples' keys, and a table of blocks with one sample each."""
    xp = device.xp
    ndim, count = offsets.shape
    unit_cube = Grid(((0.0, 1.0),) * ndim, (1,) * ndim, ("free",) * ndim)
    in_cube = device.asarray(offsets * (_FILLED_SHARE / extent) + _FIRST_PLACE)
    keys = xp.empty(count, np.int64)
    device.run(
        "z_order_keys", 1, count, domain=unit_cube.domain, count=count, positions=in_cube, keys=keys
    )
    order = xp.argsort(keys, kind="stable")
    no_spread = xp.zeros((1, count))
    table = device.asarray(xp.concatenate([offsets, weights[None], no_spread, rows])[:, order])
    return keys[order], table


def _count_blocks(keys: Array, dropped_bits: int) -> int:
    return 1 + int((((keys[1:] ^ keys[:-1]) >> dropped_bits) > 0).sum())


def _levels(
    device: Device, keys: Array, table: Array, ndim: int, extent: float, first_bit: int
) -> Iterator[_Level]:
    """From blocks whose coordinates lack so many bits, to a single block."""
    xp = device.xp
    keys = keys >> (ndim * first_bit)
    for bit in range(first_bit, _BITS + 1):
        is_first = xp.ones(len(keys), bool)
        is_first[1:] = keys[1:] != keys[:-1]
        if not bool(is_first.all()):
            (starts,) = xp.nonzero(is_first)
            joined = xp.empty((len(table), len(starts)))
            device.run(
                "join_blocks",
                1,
                len(starts),
                axes=ndim,
                channels=len(table) - ndim - 2,
                starts=device.asarray(starts, np.int64),
                parts=len(keys),
                fine=table,
                count=len(starts),
                coarse=joined,
            )
            keys, table = keys[starts], joined
        yield _Level(extent / _FILLED_SHARE * 2.0 ** (bit - _BITS), keys, table)
        keys = keys >> ndim

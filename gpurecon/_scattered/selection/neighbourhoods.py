"""Small prediction problems at every distance, whose number does not grow with the samples.

On each level of `block_means`, some blocks are to be predicted from their nearest neighbours.
Fine levels show the noise, and coarse ones the signal, even where it is far weaker than the noise.

A block counts as much as its neighbourhood is filled. So the few gaps that the fit has to bridge
between tracks are not outvoted by the many short steps along them, which it never has to.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..._device import Array, Device
from .. import tuned
from .block_means import Level, Observations, block_means
from .variogram import BALL_VOLUME, variogram_table

_AS_WELL = 0.85  # along each axis
_FEWEST_TARGETS = 200  # on a level, if it has so many blocks

# Samples form tracks if many lie on a line with their nearest neighbours. Random ones seldom do.
_STRAIGHTNESS = 0.9  # a cloud that is 4.3 times as long as wide
_SHARE_ON_LINES = 0.3


class Field(NamedTuple):
    """That of `variogram`, seen through noise. Distance is ``‖metric @ x‖``."""

    kappa: float
    nugget: float
    rounding: float
    metric: Array


class Kriged(NamedTuple):
    """On the host. Variances are in the units of `variogram`, as the nugget is."""

    variances: Array
    """Of each group's prediction."""
    errors: Array
    """For each channel and group."""
    amplitudes: Array
    """Likewise: the factor of the variance that the group's neighbours show."""


class Neighbourhoods(NamedTuple):
    """Only the members and the variogram are on the device. The rest is a few thousand numbers."""

    device: Device
    ndim: int
    members: Array
    """Shape (rows of a table of blocks, neighbours + 1, groups)."""
    variogram: Array
    channels: range
    """Those in use."""
    sizes: Array
    """That each channel's values in each group are divided by."""
    weights: Array
    """How many independent blocks each group stands for."""
    filled: Array
    """The share of the blocks within each group's reach that are occupied."""
    sides: Array
    """Of each group's blocks."""
    blocks: int
    """On the finest level."""
    spacing: float
    """The typical distance between those."""
    density: float
    """The weight in a unit of volume, where there are samples."""
    extent: float
    on_tracks: bool

    @classmethod
    def of(cls, device: Device, samples: Observations, frame: Array) -> Self | None:
        """At ``frame @ positions``. None if there are too few to predict one from the others."""
        ndim = len(frame)
        levels = block_means(device, samples, frame, fewest=tuned.NEIGHBOURS[ndim] + 1)
        blocks = [len(level.keys) for level in levels]
        if blocks[0] < ndim + 2:
            return None
        neighbours = min(tuned.NEIGHBOURS[ndim], blocks[0] - 1)
        targets = _share_of_targets(blocks)
        members, (reach, straightness) = _gathered(device, levels, targets, ndim, neighbours)

        sides = np.repeat([level.side for level in levels], targets)
        filled = np.minimum(neighbours * (sides / reach) ** ndim / BALL_VOLUME[ndim], 1.0)
        finest = slice(targets[0])
        return cls(
            device,
            ndim,
            members,
            variogram=device.asarray(variogram_table(ndim)),
            channels=range(len(samples.rows)),
            sizes=np.ones((len(samples.rows), 1)),
            weights=filled * np.repeat(np.divide(blocks, targets), targets),
            filled=filled,
            sides=sides,
            blocks=blocks[0],
            spacing=np.median(reach[finest]) * (BALL_VOLUME[ndim] / neighbours) ** (1 / ndim),
            density=samples.total_weight / _occupied_volume(levels, ndim),
            extent=float(np.ptp(samples.box_in(frame), axis=1).max()),
            on_tracks=bool(np.mean(straightness[finest] > _STRAIGHTNESS) > _SHARE_ON_LINES),
        )

    def of_channel(self, k: int) -> Self:
        return self._replace(channels=self.channels[k : k + 1], sizes=self.sizes[k : k + 1])

    def for_the_metric(self, sizes: Array) -> Self:
        """With each channel's values in each group over their own size.

        On tracks, only blocks that are wider than the gaps see every direction, so they count more.
        """
        emphasis = (self.sides / self.spacing) ** (tuned.COARSE_EMPHASIS * self.on_tracks)
        return self._replace(sizes=self.sizes * sizes, weights=self.weights * emphasis)

    def predict(self, fields: Sequence[Field]) -> list[Kriged]:
        """The last member of each group from the others, under each of the fields."""
        _, size, groups = self.members.shape
        channels = len(self.channels)
        # The table is for κ = 1, so lengths are multiplied by κ.
        units = [field.kappa ** (self.ndim - 4) for field in fields]
        models = []
        for (kappa, nugget, rounding, metric), unit in zip(fields, units, strict=True):
            on_three_axes = np.zeros((3, 3))
            on_three_axes[: self.ndim, : self.ndim] = kappa * metric
            stretch = (on_three_axes**2).sum() / self.ndim
            models.append([*on_three_axes.flat, stretch, (kappa * rounding) ** 2, nugget / unit])
        results = self.device.xp.empty((len(fields), 1 + 2 * channels, groups))
        self.device.run(
            "krige_neighbourhoods",
            len(fields),
            groups,
            axes=self.ndim,
            first_channel=self.channels.start,
            channels=channels,
            neighbours=size - 1,
            groups=groups,
            models=self.device.asarray(np.array(models)),
            table=self.variogram,
            members=self.members,
            results=results,
        )
        return [
            Kriged(
                variances=rows[0] * unit,
                errors=rows[1 : 1 + channels] / self.sizes,
                amplitudes=rows[1 + channels :] / (unit * self.sizes**2),
            )
            for rows, unit in zip(self.device.to_host(results), units, strict=True)
        ]


def _gathered(
    device: Device, levels: list[Level], targets: list[int], ndim: int, neighbours: int
) -> tuple[Array, Array]:
    """The members; and on the host, each group's reach and straightness."""
    groups = sum(targets)
    members = device.xp.empty((len(levels[0].table), neighbours + 1, groups))
    shape = device.xp.empty((2, groups))
    firsts = itertools.accumulate(targets, initial=0)
    for level, count, first in zip(levels, targets, firsts, strict=False):
        device.run(
            "gather_neighbourhoods",
            1,
            count,
            axes=ndim,
            channels=len(members) - ndim - 2,
            neighbours=neighbours,
            keys=level.keys,
            side=level.side,
            count=len(level.keys),
            table=level.table,
            targets=count,
            first=first,
            groups=groups,
            members=members,
            shape=shape,
        )
    return members, device.to_host(shape)


def _occupied_volume(levels: list[Level], ndim: int) -> float:
    """Of the blocks on the first level that fills the space about as well as the next."""
    volumes = [len(level.keys) * level.side**ndim for level in levels]
    pairs = itertools.pairwise(volumes)
    return next((own for own, wider in pairs if own > _AS_WELL**ndim * wider), volumes[0])


def _share_of_targets(blocks: list[int]) -> list[int]:
    """Levels with few blocks weigh less, but tell more for each: so targets go by the square root."""
    roots = np.sqrt(blocks)
    wanted = np.maximum(tuned.TARGETS * roots / roots.sum(), _FEWEST_TARGETS)
    return np.minimum(wanted, blocks).astype(int).tolist()

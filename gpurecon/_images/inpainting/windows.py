"""A few holes are filled in windows around them, and not by a fit to the whole picture.

A known pixel's influence on the fill falls about fourfold with each known pixel in between. So windows
of one shape can be laid end to end and filled as one *mosaic*, with no effect of its seams on the holes.
"""

import collections
import math
from typing import NamedTuple

import numpy as np

from ..._device import Array, Device
from .holes import gaps_by_block

# By the number of axes: the side of a cell, which is the least margin around a hole.
_CELL = {1: 12, 2: 12, 3: 8}
_MARGIN_SHARE = 1 / 4  # of a hole's extent: a wide hole draws on more of its surroundings
_MOST_SHARE = 1 / 2  # of the time of a fit to the whole picture
# By the number of axes: so many pixels take as long to fit as a fit takes to start.
_PIXELS_PER_SET_UP = {1: 20_000, 2: 10_000, 3: 40_000}


class Mosaic(NamedTuple):
    """Windows laid end to end."""

    places: Array
    """The flat index in the picture of each of its pixels."""
    is_own: Array
    """False where a window shows holes that belong to another."""

    def cut_from(self, pixels: Array) -> Array:
        """Return its part of a picture that has its channels last."""
        return pixels.reshape(-1, pixels.shape[-1])[self.places]

    def paste(self, part: Array, pixels: Array) -> None:
        """Put its own holes into a contiguous picture."""
        pixels.reshape(-1, pixels.shape[-1])[self.places[self.is_own]] = part[self.is_own]


def mosaics_around(device: Device, gaps: Array) -> list[Mosaic] | None:
    """Return mosaics that hold all holes, or None if the whole picture is about as cheap to fit.

    The first is a single window, around the largest hole.
    """
    from scipy import ndimage

    shape = np.array(gaps.shape[:-1])
    cell = _CELL[len(shape)]
    counts = gaps_by_block(device, gaps, cell)
    labels, holes = ndimage.label(counts, np.ones((3,) * len(shape)))
    spans = np.array(
        [[(own.start, own.stop) for own in box] for box in ndimage.find_objects(labels)]
    )
    first, extent = spans[..., 0], spans[..., 1] - spans[..., 0]
    wanted = extent + 2 * np.ceil(_MARGIN_SHARE * extent)
    # Rounded up to 3, 4, 6, 8, 12, ... cells, so that many windows share a shape.
    unit = 2 ** np.floor(np.log2(wanted) - 1)
    sizes = np.minimum(cell * (unit * np.ceil(wanted / unit)).astype(int), shape)
    centred = cell * first - (sizes - cell * extent) // 2
    starts = np.clip(centred, 0, shape - sizes)

    # Windows are joined along an axis on which their holes are far from both ends.
    has_margins = (first > 0) & (cell * (first + extent + 1) <= shape)
    largest = np.bincount(labels.ravel(), counts.ravel())[1:].argmax()
    groups = collections.defaultdict(list)
    for hole in [largest, *np.delete(np.arange(holes), largest)]:
        is_alone = hole == largest or not has_margins[hole].any()
        groups[int(has_margins[hole].argmax()), tuple(sizes[hole]), is_alone and hole + 1].append(
            hole
        )
    if (
        sizes.prod(axis=1).sum() + _PIXELS_PER_SET_UP[len(shape)] * len(groups)
        > _MOST_SHARE * shape.prod()
    ):
        return None

    labels = device.asarray(labels)
    return [
        _mosaic(device, gaps.shape[:-1], labels, np.array(members), starts[members], size, axis)
        for (axis, size, _), members in groups.items()
    ]


def _mosaic(
    device: Device,
    shape: tuple[int, ...],
    labels: Array,
    holes: Array,
    starts: Array,
    size: tuple[int, ...],
    joined_axis: int,
) -> Mosaic:
    """Join the windows of some holes. ``labels`` is 1 + the number of each cell's hole."""
    xp, ndim = device.xp, len(shape)
    indices = [
        device.asarray(starts[:, axis].reshape(-1, *(1,) * ndim))
        + xp.arange(int(length)).reshape(-1, *(1,) * (ndim - 1 - axis))
        for axis, length in enumerate(size)
    ]
    places = sum(index * math.prod(shape[axis + 1 :]) for axis, index in enumerate(indices))
    own_labels = device.asarray(1 + holes.reshape(-1, *(1,) * ndim))
    is_own = labels[tuple(index // _CELL[ndim] for index in indices)] == own_labels
    joined = [-1 if axis == joined_axis else int(length) for axis, length in enumerate(size)]
    return Mosaic(*(xp.moveaxis(own, 0, joined_axis).reshape(joined) for own in (places, is_own)))

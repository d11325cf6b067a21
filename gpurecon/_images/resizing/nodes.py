"""Resizing a grid whose first and last values lie on its edges, and stay there."""

from collections.abc import Mapping

import numpy as np

from ..._common import labels
from ..._device import Array, Device
from . import gaps
from .exponential import Poles
from .options import ResizeOptions
from .points import at_points


def on_new_nodes(
    device: Device,
    image: Array,
    sizes: Mapping[int, int],
    options: ResizeOptions,
    poles: Mapping[int, Poles | int],
    has_nan: bool,
) -> Array:
    """Of a real image whose last axis is not resized. A node is NaN where the nearest old one is."""
    xp = device.xp
    at_a_point = options._replace(
        sample="restored" if options.sample == "restored" else "reconstructed"
    )
    missing = xp.isnan(image) if has_nan else None
    image = image.copy()
    for axis, size in sizes.items():
        if not options.changes(image.shape[axis], size):
            continue
        places = labels.places_among(image.shape[axis], size, on_nodes=True)
        # Beyond its ends the grid is continued like a gap, so that a slope does not flatten there.
        margins = [(gaps.REACH,) * 2 if k == axis else (0, 0) for k in range(image.ndim)]
        padded = gaps.continued(xp, xp.pad(image, margins, constant_values=np.nan), axis)
        lines = device.asarray(xp.moveaxis(padded, axis, 0))
        table = device.asarray(places[None] + gaps.REACH)
        values = at_points(device, lines.reshape(len(lines), -1), table, at_a_point, [poles[axis]])
        image = device.asarray(xp.moveaxis(values.reshape(size, *lines.shape[1:]), 0, axis))
        if has_nan:
            missing = xp.take(missing, device.asarray(np.rint(places).astype(int)), axis)
    image = image.clip(*options.limits) if options.limits else image
    return xp.where(missing, np.nan, image) if has_nan else image

"""Results as `xarray.DataArray`, where the input was one. xarray is never imported unasked."""

import functools
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._device import Array

Relabel = Callable[[Array], Array]
"""From an axis's old coordinate to its new one. Either is None where there is none."""


def is_labelled(value: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return isinstance(value, getattr(xarray, "DataArray", ()))


def like(original: Any, result: Array, changed: Mapping[int, Relabel] | None = None) -> Array:
    """The result under the original's labels, but for the axes that have ``changed``."""
    if not is_labelled(original):
        return result
    relabel = {original.dims[axis]: function for axis, function in (changed or {}).items()}
    coords = {
        name: coordinate.variable
        for name, coordinate in original.coords.items()
        if relabel.keys().isdisjoint(coordinate.dims)
    }
    for dim, function in relabel.items():
        if dim in original.indexes:
            positions = function(original[dim].values)
            attrs = _lasting(original[dim].attrs)
        else:
            positions = function(None)
            attrs = {}
        if positions is not None:
            coords[dim] = (dim, positions, attrs)
    return type(original)(result, coords, original.dims, original.name, _lasting(original.attrs))


def at(positions: Array) -> Relabel:
    """For an axis whose new coordinate does not depend on its old one."""
    return lambda _: positions


def _lasting(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that still hold once the values have changed."""
    return {name: value for name, value in attrs.items() if name != "actual_range"}


def resized(original: Any, result: Array, axes: Iterable[int]) -> Array:
    """For a result whose pixels cover the original's extent on those axes."""
    changed = {axis: functools.partial(_new_centres, result.shape[axis]) for axis in axes}
    return like(original, result, changed)


def _new_centres(size: int, old: Array) -> Array:
    """The centres of that many pixels over the same extent, if the old are numbers or times."""
    if old is None or old.dtype.kind not in "iufmM":
        return None
    if len(old) == size:
        return old
    if len(old) == 1:
        return np.repeat(old, size)
    in_old_pixels = (np.arange(size) + 0.5) * len(old) / size - 0.5
    left = np.clip(in_old_pixels.astype(int), 0, len(old) - 2)
    if old.dtype.kind in "iu":
        old = old.astype(float)
    steps = np.diff(old)
    if old.dtype.kind in "mM":
        steps = steps.astype("m8[ns]")  # or a fraction of a day would round to none
    return old[left] + steps[left] * (in_old_pixels - left)


def sampled(image: Any, coordinates: Any, result: Array, channel_axis: int | None) -> Array:
    """Values at coordinates, labelled like those, with the image's channels last."""
    if not (is_labelled(image) or is_labelled(coordinates)):
        return result
    labelled = sys.modules["xarray"].DataArray(result)
    if is_labelled(coordinates):
        places = coordinates.isel({coordinates.dims[0]: 0}, drop=True)
        names = dict(zip(labelled.dims, places.dims, strict=False))
        labelled = labelled.rename(names).assign_coords(places.coords)
    if is_labelled(image):
        labelled = labelled.rename(image.name).assign_attrs(_lasting(image.attrs))
        if channel_axis is not None:
            dim = image.dims[channel_axis]
            labelled = labelled.rename({labelled.dims[-1]: dim})
            if dim in image.coords:
                labelled = labelled.assign_coords({dim: image[dim]})
    return labelled


def gridded(points: Any, values: Any, nodes: Array, positions: list[Array]) -> Array:
    """Node values, with axes named by the columns of the points if those have names."""
    ndim = len(positions)
    if is_labelled(points) and points.ndim == 1:
        names = [points.name or "x"]
    elif is_labelled(points) and points.dims[1] in points.coords:
        names = [str(name) for name in points[points.dims[1]].values]
    else:
        names = list("zyx"[-ndim:])
    if not is_labelled(values):  # the channels get xarray's default names
        values = sys.modules["xarray"].DataArray(np.empty((1, *nodes.shape[ndim:])))
    channels = values.isel({values.dims[0]: 0}, drop=True)
    coords = dict(zip(names, positions, strict=True)) | dict(channels.coords)
    dims = [*names, *channels.dims]
    return type(values)(nodes, coords, dims, values.name, _lasting(values.attrs))

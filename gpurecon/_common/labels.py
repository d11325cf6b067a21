"""Results as `xarray.DataArray`, where the input was one. xarray is never imported unasked."""

import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._device import Array
from . import meaning

Relabel = Callable[[Array], Array]
"""From an axis's old coordinate to its new one. Either is None where there is none."""

# Attributes that describe the old values, or the old pixels.
_OUTDATED = {"actual_range", "valid_range", "valid_min", "valid_max", "GeoTransform", "bounds"}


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
    if relabel and (name := meaning.crs_name(original)):
        coords[name] = ((), original[name].values, _lasting(original[name].attrs))
    attrs = _lasting(original.attrs)
    if relabel and meaning.is_on_nodes(original):  # which the coordinates' ranges may have said
        attrs["node_offset"] = 0
    labelled = type(original)(result, coords, original.dims, original.name, attrs)
    labelled.encoding = {
        key: original.encoding[key] for key in {"grid_mapping"} & original.encoding.keys()
    }
    return labelled


def at(positions: Array) -> Relabel:
    """For an axis whose new coordinate does not depend on its old one."""
    return lambda _: positions


def _lasting(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that still hold once the values have changed."""
    return {
        name: value
        for name, value in attrs.items()
        if name not in _OUTDATED and not str(name).startswith("STATISTICS_")
    }


def resized(original: Any, result: Array, axes: Iterable[int], on_nodes: bool = False) -> Array:
    """For a result whose pixels cover the original's extent on those axes, or whose end nodes agree."""
    if not is_labelled(original):
        return result
    places = {
        original.dims[axis]: places_among(original.shape[axis], result.shape[axis], on_nodes)
        for axis in axes
        if result.shape[axis] != original.shape[axis]
    }
    labelled = like(original, result, {original.get_axis_num(dim): at(None) for dim in places})
    if places and not on_nodes and "node_offset" in labelled.attrs:
        labelled.attrs["node_offset"] = 1
    for name, old in original.coords.items():
        if places.keys().isdisjoint(old.dims) or old.dtype.kind not in "iufmM":
            continue
        values, attrs = old.values, _lasting(old.attrs)
        is_longitude = (
            old.ndim > 1
            and meaning.role_of(original, name) == "x"
            and meaning.is_in_degrees(original, name)
        )
        for axis, dim in enumerate(old.dims):
            if dim in places:
                values = np.unwrap(values, period=360, axis=axis) if is_longitude else values
                values = _at_places(values, places[dim], axis, attrs.pop("spacing", 0))
        if name in places and len(values) == 1 and (step := meaning.step_of(original, name)):
            attrs["spacing"] = step * old.size
        labelled = labelled.assign_coords({name: (old.dims, values, attrs)})
    return labelled


def places_among(old: int, new: int, on_nodes: bool) -> Array:
    """Of so many new centres along an axis, in the indices of the old ones."""
    if on_nodes and new > 1:
        return np.linspace(0, old - 1, new)
    return (np.arange(new) + 0.5) * old / new - 0.5


def _at_places(old: Array, places: Array, axis: int, lone_step: float) -> Array:
    """Numbers or times, interpolated and extended linearly."""
    old = np.moveaxis(old.astype(float) if old.dtype.kind in "iuf" else old, axis, -1)
    if old.shape[-1] == 1:
        new = old + lone_step * places if lone_step else np.repeat(old, len(places), -1)
        return np.moveaxis(new, -1, axis)
    left = np.clip(places.astype(int), 0, old.shape[-1] - 2)
    steps = np.diff(old)
    if old.dtype.kind in "mM":
        steps = steps.astype("m8[ns]")  # or a fraction of a day would round to none
    return np.moveaxis(old[..., left] + steps[..., left] * (places - left), -1, axis)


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

"""Results as `xarray.DataArray`, where the input was one. xarray is never imported unasked."""

import functools
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .device import Array


def is_labelled(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("xarray"), "DataArray", ()))


def like(
    original: Any, result: Array, changed: Mapping[int, Callable[..., Array]] | None = None
) -> Array:
    """The result under the original's labels.

    ``changed`` maps an axis to a function from its old coordinate to the new one; either may be None.
    """
    if not is_labelled(original):
        return result
    moved = {original.dims[axis]: new for axis, new in (changed or {}).items()}
    coords = {
        name: c.variable for name, c in original.coords.items() if not moved.keys() & set(c.dims)
    }
    for dim, new in moved.items():
        old = original[dim] if dim in original.indexes else None
        if (positions := new(None if old is None else old.values)) is not None:
            coords[dim] = (dim, positions, {} if old is None else _lasting(old.attrs))
    return type(original)(result, coords, original.dims, original.name, _lasting(original.attrs))


def _lasting(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attrs.items() if name != "actual_range"}


def _new_centres(size: int, old: Array) -> Array:
    """The centres of that many pixels over the same extent."""
    if old is None or old.dtype.kind not in "iufmM":
        return None
    if len(old) == size or len(old) == 1:
        return old if len(old) == size else np.repeat(old, size)
    places = (np.arange(size) + 0.5) * len(old) / size - 0.5
    left = np.clip(places.astype(int), 0, len(old) - 2)
    old = old.astype(float) if old.dtype.kind in "iu" else old
    steps = np.diff(old).astype("m8[ns]") if old.dtype.kind in "mM" else np.diff(old)
    return old[left] + steps[left] * (places - left)


def resized(original: Any, result: Array, axes: Iterable[int]) -> Array:
    return like(
        original, result, {k: functools.partial(_new_centres, result.shape[k]) for k in axes}
    )


def sampled(image: Any, coordinates: Any, result: Array, channel_axis: int | None) -> Array:
    """Values at coordinates, labelled like those, with the image's channels last."""
    if not (is_labelled(image) or is_labelled(coordinates)):
        return result
    labelled = sys.modules["xarray"].DataArray(result)
    if is_labelled(coordinates):
        places = coordinates.isel({coordinates.dims[0]: 0}, drop=True)
        labelled = labelled.rename(
            dict(zip(labelled.dims, places.dims, strict=False))
        ).assign_coords(places.coords)
    if is_labelled(image):
        labelled = labelled.rename(image.name).assign_attrs(_lasting(image.attrs))
        if channel_axis is not None:
            dim = image.dims[channel_axis]
            labelled = labelled.rename({labelled.dims[-1]: dim})
            labelled = labelled.assign_coords({dim: image[dim]} if dim in image.coords else {})
    return labelled


def gridded(points: Any, values: Any, nodes: Array, positions: list[Array]) -> Array:
    """Node values, with axes named by the columns of the points if those have names."""
    names = list("zyx"[-len(positions) :])
    if is_labelled(points) and points.ndim == 1:
        names = [points.name or "x"]
    elif is_labelled(points) and points.dims[1] in points.coords:
        names = [str(name) for name in points[points.dims[1]].values]
    if not is_labelled(values):
        values = sys.modules["xarray"].DataArray(np.empty((1, *nodes.shape[len(names) :])))
    channels = values.isel({values.dims[0]: 0}, drop=True)
    coords = dict(zip(names, positions, strict=True)) | dict(channels.coords)
    return type(values)(
        nodes, coords, [*names, *channels.dims], values.name, _lasting(values.attrs)
    )

"""Zarr: xarray's groups, bare arrays, and OME-Zarr."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..._common import meaning, warn
from ..._common.meaning import CHANNEL, SERIES, TIME
from ..formats import is_ome, is_zarr_store
from ..npy import require_room
from . import datasets
from .labelling import FileWarning, Wanted, by_roles, one_array, unnamed, voxel_size, with_steps

_OME_UNITS = {
    1e-10: "angstrom",
    1e-9: "nanometer",
    1e-6: "micrometer",
    1e-3: "millimeter",
    1e-2: "centimeter",
    0.0254: "inch",
    1.0: "meter",
    1e3: "kilometer",
}
_OME_AXES = {TIME: "t", CHANNEL: "c", "z": "z", "y": "y", "x": "x"}


def read(path: Path, wanted: Wanted) -> xr.DataArray:
    import zarr

    store: Any = zarr.open(path, mode="r")
    if isinstance(store, zarr.Array):
        parent: Any = zarr.open(path.parent, mode="r") if is_zarr_store(path.parent) else None
        if parent is not None and "multiscales" in _ome_notes(parent):
            return _read_ome(parent, wanted._replace(variable=path.name))
        if parent is not None and (
            store.attrs.get("_ARRAY_DIMENSIONS") or getattr(store.metadata, "dimension_names", None)
        ):
            return read(path.parent, wanted._replace(variable=path.name))
        return unnamed(_pixels_of(store, wanted))
    if "bioformats2raw.layout" in _ome_notes(store):
        if wanted.series is None and "1" in store:
            warn(
                f"{path} holds several images, of which only the first is read: see --series",
                FileWarning,
            )
        store = store[str(wanted.series or 0)]
    if "multiscales" in _ome_notes(store):
        return _read_ome(store, wanted)
    require_room((sum(a.size for _, a in store.arrays() if a.ndim == 1),), np.float64)
    chunks: Any = {} if wanted.lazily else None
    return datasets.one_variable(
        xr.open_zarr(path, chunks=chunks, consolidated=False, **datasets.OPENING), wanted
    )


def _pixels_of(array: Any, wanted: Wanted) -> Any:
    if wanted.lazily:
        import dask.array

        return dask.array.from_zarr(array)
    require_room(array.shape, array.dtype)
    return array[...]


def _ome_notes(group: Any) -> dict[str, Any]:
    """From version 0.5 on they have a key of their own."""
    return dict(group.attrs.get("ome", group.attrs))


def _read_ome(group: Any, wanted: Wanted) -> xr.DataArray:
    """The finest level, or that which ``--variable`` names."""
    notes = _ome_notes(group)
    pyramid = notes["multiscales"][0]
    levels = {level["path"]: level for level in pyramid["datasets"]}
    name = wanted.variable or next(iter(levels))
    if name not in levels:
        raise ValueError(f"give --variable, one of the levels {', '.join(levels)}")
    pixels = _pixels_of(group[name], wanted)
    axes = [
        {"name": axis} if isinstance(axis, str) else axis for axis in pyramid.get("axes", "tczyx")
    ]
    by_name = {letter: role for role, letter in _OME_AXES.items()}
    dims = [
        axis["type"]
        if axis.get("type") in (TIME, CHANNEL)
        else by_name.get(axis["name"].lower(), axis["name"])
        for axis in axes
    ]

    steps, firsts = np.ones(len(dims)), np.zeros(len(dims))
    key = "coordinateTransformations"
    for change in [*levels[name].get(key, []), *pyramid.get(key, [])]:
        scale = np.array(change.get("scale", 1))
        steps, firsts = steps * scale, firsts * scale + change.get("translation", 0)
    picture = xr.DataArray(pixels, dims=dims, name="value")
    for axis, dim, step, first in zip(axes, dims, steps, firsts, strict=True):
        if dim != CHANNEL:
            picture = with_steps(picture, {dim: step}, axis.get("unit"), {dim: first})
    labels = [channel.get("label") for channel in notes.get("omero", {}).get("channels", [])]
    if labels and all(labels) and len(labels) == picture.sizes.get(CHANNEL):
        picture = picture.assign_coords({CHANNEL: labels})
    picture = picture.transpose(..., CHANNEL, missing_dims="ignore")
    picture.encoding |= {"is_ome_zarr": True, "is_colour": False}
    return picture


def is_written_as_ome(array: xr.DataArray, path: Path) -> bool:
    return is_ome(path) or bool(array.encoding.get("is_ome_zarr"))


def write(dataset: xr.Dataset, path: Path) -> None:
    if is_written_as_ome(next(iter(dataset.values())), path):
        _write_ome(one_array(dataset), path)
        return
    plain, encodings = datasets.for_writing(dataset)
    for name in dataset:  # GMT's mark, and GMT reads no Zarr
        plain[name].attrs.pop("node_offset", None)
    plain.to_zarr(path, encoding=encodings, consolidated=False)


def _write_ome(array: xr.DataArray, path: Path) -> None:
    """Version 0.4, which the most viewers read, with one level. xarray opens it too."""
    import zarr

    array = by_roles(array, (SERIES, *_OME_AXES))
    if SERIES in array.dims:
        raise ValueError("OME-Zarr holds one image: choose it with --series")
    size = voxel_size(array)
    axes, scale, translation = [], [], []
    for dim in map(str, array.dims):
        axis = {"name": _OME_AXES[dim], "type": dim if dim in (TIME, CHANNEL) else "space"}
        unit = meaning.notes_on(array, dim).get("units")
        step = None if dim == CHANNEL else meaning.step_of(array, dim)
        first = float(array[dim][0]) if step else 0.0
        if dim == TIME and size.seconds:
            axis["unit"], step, first = "second", size.seconds, 0.0
        elif dim != TIME and (metres := meaning.metres_in(unit)):
            axis["unit"] = _OME_UNITS[metres]
        axes.append(axis)
        scale.append(abs(step or 1.0))
        translation.append(first)
    changes = [
        {"type": "scale", "scale": scale},
        {"type": "translation", "translation": translation},
    ]
    pyramid: Any = {
        "version": "0.4",
        "axes": axes,
        "datasets": [{"path": "0", "coordinateTransformations": changes}],
    }

    names = {dim: _OME_AXES[str(dim)] for dim in array.dims if dim in (TIME, CHANNEL)}
    level = array.drop_attrs(deep=False).drop_encoding().rename(names).to_dataset(name="0")
    nested = {"name": "v2", "separator": "/"}
    level.to_zarr(
        path, zarr_format=2, consolidated=False, encoding={"0": {"chunk_key_encoding": nested}}
    )
    zarr.open_group(path, mode="a").attrs["multiscales"] = [pyramid]

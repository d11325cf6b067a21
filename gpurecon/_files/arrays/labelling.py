"""What the readers and writers of the formats share."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._common import meaning, warn
from ..._common.meaning import CHANNEL, SERIES, TIME


class FileWarning(UserWarning):
    """Part of a file is not read. Unlike what the libraries say of it, the user has to hear this."""


class Wanted(NamedTuple):
    """Which part of a file to read, and how."""

    lazily: bool = False
    """Chunk by chunk, through Dask, where the format allows."""
    variable: str | None = None
    series: int | None = None
    any_variable: bool = False
    """Whether the first will do, because only the coordinates are wanted."""


def named(pixels: Any, has_channels: bool = False, has_alpha: bool = False) -> xr.DataArray:
    """With the axes z, y and x, as far as it has them, and any channels last."""
    ndim = pixels.ndim - 1 if has_channels else pixels.ndim
    dims = [f"axis_{k}" for k in range(ndim - 3)] + list("zyx"[max(3 - ndim, 0) :])
    if has_channels:
        dims.append(CHANNEL)
    return xr.DataArray(pixels, dims=dims, name="value", attrs={"alpha": 1} if has_alpha else {})


def unnamed(pixels: Any) -> xr.DataArray:
    """From a file that says nothing about its axes, which are then matched by their order."""
    array = named(pixels)
    array.encoding["has_no_meaning"] = True
    return array


def with_steps(
    picture: xr.DataArray,
    steps: Mapping[str, float],
    unit: str | None,
    firsts: Mapping[str, float] | None = None,
) -> xr.DataArray:
    """With the centres of a picture's pixels as coordinates; by default its corner is at 0."""
    centres = {}
    for dim, step in steps.items():
        if dim not in picture.dims or not 0 < abs(step) < np.inf:
            continue
        notes: dict[str, Any] = {"units": unit} if unit else {}
        if dim == "y":
            notes["positive"] = "down"
        if picture.sizes[dim] == 1:
            notes["spacing"] = float(step)
        first = (firsts or {}).get(dim, 0 if dim == TIME else step / 2)
        centres[dim] = (dim, first + np.arange(picture.sizes[dim]) * float(step), notes)
    return picture.assign_coords(centres)


def with_gaps(array: xr.DataArray, missing: Any, nodata: float | None = None) -> xr.DataArray:
    """With NaN where it is missing. The encoding remembers what the file had."""
    encoding = {"dtype": array.dtype, **array.encoding}
    if nodata is not None:
        encoding["nodata"] = nodata
    if hasattr(missing, "dask") or missing.any():
        dtype = np.result_type(array.dtype, np.float32)
        array = array.copy(
            data=np.where(missing, dtype.type(np.nan), array.data.astype(dtype, copy=False))
        )
    array.encoding = encoding
    return array


def upright(picture: xr.DataArray, orientation: int) -> xr.DataArray:
    """By the value of the TIFF and EXIF tag, 1 to 8. Any coordinates are still to be added."""
    if 5 <= orientation <= 8:
        picture = picture.rename(x="y", y="x").transpose(*picture.dims)
    if orientation in (3, 4, 7, 8):
        picture = picture.isel(y=slice(None, None, -1))
    if orientation in (2, 3, 6, 7):
        picture = picture.isel(x=slice(None, None, -1))
    return picture


def one_array(dataset: xr.Dataset) -> xr.DataArray:
    """Several variables become channels."""
    arrays = list(dataset.values())
    if len(arrays) == 1:
        return arrays[0]
    joined = dataset.to_dataarray(CHANNEL).transpose(..., CHANNEL)
    joined.attrs = {key: arrays[0].attrs[key] for key in {"node_offset"} & arrays[0].attrs.keys()}
    joined.encoding = arrays[0].encoding
    return joined


def by_roles(
    array: xr.DataArray, order: Sequence[str] = (SERIES, TIME, *"zyx", CHANNEL)
) -> xr.DataArray:
    """With each axis named by its role, in that order."""
    dims = meaning.dims_by_role(array)
    if len(dims) < array.ndim:
        raise ValueError(f"the format has no place for all of the axes {array.dims}; use .nc")
    others = [
        name
        for name, own in array.coords.items()
        if name not in array.dims and (own.ndim or name in dims)
    ]
    renamed = array.drop_vars(others).rename(
        {dim: role for role, dim in dims.items() if dim != role}
    )
    return renamed.transpose(*(role for role in order if role in dims))


def north_up(array: xr.DataArray) -> xr.DataArray:
    """A map with north in its first row and west in its first column. A picture stays as it is."""
    if not meaning.is_a_map(array):
        return array
    dims = meaning.dims_by_role(array)
    wrong_way = [
        dims[role]
        for role, sign in (("y", 1), ("x", -1))
        if sign * (meaning.step_of(array, dims[role]) or 0) > 0
    ]
    return array.isel(dict.fromkeys(wrong_way, slice(None, None, -1)))


class VoxelSize(NamedTuple):
    steps: dict[str, float]
    """Positive, by role, all in the unit."""
    unit: str | None
    seconds: float | None
    """Between moments."""


def voxel_size(array: xr.DataArray) -> VoxelSize:
    """Of an array whose axes are named by their roles."""
    units = {dim: meaning.notes_on(array, dim).get("units") for dim in "xyz"}
    unit = next((own for own in units.values() if own), None)
    steps = {}
    for dim, own in units.items():
        if step := meaning.step_of(array, dim):
            sizes = meaning.metres_in(own), meaning.metres_in(unit)
            steps[dim] = abs(step) * (sizes[0] / sizes[1] if sizes[0] and sizes[1] else 1)
            if not meaning.is_even(array, dim):
                warn(
                    f"the positions along {dim} are uneven, and the output holds only their mean step"
                )
    interval = meaning.step_of(array, TIME)
    seconds = meaning.seconds_in(meaning.notes_on(array, TIME).get("units"))
    return VoxelSize(steps, unit, abs(interval) * seconds if interval and seconds else None)

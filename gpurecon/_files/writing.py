"""Writing grids, pictures and volumes in the format that the extension names."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._common import meaning, replacing, warn
from .._common.meaning import CHANNEL, TIME
from .arrays import gdal, mrc, netcdf, nifti, photos, plain, text, tiff, zarr_stores
from .formats import format_of, is_zarr_store

_WRITERS = {
    ".nc": netcdf.write,
    ".zarr": zarr_stores.write,
    ".npy": plain.write,
    ".tif": tiff.write,
    ".asc": gdal.write,
    ".nii": nifti.write,
    ".mrc": mrc.write,
    ".png": photos.write,
    ".jpg": photos.write,
    **dict.fromkeys(text.SEPARATORS, text.write),
}

# What the narrower formats hold.
_FLAT_CHANNELS = {".png": (1, 2, 3, 4), ".jpg": (1, 3), ".asc": (1,)}
_PHOTO_TYPES = {".png": (np.uint8, np.uint16), ".jpg": (np.uint8,)}
_ASCII_NODATA = -9999

_CLIPPED_SHARE = 0.05  # more is not the overshoot at edges
_FEWEST_LEVELS = 4


def check_writable(path: Path, ndim: int | None = None, channels: int = 1) -> None:
    """Before the work starts. ``ndim`` counts the axes besides the channels."""
    kind = format_of(path)
    if kind not in _WRITERS:
        raise ValueError(
            f"cannot write {path}: its name must end in {', '.join(_WRITERS)} or .nii.gz"
        )
    if path.is_dir() and not (kind == ".zarr" and is_zarr_store(path)):
        raise ValueError(f"cannot write {path}: it is a folder, and not a Zarr store")
    if not ndim:
        return
    fits = kind not in _FLAT_CHANNELS or (ndim == 2 and channels in _FLAT_CHANNELS[kind])
    if not fits or (kind in (".tif", ".mrc") and ndim < 2):
        raise ValueError(
            f"cannot write {path}: the format does not hold {ndim}-D data of {channels} channel(s); use .nc"
        )


def check_distinct(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """No output may be, hold or lie within an input or another output."""
    taken = [(path, "an input") for path in inputs if path is not None]
    for output in filter(None, outputs):
        for other, what in taken:
            a, b = output.resolve(), other.resolve()
            if (
                a.is_relative_to(b)
                or b.is_relative_to(a)
                or (a.exists() and b.exists() and a.samefile(b))
            ):
                raise ValueError(
                    f"cannot write {output}: that would destroy {other}, which is {what}"
                )
        taken.append((output, "the other output"))


def stored_type(path: Path, result: Any, source: Any, asked: str | None) -> np.dtype[Any]:
    """As asked; else the result's, or the nearest that the format holds."""
    kind, is_complex = format_of(path), np.dtype(result).kind == "c"
    if kind in _PHOTO_TYPES:
        allowed: Any = _PHOTO_TYPES[kind]
        source_is_deep = np.dtype(source).kind in "iu" and np.dtype(source).itemsize > 1
        dtype = np.dtype(asked or (allowed[-1] if source_is_deep else np.uint8))
    elif kind == ".mrc":
        allowed = (*mrc.TYPES, np.uint8)
        dtype = np.dtype(asked or (np.complex64 if is_complex else np.float32))
    else:
        allowed = None
        dtype = np.dtype(asked or result)
    if (allowed and dtype not in allowed) or (is_complex and dtype.kind != "c"):
        raise ValueError(
            f"cannot write {path}: the format does not hold {asked or result}; use .tif or .nc"
        )
    return dtype


def converted(array: xr.DataArray, dtype: np.dtype[Any], path: Path) -> xr.DataArray:
    """In that type, with the format's mark for NaN, which ``encoding["nodata"]`` then holds.

    Integers are rounded and saturated, and never rescaled.
    """
    data = array.data
    is_lazy = hasattr(data, "dask")
    has_gaps = data.dtype.kind == "f" and (is_lazy or bool(np.isnan(data).any()))
    nodata = _nodata_for(array, dtype, path, has_gaps and not is_lazy)
    missing = np.isnan(data) if has_gaps else False
    if dtype.kind in "iu":
        data = _rounded(data, dtype, nodata, path)
        if nodata is None and has_gaps and not is_lazy:
            warn(
                f"{path} has no mark for missing values, so its {int(np.sum(missing)):,} are written as 0"
            )
    data = data.astype(dtype, copy=False)
    if has_gaps and nodata is not None and not np.isnan(nodata):
        data = np.where(missing, dtype.type(nodata), data)
    result = array.copy(data=data)
    result.encoding = {key: value for key, value in array.encoding.items() if key != "nodata"}
    if nodata is not None:
        result.encoding["nodata"] = nodata
    return result


def _nodata_for(
    array: xr.DataArray, dtype: np.dtype[Any], path: Path, has_gaps: bool
) -> float | None:
    """The input's if the type holds it; else, if one is needed, NaN or an end of the type's range."""
    kind, own = format_of(path), array.encoding.get("nodata")
    is_a_raster = kind == ".asc" or (kind == ".tif" and tiff.is_written_as_a_map(array, path))
    if dtype.kind == "f":
        if not is_a_raster:
            return None
        if (
            own is not None
            and abs(own) <= np.finfo(dtype).max
            and not (kind == ".asc" and np.isnan(own))
        ):
            return float(dtype.type(own))
        return (_ASCII_NODATA if kind == ".asc" else np.nan) if has_gaps else None
    is_grey_png = kind == ".png" and CHANNEL not in array.dims and own is not None and has_gaps
    if dtype.kind == "c" or not (is_a_raster or is_grey_png or kind in (".nc", ".zarr")):
        return None
    limits = np.iinfo(dtype)
    if own is not None and float(own).is_integer() and limits.min <= own <= limits.max:
        return int(own)
    return (limits.min if dtype.kind == "i" else limits.max) if has_gaps else None


def _rounded(data: Any, dtype: np.dtype[Any], nodata: float | None, path: Path) -> Any:
    limits = np.iinfo(dtype)
    exact = np.nan_to_num(
        data.astype(float) if dtype.itemsize > 2 else data
    )  # float32 lacks their limits
    whole = np.rint(exact)
    if not hasattr(data, "dask"):
        remedy = "values are never rescaled, so use .tif or .nc with a floating-point type"
        clipped = np.mean((whole < limits.min - 1) | (whole > limits.max + 1))
        if clipped > _CLIPPED_SHARE:
            warn(f"{clipped:.0%} of the values are beyond what {path} holds as {dtype}: {remedy}")
        elif np.ptp(whole) < _FEWEST_LEVELS and np.abs(exact - whole).max() > 0.25:
            warn(f"rounding to {dtype} leaves {path} only {np.ptp(whole) + 1:.0f} levels: {remedy}")
    whole = np.clip(whole, limits.min, limits.max)
    if nodata is None:
        return whole
    # A value must not turn into the mark for none.
    return np.where(whole == nodata, nodata + (1 if nodata < limits.max else -1), whole)


def _losses(array: xr.DataArray, path: Path) -> list[str]:
    """What the array says of itself that the format cannot hold."""
    kind, dims = format_of(path), meaning.dims_by_role(array)
    is_turned = gdal.TURN in array.attrs
    is_a_map = meaning.is_a_map(array)
    units = {
        meaning.notes_on(array, dim).get("units")
        for dim in meaning.dims_in_space(array)
        if dim in array.coords
    }
    has_dates = (
        TIME in dims
        and dims[TIME] in array.coords
        and not meaning.seconds_in(meaning.notes_on(array, dims[TIME]).get("units"))
    )
    has = {
        "CRS": meaning.crs_name(array) is not None,
        "place on the map": is_a_map and not is_turned,
        "rotation": is_turned,
        "orientation in the scanner": nifti.TO_SPACE in array.attrs,
        "pixel size": not is_a_map and bool(units - {"inch"}),
        "times": has_dates,
        "time step": TIME in dims and dims[TIME] in array.coords and not has_dates,
        "curvilinear coordinates": any(own.ndim > 1 for own in array.coords.values()),
    }
    if kind == ".asc" or (kind == ".tif" and tiff.is_written_as_a_map(array, path)):
        holds = {"CRS", "place on the map", "rotation", "times", "time step", "pixel size"}
    elif kind == ".tif" or (kind == ".zarr" and zarr_stores.is_written_as_ome(array, path)):
        holds = {"pixel size", "time step"}
    elif kind in (".nc", ".zarr"):
        holds = has.keys() - {"rotation"}
    elif kind in text.SEPARATORS:
        holds = {"place on the map", "pixel size", "times", "time step"}
    else:
        by_kind = {
            ".nii": {"pixel size", "time step", "orientation in the scanner", "place on the map"},
            ".mrc": {"pixel size"},
        }
        holds = by_kind.get(kind, set())
    return [name for name, is_there in has.items() if is_there and name not in holds]


def write(dataset: xr.Dataset, path: Path, dtype: np.dtype[Any]) -> None:
    """With every variable in that type."""
    if losses := _losses(next(iter(dataset.values())), path):
        warn(f"{path} cannot hold the {' or the '.join(losses)}")
    stored = dataset.assign(
        {name: converted(array, dtype, path) for name, array in dataset.items()}
    )
    try:
        with replacing(path) as draft:
            _WRITERS[format_of(path)](stored, draft)
    except (OSError, RuntimeError) as error:
        if str(path) in str(error):
            raise
        raise OSError(f"cannot write {path}: {error}") from error

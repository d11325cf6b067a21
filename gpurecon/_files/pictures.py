"""Reading pictures, grids and volumes, as `gpurecon._common.meaning` describes them."""

import logging
import warnings
from pathlib import Path

import xarray as xr

from .arrays import gdal, mrc, netcdf, nifti, photos, plain, tiff, zarr_stores
from .arrays.labelling import FileWarning, Wanted
from .formats import GDAL_DRIVERS, format_of, is_zarr_store

_READERS = {
    ".png": photos.read,
    ".jpg": photos.read,
    ".tif": tiff.read,
    ".nii": nifti.read,
    ".mrc": mrc.read,
    ".nc": netcdf.read,
    ".zarr": zarr_stores.read,
    ".npy": plain.read,
    **dict.fromkeys(GDAL_DRIVERS, gdal.read),
}


def read_picture(
    path: Path,
    lazily: bool = False,
    variable: str | None = None,
    series: int | None = None,
    any_variable: bool = False,
) -> xr.DataArray:
    """With ``lazily``, NetCDF, Zarr and ``.npy`` files are read chunk by chunk, through Dask."""
    kind = ".zarr" if is_zarr_store(path) else format_of(path)
    if kind not in _READERS:
        raise ValueError(
            f"cannot read {path}: its name must end in {', '.join(_READERS)}, .grd or .nii.gz"
        )
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    try:
        # The libraries warn about metadata, and raise for damage. Only our own warnings are passed on.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", FileWarning)
            picture = _READERS[kind](path, Wanted(lazily, variable, series, any_variable))
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own kinds for a damaged file
        raise ValueError(f"cannot read {path}: {error or type(error).__name__}") from error
    if picture.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds {picture.dtype}, not numbers")
    if picture.size == 0 or picture.ndim == 0:
        raise ValueError(f"{path} holds no array: its shape is {picture.shape}")
    return picture

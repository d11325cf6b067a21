"""Writing grids, pictures and volumes in the format that the extension names."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._common import replacing
from .formats import CHANNEL, TIFF_UNITS, format_of

# What the formats of photographs hold.
_PHOTO_CHANNELS = {".png": (1, 2, 3, 4), ".jpg": (1, 3)}
_PHOTO_TYPES = {".png": (np.uint8, np.uint16), ".jpg": (np.uint8,)}
_JPEG_QUALITY = 95

_IMAGEJ_TYPES = (np.uint8, np.uint16, np.int16, np.float32)
_ZARR_MARKS = {"zarr.json", ".zgroup", ".zarray"}


def check_writable(path: Path, ndim: int | None = None, channels: int = 1) -> None:
    """Before the work starts. ``ndim`` counts the axes besides the channels."""
    kind = format_of(path)
    if kind not in _WRITERS:
        raise ValueError(
            f"cannot write {path}: its name must end in {', '.join(_WRITERS)} or .nii.gz"
        )
    if path.is_dir():
        is_zarr_store = kind == ".zarr" and any(
            entry.name in _ZARR_MARKS for entry in path.iterdir()
        )
        if not is_zarr_store:
            raise ValueError(f"cannot write {path}: it is a folder, and not a Zarr store")
    if not ndim:
        return
    fits_a_photo = kind not in _PHOTO_CHANNELS or (ndim == 2 and channels in _PHOTO_CHANNELS[kind])
    if not fits_a_photo or (kind == ".tif" and ndim < 2):
        raise ValueError(
            f"cannot write {path}: the format does not hold {ndim}-D data of {channels} channel(s); use .nc"
        )


def stored_type(path: Path, result: Any, source: Any, asked: str | None) -> np.dtype[Any]:
    """As asked; else the result's, unless the format holds only integers."""
    allowed = _PHOTO_TYPES.get(format_of(path))
    if allowed is None:
        return np.dtype(asked or result)
    source_is_deep = np.dtype(source).kind in "iu" and np.dtype(source).itemsize > 1
    dtype = np.dtype(asked or (allowed[-1] if source_is_deep else np.uint8))
    if dtype not in allowed or np.dtype(result).kind == "c":
        raise ValueError(
            f"cannot write {path}: the format does not hold {asked or result}; use .tif or .nc"
        )
    return dtype


def converted(array: xr.DataArray, dtype: np.dtype[Any]) -> xr.DataArray:
    """Rounded and saturated if the type is an integer, with 0 for NaN."""
    data = array.data
    if dtype.kind in "iu":
        if dtype.itemsize > 2:  # float32 could not hold its limits
            data = data.astype(float)
        limits = np.iinfo(dtype)
        data = np.clip(np.rint(np.nan_to_num(data)), limits.min, limits.max)
    return array.copy(data=data.astype(dtype, copy=False))


def write(dataset: xr.Dataset, path: Path) -> None:
    with replacing(path) as draft:
        _WRITERS[format_of(path)](dataset, draft)


def _one_array(dataset: xr.Dataset) -> xr.DataArray:
    """Several variables become channels."""
    if len(dataset) == 1:
        return next(iter(dataset.values()))
    return dataset.to_dataarray(CHANNEL).transpose(..., CHANNEL)


def _steps(array: xr.DataArray) -> dict[Any, float]:
    """Signed, for the axes that have numeric coordinates."""
    steps = {}
    for dim in array.dims:
        if dim == CHANNEL or dim not in array.coords or array[dim].dtype.kind not in "iuf":
            continue
        centres = array[dim].values
        if len(centres) > 1:
            steps[dim] = float(centres[1]) - float(centres[0])
        else:  # one pixel that starts at 0
            steps[dim] = 2 * float(centres[0]) or 1
    return steps


def _write_photo(dataset: xr.Dataset, path: Path) -> None:
    from PIL import Image

    array = _one_array(dataset).transpose(..., CHANNEL, missing_dims="ignore")
    pixels = np.ascontiguousarray(array.values)
    if pixels.shape[2:] == (1,):
        pixels = pixels[..., 0]
    if pixels.dtype == np.uint16 and pixels.ndim == 3:
        import imagecodecs  # Pillow has no 16-bit colour

        path.write_bytes(imagecodecs.png_encode(pixels))
        return
    steps = _steps(array)
    options: dict[str, Any] = {"quality": _JPEG_QUALITY}
    if steps.keys() == {"x", "y"} and array["x"].attrs.get("units") == "inch":
        options["dpi"] = (1 / steps["x"], 1 / steps["y"])
    Image.fromarray(pixels).save(path, **options)


def _write_tiff(dataset: xr.Dataset, path: Path) -> None:
    import tifffile

    array = _one_array(dataset).transpose(..., CHANNEL, missing_dims="ignore")
    *planes, rows, columns = (dim for dim in array.dims if dim != CHANNEL)
    steps = {dim: abs(step) for dim, step in _steps(array).items()}
    channels = array.sizes.get(CHANNEL, 1)
    has_alpha = "alpha" in array.attrs
    is_rgb = channels == (4 if has_alpha else 3)

    notes: dict[str, Any] = {}
    options: dict[str, Any] = {"photometric": "rgb" if is_rgb else "minisblack"}
    if planes and planes[-1] in steps:
        notes["spacing"] = steps[planes[-1]]
    if rows in steps and columns in steps:
        notes["unit"] = array[columns].attrs.get("units", "pixel")
        tag_of_unit = {unit: tag for tag, unit in TIFF_UNITS.items()}
        options["resolution"] = (1 / steps[columns], 1 / steps[rows])
        options["resolutionunit"] = tag_of_unit.get(notes["unit"], tifffile.RESUNIT.NONE)
    if channels > 1:
        options["planarconfig"] = "contig"
        if has_alpha:
            options["extrasamples"] = [tifffile.EXTRASAMPLE.UNASSALPHA]
    elif array.dtype in _IMAGEJ_TYPES and len(planes) < 2:
        # ImageJ reads voxel sizes from its own dialect only.
        options["imagej"] = True
        notes["axes"] = "ZYX" if planes else "YX"
        if CHANNEL in array.dims:
            array = array.squeeze(CHANNEL)
    tifffile.imwrite(path, array.values, metadata=notes, **options)


def _write_nifti(dataset: xr.Dataset, path: Path) -> None:
    import nibabel

    array = _one_array(dataset)
    dims = [dim for dim in array.dims if dim != CHANNEL]
    if "nifti_transform" not in array.attrs:  # NIfTI has x first, unlike the other formats
        dims.reverse()
    steps = _steps(array)
    to_coordinates = np.eye(4)
    for k, dim in enumerate(dims[:3]):
        if dim in steps:
            to_coordinates[k, k] = steps[dim]
            to_coordinates[k, 3] = array[dim].values[0]
    to_space = np.reshape(array.attrs.get("nifti_transform", np.eye(4)), (4, 4))
    pixels = array.transpose(*dims, ...).values
    if CHANNEL in array.dims:  # they go on the fourth axis
        pixels = np.expand_dims(pixels, tuple(range(len(dims), 3)))
    header = array.encoding.get("nifti_header")
    volume = nibabel.Nifti1Image(pixels, to_space @ to_coordinates, header, dtype=pixels.dtype)
    unit = str(array[dims[0]].attrs.get("units"))
    unit = {"um": "micron", "m": "meter"}.get(unit, unit)
    if unit in ("mm", "micron", "meter"):
        _, time_unit = volume.header.get_xyzt_units()
        volume.header.set_xyzt_units(unit, time_unit)
    nibabel.save(volume, path)


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    for variable in dataset.variables.values():
        # GMT reads the range of the values from this, and that of a coordinate as gridline registration.
        if variable.dtype.kind == "f" and variable.chunks is None and variable.size:
            flat = variable.values.ravel()
            variable.attrs["actual_range"] = np.array([np.fmin.reduce(flat), np.fmax.reduce(flat)])
    dataset.to_netcdf(
        path, encoding={name: {"_FillValue": None} for name in dataset.coords}, auto_complex=True
    )


def _write_zarr(dataset: xr.Dataset, path: Path) -> None:
    dataset.to_zarr(path, consolidated=False)


def _write_npy(dataset: xr.Dataset, path: Path) -> None:
    data = _one_array(dataset).data
    if not hasattr(data, "dask"):
        with path.open("wb") as file:
            np.save(file, data)
        return
    stored = np.lib.format.open_memmap(path, "w+", data.dtype, data.shape)
    ends = np.cumsum(data.chunks[0]).tolist()
    for start, end in zip([0, *ends], ends, strict=False):  # one layer of chunks at a time
        stored[start:end] = data[start:end].compute()
    stored.flush()


_WRITERS = {
    ".nc": _write_netcdf,
    ".zarr": _write_zarr,
    ".npy": _write_npy,
    ".tif": _write_tiff,
    ".nii": _write_nifti,
    ".png": _write_photo,
    ".jpg": _write_photo,
}

"""Writing grids, pictures and volumes in the format that the extension names."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._backend.atomic import replacing
from .pictures import CHANNEL, kind_of


def check_writable(path: Path, ndim: int | None = None, channels: int = 1) -> None:
    """Before the work starts. ``ndim`` counts the axes besides the channels."""
    kind = kind_of(path)
    if kind not in _WRITERS:
        raise ValueError(
            f"cannot write {path}: its name must end in {', '.join(_WRITERS)} or .nii.gz"
        )
    if path.is_dir() and not (
        kind == ".zarr" and {p.name for p in path.iterdir()} & {"zarr.json", ".zgroup", ".zarray"}
    ):
        raise ValueError(f"cannot write {path}: it is a folder, and not a Zarr store")
    allowed = {".png": (1, 2, 3, 4), ".jpg": (1, 3)}.get(kind)
    if ndim and (
        (allowed and (ndim != 2 or channels not in allowed)) or (kind == ".tif" and ndim < 2)
    ):
        raise ValueError(
            f"cannot write {path}: the format does not hold {ndim}-D data of {channels} channel(s); use .nc"
        )


def stored_type(path: Path, result: Any, source: Any, asked: str | None) -> np.dtype[Any]:
    """As asked; else floating point, unless the format holds only integers."""
    kind = kind_of(path)
    if kind not in (".png", ".jpg"):
        return np.dtype(asked or result)
    deep = kind == ".png" and np.dtype(source).kind in "iu" and np.dtype(source).itemsize > 1
    dtype = np.dtype(asked or (np.uint16 if deep else np.uint8))
    if dtype not in (np.uint8, *[np.uint16] * (kind == ".png")) or np.dtype(result).kind == "c":
        raise ValueError(
            f"cannot write {path}: the format does not hold {asked or result}; use .tif or .nc"
        )
    return dtype


def converted(array: xr.DataArray, dtype: np.dtype[Any]) -> xr.DataArray:
    """Rounded and saturated if the type is an integer, with 0 for NaN."""
    if dtype.kind not in "iu":
        return array.copy(data=array.data.astype(dtype, copy=False))
    limits, data = np.iinfo(dtype), array.data.astype(float) if dtype.itemsize > 2 else array.data
    return array.copy(
        data=np.clip(np.rint(np.nan_to_num(data)), limits.min, limits.max).astype(dtype)
    )


def write(dataset: xr.Dataset, path: Path) -> None:
    with replacing(path) as draft:
        _WRITERS[kind_of(path)](dataset, draft)


def _one_array(dataset: xr.Dataset) -> xr.DataArray:
    """Several variables become channels."""
    return (
        dataset.to_dataarray(CHANNEL).transpose(..., CHANNEL)
        if len(dataset) > 1
        else next(iter(dataset.values()))
    )


def _steps(array: xr.DataArray) -> dict[Any, float]:
    """Signed, for the axes that have numeric coordinates."""
    axes = {
        d: array[d].values for d in array.dims if d in array.coords and array[d].dtype.kind in "iuf"
    }
    return {
        d: float(v[1]) - float(v[0]) if len(v) > 1 else 2 * float(v[0]) or 1
        for d, v in axes.items()
        if d != CHANNEL
    }


def _write_photo(dataset: xr.Dataset, path: Path) -> None:
    from PIL import Image

    array = _one_array(dataset).transpose(..., CHANNEL, missing_dims="ignore")
    pixels, steps = np.ascontiguousarray(array.values), _steps(array)
    pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
    if pixels.dtype == np.uint16 and pixels.ndim == 3:
        import imagecodecs

        path.write_bytes(imagecodecs.png_encode(pixels))
        return
    in_inches = steps.keys() == {"x", "y"} and array["x"].attrs.get("units") == "inch"
    dpi: dict[str, Any] = {"dpi": (1 / steps["x"], 1 / steps["y"])} if in_inches else {}
    Image.fromarray(pixels).save(path, quality=95, **dpi)


def _write_tiff(dataset: xr.Dataset, path: Path) -> None:
    import tifffile

    array = _one_array(dataset).transpose(..., CHANNEL, missing_dims="ignore")
    *planes, rows, columns = (dim for dim in array.dims if dim != CHANNEL)
    steps, channels = {d: abs(s) for d, s in _steps(array).items()}, array.sizes.get(CHANNEL, 1)
    notes: dict[str, Any] = {"spacing": steps[planes[-1]]} if planes and planes[-1] in steps else {}
    options: dict[str, Any] = {
        "photometric": "rgb" if channels == 3 + ("alpha" in array.attrs) else "minisblack"
    }
    if rows in steps and columns in steps:
        notes["unit"] = array[columns].attrs.get("units", "pixel")
        options["resolution"] = (1 / steps[columns], 1 / steps[rows])
        options["resolutionunit"] = {"inch": 2, "cm": 3}.get(notes["unit"], 1)
    if channels > 1:
        options |= {"planarconfig": "contig"} | (
            {"extrasamples": [2]} if "alpha" in array.attrs else {}
        )
    # ImageJ reads voxel sizes from its own dialect, which has room for few types.
    elif array.dtype in (np.uint8, np.uint16, np.int16, np.float32) and len(planes) < 2:
        array, options["imagej"] = array.squeeze(CHANNEL) if CHANNEL in array.dims else array, True
        notes["axes"] = "Z" * len(planes) + "YX"
    tifffile.imwrite(path, array.values, metadata=notes, **options)


def _write_nifti(dataset: xr.Dataset, path: Path) -> None:
    import nibabel

    array = _one_array(dataset)
    dims = [dim for dim in array.dims if dim != CHANNEL]
    dims = dims if "nifti_transform" in array.attrs else dims[::-1]  # NIfTI has x first
    steps, to_coordinates = _steps(array), np.eye(4)
    for k, dim in enumerate(dims[:3]):
        if dim in steps:
            to_coordinates[k, k], to_coordinates[k, 3] = steps[dim], array[dim].values[0]
    affine = np.reshape(array.attrs.get("nifti_transform", np.eye(4)), (4, 4)) @ to_coordinates
    pixels = array.transpose(*dims, ...).values
    pixels = (
        pixels.reshape(*pixels.shape[: len(dims)], *[1] * (3 - len(dims)), -1)
        if CHANNEL in array.dims
        else pixels
    )
    volume = nibabel.Nifti1Image(
        pixels, affine, array.encoding.get("nifti_header"), dtype=pixels.dtype
    )
    unit = str(array[dims[0]].attrs.get("units"))
    unit = {"um": "micron", "m": "meter"}.get(unit, unit)
    if unit in ("mm", "micron", "meter"):
        volume.header.set_xyzt_units(unit, volume.header.get_xyzt_units()[1])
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
    stored = (
        np.lib.format.open_memmap(path, "w+", data.dtype, data.shape)
        if hasattr(data, "dask")
        else None
    )
    if stored is None:
        with path.open("wb") as file:
            np.save(file, data)
        return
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

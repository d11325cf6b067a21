"""Reading pictures and volumes, with their coordinates.

They come as `xarray.DataArray`, whose colour axis, if any, is named "channel".
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .npy import read_npy, require_room

CHANNEL = "channel"


def kind_of(path: Path) -> str:
    name = (
        path.name.lower().removesuffix(".gz") if ".nii" in path.name.lower() else path.name.lower()
    )
    suffix = Path(name).suffix
    return {".jpeg": ".jpg", ".tiff": ".tif", ".grd": ".nc", ".nc4": ".nc"}.get(suffix, suffix)


def read(path: Path, lazily: bool = False, variable: str | None = None) -> xr.DataArray:
    """With ``lazily``, NetCDF, Zarr and ``.npy`` files are read chunk by chunk, through Dask."""
    kind = kind_of(path)
    if kind not in _READERS:
        raise ValueError(
            f"cannot read {path}: its name must end in {', '.join(_READERS)} or .nii.gz"
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about metadata; damage raises
            picture = _READERS[kind](path, lazily, variable)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own kinds for a damaged file
        raise ValueError(f"cannot read {path}: {error or type(error).__name__}") from error
    if picture.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds {picture.dtype}, not numbers")
    return picture


def _named(pixels: Any, colour: bool = False, **attrs: Any) -> xr.DataArray:
    ndim = pixels.ndim - colour
    names = [f"axis_{k}" for k in range(ndim - 3)] + list("zyx"[3 - min(ndim, 3) :])
    return xr.DataArray(pixels, dims=names + [CHANNEL] * colour, name="value", attrs=attrs)


def _with_steps(picture: xr.DataArray, steps: dict[str, float], unit: str | None) -> xr.DataArray:
    attrs = {"units": unit} if unit else {}
    sized = {dim: step for dim, step in steps.items() if dim in picture.dims}
    return picture.assign_coords(
        {d: (d, (np.arange(picture.sizes[d]) + 0.5) * s, attrs) for d, s in sized.items()}
    )


def _read_photo(path: Path, *_: Any) -> xr.DataArray:
    from PIL import Image, ImageOps

    Image.MAX_IMAGE_PIXELS = None  # the real memory is checked instead
    with Image.open(path, formats=["PNG", "JPEG"]) as photo:
        require_room((*photo.size, 4), np.uint16)
        with path.open("rb") as file:
            deep = photo.format == "PNG" and file.read(26)[24] == 16
        if deep:  # Pillow would drop the low byte of colour
            import imagecodecs

            pixels = imagecodecs.png_decode(path.read_bytes())
            turn = photo.getexif().get(0x0112, 1)
            pixels = pixels.swapaxes(0, 1) if turn >= 5 else pixels
            pixels = pixels[
                :: -1 if turn in (3, 4, 7, 8) else 1, :: -1 if turn in (2, 3, 6, 7) else 1
            ]
        else:
            mode = "RGBA" if photo.has_transparency_data else "RGB"
            mode = (
                photo.mode
                if photo.mode in ("L", "LA", "RGBA")
                else "L"
                if photo.mode == "1"
                else mode
            )
            pixels = np.asarray(ImageOps.exif_transpose(photo).convert(mode))
        dpi = [float(n) for n in photo.info.get("dpi", (0, 0))]
    picture = _named(
        pixels, pixels.ndim == 3, **{"alpha": 1} if pixels.shape[2:] in ((2,), (4,)) else {}
    )
    return (
        _with_steps(picture, {"x": 1 / dpi[0], "y": 1 / dpi[1]}, "inch")
        if min(dpi) > 1
        else picture
    )


def _read_tiff(path: Path, *_: Any) -> xr.DataArray:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        stacked = len(file.series) > 1 and all(other.shape == series.shape for other in file.series)
        require_room((len(file.series) if stacked else 1, *series.shape), series.dtype)
        pixels = np.stack([own.asarray() for own in file.series]) if stacked else series.asarray()
        axes = "I" * stacked + series.axes
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not file.is_imagej:
            pixels, axes = np.asarray(page.colormap).T[pixels], axes + "S"
        steps, unit = _tiff_steps(file)
    colour = next((axes.index(letter) for letter in "SC" if letter in axes), None)
    pixels = pixels if colour is None else np.moveaxis(pixels, colour, -1)
    alpha = {"alpha": 1} if tifffile.EXTRASAMPLE.UNASSALPHA in page.extrasamples else {}
    return _with_steps(_named(pixels, colour is not None, **alpha), steps, unit)


def _tiff_steps(file: Any) -> tuple[dict[str, float], str | None]:
    if file.is_ome:
        from xml.etree import ElementTree

        pixels = next(
            e.attrib
            for e in ElementTree.fromstring(file.ome_metadata).iter()
            if e.tag.endswith("Pixels")
        )
        steps = {
            d: float(pixels[key]) for d in "zyx" if (key := f"PhysicalSize{d.upper()}") in pixels
        }
        return steps, pixels.get("PhysicalSizeXUnit", "um").replace("µ", "u")
    page, notes = file.pages.first, file.imagej_metadata or (file.shaped_metadata or [{}])[0]
    unit = notes.get("unit") or {2: "inch", 3: "cm"}.get(page.resolutionunit)
    steps = {dim: 1 / n for dim, n in zip("xy", page.resolution, strict=True) if n > 0}
    steps |= {"z": float(notes["spacing"])} if "spacing" in notes else {}
    return (steps if "unit" in notes or set(steps.values()) != {1} else {}), unit


def _read_nifti(path: Path, *_: Any) -> xr.DataArray:
    import nibabel

    volume: Any = nibabel.load(path)
    require_room(volume.shape, np.float64)
    pixels = np.asanyarray(volume.dataobj)
    ndim = min(pixels.ndim, 3)
    picture = xr.DataArray(
        pixels, dims=list("xyz"[:ndim]) + [CHANNEL] * (pixels.ndim > 3), name="value"
    )
    steps = dict(zip("xyz", np.linalg.norm(volume.affine[:3, :ndim], axis=0), strict=False))
    unit = volume.header.get_xyzt_units()[0]
    # The affine takes voxel indices to space; this takes the coordinates given here, which resizing keeps.
    to_index = np.eye(4)
    to_index[range(ndim), range(ndim)], to_index[:ndim, 3] = (
        1 / np.array(list(steps.values())),
        -0.5,
    )
    picture.attrs["nifti_transform"] = (volume.affine @ to_index).ravel()
    picture.encoding["nifti_header"] = volume.header
    return _with_steps(picture, steps, None if unit == "unknown" else unit)


def _one_variable(dataset: xr.Dataset, lazily: bool, variable: str | None) -> xr.DataArray:
    most = max((v.ndim for v in dataset.values()), default=0)
    names = [
        str(name)
        for name, v in dataset.items()
        if v.ndim == most and not str(name).endswith(("_bnds", "_bounds"))
    ]
    if variable not in dataset if variable else len(names) != 1:
        raise ValueError(f"give --variable, one of {', '.join(map(str, dataset))}")
    picture = dataset[variable or names[0]]
    picture.encoding = {}
    if lazily:
        return picture.chunk("auto") if picture.chunks is None else picture
    require_room(picture.shape, picture.dtype)
    with dataset:
        return picture.load()


def _read_netcdf(path: Path, lazily: bool, variable: str | None) -> xr.DataArray:
    import netCDF4

    with netCDF4.Dataset(path) as file:  # xarray reads the coordinates as it opens the file
        require_room((sum(map(len, file.dimensions.values())),), np.float64)
    return _one_variable(xr.open_dataset(path, engine="netcdf4"), lazily, variable)


def _read_zarr(path: Path, lazily: bool, variable: str | None) -> xr.DataArray:
    import zarr

    store: Any = zarr.open(path, mode="r")
    if not isinstance(store, zarr.Array):
        require_room((sum(a.size for _, a in store.arrays() if a.ndim == 1),), np.float64)
        return _one_variable(
            xr.open_zarr(path, chunks={} if lazily else None, consolidated=False), lazily, variable
        )
    if lazily:
        import dask.array

        return _named(dask.array.from_zarr(store))
    require_room(store.shape, store.dtype)
    return _named(store[...])


def _read_npy(path: Path, lazily: bool, _: Any) -> xr.DataArray:
    if not lazily:
        with path.open("rb") as file:
            return _named(read_npy(file))
    import dask.array

    return _named(dask.array.from_array(_Mapped(path), name=False, asarray=False))


class _Mapped:
    """A ``.npy`` file that pickles as its path, so that each worker reads only its own chunks."""

    def __init__(self, path: Path) -> None:
        self._path, array = path.resolve(), np.load(path, mmap_mode="r", allow_pickle=False)
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def __getitem__(self, key: Any) -> Any:
        return np.array(np.load(self._path, mmap_mode="r", allow_pickle=False)[key])


_READERS = {
    ".png": _read_photo,
    ".jpg": _read_photo,
    ".tif": _read_tiff,
    ".nii": _read_nifti,
    ".nc": _read_netcdf,
    ".zarr": _read_zarr,
    ".npy": _read_npy,
}

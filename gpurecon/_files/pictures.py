"""Reading pictures and volumes, with their coordinates.

They come as `xarray.DataArray`, whose colour axis, if any, is named "channel".
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .formats import CHANNEL, TIFF_UNITS, format_of
from .npy import read_npy, require_room

_PNG_BIT_DEPTH = 24  # the byte of the file that holds it
_EXIF_ORIENTATION = 0x0112


def read_picture(path: Path, lazily: bool = False, variable: str | None = None) -> xr.DataArray:
    """With ``lazily``, NetCDF, Zarr and ``.npy`` files are read chunk by chunk, through Dask."""
    kind = format_of(path)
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


def _named(pixels: Any, has_channels: bool = False, has_alpha: bool = False) -> xr.DataArray:
    """With the axes z, y and x, as far as it has them, and any channels last."""
    ndim = pixels.ndim - 1 if has_channels else pixels.ndim
    dims = [f"axis_{k}" for k in range(ndim - 3)] + list("zyx"[max(3 - ndim, 0) :])
    if has_channels:
        dims.append(CHANNEL)
    return xr.DataArray(pixels, dims=dims, name="value", attrs={"alpha": 1} if has_alpha else {})


def _with_steps(picture: xr.DataArray, steps: dict[str, float], unit: str | None) -> xr.DataArray:
    """With the centres of pixels of those sizes as coordinates."""
    attrs = {"units": unit} if unit else {}
    centres = {
        dim: (dim, (np.arange(picture.sizes[dim]) + 0.5) * step, attrs)
        for dim, step in steps.items()
        if dim in picture.dims
    }
    return picture.assign_coords(centres)


def _read_photo(path: Path, *_: Any) -> xr.DataArray:
    from PIL import Image, ImageOps

    Image.MAX_IMAGE_PIXELS = None  # the real memory is checked instead
    with Image.open(path, formats=["PNG", "JPEG"]) as photo:
        require_room((*photo.size, 4), np.uint16)
        if photo.format == "PNG" and _png_bit_depth(path) == 16:
            import imagecodecs  # Pillow would drop the low byte of colour

            orientation = photo.getexif().get(_EXIF_ORIENTATION, 1)
            pixels = _upright(imagecodecs.png_decode(path.read_bytes()), orientation)
        else:
            pixels = np.asarray(ImageOps.exif_transpose(photo).convert(_plain_mode(photo)))
        x_dpi, y_dpi = map(float, photo.info.get("dpi", (0, 0)))
    has_channels = pixels.ndim == 3
    picture = _named(pixels, has_channels, has_alpha=has_channels and pixels.shape[2] in (2, 4))
    if min(x_dpi, y_dpi) <= 1:  # only the pixels' shape, or nothing
        return picture
    return _with_steps(picture, {"x": 1 / x_dpi, "y": 1 / y_dpi}, "inch")


def _png_bit_depth(path: Path) -> int:
    with path.open("rb") as file:
        return file.read(_PNG_BIT_DEPTH + 1)[_PNG_BIT_DEPTH]


def _upright(pixels: Any, orientation: int) -> Any:
    """By the value of the EXIF tag, 1 to 8."""
    if orientation >= 5:
        pixels = pixels.swapaxes(0, 1)
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels


def _plain_mode(photo: Any) -> str:
    """Pillow's mode with a byte for each channel that holds all of the photo."""
    if photo.mode in ("L", "LA", "RGBA"):
        return str(photo.mode)
    if photo.mode == "1":
        return "L"
    return "RGBA" if photo.has_transparency_data else "RGB"


def _read_tiff(path: Path, *_: Any) -> xr.DataArray:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        page = file.pages.first
        axes = series.axes
        if len(file.series) > 1 and all(other.shape == series.shape for other in file.series):
            require_room((len(file.series), *series.shape), series.dtype)
            pixels = np.stack([own.asarray() for own in file.series])
            axes = "I" + axes
        else:
            require_room(series.shape, series.dtype)
            pixels = series.asarray()
        # ImageJ's palettes only say how to show the values.
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not file.is_imagej:
            pixels = np.asarray(page.colormap).T[pixels]
            axes += "S"
        steps, unit = _ome_steps(file) if file.is_ome else _tiff_steps(file)
    # tifffile's letters for the samples of a pixel, and for channels.
    channel_axis = next((axes.index(letter) for letter in "SC" if letter in axes), None)
    if channel_axis is not None:
        pixels = np.moveaxis(pixels, channel_axis, -1)
    has_alpha = tifffile.EXTRASAMPLE.UNASSALPHA in page.extrasamples
    return _with_steps(_named(pixels, channel_axis is not None, has_alpha), steps, unit)


def _ome_steps(file: Any) -> tuple[dict[str, float], str | None]:
    from xml.etree import ElementTree

    elements = ElementTree.fromstring(file.ome_metadata).iter()
    notes = next(element.attrib for element in elements if element.tag.endswith("Pixels"))
    keys = {dim: f"PhysicalSize{dim.upper()}" for dim in "zyx"}
    steps = {dim: float(notes[key]) for dim, key in keys.items() if key in notes}
    return steps, notes.get("PhysicalSizeXUnit", "um").replace("µ", "u")


def _tiff_steps(file: Any) -> tuple[dict[str, float], str | None]:
    page = file.pages.first
    notes = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
    unit = notes.get("unit") or TIFF_UNITS.get(page.resolutionunit)
    steps = {
        dim: 1 / per_unit
        for dim, per_unit in zip("xy", page.resolution, strict=True)
        if per_unit > 0
    }
    if "spacing" in notes:
        steps["z"] = float(notes["spacing"])
    says_nothing = "unit" not in notes and set(steps.values()) == {1}
    return {} if says_nothing else steps, unit


def _read_nifti(path: Path, *_: Any) -> xr.DataArray:
    import nibabel

    volume: Any = nibabel.load(path)
    require_room(volume.shape, np.float64)
    pixels = np.asanyarray(volume.dataobj)
    ndim = min(pixels.ndim, 3)
    dims = ["x", "y", "z", CHANNEL][: pixels.ndim]
    picture = xr.DataArray(pixels, dims=dims, name="value")
    steps = np.linalg.norm(volume.affine[:3, :ndim], axis=0)
    # The affine takes voxel indices to space; this takes the coordinates given here, which resizing keeps.
    to_index = np.eye(4)
    to_index[range(ndim), range(ndim)] = 1 / steps
    to_index[:ndim, 3] = -0.5
    picture.attrs["nifti_transform"] = (volume.affine @ to_index).ravel()
    picture.encoding["nifti_header"] = volume.header
    unit, _ = volume.header.get_xyzt_units()
    return _with_steps(
        picture, dict(zip(dims, steps, strict=False)), None if unit == "unknown" else unit
    )


def _one_variable(dataset: xr.Dataset, lazily: bool, variable: str | None) -> xr.DataArray:
    """The one named, or else the only one with the most axes."""
    most_axes = max((array.ndim for array in dataset.values()), default=0)
    names = [
        str(name)
        for name, array in dataset.items()
        if array.ndim == most_axes and not str(name).endswith(("_bnds", "_bounds"))
    ]
    is_clear = variable in dataset if variable else len(names) == 1
    if not is_clear:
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
        array = np.load(path, mmap_mode="r", allow_pickle=False)
        self._path = path.resolve()
        self.shape = array.shape
        self.dtype = array.dtype
        self.ndim = array.ndim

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

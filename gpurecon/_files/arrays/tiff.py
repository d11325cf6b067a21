"""TIFF: plain pictures, ImageJ's hyperstacks and OME, through tifffile. Maps go to `gdal`."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..._common import meaning, shape_text, warn
from ..._common.meaning import CHANNEL, SERIES, TIME
from ..formats import is_ome
from ..npy import require_room
from . import gdal
from .labelling import (
    FileWarning,
    VoxelSize,
    Wanted,
    by_roles,
    one_array,
    upright,
    voxel_size,
    with_steps,
)

_UNITS = {2: "inch", 3: "cm"}  # by the value of the ResolutionUnit tag
_ORIENTATION_TAG = 274
_GDAL_TAGS = (33550, 33922, 34264, 34735, 42112, 42113)  # GeoTIFF's own, GDAL's metadata and nodata
_WORLD_FILES = (".tfw", ".tifw", ".wld")
_IMAGEJ_TYPES = (np.uint8, np.uint16, np.int16, np.float32)

# tifffile's letters for axes.
_ROLES = {"X": "x", "Y": "y", "Z": "z", "T": TIME, "C": CHANNEL, "S": CHANNEL, "R": SERIES}
_LETTERS = {"x": "X", "y": "Y", "z": "Z", TIME: "T", CHANNEL: "C"}
_OME_UNITS = {
    1e-10: "Å",
    1e-9: "nm",
    1e-6: "µm",
    1e-3: "mm",
    1e-2: "cm",
    0.0254: "in",
    1.0: "m",
    1e3: "km",
}


def read(path: Path, wanted: Wanted) -> xr.DataArray:
    import tifffile

    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        has_a_world_file = any(path.with_suffix(suffix).is_file() for suffix in _WORLD_FILES)
        if has_a_world_file or any(tag in page.tags for tag in _GDAL_TAGS):
            return gdal.read(path, wanted, "GTiff")
        chosen = _chosen_series(file, wanted.series, path)
        picture = _labelled(*_pixels_of(file, chosen))
        picture.encoding["is_colour"] = (
            page.photometric in (2, 3, 6) and "C" not in file.series[chosen[0]].axes
        )
        if tifffile.EXTRASAMPLE.UNASSALPHA in page.extrasamples:
            picture.attrs["alpha"] = 1
        orientation = int(page.tags.valueof(_ORIENTATION_TAG, 1))
        picture = upright(picture, orientation)
        size, names = _ome_notes(file, chosen[0]) if file.is_ome else (_size_of(file), [])
    steps = dict(size.steps)
    if orientation >= 5 and steps.keys() >= {"x", "y"}:
        steps["x"], steps["y"] = steps["y"], steps["x"]
    if names and all(names) and len(names) == picture.sizes.get(CHANNEL):
        picture = picture.assign_coords({CHANNEL: names})
    picture = with_steps(picture, steps, size.unit)
    return with_steps(picture, {TIME: size.seconds}, "s") if size.seconds else picture


def _chosen_series(file: Any, wanted: int | None, path: Path) -> list[int]:
    """All of them, if they are alike. Masks and thumbnails are not pictures of their own."""
    pictures = [
        k
        for k, own in enumerate(file.series)
        if not (own.keyframe.is_mask or own.keyframe.is_reduced)
    ]
    pictures = pictures or [0]
    if wanted is not None:
        if not 0 <= wanted < len(pictures):
            raise ValueError(f"--series must be from 0 to {len(pictures) - 1}")
        return [pictures[wanted]]
    shapes = [file.series[k].shape for k in pictures]
    if len(set(shapes)) == 1:
        return pictures
    listed = "; ".join(f"{k}: {shape_text(shape)}" for k, shape in enumerate(shapes))
    warn(
        f"{path} holds several images, of which only the first is read: see --series ({listed})",
        FileWarning,
    )
    return pictures[:1]


def _pixels_of(file: Any, chosen: list[int]) -> tuple[Any, str]:
    """And a letter for each axis."""
    import tifffile

    first = file.series[chosen[0]]
    require_room((len(chosen), *first.shape), first.dtype)
    if len(chosen) == 1:
        pixels, axes = first.asarray(), first.axes
    else:  # pages that were appended one by one are the planes of a stack
        pixels = np.stack([file.series[k].asarray() for k in chosen])
        axes = ("R" if file.is_ome or "Z" in first.axes else "I") + first.axes
    page = first.keyframe
    # ImageJ's palettes and polarity only say how to show the values.
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not file.is_imagej:
        colours = np.asarray(page.colormap).T
        pixels = (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)[pixels]
        axes += "S"
    elif (
        page.photometric == tifffile.PHOTOMETRIC.MINISWHITE
        and not file.is_imagej
        and pixels.dtype.kind == "u"
    ):
        pixels = pixels.dtype.type(2**page.bitspersample - 1) - pixels
    return pixels, axes


def _labelled(pixels: Any, axes: str) -> xr.DataArray:
    """With any channels last. Axes of no known kind count as z, and then as series and time."""
    if "S" in axes and "C" in axes:  # several colour pictures
        axes = axes.replace("C", "R")
    dims: list[Any] = [_ROLES.get(letter) for letter in axes]
    free = [role for role in ("x", "y", "z", SERIES, TIME) if role not in dims]
    for k in reversed(range(len(dims))):
        if dims[k] is None or dims[k] in dims[k + 1 :]:
            dims[k] = free.pop(0) if free else f"axis_{k}"
    return xr.DataArray(pixels, dims=dims, name="value").transpose(
        ..., CHANNEL, missing_dims="ignore"
    )


def _in_one_unit(steps: dict[str, float], units: dict[str, Any]) -> tuple[dict[str, float], Any]:
    """That of x."""
    unit = units["x"]
    sizes = {dim: meaning.metres_in(own) for dim, own in units.items()}
    if sizes["x"]:
        steps = {dim: step * (sizes[dim] or sizes["x"]) / sizes["x"] for dim, step in steps.items()}
    return steps, unit


def _plain_unit(text: Any) -> str:
    """ImageJ writes the micro sign as an escape."""
    plain = str(text).replace("\\u00B5", "u").replace("\\u00b5", "u").replace("\\u00C5", "Å")
    return plain.replace("µ", "u").replace("μ", "u")


def _ome_notes(file: Any, series: int) -> tuple[VoxelSize, list[Any]]:
    """And the channels' names."""
    from xml.etree import ElementTree

    images = [
        own
        for own in ElementTree.fromstring(file.ome_metadata).iter()
        if own.tag.endswith("Pixels")
    ]
    pixels = images[min(series, len(images) - 1)]
    keys = {dim: f"PhysicalSize{dim.upper()}" for dim in "xyz"}
    steps = {dim: float(pixels.attrib[key]) for dim, key in keys.items() if key in pixels.attrib}
    units = {dim: _plain_unit(pixels.get(f"{key}Unit", "um")) for dim, key in keys.items()}
    seconds = float(pixels.get("TimeIncrement", 0)) * (
        meaning.seconds_in(pixels.get("TimeIncrementUnit", "s")) or 0
    )
    names = [own.get("Name") for own in pixels if own.tag.endswith("Channel")]
    return VoxelSize(*_in_one_unit(steps, units), seconds or None), names


def _size_of(file: Any) -> VoxelSize:
    page = file.pages.first
    notes = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
    unit = _plain_unit(notes["unit"]) if "unit" in notes else _UNITS.get(page.resolutionunit)
    steps = {
        dim: 1 / per_unit
        for dim, per_unit in zip("xy", page.resolution, strict=True)
        if per_unit > 0
    }
    if "spacing" in notes:
        steps["z"] = float(notes["spacing"])
    elif "unit" in notes and file.is_imagej:  # ImageJ leaves a spacing of 1 out
        steps["z"] = 1.0
    if "unit" not in notes and set(steps.values()) == {1}:
        steps = {}
    units = {dim: _plain_unit(notes.get(f"{dim}unit", unit)) for dim in "yz"} | {"x": unit}
    seconds = float(notes.get("finterval", 0)) * (meaning.seconds_in(notes.get("tunit", "s")) or 0)
    return VoxelSize(*_in_one_unit(steps, units), seconds or None)


def is_written_as_a_map(array: xr.DataArray, path: Path) -> bool:
    return not is_ome(path) and (
        meaning.is_a_map(array) or gdal.TURN in array.attrs or "is_from_gdal" in array.encoding
    )


def write(dataset: xr.Dataset, path: Path) -> None:
    array = one_array(dataset)
    if is_written_as_a_map(array, path):
        gdal.write(dataset, path)
        return
    array = by_roles(array)
    if array.sizes.get(CHANNEL) == 1:
        array = array.squeeze(CHANNEL)
    channels = array.sizes.get(CHANNEL, 1)
    has_alpha = "alpha" in array.attrs
    is_rgb = channels == (4 if has_alpha else 3) and array.encoding.get(
        "is_colour", array.ndim == 3
    )
    if is_rgb or has_alpha:
        axes = "".join(_LETTERS.get(str(dim), "") for dim in array.dims[:-1]) + "S"
    else:
        array = by_roles(array, (SERIES, TIME, "z", CHANNEL, "y", "x"))
        axes = "".join(_LETTERS.get(str(dim), "") for dim in array.dims)
    options: dict[str, Any] = {"photometric": "rgb" if is_rgb else "minisblack"}
    if "S" in axes:
        options["planarconfig"] = "contig"
        options["extrasamples"] = ["unassalpha"] if has_alpha else None
    if is_ome(path) or SERIES in array.dims:
        _write_ome(array, axes, options, path)
    else:
        _write_for_imagej(array, axes, options, path)


def _write_ome(array: xr.DataArray, axes: str, options: dict[str, Any], path: Path) -> None:
    import tifffile

    steps, unit, seconds = voxel_size(array)
    notes: dict[str, Any] = {"axes": axes}
    if ome_unit := _OME_UNITS.get(meaning.metres_in(unit) or 0):
        for dim, step in steps.items():
            notes |= {
                f"PhysicalSize{dim.upper()}": step,
                f"PhysicalSize{dim.upper()}Unit": ome_unit,
            }
    if seconds:
        notes |= {"TimeIncrement": seconds, "TimeIncrementUnit": "s"}
    if "C" in axes and CHANNEL in array.coords:
        notes["Channel"] = {"Name": [str(name) for name in array[CHANNEL].values]}
    with tifffile.TiffWriter(path, ome=True, bigtiff=array.nbytes > 2**31) as file:
        for image in array.values if SERIES in array.dims else [array.values]:
            file.write(image, metadata=dict(notes), **options)


def _write_for_imagej(array: xr.DataArray, axes: str, options: dict[str, Any], path: Path) -> None:
    """ImageJ reads stacks and voxel sizes from its own dialect only, which holds few types."""
    import tifffile

    steps, unit, seconds = voxel_size(array)
    notes: dict[str, Any] = {"axes": axes}
    if "z" in steps:
        notes["spacing"] = steps["z"]
    if seconds:
        notes["finterval"] = seconds
    if steps.keys() >= {"x", "y"}:
        notes["unit"] = unit or "pixel"
        tag_of_unit = {name: tag for tag, name in _UNITS.items()}
        options["resolution"] = (1 / steps["x"], 1 / steps["y"])
        options["resolutionunit"] = tag_of_unit.get(notes["unit"], tifffile.RESUNIT.NONE)
    if "S" in axes:
        options["imagej"] = array.dtype == np.uint8 and array.shape[-1] == 3 and len(axes) > 3
    elif array.dtype in _IMAGEJ_TYPES:
        options["imagej"] = True
        if "C" in axes:
            notes["mode"] = "composite"
    elif len(axes) > 2:
        warn(f"ImageJ cannot open a stack of {array.dtype}: for it, give --dtype float32")
    tifffile.imwrite(path, array.values, metadata=notes, **options)

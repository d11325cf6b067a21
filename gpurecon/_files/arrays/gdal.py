"""GeoTIFF and GDAL's other rasters, through rasterio."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..._common import meaning, warn
from ..._common.meaning import CHANNEL
from ..formats import GDAL_DRIVERS, format_of
from ..npy import require_room
from . import crs as crs_module
from .labelling import (
    FileWarning,
    Wanted,
    by_roles,
    named,
    north_up,
    one_array,
    with_gaps,
    with_steps,
)

TURN = "geo_transform"
"""The attribute of a rotated raster: the six numbers that take its x and y to the map's."""

_SURFER_DRIVERS = {b"DSAA": "GSAG", b"DSBB": "GSBG", b"DSRB": "GS7BG"}


def surfer_driver(path: Path) -> str | None:
    with path.open("rb") as file:
        return _SURFER_DRIVERS.get(file.read(4))


def read(path: Path, _: Wanted, driver: str | None = None) -> xr.DataArray:
    import rasterio
    from rasterio.enums import ColorInterp, MaskFlags

    with rasterio.open(path.resolve(), driver=driver or GDAL_DRIVERS[format_of(path)]) as file:
        require_room(
            (file.count, *file.shape),
            np.result_type(file.dtypes[0].replace("_int16", "64"), np.float32),
        )
        stored = np.moveaxis(file.read(), 0, -1)
        has_alpha = file.count > 1 and file.colorinterp[-1] == ColorInterp.alpha
        missing = np.zeros(stored.shape, bool)
        if not has_alpha and any(MaskFlags.all_valid not in own for own in file.mask_flag_enums):
            missing = np.moveaxis(file.read_masks() == 0, 0, -1)
        pixels, nodata = stored, file.nodata
        if file.colorinterp[0] == ColorInterp.palette:
            colours = file.colormap(1)
            table = np.array(
                [colours.get(k, (0, 0, 0))[:3] for k in range(max(colours) + 1)], np.uint8
            )
            pixels, nodata = table[stored[..., 0].clip(0, len(table) - 1)], None
        elif any(scale != 1 for scale in file.scales) or any(file.offsets):
            dtype = np.result_type(stored.dtype, np.float32)
            pixels, nodata = (
                stored * np.array(file.scales, dtype) + np.array(file.offsets, dtype),
                None,
            )
        array = with_gaps(
            named(pixels, True, has_alpha), np.broadcast_to(missing, pixels.shape), nodata
        )
        if array.sizes[CHANNEL] == 1:
            array = array.squeeze(CHANNEL)
        elif all(file.descriptions) and file.count == array.sizes[CHANNEL]:
            array = array.assign_coords({CHANNEL: list(file.descriptions)})
        array.attrs |= _notes_of(file)
        array.encoding["is_colour"] = file.colorinterp[0] in (ColorInterp.red, ColorInterp.palette)
        array.encoding["is_from_gdal"] = True
        return _placed(array, file)


def _notes_of(file: Any) -> dict[str, Any]:
    tags = {
        key: text
        for key, text in file.tags().items()
        if key.isidentifier() and "RESOLUTION" not in key
    }
    if file.units[0]:
        tags["units"] = file.units[0]
    if file.count == 1 and file.descriptions[0]:
        tags["long_name"] = file.descriptions[0]
    # Surfer's values lie on nodes. GDAL gives every other raster, even of points, the extent of cells.
    return tags | {"node_offset": int(file.driver not in _SURFER_DRIVERS.values())}


def _placed(array: xr.DataArray, file: Any) -> xr.DataArray:
    transform = file.transform
    crs = crs_module.parsed(file.crs.to_wkt()) if file.crs else None
    if file.gcps[0] or file.rpcs:
        warn(
            f"the control points or RPCs of {Path(file.name).name} are not kept: warp it first",
            FileWarning,
        )
    if transform.is_identity and crs is None:
        return array
    if transform.b or transform.d:
        array = with_steps(array, {"x": 1, "y": 1}, None).assign_attrs(
            {TURN: np.array(transform[:6])}
        )
        return crs_module.with_crs(array, crs)
    coords = {}
    for role, edge, step in (("x", transform.c, transform.a), ("y", transform.f, transform.e)):
        notes: dict[str, Any] = crs_module.axis_notes(role, crs)
        if array.sizes[role] == 1:
            notes["spacing"] = step
        coords[role] = (role, edge + step * (np.arange(array.sizes[role]) + 0.5), notes)
    return crs_module.with_crs(array.assign_coords(coords), crs)


def _transform_of(array: xr.DataArray, turn: Any) -> Any:
    from rasterio import Affine

    for dim in "xy":
        if not meaning.is_even(array, dim):
            warn(f"the positions along {dim} are uneven, and the output holds only their mean step")
    dx, dy = (meaning.step_of(array, dim) or 1.0 for dim in "xy")
    own = Affine(dx, 0, float(array.x[0]) - dx / 2, 0, dy, float(array.y[0]) - dy / 2)
    return own if turn is None else Affine(*turn) * own


def write(dataset: xr.Dataset, path: Path) -> None:
    """Every axis besides x and y goes into the bands."""
    import rasterio
    import rasterio.shutil

    array = one_array(dataset)
    crs, turn = crs_module.crs_of(array), array.attrs.get(TURN)
    is_on_nodes = meaning.is_on_nodes(array)
    array = by_roles(array if turn is not None else north_up(array)).transpose(..., "y", "x")
    if not meaning.step_of(array, "y") and format_of(path) == ".asc":  # it has to lie somewhere
        array = array.assign_coords(
            x=np.arange(array.sizes["x"]) + 0.5, y=np.arange(array.sizes["y"], 0, -1) - 0.5
        )
    bands = array.values.reshape(-1, *array.shape[-2:])
    profile = {
        "count": len(bands),
        "height": bands.shape[1],
        "width": bands.shape[2],
        "dtype": bands.dtype,
        "crs": None if crs is None else crs.to_wkt(),
        "transform": _transform_of(array, turn) if meaning.step_of(array, "y") else None,
        "nodata": array.encoding.get("nodata"),
        "photometric": "RGB"
        if array.encoding.get("is_colour") and len(bands) >= 3
        else "MINISBLACK",
        "alpha": "YES" if "alpha" in array.attrs else "UNSPECIFIED",
        "bigtiff": "IF_SAFER",
    }
    # GDAL does not report every failure to write, so it writes to memory and Python to the disk.
    with warnings.catch_warnings(), rasterio.MemoryFile() as memory:
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with memory.open(driver="GTiff", **profile) as file:
            file.write(bands)
            _describe(file, array, is_on_nodes)
        if format_of(path) == ".tif":
            path.write_bytes(memory.getbuffer())
            return
        with tempfile.TemporaryDirectory() as folder, rasterio.Env(GDAL_PAM_ENABLED="NO"):
            digits = np.finfo(np.result_type(bands.dtype, np.float32)).precision + 2
            rasterio.shutil.copy(
                memory.name, Path(folder) / path.name, driver="AAIGrid", significant_digits=digits
            )
            for part in Path(folder).iterdir():  # the grid, and its .prj
                path.with_name(part.name).write_bytes(part.read_bytes())


def _describe(file: Any, array: xr.DataArray, is_on_nodes: bool) -> None:
    own_keys = {"alpha", "node_offset", "grid_mapping", "units", "long_name", "ancillary_variables"}
    tags = {
        key: value
        for key, value in array.attrs.items()
        if key not in own_keys and np.isscalar(value)
    }
    file.update_tags(**(tags | {"AREA_OR_POINT": "Point"} if is_on_nodes else tags))
    if "units" in array.attrs:
        file.units = [str(array.attrs["units"])] * file.count
    layers = array.dims[:-2]
    if not layers:
        file.descriptions = [array.attrs.get("long_name")]
    elif all(dim in array.coords for dim in layers):
        labels = np.meshgrid(*(array[dim].values.astype(str) for dim in layers), indexing="ij")
        parts = zip(*(own.ravel() for own in labels), strict=True)
        units = [meaning.notes_on(array, dim).get("units", "") for dim in layers]
        file.descriptions = [
            ", ".join(f"{a} {b}".strip() for a, b in zip(own, units, strict=True)) for own in parts
        ]

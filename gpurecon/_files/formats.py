"""Which format a name announces."""

from pathlib import Path

GDAL_DRIVERS = {
    ".asc": "AAIGrid",
    ".bil": "EHdr",
    ".flt": "EHdr",
    ".dem": "USGSDEM",
    ".hgt": "SRTMHGT",
    ".img": "HFA",
    ".jp2": "JP2OpenJPEG",
}
"""The other rasters that are read through GDAL. It is never left to guess the driver: some of its
formats name further files or addresses to open."""

_SYNONYMS = {
    ".jpeg": ".jpg",
    ".tiff": ".tif",
    ".gtiff": ".tif",
    ".geotiff": ".tif",
    ".grd": ".nc",
    ".nc4": ".nc",
    ".map": ".mrc",
    ".mrcs": ".mrc",
    ".rec": ".mrc",
}
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def is_zarr_store(path: Path) -> bool:
    return any((path / mark).is_file() for mark in _ZARR_MARKS)


def format_of(path: Path) -> str:
    """The usual extension of that format."""
    name = path.name.lower()
    if name.endswith((".nii.gz", ".mrc.gz", ".map.gz")):
        name = name.removesuffix(".gz")
    suffix = Path(name).suffix
    return _SYNONYMS.get(suffix, suffix)


def is_ome(path: Path) -> bool:
    return Path(path.stem).suffix.lower() == ".ome"

"""A module for each format of arrays, with its ``read`` and ``write``.

`gpurecon._common.meaning` says how an array is described between them, and `labelling` helps to do so.
"""

from . import crs, gdal, labelling, mrc, netcdf, nifti, photos, plain, text, tiff, zarr_stores

__all__ = [
    "crs",
    "gdal",
    "labelling",
    "mrc",
    "netcdf",
    "nifti",
    "photos",
    "plain",
    "text",
    "tiff",
    "zarr_stores",
]

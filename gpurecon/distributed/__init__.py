"""Volumes larger than one machine, with Dask: collections in, Dask arrays out.

Work runs on whichever scheduler is current. With ``device="auto"``, the default, a task uses CuPy
if its worker has a GPU. Results are chunks of NumPy arrays.
"""

from ._api import deconvolve, reconstruct, resize

__all__ = ["deconvolve", "reconstruct", "resize"]

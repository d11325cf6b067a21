"""``.npy``, which holds the values and nothing else."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..npy import read_npy
from .labelling import Wanted, one_array, unnamed


def read(path: Path, wanted: Wanted) -> xr.DataArray:
    if not wanted.lazily:
        with path.open("rb") as file:
            return unnamed(read_npy(file))
    import dask.array

    return unnamed(dask.array.from_array(_Mapped(path), name=False, asarray=False))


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


def write(dataset: xr.Dataset, path: Path) -> None:
    """By plain writes: through a memory map, a full disk would kill the process."""
    data = one_array(dataset).data
    layers = data.chunks[0] if hasattr(data, "dask") else [len(data)]
    ends = np.cumsum(layers).tolist()
    header = {
        "descr": np.lib.format.dtype_to_descr(data.dtype),
        "fortran_order": False,
        "shape": data.shape,
    }
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for start, end in zip([0, *ends], ends, strict=False):  # one layer of chunks at a time
            file.write(np.ascontiguousarray(data[start:end]).reshape(-1).view(np.uint8).data)

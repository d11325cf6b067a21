"""MRC and CCP4 maps of electron microscopy, through mrcfile. Lengths are in ångström."""

from pathlib import Path

import numpy as np
import xarray as xr

from ..._common import meaning
from ..._common.meaning import SERIES
from ..npy import require_room
from .labelling import Wanted, by_roles, north_up, one_array, voxel_size, with_steps

TYPES = (np.float32, np.int8, np.int16, np.uint16, np.complex64)
_ANGSTROM = 1e-10


def read(path: Path, _: Wanted) -> xr.DataArray:
    import mrcfile

    with mrcfile.open(path, header_only=True, permissive=True) as file:
        require_room(tuple(int(file.header[side]) for side in ("nz", "ny", "nx")), np.float32)
    with mrcfile.open(path, permissive=True) as file:
        if file.data is None:
            raise ValueError("it is cut short, or is not an MRC file")
        header = file.header
        # Columns, rows and sections may each run along any of x, y and z.
        order = [int(header[key]) for key in ("maps", "mapr", "mapc")]
        dims = ["xyz"[k - 1] for k in order] if sorted(order) == [1, 2, 3] else list("zyx")
        starts = dict(zip(dims, (int(header[f"n{axis}start"]) for axis in "zyx"), strict=True))
        if file.data.ndim == 2 or file.is_image_stack() or path.suffix.lower() == ".mrcs":
            dims = [SERIES, *dims[1:]]
        picture = xr.DataArray(
            np.array(file.data), dims=[SERIES, *dims][-file.data.ndim :], name="value"
        )
        with np.errstate(all="ignore"):
            steps = {dim: float(file.voxel_size[dim]) for dim in "xyz"}
        firsts = {dim: float(header.origin[dim]) or starts[dim] * steps[dim] for dim in "xyz"}
    return by_roles(with_steps(picture, steps, "angstrom", firsts))


def write(dataset: xr.Dataset, path: Path) -> None:
    import mrcfile

    array = by_roles(north_up(one_array(dataset)))
    layers = [dim for dim in array.dims if dim not in ("z", "y", "x")]
    if layers:
        array = array.stack(layer=layers, create_index=False).transpose("layer", ...)
    steps, unit, _ = voxel_size(array)
    angstroms = (meaning.metres_in(unit) or 0) / _ANGSTROM
    with mrcfile.new(path, compression="gzip" if path.suffix.lower() == ".gz" else None) as file:
        file.set_data(np.ascontiguousarray(array.values))
        if layers and "z" not in array.dims:
            file.set_image_stack()
        if angstroms and steps:
            file.voxel_size = tuple(angstroms * steps.get(dim, steps.get("x", 0)) for dim in "xyz")
            file.header.origin = tuple(
                angstroms * float(array[dim][0]) if dim in steps else 0 for dim in "xyz"
            )

"""NIfTI, through nibabel. Its arrays have the axes x, y, z, time and channel, in that order."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.recfunctions import structured_to_unstructured

from ..._common import meaning
from ..._common.meaning import CHANNEL, SERIES, TIME
from ..npy import require_room
from .labelling import Wanted, by_roles, one_array, voxel_size, with_steps

TO_SPACE = "nifti_transform"
"""The attribute that takes the coordinates x, y and z to the scanner's. Resizing leaves it true."""

_UNITS = {1e-6: "micron", 1e-3: "mm", 1.0: "meter"}


def read(path: Path, _: Wanted) -> xr.DataArray:
    import nibabel

    volume: Any = nibabel.load(path)
    header = volume.header
    require_room(volume.shape, np.float64)
    pixels = np.asanyarray(volume.dataobj)
    unit, time_unit = header.get_xyzt_units()
    seconds = meaning.seconds_in(time_unit)
    dims = ["x", "y", "z", TIME if seconds or pixels.ndim > 4 else CHANNEL, CHANNEL][: pixels.ndim]
    if pixels.dtype.names:  # RGB
        pixels, dims = structured_to_unstructured(pixels), [*dims, CHANNEL]
    picture = xr.DataArray(pixels, dims=dims, name="value")
    if picture.ndim == 5 and picture.sizes[TIME] == 1:  # only a place-holder before the vectors
        picture = picture.squeeze(TIME)

    ndim = min(len(volume.shape), 3)
    steps = np.linalg.norm(volume.affine[:3, :ndim], axis=0)
    to_index = np.eye(4)
    to_index[range(ndim), range(ndim)] = 1 / steps
    to_index[:ndim, 3] = -0.5
    picture.attrs[TO_SPACE] = (volume.affine @ to_index).ravel()
    picture.encoding["nifti_header"] = header
    picture.encoding["is_colour"] = bool(volume.get_data_dtype().names)
    picture = with_steps(
        picture, dict(zip(dims, steps, strict=False)), None if unit == "unknown" else unit
    )
    if TIME in picture.dims and seconds:
        picture = with_steps(picture, {TIME: seconds * header.get_zooms()[3]}, "s")
    return picture


def affine_of(array: xr.DataArray) -> Any:
    """From the indices along x, y and z to the scanner's space."""
    to_coordinates = np.eye(4)
    for k, dim in enumerate("xyz"):
        if step := meaning.step_of(array, dim):
            to_coordinates[k, k] = step
            to_coordinates[k, 3] = array[dim].values[0]
    return np.reshape(array.attrs.get(TO_SPACE, np.eye(4)), (4, 4)) @ to_coordinates


def write(dataset: xr.Dataset, path: Path) -> None:
    import nibabel

    array = by_roles(one_array(dataset), (*"xyz", TIME, CHANNEL, SERIES))
    old = array.encoding.get("nifti_header")
    had_vectors = old is not None and (len(old.get_data_shape()) > 4 or array.encoding["is_colour"])
    # Channels go on the fourth axis, or on the fifth where the input had them so.
    if any(dim not in "xyz" for dim in map(str, array.dims)):
        before = [*"xyz", TIME] if had_vectors and CHANNEL in array.dims else "xyz"
        array = array.expand_dims([dim for dim in before if dim not in array.dims])
        array = array.transpose(*before, ...)

    _, unit, seconds = voxel_size(array)
    metres = meaning.metres_in(unit)
    affine = affine_of(array)
    if metres and metres not in _UNITS:
        nearest = list(_UNITS)[np.abs(np.log(np.array(list(_UNITS)) / metres)).argmin()]
        affine[:3] *= metres / nearest
        metres = nearest
    volume = nibabel.Nifti1Image(array.values, affine, old, dtype=array.dtype)
    if old is not None:
        _keep_codes(volume, old, affine)
    _, time_unit = volume.header.get_xyzt_units()
    if seconds and old is None:
        volume.header["pixdim"][4], time_unit = seconds, "sec"
    volume.header.set_xyzt_units(_UNITS.get(metres or 0, "unknown"), time_unit)
    nibabel.save(volume, path)


def _keep_codes(volume: Any, old: Any, affine: Any) -> None:
    """The scanner's and the atlas's affines may differ: each gets the same change of the indices."""
    new_to_old_index = np.linalg.solve(old.get_best_affine(), affine)
    for get, put in ((old.get_qform, volume.set_qform), (old.get_sform, volume.set_sform)):
        form, code = get(coded=True)
        put(affine if form is None else form @ new_to_old_index, int(code))

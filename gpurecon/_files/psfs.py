"""Making a PSF from a file ready for an image: its axes, background, voxel size and centre."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._common import meaning, warn
from .._common.meaning import CHANNEL
from .._images.deconvolution import has_a_background, without_background
from .arrays.labelling import unnamed
from .matching import with_axes_of
from .matrices import is_text_matrix, read_matrix
from .pictures import read_picture

_SAME_SIZE = 0.02  # relative
_CORE = 0.5  # of the peak
_OFF_CENTRE = 1.0  # pixels; an even PSF that is centred between two is off by half of that


def read_grey(path: Path) -> xr.DataArray:
    """With one channel, however it was saved."""
    return _grey(read_picture(path))


def _grey(picture: xr.DataArray) -> xr.DataArray:
    if CHANNEL not in picture.dims:
        return picture
    colours = picture.isel({CHANNEL: slice(-1)}) if "alpha" in picture.attrs else picture
    return colours.mean(CHANNEL, keep_attrs=True)


def read_psfs(
    path: Path, image: xr.DataArray, background: float | str | None, zoom: int = 1
) -> list[xr.DataArray]:
    """One, or one for each of the image's channels. Its pixels are ``zoom`` times as fine as the image's."""
    if is_text_matrix(path):
        numbers = read_matrix(path).numbers
        is_a_line = len([dim for dim in image.dims if dim != CHANNEL]) == 1 and 1 in numbers.shape
        stored = unnamed(numbers.ravel() if is_a_line else numbers)
    else:
        stored = read_picture(path)
    channels = image.sizes.get(CHANNEL)
    has_channels = (
        channels and stored.sizes.get(CHANNEL) == channels and "alpha" not in stored.attrs
    )
    if (
        stored.encoding.get("has_no_meaning")
        and channels
        and stored.ndim == len(meaning.dims_in_space(image)) + 1
    ):
        place = [
            dim for dim in image.dims if dim == CHANNEL or dim in meaning.dims_in_space(image)
        ].index(CHANNEL)
        parts = [
            unnamed(part)
            for part in np.moveaxis(
                stored.values, place if stored.shape[place] == channels else 0, 0
            )
        ]
    elif has_channels and not (stored == stored.isel({CHANNEL: 0})).all():
        parts = [
            part.drop_vars(CHANNEL, errors="ignore") for part in stored.transpose(CHANNEL, ...)
        ]
    else:
        parts = [_grey(stored)]

    psfs = []
    for part in parts:
        psf = with_axes_of(image, part, "the PSF").fillna(0).astype(float)
        if background is not None:
            level = None if isinstance(background, str) else background
            psf = psf.copy(data=without_background(psf.values, level)[0])
        psf = _on_voxels_of(image, psf, zoom, path)
        _warn_if_off_centre(psf, path)
        psfs.append(psf)
    return psfs


def _on_voxels_of(image: xr.DataArray, psf: xr.DataArray, zoom: int, path: Path) -> xr.DataArray:
    """Where both give their voxel size in a unit of length, and the sizes differ."""
    kernel = psf.values
    changes: list[str] = []
    for axis, dim in enumerate(psf.dims):
        sizes = []
        for array in (psf, image):
            unit = meaning.notes_on(array, dim).get("units")
            # A photograph's dots per inch say nothing about its scene.
            metres = None if unit == "inch" else meaning.metres_in(unit)
            sizes.append(abs(meaning.step_of(array, dim) or 0) * (metres or 0))
        if all(sizes) and abs(np.log(ratio := sizes[1] / zoom / sizes[0])) > _SAME_SIZE:
            if not changes and has_a_background(kernel):  # resampling would hide that
                kernel, level = without_background(kernel)
                warn(f"a background of {level:.4g} was taken off {path}")
            kernel = _resampled(kernel, axis, ratio)
            changes.append(f"{ratio:.3g} times its own along {dim}")
    if changes:
        warn(f"{path} was resampled to the image's voxels, whose size is {', '.join(changes)}")
    return xr.DataArray(kernel, dims=psf.dims)


def _resampled(kernel: Any, axis: int, ratio: float) -> Any:
    """To cells that many times as long, about the same centre. Each gets the light that falls in it."""
    from scipy.interpolate import PchipInterpolator

    length = kernel.shape[axis]
    edges = np.arange(length + 1) - length // 2 - 0.5
    light_so_far = np.cumsum(np.insert(kernel, 0, 0, axis), axis)
    reach = max(round((length / ratio - 1) / 2), 0)
    new_edges = np.clip((np.arange(-reach, reach + 2) - 0.5) * ratio, edges[0], edges[-1])
    return np.diff(PchipInterpolator(edges, light_so_far, axis)(new_edges), axis=axis)


def _warn_if_off_centre(psf: xr.DataArray, path: Path) -> None:
    """By the centre of its brighter half."""
    from scipy import ndimage

    core = np.where(psf.values >= _CORE * psf.values.max(), psf.values, 0)
    if not core.sum() > 0:
        return
    offsets = np.subtract(ndimage.center_of_mass(core), np.floor_divide(psf.shape, 2))
    if np.abs(offsets).max() > _OFF_CENTRE:
        listed = ", ".join(
            f"{offset:+.1f} along {dim}" for dim, offset in zip(psf.dims, offsets, strict=True)
        )
        warn(
            f"the peak of {path} is off centre by {listed} pixels, so the result moves as far the other way"
        )

"""Checking a PSF, and mending it: a bead's background, and too great a width. All on the host."""

from typing import Any

import numpy as np

from ..._common import checks
from ..._device import Array, host_parameter

_ZERO_SUM = 1e-9  # of the sum of magnitudes
_FEWEST_TAPS = 7  # on an axis: a shorter one has no room for a rim
_RIM = 2  # pixels
_MAD_OF_NORMAL = 0.6745

# A rim is a background if it is flat but for noise, clearly above 0, and far below the peak.
_FLAT_IN_NOISE = 1.5
_FLAT_IN_LEVEL = 0.02
_LEVEL_OVER_SPREAD = 2.0
_PEAK_OVER_SPREAD = 10.0
_LIT_DEVIATIONS = 4  # what is less far above the background counts as none


def checked_psf(psf: Any, ndim: int, background: float | None = None) -> tuple[Array, float]:
    """Return a PSF with sum 1 and odd sides, centred, and with no margin of zeros; and its background.

    That is taken off first. If it is None, it is found from the rim.
    """
    kernel = host_parameter("psf", psf)
    checks.require_real("psf", kernel)
    if kernel.ndim != ndim or kernel.size == 0:
        raise ValueError(
            f"psf must have {ndim} axes like the image, but has shape {kernel.shape} "
            "(for colour, pass channel_axis)"
        )
    checks.require_finite("psf", kernel)
    kernel = kernel.astype(float)
    if background or (background is None and has_a_background(kernel)):
        kernel, background = without_background(kernel, background)
    kernel /= np.abs(kernel).max() or 1  # so that the sum cannot overflow
    if not abs(kernel.sum()) > _ZERO_SUM * np.abs(kernel).sum():
        raise ValueError("psf sums to zero, so it cannot be normalised")
    to_odd_sides = [(0, 1 - length % 2) for length in kernel.shape]
    kernel = np.pad(kernel / kernel.sum(), to_odd_sides)
    without_margins = []
    for used, length in zip(np.nonzero(kernel), kernel.shape, strict=True):
        margin = min(used.min(), length - 1 - used.max())
        without_margins.append(slice(margin, length - margin))
    return kernel[tuple(without_margins)], background or 0.0


def _deviation(values: Array) -> float:
    return float(np.median(np.abs(values - np.median(values)))) / _MAD_OF_NORMAL


def _rim_of(array: Array, axes: list[int], width: int) -> Array:
    ends = [*range(width), *range(-width, 0)]
    return np.concatenate([array.take(ends, axis).ravel() for axis in axes] or [np.zeros(1)])


def has_a_background(psf: Array) -> bool:
    """Return whether a PSF stands on a flat level, as a recorded bead does. Boxes and cones do not."""
    axes = [axis for axis, length in enumerate(psf.shape) if length >= _FEWEST_TAPS]
    if not axes or any(1 < length < _FEWEST_TAPS for length in psf.shape[-2:]):
        return False
    rim = _rim_of(psf, axes, _RIM)
    level, spread = float(np.median(rim)), _deviation(rim)
    # Second differences tell noise from the smooth wings of a computed PSF.
    noise = _deviation(_rim_of(np.diff(psf, 2, axes[-1]), axes, _RIM)) / 6**0.5
    tolerance = _FLAT_IN_LEVEL * level
    return bool(
        spread <= _FLAT_IN_NOISE * noise + tolerance
        and level > _LEVEL_OVER_SPREAD * spread
        and psf.max() - level > _PEAK_OVER_SPREAD * max(spread, tolerance)
    )


def without_background(psf: Array, level: float | None = None) -> tuple[Array, float]:
    """Return a PSF less a level, and that level.

    By default it is the median of the faces. Their noise then goes too, for cut off at 0 it would
    leave a haze.
    """
    from scipy.ndimage import uniform_filter

    noise = 0.0
    if level is None:
        faces = _rim_of(psf, [axis for axis in range(psf.ndim) if psf.shape[axis] > 2], 1)
        level, noise = float(np.median(faces)), _deviation(faces)
    # Means of three pixels a side tell faint rings from noise better than single pixels do.
    is_lit = uniform_filter(psf - level, 3) > _LIT_DEVIATIONS * noise / 3 ** (psf.ndim / 2)
    kernel = np.where(is_lit, np.maximum(psf - level, 0), 0)
    if not kernel.any():
        raise ValueError(f"nothing is left of the PSF above a background of {level:g}")
    return kernel, level


def narrowed(psf: Array, factor: float) -> Array:
    """Return a PSF of sum 1 that is shrunk about its centre of mass, to that factor of its width."""
    from scipy.interpolate import CubicSpline

    kernel = psf
    for axis, length in enumerate(psf.shape):
        if length == 1:
            continue
        profile = np.moveaxis(abs(psf), axis, 0).reshape(length, -1).sum(axis=1)
        places = np.arange(length)
        centre = profile @ places / profile.sum()
        # Two zeros beyond each end let a PSF with a hard edge fall to nothing.
        units = CubicSpline(np.arange(-2, length + 2), np.pad(np.eye(length), [(2, 2), (0, 0)]))
        matrix = units(np.clip(centre + (places - centre) / factor, -1, length))
        kernel = np.moveaxis(
            np.einsum("ij,j...->i...", matrix, np.moveaxis(kernel, axis, 0)), 0, axis
        )
    kernel = np.maximum(kernel, min(psf.min(), 0))
    return kernel / kernel.sum()

"""Small operations on images that several methods share: units, margins, and filling gaps."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._device import Array, Device, count_true, summary_of_all
from . import spectra

_LEAST_VARIANCE = 1e-30
_FAR = 1e30  # deviations, and still a float32
_FILL_REACH = 1.5  # pixels
_FILL_POWER = 3
_MOST_FILL_STEPS = 60
_FILL_TOLERANCE = 1e-5  # of the squared residual at the start


class Units(NamedTuple):
    """Of data that have been standardised."""

    mean: float
    deviation: float

    def standard(self, limits: tuple[float, float] | None) -> tuple[float, float] | None:
        if limits is None:
            return None
        low, high = ((limit - self.mean) / self.deviation for limit in limits)
        return max(low, -_FAR), min(high, _FAR)

    def restored(self, standard: Array, dtype: Any) -> Array:
        """A contiguous copy in the data's own units."""
        result = standard.astype(dtype, order="C")
        result *= self.deviation
        result += self.mean
        return result


def standardised(device: Device, data: Array) -> tuple[Array, Units]:
    """Float32 data of mean 0 and deviation 1, with NaN kept."""
    xp = device.xp
    missing = xp.isnan(data)
    count = data.size - count_true(device, missing)
    if count == 0:
        raise ValueError("every pixel is NaN: there is nothing to restore")
    # First by one pixel's value, so that a constant comes out exactly; then by the peak, so that
    # no square overflows.
    first_known = float(data[np.unravel_index(int(missing.argmin()), data.shape)])
    values = device.asarray(data - first_known)
    xp.copyto(values, 0, where=missing)
    peak = float(summary_of_all(device, values).size[0])
    values /= peak or 1
    values = values.astype(np.float32, copy=False)
    found = summary_of_all(device, values)
    mean = float(found.total[0]) / count
    deviation = math.sqrt(max(found.squares[0] / count - mean**2, _LEAST_VARIANCE))
    values -= mean
    values /= deviation
    xp.copyto(values, np.nan, where=missing)
    return values, Units(first_known + peak * mean, peak * deviation)


def spread_means(device: Device, totals: Array, weights: Array, reach: float) -> Array:
    """Totals over weights, both blurred by a kernel whose long tails reach across any hole.

    ``reach`` is the width of its core, in pixels.
    """
    xp, shape = device.xp, totals.shape
    kernel = xp.exp(-reach * xp.sqrt(spectra.laplacian(device, shape)))
    total, weight = (
        device.fft("irfftn", device.fft("rfftn", part) * kernel, s=shape)
        for part in (totals, weights)
    )
    # Far from all data both are round-off. Ten deviations is beyond any sensible guess.
    return xp.clip(total / xp.maximum(weight, 1e-5), -10, 10)


def window_at(starts: Sequence[int], shape: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(start, start + length) for start, length in zip(starts, shape, strict=True))


def extended(
    device: Device, image: Array, before: list[int], after: list[int], mirror: bool
) -> Array:
    """With so many pixels more at each end of each axis, mirrored or else periodic."""
    for axis, (length, low, high) in enumerate(zip(image.shape, before, after, strict=True)):
        period = 2 * length if mirror else length
        index = device.xp.arange(-low, length + high) % period
        folded = device.xp.minimum(index, 2 * length - 1 - index)
        image = image[(slice(None),) * axis + (folded,)]
    return device.asarray(image)


def filled(device: Device, image: Array) -> Array:
    """Return a standardised image with its NaN replaced by means of the known pixels nearby."""
    xp = device.xp
    missing = xp.isnan(image)
    if not count_true(device, missing):
        return image
    totals = xp.where(missing, 0, image).astype(np.float32)
    means = spread_means(device, totals, (~missing).astype(np.float32), _FILL_REACH)
    return xp.where(missing, means, image)


def smoothly_filled(device: Device, image: Array) -> Array:
    """Fill a standardised image so that its small gaps add nothing to its high frequencies.

    Conjugate gradients lower the energy of a power of the Laplacian, from the fill of `filled`.
    """
    missing = device.xp.isnan(image)
    if not count_true(device, missing):
        return image
    image = filled(device, image)
    weights = sum(device.xp.sin(own / 2) ** 2 for own in spectra.cosine_angles(device, image.shape))
    weights = weights**_FILL_POWER

    def gradient(x: Array) -> Array:
        return missing * device.fft("idctn", device.fft("dctn", x) * weights)

    residual = -gradient(image)
    direction, size = residual, (residual * residual).sum()
    goal = _FILL_TOLERANCE * float(size)
    for _ in range(_MOST_FILL_STEPS):
        if float(size) <= goal:
            break
        change = gradient(direction)
        step = size / ((direction * change).sum() + _LEAST_VARIANCE)
        image += step * direction
        residual = residual - step * change
        last_size, size = size, (residual * residual).sum()
        direction = residual + size / (last_size + _LEAST_VARIANCE) * direction
    return image


def quantile_of(values: Array, share: float) -> float:
    """Return the value that so large a share of an array lies below."""
    in_order = values.ravel().copy()
    in_order.sort()
    return float(in_order[int(share * in_order.size)])


def dilated(mask: Array, times: int = 1) -> Array:
    """Return a mask with the neighbours of its pixels added, within the planes of the last two axes."""
    mask = mask.copy()
    for axis in list(range(mask.ndim))[-2:] * times:
        lines = mask.swapaxes(0, axis)
        before = lines.copy()
        lines[1:] |= before[:-1]
        lines[:-1] |= before[1:]
    return mask

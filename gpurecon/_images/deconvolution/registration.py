"""The shifts between frames: to a whole pixel by correlation, and then by Gauss-Newton steps."""

import math
from typing import NamedTuple

import numpy as np

from ..._common import ConvergenceWarning, ceil_div, checks, on_three_axes, warn
from ..._device import Array, Device, sum_launches
from ..._splines import Taps
from . import spectra, tuned

_SMALLEST_SIDE = 8
_SIDE_WITH_A_MARGIN = 16  # larger frames can spare the edge pixels that the blur has spoiled
_FRAME_COPIES = 14  # the padded frames and their spectra
_TAPERED_SHARE = 1 / 8

# The share of a blurred pixel that comes from known ones: the least that is divided by, and the
# least at which the pixel counts as known.
_LEAST_WEIGHT = 0.05
_KNOWN_WEIGHT = 0.3

_MOST_PIXELS = 1 << 18  # of a frame that a step looks at; more would not change the shift
_PIXELS_PER_THREAD = 64
_THREADS_PER_FRAME = (16, 1024)

# The Gauss-Newton iteration, in pixels.
_MOST_STEPS = 40
_LONGEST_STEP = 0.7  # the gradient says little beyond this
_SETTLED = 2e-4
_UNSETTLED = 0.02
_FLAT = 1e-9  # of the largest eigenvalue: a frame with no detail along a direction does not move along it


class _Stack(NamedTuple):
    """The record ``Stack`` of ``kernels/images/alignment.h``."""

    size: tuple[int, ...]
    axes: int
    margin: int
    reference: int
    lanes: int


def find_shifts(device: Device, frames: Array, reference: int) -> Array:
    """For standardised frames, with NaN where pixels are missing. The result is on the host."""
    xp, shape = device.xp, frames.shape[1:]
    if min(shape) < _SMALLEST_SIDE:
        raise ValueError(f"frames of shape {shape} are too small to register: pass shifts")
    checks.require_memory(
        device, _FRAME_COPIES * frames.nbytes, "registration", "pass fewer frames at once"
    )
    missing = xp.isnan(frames)
    weight = _blurred(device, (~missing).astype(np.float32))
    total = _blurred(device, xp.where(missing, 0, frames).astype(np.float32))
    smooth = total / xp.maximum(weight, _LEAST_WEIGHT)
    del total
    whole_shifts = _whole_shifts(device, smooth, reference)
    smooth = device.xp.where(weight < _KNOWN_WEIGHT, np.nan, smooth)
    shifts, last_change = _refined(device, smooth, reference, whole_shifts)

    has_strayed = np.abs(shifts - whole_shifts).max(axis=1) > max(shape) / 4
    is_lost = (last_change > _UNSETTLED) | has_strayed
    if is_lost.any():
        shifts[is_lost] = whole_shifts[is_lost]
        warn(
            f"frames {np.flatnonzero(is_lost).tolist()} do not match the reference under a shift; "
            "theirs are given to a whole pixel",
            ConvergenceWarning,
        )
    return shifts - shifts[reference]


def _blurred(device: Device, frames: Array) -> Array:
    """By a Gaussian that is cut off at three deviations, and at the edges."""
    reach = math.ceil(3 * tuned.REGISTRATION_BLUR)
    offsets = np.arange(-reach, reach + 1)[:, None]
    gaussian = device.asarray(np.exp(-0.5 * (offsets / tuned.REGISTRATION_BLUR) ** 2))
    for axis in range(1, frames.ndim):
        index = device.xp.arange(frames.shape[axis]) + device.asarray(offsets)
        inside = (index >= 0) & (index < frames.shape[axis])
        weight = inside * gaussian
        frames = Taps(device, index * inside, weight / weight.sum(axis=0)).apply(frames, axis)
    return frames


def _whole_shifts(device: Device, frames: Array, reference: int) -> Array:
    """The peaks of the correlation of the frames' gradients, with no wrapping."""
    shape = frames.shape[1:]
    axes = tuple(range(1, frames.ndim))
    padded = [length + length // 2 for length in shape]
    unpadded = (slice(None), *(slice(length) for length in shape))
    tapered = device.xp.zeros((len(frames), *padded), np.float32)
    tapered[unpadded] = frames - frames.mean(axis=axes, keepdims=True)
    for axis, length in enumerate(shape):
        taper = spectra.cosine_taper(device, length, _TAPERED_SHARE)
        tapered[unpadded] *= spectra.on_axis(taper, axis, len(shape))
    spectrum = device.fft("rfftn", tapered, axes=axes)
    product = spectrum.conj() * (spectrum[reference] * spectra.laplacian(device, padded))
    correlation = device.fft("irfftn", product, s=padded, axes=axes)
    peaks = device.to_host(correlation.reshape(len(frames), -1).argmax(axis=1))
    places = np.transpose(np.unravel_index(peaks, padded))
    return np.where(places > np.array(padded) // 2, places - padded, places)


def _refined(device: Device, frames: Array, reference: int, start: Array) -> tuple[Array, Array]:
    """The shifts, and how far each frame's last step moved it. Each frame gets a brightness offset too."""
    count, *shape = frames.shape
    pixels = math.prod(shape)
    pixel_step = ceil_div(pixels, _MOST_PIXELS)
    while math.gcd(pixel_step, shape[-1]) > 1:  # or only some columns would count
        pixel_step += 1
    lanes = int(np.clip(pixels // _PIXELS_PER_THREAD, *_THREADS_PER_FRAME))
    margin = int(min(shape) >= _SIDE_WITH_A_MARGIN)
    stack = _Stack(on_three_axes(shape, 1), len(shape), margin, reference, lanes)

    # Sums of products of (the gradient along z, y and x; 1; the difference), above the diagonal.
    sums = device.xp.empty((count, 5, 5))
    parts = device.xp.empty((*sums.shape, lanes))
    add_parts = device.program(sum_launches(device, parts, sums))
    shifts = np.zeros((count, 3))
    shifts[:, -len(shape) :] = start
    for _ in range(_MOST_STEPS):
        device.run(
            "alignment_sums",
            count,
            lanes,
            stack=stack,
            step=pixel_step,
            frames=frames,
            shifts=device.asarray(shifts),
            parts=parts,
        )
        add_parts()
        upper = device.to_host(sums)
        products = upper + np.triu(upper, 1).swapaxes(1, 2)
        normal_matrix, right_side = products[:, :4, :4], products[:, :4, 4:]
        change = (np.linalg.pinv(normal_matrix, _FLAT, hermitian=True) @ right_side)[:, :3, 0]
        shifts += np.clip(change, -_LONGEST_STEP, _LONGEST_STEP)
        if np.abs(change).max() < _SETTLED:
            break
    return shifts[:, -len(shape) :], np.abs(change).max(axis=1)

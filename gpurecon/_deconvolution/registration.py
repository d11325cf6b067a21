"""The shifts between frames."""

import math
from typing import NamedTuple

import numpy as np

from .._backend import Array, Device, checks, sum_launches
from .._splines.taps import Taps
from . import spectra

# Aliasing lives near the Nyquist frequency, so frames are compared after this much blur, in pixels.
_BLUR = 1.0
_MOST_STEPS = 40
_MOST_PIXELS = 1 << 18


class Stack(NamedTuple):
    size: tuple[int, ...]
    axes: int
    margin: int
    reference: int
    lanes: int


def _blurred(device: Device, frames: Array) -> Array:
    offsets = np.arange(-math.ceil(3 * _BLUR), math.ceil(3 * _BLUR) + 1)[:, None]
    for axis in range(1, frames.ndim):
        index = device.xp.arange(frames.shape[axis]) + device.asarray(offsets)
        inside = (index >= 0) & (index < frames.shape[axis])
        weight = inside * device.asarray(np.exp(-0.5 * (offsets / _BLUR) ** 2))
        frames = Taps(device, index * inside, weight / weight.sum(axis=0)).apply(frames, axis)
    return frames


def _whole_shifts(device: Device, frames: Array, reference: int) -> Array:
    """The peaks of the correlation of the frames' gradients, with no wrapping."""
    xp, shape = device.xp, frames.shape[1:]
    axes, padded = tuple(range(1, frames.ndim)), [n + n // 2 for n in shape]
    inner = (slice(None), *(slice(n) for n in shape))
    tapered = xp.zeros((len(frames), *padded), np.float32)
    tapered[inner] = frames - frames.mean(axis=axes, keepdims=True)
    for axis, n in enumerate(shape):
        edge = xp.minimum(xp.arange(n) + 0.5, n - 0.5 - xp.arange(n)) / max(n / 8, 1)
        tapered[inner] *= spectra.on_axis(
            0.5 - 0.5 * xp.cos(np.pi * xp.minimum(edge, 1.0)), axis, len(shape)
        )
    spectrum = device.fft("rfftn", tapered, axes=axes)
    product = spectrum.conj() * (spectrum[reference] * spectra.laplacian(device, padded))
    peaks = (
        device.fft("irfftn", product, s=padded, axes=axes).reshape(len(frames), -1).argmax(axis=1)
    )
    places = np.transpose(np.unravel_index(device.to_host(peaks), padded))
    return np.where(places > np.array(padded) // 2, places - padded, places)


def find_shifts(device: Device, frames: Array, reference: int) -> Array:
    """For standardised frames, with NaN where pixels are missing. The result is on the host."""
    xp, count, ndim = device.xp, len(frames), frames.ndim - 1
    if min(frames.shape[1:]) < 8:
        raise ValueError(
            f"frames of shape {frames.shape[1:]} are too small to register: pass shifts"
        )
    checks.require_memory(device, 14 * frames.nbytes, "registration", "pass fewer frames at once")
    missing = xp.isnan(frames)
    weight = _blurred(device, (~missing).astype(np.float32))
    smooth = _blurred(device, xp.where(missing, 0, frames).astype(np.float32)) / xp.maximum(
        weight, 0.05
    )
    shifts = np.zeros((count, 3))
    shifts[:, 3 - ndim :] = start = _whole_shifts(device, smooth, reference)
    smooth[weight < 0.3] = np.nan

    pixels = frames[0].size
    step = -(-pixels // _MOST_PIXELS)
    while math.gcd(step, frames.shape[-1]) > 1:  # or only some columns would count
        step += 1
    lanes = min(1024, max(pixels // 64, 16))
    stack = Stack(
        (1,) * (3 - ndim) + frames.shape[1:],
        ndim,
        int(min(frames.shape[1:]) >= 16),
        reference,
        lanes,
    )
    parts, sums = xp.empty((count, 25, lanes)), xp.empty((count, 5, 5))
    total = device.program(sum_launches(device, parts, sums))
    for _ in range(_MOST_STEPS):
        device.run(
            "alignment_sums",
            count,
            lanes,
            stack=stack,
            step=step,
            frames=smooth,
            shifts=device.asarray(shifts),
            parts=parts,
        )
        total()
        upper = device.to_host(sums)
        normal = upper + np.triu(upper, 1).swapaxes(1, 2)
        # A frame with no detail along some direction does not move along it.
        change = (np.linalg.pinv(normal[:, :4, :4], 1e-9, hermitian=True) @ normal[:, :4, 4:])[
            :, :3, 0
        ]
        shifts += np.clip(change, -0.7, 0.7)
        if np.abs(change).max() < 2e-4:
            break
    found = shifts[:, 3 - ndim :]
    lost = (np.abs(change).max(axis=1) > 0.02) | (
        np.abs(found - start).max(axis=1) > max(frames.shape[1:]) / 4
    )
    if lost.any():
        found[lost] = start[lost]
        checks.warn_not_converged(
            f"frames {np.flatnonzero(lost).tolist()} do not match the reference under a shift; "
            "theirs are given to a whole pixel"
        )
    return found - found[reference]

"""The motions between frames: to a whole pixel by correlation, and then by robust Gauss-Newton steps.

Each frame has a gain and an offset of its own. An affine motion is found from coarse to fine.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._common import ConvergenceWarning, ceil_div, checks, on_three_axes, warn
from ...._device import Array, Device, sum_launches
from ...._splines import Taps
from .. import spectra, tuned
from .motions import Motions

SMALLEST_SIDE = 8
_SIDE_WITH_A_MARGIN = 16  # larger frames can spare the edge pixels that the blur has spoiled
_FRAME_COPIES = 14  # the padded frames and their spectra
_TAPERED_SHARE = 1 / 8
_CLIP = (
    4  # deviations, beyond which no pixel counts for more in a frame's contrast or its correlation
)
_COARSEST_SIDE = 32  # of the frames that an affine motion is first found on
_PIXELS_BY_CHANCE = 25  # each parameter lowers the misfit of blurred frames as if it fitted so many

# The share of a blurred pixel that comes from known ones: the least that is divided by, and the
# least at which the pixel counts as known.
_LEAST_WEIGHT = 0.05
_KNOWN_WEIGHT = 0.3

_MOST_PIXELS = 1 << 18  # of a frame that a step looks at; more would not change the shift
_PIXELS_PER_THREAD = 64
_THREADS_PER_FRAME = (16, 2048)

# The Gauss-Newton iteration, in pixels.
_MOST_STEPS = 40
_LONGEST_STEP = 0.7  # the gradient says little beyond this
_SETTLED = 2e-4
_UNSETTLED = 0.02
_FIRST_MISFIT = 0.2  # of a frame's deviation, before any is measured
_LEAST_MISFIT = 1e-4
_FLAT = 1e-9  # of the largest eigenvalue: a frame with no detail along a direction does not move along it


class _Stack(NamedTuple):
    """The record ``Stack`` of ``kernels/images/alignment.h``."""

    size: tuple[int, ...]
    axes: int
    margin: int
    reference: int
    lanes: int


class _Alignment(NamedTuple):
    """Motions, and how well each frame then matches the reference."""

    motions: Motions
    last_moves: Array
    """How far the last step moved a corner."""
    misfits: Array
    """The weighted RMS difference."""


def find_motions(device: Device, frames: Array, reference: int, motion: str) -> Motions:
    """Register standardised frames, in which NaN is missing. ``motion`` is "shift", "affine" or "auto"."""
    motions, is_lost = matched_motions(device, frames, reference, motion)
    if is_lost.any():
        kind = "an affine motion" if motion == "affine" or not motions.are_shifts else "a shift"
        warn(
            f"frames {np.flatnonzero(is_lost).tolist()} do not match the reference under {kind}; "
            "their shifts are given to a whole pixel",
            ConvergenceWarning,
        )
    return motions


def matched_motions(
    device: Device, frames: Array, reference: int, motion: str
) -> tuple[Motions, Array]:
    """Return the same motions with no warning, and which frames could not be matched."""
    shape = frames.shape[1:]
    if min(shape) < SMALLEST_SIDE:
        raise ValueError(f"frames of shape {shape} are too small to register: pass shifts")
    checks.require_memory(
        device, _FRAME_COPIES * frames.nbytes, "registration", "pass fewer frames at once"
    )
    smooth, clipped = _prepared(device, frames)
    whole = Motions.of_shifts(_whole_shifts(device, clipped, reference))
    del clipped
    found = None if motion == "affine" else _refined(device, smooth, reference, whole, False)
    if motion != "shift":
        start = _coarse_affine(device, frames, reference) or whole
        affine = _refined(device, smooth, reference, start, True)
        if found is None or _explains_more(affine, found, reference, shape):
            found = affine
    assert found

    moves = np.abs(found.motions.corners(shape) - whole.corners(shape))
    is_lost = (found.last_moves > _UNSETTLED) | ~(moves.max(axis=(1, 2)) <= max(shape) / 4)
    matrices = found.motions.matrices
    matrices[is_lost] = whole.matrices[is_lost]
    matrices[reference] = np.eye(len(shape), len(shape) + 1)
    return Motions(matrices), is_lost


def _explains_more(
    affine: _Alignment, shifted: _Alignment, reference: int, shape: tuple[int, ...]
) -> bool:
    """Return whether affine motions lower the typical frame's misfit by more than chance would."""
    gains = np.delete(np.log(shifted.misfits / affine.misfits), reference)
    by_chance = len(shape) ** 2 * _PIXELS_BY_CHANCE / math.prod(shape)
    return bool(np.median(gains) > tuned.AFFINE_GAIN + by_chance)


def _prepared(device: Device, frames: Array) -> tuple[Array, Array]:
    """Return the frames blurred and at equal contrast: with gaps, and without gaps or outliers."""
    xp, axes = device.xp, tuple(range(1, frames.ndim))
    missing = xp.isnan(frames)
    weight = _blurred(device, (~missing).astype(np.float32))
    smooth = _blurred(device, xp.where(missing, 0, frames).astype(np.float32))
    smooth /= xp.maximum(weight, _LEAST_WEIGHT)
    clipped = smooth
    for _ in range(3):
        mean = clipped.mean(axis=axes, keepdims=True)
        deviation = clipped.std(axis=axes, keepdims=True) + np.float32(_LEAST_MISFIT)
        smooth = (smooth - mean) / deviation
        clipped = xp.clip(smooth, -_CLIP, _CLIP)
    return xp.where(weight < _KNOWN_WEIGHT, np.float32(np.nan), smooth), clipped


def _coarse_affine(device: Device, frames: Array, reference: int) -> Motions | None:
    """Return the affine motions of the frames at half their size, or None if they are small already."""
    factors = np.where(np.array(frames.shape[1:]) >= 2 * _COARSEST_SIDE, 2, 1)
    if factors.max() == 1:
        return None
    for axis in 1 + np.flatnonzero(factors == 2):
        lines = frames.swapaxes(0, axis)
        first, second = lines[:-1:2], lines[1::2]
        # Either pixel stands in for a missing partner.
        frames = ((device.xp.fmin(first, second) + device.xp.fmax(first, second)) / 2).swapaxes(
            0, axis
        )
    frames = device.asarray(frames)
    smooth, clipped = _prepared(device, frames)
    start = _coarse_affine(device, frames, reference)
    start = start or Motions.of_shifts(_whole_shifts(device, clipped, reference))
    coarse = _refined(device, smooth, reference, start, True).motions.matrices
    to_fine = np.c_[np.diag(factors), (factors - 1) / 2]
    to_coarse = np.linalg.inv(np.r_[to_fine, [[0] * len(factors) + [1]]])
    fine = factors[:, None] * coarse @ to_coarse
    fine[..., -1] += to_fine[:, -1]
    return Motions(fine)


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


def _refined(
    device: Device, frames: Array, reference: int, start: Motions, is_affine: bool
) -> _Alignment:
    """Take Gauss-Newton steps from some motions, with weights that fall for outliers."""
    count, *shape = frames.shape
    ndim, pixels = len(shape), math.prod(shape)
    pixel_step = ceil_div(pixels, _MOST_PIXELS)
    while math.gcd(pixel_step, shape[-1]) > 1:  # or only some columns would count
        pixel_step += 1
    lanes = int(np.clip(pixels // _PIXELS_PER_THREAD, *_THREADS_PER_FRAME))
    margin = int(min(shape) >= _SIDE_WITH_A_MARGIN)
    stack = _Stack(on_three_axes(shape, 1), ndim, margin, reference, lanes)
    moves = ndim * (ndim + 1) if is_affine else 3
    # From the kernel's positions, which run from −1 to 1, to pixel indices.
    from_unit = np.eye(ndim + 1)
    from_unit[:-1] = np.c_[np.diag(2 / (np.array(shape) - 1)), -np.ones(ndim)]

    # Sums of products of the kernel's terms, above the diagonal.
    sums = device.xp.empty((count, moves + 3, moves + 3))
    parts = device.xp.empty((*sums.shape, lanes))
    add_parts = device.program(sum_launches(device, parts, sums))
    matrices = np.tile(np.eye(3, 4), (count, 1, 1))
    own_matrices = matrices[:, 3 - ndim :, 3 - ndim :]
    own_matrices[...] = start.matrices
    brightness, misfits = np.tile([1.0, 0.0], (count, 1)), np.full(count, _FIRST_MISFIT)
    for _ in range(_MOST_STEPS):
        tolerances = tuned.REGISTRATION_TOLERANCE * misfits
        slack = np.full(count, tuned.REGISTRATION_SLACK)
        models = device.asarray(np.c_[matrices.reshape(count, 12), brightness, tolerances, slack])
        arguments = {"stack": stack, "step": pixel_step, "frames": frames, "models": models}
        device.run("alignment_sums", count, lanes, Moves=moves, parts=parts, **arguments)
        add_parts()
        upper = device.to_host(sums)
        products = upper + np.triu(upper, 1).swapaxes(1, 2)
        normal_matrix, right_side = products[:, :-1, :-1], products[:, :-1, -1:]
        change = (np.linalg.pinv(normal_matrix, _FLAT, hermitian=True) @ right_side)[..., 0]
        misfits = np.sqrt(products[:, -1, -1] / (products[:, -2, -2] + 1e-30)) + _LEAST_MISFIT

        step = np.zeros_like(own_matrices)
        if is_affine:
            step[...] = change[:, :moves].reshape(step.shape)
        else:
            step[..., -1] = change[:, 3 - ndim : 3]
        lengths = np.abs(step).sum(axis=2).max(axis=1)
        shares = _LONGEST_STEP / np.maximum(lengths, _LONGEST_STEP)
        own_matrices += shares[:, None, None] * step @ from_unit
        # Frames that are still far apart seem to have a low gain, so that waits for them.
        brightness += shares[:, None] ** 2 * change[:, moves:]
        if lengths.max() < _SETTLED:
            break
    return _Alignment(Motions(own_matrices), lengths, misfits)

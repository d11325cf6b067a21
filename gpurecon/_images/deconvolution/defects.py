"""Pixels that do not show the scene: hot and dead ones, cosmic rays, bad lines, blank and saturated ones.

Whatever comes through the optics is at least as smooth as the PSF. So a defect is a pixel that stands out
from its neighbours by more than the noise and the PSF allow. A bad line is the same in the means of the
lines. The camera's defects lie in the planes of the last two axes, and so each plane is tested on its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._common import on_three_axes
from ..._device import CPU, Array, Device, count_true, summary_of_all
from . import tuned
from .arrays import dilated, quantile_of
from .noise import NoiseEstimate, NoiseModel
from .psfs import narrowed

MISSING, BLANK, SATURATED = np.uint8(1), np.uint8(2), np.uint8(4)
"""The flags of a pixel."""

REACH = 4
"""The pixels around a block that its defects depend on, apart from the means of its lines."""

_MOST_IN_A_TRACK = 6  # of a spike's 24 neighbours, as in kernels/images/defects.h
_FAINT = 0.02  # of a PSF's peak: features below this are its own noise
_NARROWEST_TRUTH = 0.75  # the true PSF may be so much narrower than the given one
_LEAST_NOISE = 1e-3  # of the range, for data with next to none
_SHORTEST_LINE = 16  # pixels
_LINE_WIDTHS = (1, 2)
_STEP_AT_AN_END = 5
_STEPS_TO_A_SLOPE = 5  # between lines: their median ignores the two steps of a spike
_NORMAL_MEDIAN = 0.6745  # of the magnitude of a normal variable

_FEWEST_ALIKE = 8  # pixels at the very largest or least value
_DARKEST_QUANTILE = 0.02
_BLANK_DEVIATIONS = 3  # by which a blank value lies below that quantile of the others
_TOE = 2  # the outermost taps of a PSF, which are all that reaches the edge of a flat region


class _Spikes(NamedTuple):
    """The record ``Spikes`` of ``kernels/images/defects.h``."""

    rows: int
    columns: int
    unit: float
    constant: float
    gain: float
    least_variance: float
    deviations: float
    alone: float
    in_a_track: float


class _Flatness(NamedTuple):
    """How flat the neighbours of a spike must be, over its height, for a PSF not to have made it."""

    alone: float
    in_a_track: float

    @classmethod
    def of(cls, psf: Array, prepare: Callable[[Array], Array] = np.asarray) -> Self:
        """Measure a PSF of two axes with the kernel's test, after preparing it as an image would be."""
        ratios = np.zeros(2)
        for plane in (psf, narrowed(psf, _NARROWEST_TRUTH)):
            padded = (
                np.pad(plane, 4) if len(plane) > 1 else np.pad(plane, [(0, 0), (4, 4)]).repeat(5, 0)
            )
            windows = sliding_window_view(prepare(padded / plane.max()), (5, 5))
            median = np.median(windows[..., 1:-1, 1:-1], axis=(2, 3))
            heights = abs(windows[..., 2, 2] - median) - _FAINT
            neighbours = np.delete(windows[heights > 0].reshape(-1, 25), 12, axis=1)
            contrasts = np.sort(abs(neighbours - median[heights > 0, None]), axis=1)
            own = heights[heights > 0, None] / (contrasts[:, [-1, -1 - _MOST_IN_A_TRACK]] + 1e-300)
            ratios = np.maximum(ratios, own.max(axis=0, initial=0))
        flatness = 1 / np.maximum(tuned.SHARPNESS_MARGIN * ratios, tuned.LEAST_SHARPNESS)
        return cls(*np.where(flatness > _FAINT, flatness, 0).tolist())


class DefectFinder(NamedTuple):
    """All that it takes to find the defects in any part of an image."""

    noise: NoiseModel
    unit: float
    """About the range of the image."""
    of_pixels: _Flatness
    of_lines: tuple[tuple[int, int, _Flatness], ...]
    """For each axis across lines, and each width of line."""
    ceiling: float
    """The value of saturated pixels, or infinity."""
    floor: float
    """The value at which dark pixels were cut off, or minus infinity."""
    blank: float
    """The value that a registered or deskewed image is padded with, or NaN."""

    @classmethod
    def of(
        cls, device: Device, image: Array, window: Array, psf: Array, estimate: NoiseEstimate
    ) -> Self:
        """Prepare for an image, of which the ``window`` is a part of bounded size."""
        noise = estimate.model
        volume = psf.reshape(on_three_axes(psf.shape, 1))
        in_focus = volume[np.unravel_index(volume.argmax(), volume.shape)[0]]
        profiles = {-1: volume.sum(axis=(0, 1)), -2: volume.sum(axis=(0, 2))}
        of_lines = tuple(
            (axis, width, _Flatness.of(profile[None, profile.argmax() % width :: width], _levelled))
            for axis, profile in profiles.items()
            for width in _LINE_WIDTHS
        )
        least, largest = _range_of(device, image)
        toe = min(own[:_TOE].sum() + own[-_TOE:].sum() for own in profiles.values())
        is_saturated = _is_piled_up(device, image, largest, noise)
        is_padded = _is_blank(device, window, least, noise, toe)
        return cls(
            noise,
            (largest - least) or 1.0,
            _Flatness.of(in_focus),
            of_lines,
            largest if is_saturated and largest > least else math.inf,
            estimate.floor if estimate.floor == least and not is_padded else -math.inf,
            least if is_padded else math.nan,
        )

    def marks(self, device: Device, image: Array, drops_saturated: bool) -> Array:
        """Return for each pixel the sum of its flags, `MISSING`, `BLANK` and `SATURATED`, as bytes.

        Around a saturated light the image is too steep to be fitted without that light. So
        ``drops_saturated`` takes the rim of each saturated region as missing, and its neighbours too.
        """
        noise, unit = self.noise, self.unit
        gain = noise.share_in_a_pixel * noise.gain / unit
        test = (unit, -gain * noise.zero / unit, gain, self.of_pixels)
        bad, repaired = _spikes(device, image, *test)
        if count_true(device, bad):  # part of a track may have hidden the rest
            more, repaired = _spikes(device, repaired, *test)
            bad |= more
        for axis, lines in self._bad_lines(device, bad, repaired).items():
            bad |= device.asarray(lines if axis == -1 else lines[:, None])
        del repaired
        marks = bad.astype(np.uint8)
        if not math.isnan(self.blank):
            is_blank = image == self.blank
            near_padding = dilated(
                ~dilated(~is_blank), 2
            )  # a dead pixel or line has the same value
            marks |= (is_blank | near_padding) * MISSING | (is_blank & near_padding) * BLANK
        if self.ceiling < math.inf:
            is_saturated = (image >= self.ceiling) & ~bad
            marks |= is_saturated * SATURATED
            if drops_saturated:
                marks |= dilated(is_saturated & dilated(~is_saturated, 2)) * MISSING
        return marks

    def _bad_lines(self, device: Device, spikes: Array, repaired: Array) -> dict[int, Array]:
        """Return, on the host, which columns (axis −1) and rows (axis −2) are bad."""
        if spikes.ndim < 2 or min(spikes.shape[-2:]) < _SHORTEST_LINE:
            return {}
        missing = device.xp.isnan(repaired)
        device.xp.copyto(repaired, 0, where=missing)
        repaired /= repaired.dtype.type(self.unit)
        lines, means = {}, {}
        for axis in (-1, -2):
            others = tuple(k for k in range(spikes.ndim) if k != axis % spikes.ndim)
            flagged, unknown, total = (
                device.to_host(array.sum(axis=others, dtype=np.float32)).astype(float)
                for array in (spikes, missing, repaired)
            )
            known = spikes.size // spikes.shape[axis] - unknown
            lines[axis] = 2 * flagged > known
            means[axis] = np.where(known > 0, total, np.nan) / np.maximum(known, 1)
        for axis, width, flatness in self.of_lines:
            for start in range(width):
                share = spikes.shape[axis] / spikes.size * self.noise.gain / self.unit
                profile = means[axis][start::width]
                variance = share * np.maximum(
                    np.nan_to_num(profile) - self.noise.zero / self.unit, 0
                )
                is_bad = _spikes_of_a_profile(profile, variance, flatness)
                is_bad[[0, -1]] &= width == 1  # a coarse profile may bend sharply at its ends
                lines[axis][start::width] |= is_bad
        return {axis: own for axis, own in lines.items() if own.any()}

    def put_back(self, image: Array, marks: Array, result: Array) -> Array:
        """Return a result that keeps the image's floor and blanks, and is no darker where that saturates."""
        if self.floor > -math.inf:
            result = result.clip(self.floor, None)
        if not math.isnan(self.blank):
            result = np.where(marks & BLANK, image, result)
        if self.ceiling < math.inf:
            result = np.where((marks >= SATURATED) & (result < image), image, result)
        return result


def _spikes_of_a_profile(profile: Array, variance: Array, flatness: _Flatness) -> Array:
    """Return which of the means of some lines stand out, given the variance of their noise."""
    # The lines' own scatter counts as noise too, such as a sensor's pattern of columns.
    bends = np.nan_to_num(abs(np.diff(profile, 2)))
    scatter = np.median(bends) / _NORMAL_MEDIAN / 6**0.5
    level = _levelled(profile)
    is_spike, repaired = _spikes(CPU, level, 1, scatter**2, 0, flatness)
    heights = abs(level - repaired)
    # An outermost line has no slope to lie on, so its step must dwarf those next to it.
    for end, steps in ((0, abs(np.diff(profile[:4]))), (-1, abs(np.diff(profile[:-5:-1])))):
        is_spike[end], heights[end] = steps[0] > _STEP_AT_AN_END * steps[1:].max(), steps[0]
    return is_spike & (heights > tuned.DEFECT_DEVIATIONS * np.sqrt(scatter**2 + variance))


def _levelled(profile: Array) -> Array:
    """Return a profile without its slopes along the last axis, and with its spikes and its NaN."""
    from scipy.ndimage import median_filter

    steps = np.nan_to_num(np.diff(profile, axis=-1))
    slopes = median_filter(steps, _STEPS_TO_A_SLOPE, mode="mirror", axes=(steps.ndim - 1,))
    return profile - np.insert(slopes, 0, 0, axis=-1).cumsum(axis=-1)


def _spikes(
    device: Device, image: Array, unit: float, constant: float, gain: float, flatness: _Flatness
) -> tuple[Array, Array]:
    """Return where an image has spikes, and the image with the median of their neighbours there."""
    planes, rows, columns = on_three_axes(image.shape, 1)
    noise = (unit, constant, gain, _LEAST_NOISE**2, tuned.DEFECT_DEVIATIONS)
    found, repaired = device.xp.empty(image.shape, bool), device.xp.empty(image.shape, image.dtype)
    device.run(
        "find_spikes",
        planes * rows,
        columns,
        spikes=_Spikes(rows, columns, *noise, *flatness),
        image=device.asarray(image),
        found=found,
        repaired=repaired,
    )
    return found, repaired


def _range_of(device: Device, image: Array) -> tuple[float, float]:
    """Return the least and the largest value of an image that is not all NaN."""
    missing = device.xp.isnan(image)
    found = summary_of_all(
        device, image[~missing] if count_true(device, missing) else device.asarray(image)
    )
    return float(found.least[0]), float(found.largest[0])


def _is_piled_up(device: Device, image: Array, largest: float, noise: NoiseModel) -> bool:
    """Return whether more pixels have the largest value than noise leaves just below it."""
    at_the_top = count_true(device, image == largest)
    if at_the_top < _FEWEST_ALIKE:
        return False
    step = max(noise.deviation_at(largest), noise.gain, float(largest).is_integer())
    return at_the_top >= count_true(device, image >= largest - step) - at_the_top


def _is_blank(device: Device, window: Array, least: float, noise: NoiseModel, toe: float) -> bool:
    """Return whether many pixels have the least value, far below all that the optics and noise give."""
    others = window[window > least]
    is_least = window == least
    in_one_piece = (
        2 * count_true(device, ~dilated(is_least)) > others.size
    )  # unlike scattered photons
    if count_true(device, is_least) < _FEWEST_ALIKE or others.size == 0 or not in_one_piece:
        return False
    darkest, median = (quantile_of(others, q) for q in (_DARKEST_QUANTILE, 0.5))
    return darkest - least > _BLANK_DEVIATIONS * noise.deviation_at(darkest) + toe * (
        median - least
    )

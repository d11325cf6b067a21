"""The Richardson-Lucy iteration, as it is or with momentum and a prior.

The classic step multiplies the scene by ``Hᵀ(counts / expected) / Hᵀ1``. The default takes such steps on
the scene's square root, where photon noise is even and Nesterov's momentum keeps the scene positive:
k of them go as far as k² / 8 classic ones. After each, it damps the small cosine coefficients of
4 × 4 × 4 patches, on a tiling that moves from step to step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...._device import Array, summary_of_all
from ...patches import shrink_tiles
from .. import tuned
from .exposure import Exposure

_UNSEEN = 1e-4  # of the strongest pixel's sensitivity: round-off rules below it
_ROUND_OFF = 1e-6  # of the brightest count, in a single-precision convolution
_FACTORS = (0.1, 4.0)  # by which one step may multiply a pixel
_LEAST_SHARE = 0.3  # of a root, that momentum leaves
_LEAST_LIGHT = 1e-6  # of the mean; from 0 a pixel could never grow
_FIRST_LEAST_LIGHT = 0.1  # of the mean, where the background's noise hides the light
_LEAST_DIVISOR = 1e-2  # of the mean light, or one stray photon in the dark would rule its step
_SOFTNESS = (
    0.576  # deviations: this softplus has the mean of a normal variable that is cut off at 0
)
_LARGEST_ROOT = 1e15
_TINY = 1e-20  # photons; denormal numbers are slow


class Range(NamedTuple):
    """In photons."""

    background: float
    """What a pixel counts with no light from the scene."""
    most_light: float
    ceiling: float
    """The count of saturated pixels."""
    floor: float = -math.inf
    """The count at which dark pixels were cut off."""


class Schedule(NamedTuple):
    """All that the steps take from the data as a whole, so that the blocks of an image agree."""

    steps: int
    mean_light: float
    peak_light: float
    thresholds: tuple[float, ...]
    """Of the prior, for each step from the second on. The last holds for any further ones."""


class _Counting(NamedTuple):
    """The record ``Counting`` of ``kernels/images/photons.h``."""

    background: float
    least: float
    ceiling: float


class _Advance(NamedTuple):
    """The record ``Advance`` of ``kernels/images/photons.h``."""

    momentum: float
    least_share: float
    low: float
    high: float


Watcher = Callable[[Array], None]
"""Is shown the light of the scene before each step."""


def light_levels(exposure: Exposure, background: float) -> tuple[float, float]:
    """The mean and the peak of the counts above the background. Both are positive."""
    device, values = exposure.blur.device, exposure.workspace()
    unseen = device.xp.isnan(exposure.counts)
    values[...] = exposure.counts
    device.xp.copyto(values, 0, where=unseen)
    found = summary_of_all(device, values)
    mean = found.total[0] / max(unseen.size - int(unseen.sum()), 1)
    peak = max(found.largest[0] - background, _ROUND_OFF * (1 + background))
    return float(max(mean - background, _ROUND_OFF * peak)), float(peak)


def _first_step(exposure: Exposure, span: Range, mean_light: float) -> tuple[Array, Array]:
    """The scene after one step from a constant one, and each pixel's sensitivity Hᵀ1."""
    xp, scene = exposure.blur.device.xp, exposure.blur.scene
    unseen = xp.isnan(exposure.counts)
    values = exposure.workspace()
    values[...] = ~unseen
    exposure.back_project(values)
    sensitivity = scene.copy()

    values = exposure.workspace()
    xp.subtract(exposure.counts, np.float32(span.background), out=values)
    xp.copyto(values, 0, where=unseen)
    del unseen
    exposure.back_project(values)
    # Pixels that nothing sees start at the mean, and stay there.
    lacking = np.float32(_UNSEEN * float(sensitivity.max())) - sensitivity
    xp.maximum(lacking, 0, out=lacking)
    sensitivity += lacking
    lacking *= np.float32(mean_light)
    light = xp.add(scene, lacking, out=lacking)
    light /= sensitivity
    least = min(_FIRST_LEAST_LIGHT * min(mean_light, span.background), span.most_light)
    xp.clip(light, least, min(span.most_light, _LARGEST_ROOT**2), out=light)
    return light, sensitivity


def _cut_off(xp: Any, light: Array, span: Range) -> None:
    """Raise the light, in place, to its mean once the noisy counts have been cut off at the floor."""
    floor = np.float32(span.floor - span.background)
    softness = np.float32(_SOFTNESS * math.sqrt(span.floor))
    light -= floor
    light /= softness
    xp.logaddexp(light, np.float32(0), out=light)
    light *= softness
    light += floor


def _ascent(exposure: Exposure, span: Range, counting: _Counting, watch: Watcher | None) -> None:
    """Replace the scene in the blur by the gradient of the log likelihood."""
    light = exposure.light()
    if span.floor > 0:
        _cut_off(exposure.blur.device.xp, light, span)
    if watch:
        watch(light)
    exposure.blur.device.run(
        "relative_excess", 1, light.size, counting=counting, counts=exposure.counts, light=light
    )
    exposure.back_project(light)


class Classic:
    """Starts with one step taken."""

    thresholds: tuple[float, ...] = ()  # it has no prior
    most_steps = 500

    def __init__(self, exposure: Exposure, span: Range, schedule: Schedule) -> None:
        self._exposure = exposure
        self._span = span
        self._most = min(span.most_light, _LARGEST_ROOT**2)
        self._counting = _Counting(span.background, _ROUND_OFF * schedule.peak_light, math.inf)
        self._light, self._sensitivity = _first_step(exposure, span, schedule.mean_light)

    def step(self, watch: Watcher | None = None) -> None:
        xp, scene = self._exposure.blur.device.xp, self._exposure.blur.scene
        scene[...] = self._light
        _ascent(self._exposure, self._span, self._counting, watch)
        scene /= self._sensitivity
        scene += 1
        self._light *= scene
        xp.clip(self._light, _TINY, self._most, out=self._light)

    def scene(self) -> Array:
        return self._light


class Accelerated:
    """Starts with one step taken. With no thresholds in the schedule, it works them out."""

    def __init__(self, exposure: Exposure, span: Range, schedule: Schedule) -> None:
        device = exposure.blur.device
        self._exposure = exposure
        self._span = span
        self._schedule = schedule
        self._steps = 1
        self.most_steps = tuned.MOST_PHOTON_STEPS
        self.thresholds = list(schedule.thresholds)
        least_divisor = _LEAST_DIVISOR * schedule.mean_light
        self._counting = _Counting(span.background, least_divisor, span.ceiling)
        self._high = min(math.sqrt(span.most_light), _LARGEST_ROOT)
        self._low = min(math.sqrt(_LEAST_LIGHT * schedule.mean_light), self._high)

        # A background dilutes each step, and nowhere less than at the peak.
        peak = max(schedule.peak_light, light_levels(exposure, span.background)[1])
        light, sensitivity = _first_step(exposure, span, schedule.mean_light)
        least = np.float32(tuned.LEAST_SENSITIVITY * float(sensitivity.max()))
        self._rates = device.xp.maximum(sensitivity, least, out=sensitivity)
        rate = np.float32(tuned.PHOTON_RATE * (1 + span.background / peak))
        device.xp.divide(rate, self._rates, out=self._rates)
        dimness = min(tuned.DAMPING_COUNTS / schedule.peak_light, 1)
        self._damping = tuned.MOST_DAMPING * dimness**tuned.DAMPING_POWER
        device.xp.maximum(light, self._low**2, out=light)
        exposure.blur.scene[...] = light
        self._roots = device.xp.sqrt(light, out=light)
        self._ahead = self._roots.copy()

    def step(self, watch: Watcher | None = None) -> None:
        device, scene = self._exposure.blur.device, self._exposure.blur.scene
        threshold = self._threshold()
        _ascent(self._exposure, self._span, self._counting, watch)
        least, most = _FACTORS
        device.run(
            "multiply_roots",
            1,
            scene.size,
            roots=self._ahead,
            rates=self._rates,
            least=least,
            most=most,
            ascent=scene,
        )
        origin = [part.start for part in self._exposure.blur.extent.window]
        shrink_tiles(device, scene, origin, threshold, self._damping, self._steps)
        momentum = self._steps / (self._steps + 3)
        device.run(
            "advance_roots",
            1,
            scene.size,
            advance=_Advance(momentum, _LEAST_SHARE, self._low, self._high),
            fitted=scene,
            roots=self._roots,
            ahead=self._ahead,
        )
        self._steps += 1

    def _threshold(self) -> float:
        """It follows the noise that the steps have let in, up to a share of the bright parts' root."""
        if not self._schedule.thresholds:
            blur = self._exposure.blur
            found = summary_of_all(blur.device, blur.scene)
            bright_root = math.sqrt(found.squares[0] / found.total[0])
            classic_steps = 1 + self._steps**2 / 8
            self.thresholds.append(
                min(
                    tuned.NOISE_THRESHOLD * classic_steps**0.5,
                    tuned.BRIGHT_THRESHOLD * bright_root / classic_steps**0.25,
                )
            )
        return self.thresholds[min(self._steps, len(self.thresholds)) - 1]

    def scene(self) -> Array:
        """This ends the iteration."""
        self._ahead *= self._ahead
        return self._ahead

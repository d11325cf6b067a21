"""How many steps to take, by the error on counts that are held out.

A tenth of the photons is set aside at random. The rest are restored, and that tenth, whose noise is
independent of theirs, scores each step. In place of the binomial distribution the split uses two
values with its mean and variance, so the counts need not be whole.
"""

import math

import numpy as np

from ...._common import hashed_uniform
from ...._device import Array, Device, summary_of_all
from .. import spectra, tuned
from .exposure import Exposure
from .iteration import Accelerated, Classic, Range, Schedule, light_levels

_HELD_OUT = 0.1
_MOST_CLASSIC_STEPS = 500

# A run ends so far beyond its best step.
_PATIENCE_SHARE = 0.15
_PATIENCE_STEPS = 6
_EARLY = 25  # steps; a best step before this is uncertain enough to be worth a second run


class _Judge:
    """The squared error on the held-out copy, with the frequencies that the blur weakens weighted up.

    That brings it nearer to the error in the scene, which is what counts.
    """

    def __init__(self, exposure: Exposure, psf: Array, span: Range) -> None:
        device = exposure.blur.device
        xp, counts = device.xp, exposure.counts
        self._exposure = exposure
        self._axes = tuple(range(-psf.ndim, 0))
        self._counts = counts.copy()
        self._background = np.float32(span.background)
        self._is_mute = xp.isnan(counts) | (counts >= span.ceiling)

        shape = exposure.seen(counts).shape[-psf.ndim :]
        power = spectra.power_of(spectra.fourier_response(device, psf, shape, np.float32))
        self._root_weights = 1 / xp.sqrt(power + np.float32(tuned.LEAST_SCORED_POWER))
        self._root_weights[..., 0] *= np.float32(0.5**0.5)  # the column with no mirror image
        self._held_out_noise: Array = None
        self.scores: list[float] = []

    def start_run(self, run: int) -> None:
        """Put the photons to restore in the exposure, scaled up to the whole."""
        surplus = self._surplus(run)
        self._exposure.counts[...] = self._counts - surplus / np.float32(1 - _HELD_OUT)
        self._held_out_noise = self._weighted(surplus / np.float32(-_HELD_OUT))
        self.scores = []

    def _surplus(self, run: int) -> Array:
        """Of the photons that are held out, over their mean. Odd runs mirror even ones where they can."""
        device, seen = self._exposure.blur.device, self._exposure.seen
        xp = device.xp
        counts = seen(xp.where(self._is_mute, 0, xp.maximum(self._counts, 0)))
        mean = np.float32(_HELD_OUT) * counts
        uniform = hashed_uniform(device, 1, counts.size).reshape(counts.shape)
        uniform = 1 - uniform if run % 2 else uniform
        # Few photons go one at a time: the result is far from linear in them.
        one_photon = mean + np.float32(1 - _HELD_OUT)
        of_few = xp.where(uniform * one_photon < mean, one_photon, 0) - mean
        deviation = xp.sqrt(mean * np.float32(1 - _HELD_OUT))
        of_many = xp.where(uniform < 0.5, deviation, -deviation)
        surplus = xp.zeros_like(self._counts)
        seen(surplus)[...] = xp.where(mean < 1, of_few, of_many)
        return surplus

    def _weighted(self, values: Array) -> Array:
        device = self._exposure.blur.device
        spectrum = device.fft("rfftn", device.asarray(self._exposure.seen(values)), axes=self._axes)
        spectrum *= self._root_weights
        return spectrum.view(np.float32)

    def watch(self, light: Array) -> None:
        device = self._exposure.blur.device
        misfit = light - self._counts
        misfit += self._background
        device.xp.copyto(misfit, 0, where=self._is_mute)
        error = self._weighted(misfit)
        error += self._held_out_noise
        self.scores.append(float(summary_of_all(device, error).squares[0]))


def _is_past_its_best(scores: Array) -> bool:
    return bool(len(scores) > (1 + _PATIENCE_SHARE) * (np.argmin(scores) + 1) + _PATIENCE_STEPS)


def search(exposure: Exposure, psf: Array, span: Range, is_classic: bool) -> tuple[Schedule, float]:
    """The schedule and its score. This spoils the counts. The PSF is on the counts' own grid."""
    schedule = Schedule(1, *light_levels(exposure, span.background), ())
    device = exposure.blur.device
    judge = _Judge(exposure, psf, span)
    method = Classic if is_classic else Accelerated

    judge.start_run(0)
    iteration = method(exposure, span, schedule)
    for _ in range(_MOST_CLASSIC_STEPS if is_classic else tuned.MOST_PHOTON_STEPS):
        iteration.step(judge.watch)
        if _is_past_its_best(judge.scores):
            break
    scores = np.array(judge.scores)
    least_score = float(scores.min())
    schedule = schedule._replace(thresholds=tuple(iteration.thresholds))
    further_steps = 0 if is_classic else _steps_for_sparsity(device, iteration.scene())

    if is_classic or scores.argmin() < _EARLY:
        judge.start_run(1)
        iteration = method(exposure, span, schedule)
        for _ in scores:
            iteration.step(judge.watch)
        scores += judge.scores
    return schedule._replace(steps=int(scores.argmin()) + 1 + further_steps), least_score


def _steps_for_sparsity(device: Device, scene: Array) -> int:
    """A sparse scene goes on getting better for a while after its blurred image has stopped."""
    found = summary_of_all(device, scene)
    bright_over_mean = found.squares[0] * scene.size / (found.total[0] ** 2 or 1)
    return round(tuned.STEPS_PER_DECADE_OF_SPARSITY * math.log10(max(bright_over_mean, 1)))

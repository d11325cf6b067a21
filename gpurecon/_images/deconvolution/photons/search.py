"""How many steps to take, by the error on counts that are held out.

A tenth of the photons is set aside at random. The rest are restored, and that tenth, whose noise is
independent of theirs, scores each step.

Under a PSF that is only roughly right, the coarse structure never fits, and its error keeps creeping down
while the fine detail turns to grain. So each band of frequencies counts only as far as the fit explains it.
"""

import math

import numpy as np

from ...._device import Array, Device, summary_of_all
from .. import spectra, tuned
from ..held_out import held_out_surplus, is_past_its_best
from .exposure import Exposure
from .iteration import Accelerated, Classic, Range, Schedule, light_levels

_HELD_OUT = 0.1

_BAND_EDGES = np.array([0, 0.15, 0.3, 0.6, 1.2])  # radians a pixel; the last band has all the rest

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
        self._is_noiseless = self._is_mute | (counts <= span.floor)

        shape = exposure.seen(counts).shape[-psf.ndim :]
        power = spectra.power_of(spectra.fourier_response(device, psf, shape, np.float32))
        self._root_weights = 1 / xp.sqrt(power + np.float32(tuned.LEAST_SCORED_POWER))
        self._root_weights[..., 0] *= np.float32(0.5**0.5)  # the column with no mirror image
        radii = xp.sqrt(sum(own**2 for own in spectra.angles_of(device, shape))).ravel()
        self._coarse = xp.flatnonzero(radii < _BAND_EDGES[-1])
        edges = device.asarray(_BAND_EDGES[:, None], np.float32)
        self._in_band = (radii[self._coarse] >= edges[:-1]) & (radii[self._coarse] < edges[1:])
        self._held_out_noise: Array = None
        self.scores: list[float] = []
        self._by_band: list[Array] = []

    def start_run(self, run: int) -> None:
        """Put the photons to restore in the exposure, scaled up to the whole."""
        surplus = self._surplus(run)
        self._exposure.counts[...] = self._counts - surplus / np.float32(1 - _HELD_OUT)
        self._held_out_noise = self._weighted(surplus / np.float32(-_HELD_OUT))
        self.scores, self._by_band = [], []

    def _surplus(self, run: int) -> Array:
        device, seen = self._exposure.blur.device, self._exposure.seen
        surplus = device.xp.zeros_like(self._counts)
        counts = seen(device.xp.where(self._is_noiseless, 0, self._counts))
        seen(surplus)[...] = held_out_surplus(device, counts, _HELD_OUT, is_mirrored=run % 2 == 1)
        return surplus

    def _weighted(self, values: Array) -> Array:
        device = self._exposure.blur.device
        spectrum = device.fft("rfftn", device.asarray(self._exposure.seen(values)), axes=self._axes)
        spectrum *= self._root_weights
        return spectrum

    def _squares_by_band(self, spectrum: Array) -> Array:
        device = self._exposure.blur.device
        total = summary_of_all(device, spectrum.view(np.float32)).squares[0]
        coarse = spectrum.reshape(-1, self._root_weights.size)[:, self._coarse]
        bands = (self._in_band * spectra.power_of(coarse).sum(axis=0)).sum(axis=1, dtype=float)
        bands = device.to_host(bands)
        return np.r_[bands, total - bands.sum()]

    def watch(self, light: Array) -> None:
        device = self._exposure.blur.device
        misfit = light - self._counts
        misfit += self._background
        device.xp.copyto(misfit, 0, where=self._is_mute)
        error = self._weighted(misfit)
        error += self._held_out_noise
        self._by_band.append(self._squares_by_band(error))
        self.scores.append(float(self._by_band[-1].sum()))

    def score_of_the_image(self) -> float:
        """Return the error with which the photons that were kept predict the others, as they are."""
        return (
            float(self._squares_by_band(self._held_out_noise).sum()) / (1 - _HELD_OUT) ** 2 + 1e-30
        )

    def trusted_scores(self) -> Array:
        """Return each step's error, with less weight on the bands that no step fits to within the noise."""
        by_band = np.array(self._by_band)
        # The held-out copy's noise is the image's own and the surplus, in these shares.
        of_image = self._squares_by_band(self._held_out_noise) * _HELD_OUT / (1 - _HELD_OUT) + 1e-30
        misfit = by_band.min(axis=0) / of_image - (1 - _HELD_OUT) / _HELD_OUT
        scores = by_band @ np.maximum(misfit / tuned.TRUSTED_MISFIT, 1) ** -2.0
        price = tuned.STEP_PRICE / math.sqrt(self._exposure.seen(self._counts).size)
        return scores * (1 + price * np.arange(len(scores)))


def best_step(exposure: Exposure, psf: Array, span: Range) -> tuple[float, Array]:
    """Return the default iteration's least held-out error over the image's, and its scene.

    This spoils the counts.
    """
    schedule = Schedule(1, *light_levels(exposure, span.background), ())
    judge = _Judge(exposure, psf, span)
    judge.start_run(0)
    iteration, best = Accelerated(exposure, span, schedule), None
    for _ in range(iteration.most_steps):
        scene = exposure.blur.scene.copy()
        iteration.step(judge.watch)
        best = scene if judge.scores[-1] <= min(judge.scores) else best
        if is_past_its_best(judge.scores):
            break
    return min(judge.scores) / judge.score_of_the_image(), best


def search(
    exposure: Exposure, psf: Array, span: Range, method: type[Accelerated | Classic]
) -> tuple[Schedule, float]:
    """The schedule and its score. This spoils the counts. The PSF is on the counts' own grid."""
    schedule = Schedule(1, *light_levels(exposure, span.background), ())
    device = exposure.blur.device
    judge = _Judge(exposure, psf, span)
    is_classic = method is Classic

    judge.start_run(0)
    iteration = method(exposure, span, schedule)
    for _ in range(iteration.most_steps):
        iteration.step(judge.watch)
        if is_past_its_best(judge.scores):
            break
    scores, least_score = judge.trusted_scores(), min(judge.scores)
    schedule = schedule._replace(thresholds=tuple(iteration.thresholds))
    further_steps = 0 if is_classic else _steps_for_sparsity(device, iteration.scene())

    if is_classic or scores.argmin() < _EARLY:
        judge.start_run(1)
        iteration = method(exposure, span, schedule)
        for _ in scores:
            iteration.step(judge.watch)
        scores += judge.trusted_scores()
    return schedule._replace(steps=int(scores.argmin()) + 1 + further_steps), least_score


def _steps_for_sparsity(device: Device, scene: Array) -> int:
    """A sparse scene goes on getting better for a while after its blurred image has stopped."""
    found = summary_of_all(device, scene)
    bright_over_mean = found.squares[0] * scene.size / (found.total[0] ** 2 or 1)
    return round(tuned.STEPS_PER_DECADE_OF_SPARSITY * math.log10(max(bright_over_mean, 1)))

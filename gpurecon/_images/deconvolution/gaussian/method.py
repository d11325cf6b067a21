"""The method for even noise: least squares and patch shrinkage in turn."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...._common import Tick, ignore
from ...._device import Array, Device, count_true
from .. import spectra, tuned
from ..arrays import standardised
from ..evidence import Evidence
from ..frames import Burst
from ..noise import NoiseModel
from ..options import DeconvolutionOptions
from ..power_spectrum import LEAST_NOISE
from ..protocol import Facts, Rehearsal, Restored
from ..scene import noise_from_misfit
from .pixels import scene_of
from .restoration import restore

_MOST_FILLED_SHARE = 0.05  # of a window: with more missing, its spectrum is not to be trusted
_LEAST_VARYING_SHARE = 0.25  # with less, the image is a drawing, and not a padded photograph
_WIENER_STEPS = 10  # the first settles the interior, and the others the borders
_LEAST_POWER = 1e-6  # of the scene, over the noise's


@dataclass(frozen=True)
class PatchShrinkage:
    """A `Method` for noise of one ``deviation`` everywhere."""

    options: DeconvolutionOptions
    deviation: float
    noise: NoiseModel | None = None
    """For the report. Its gain is NaN unless the variance clearly grows with the level."""
    ceiling = math.inf
    is_settled = True

    @classmethod
    def proposed(cls, evidence: Evidence, options: DeconvolutionOptions) -> Self | None:
        if options.noise_kind == "poisson":
            return None
        options = replace(options, boundary=spectra.usable_boundary(options.boundary, evidence.psf))
        if options.noise is not None:
            return cls(options, options.noise)
        model, spectrum, periodogram, unit, shows_photons, floor = evidence.noise
        device, window = evidence.device, evidence.window
        deviation = spectrum.deviation / math.sqrt(
            max(periodogram.varying_share, _LEAST_VARYING_SHARE)
        )
        if unit and count_true(device, device.xp.isnan(window)) > _MOST_FILLED_SHARE * window.size:
            image, _ = standardised(device, window)
            scene, _, guess = scene_of(device, image, spectra.Psf(evidence.psf), "free")
            deviation = noise_from_misfit(scene, guess) / math.sqrt(model.share_in_a_pixel)
        # Pixels that were cut off have lost their noise, and lower its mean.
        deviation = max(
            deviation * unit, model.deviation_at(floor) / math.sqrt(model.share_in_a_pixel)
        )
        return cls(options, deviation, model if shows_photons else model._replace(gain=math.nan))

    def rehearse(self, rehearsal: Rehearsal) -> Iterator[Array]:
        device, counts, psf, mean_variance = rehearsal
        options = replace(self.options, boundary="periodic", iterations=None, limits=None)
        method = type(self)(options, math.sqrt(mean_variance))
        yield method.restore(device, counts, psf, ignore).pixels

    def settled(self, evidence: Evidence) -> Self:
        return self

    def restore(self, device: Device, data: Array, psf: spectra.Psf, tick: Tick) -> Restored:
        image, units = standardised(device, data)
        if units.deviation == 0:
            return Restored(device.xp.full(data.shape, units.mean, data.dtype), self)
        scene, window, estimate = scene_of(device, image, psf, self.options.boundary or "free")
        missing = count_true(device, device.xp.isnan(image))
        at_borders = sum(
            width / length for width, length in zip(psf.taps.shape, data.shape, strict=True)
        )
        unseen_share = at_borders + missing * max(psf.taps.shape) / image.size
        del image
        level = max(self.deviation / units.deviation, LEAST_NOISE)
        limits = units.standard(self.options.limits)
        restore(scene, estimate, level, self.options.iterations, limits, tick, unseen_share)
        del scene
        return Restored(units.restored(estimate[window], data.dtype), self)

    def fuse(self, burst: Burst, tick: Tick) -> Restored:
        # In one frame aliasing passes for noise. The misfit among all of them is free of it.
        units, given = burst.units, self.options.noise
        if given is None:
            level = math.hypot(burst.noise, burst.model_error)
        else:
            level = max(given / units.deviation, LEAST_NOISE)
        estimate, limits = burst.estimate.copy(), units.standard(self.options.limits)
        restore(burst.scene, estimate, level, self.options.iterations, limits, tick)
        pixels = units.restored(estimate[burst.layout.window], burst.frames.dtype)
        return Restored(pixels, type(self)(self.options, level * units.deviation))

    def for_blocks(self, is_split: Sequence[bool]) -> tuple[Self, tuple[bool, ...]]:
        is_periodic = self.options.boundary == "periodic"
        # A block's own edge is not the image's, so there the most tolerant rule applies.
        options = replace(self.options, boundary=None) if is_periodic else self.options
        return replace(self, options=options), (is_periodic,) * len(is_split)

    def facts(self) -> Facts:
        boundary, steps = self.options.boundary or "free", self.options.iterations or tuned.STEPS
        facts = Facts(boundary, self.deviation, iterations=steps)
        if self.noise and math.isnan(self.noise.gain):
            return facts._replace(correlation=self.noise.correlation)
        return facts._replace(**self.noise._asdict()) if self.noise else facts


def wiener_estimate(evidence: Evidence, psf: spectra.Psf, deviation: float) -> Array:
    """Return the best linear estimate of a complete image on the device, under the model of its spectrum."""
    device, (_, spectrum, _, unit, *_) = evidence.device, evidence.noise
    image, units = standardised(device, evidence.image)
    if units.deviation == 0 or unit == 0:
        return evidence.image.copy()
    scene, window, guess = scene_of(device, image, psf, "free")
    del image
    scene_power = spectrum.scene(spectra.angles_of(device, scene.shape))
    variance = max(deviation / unit, LEAST_NOISE) ** 2
    prior = variance / (scene_power + _LEAST_POWER * variance)
    x = scene.to_spectrum(guess)
    scene.improve(x, prior.astype(np.float32), towards_zero=True, most_steps=_WIENER_STEPS)
    return units.restored(scene.to_pixels(x)[window], evidence.image.dtype)

"""The methods for photon counts, whose results stay above the camera's offset."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from ...._common import Tick, checks, on_three_axes, shape_text
from ...._device import Array, Device
from .. import spectra
from ..arrays import extended, window_at
from ..evidence import Evidence
from ..frames import Burst
from ..noise import NoiseModel
from ..options import DeconvolutionOptions
from ..protocol import Facts, Rehearsal, Restored
from .blur import Blur, Extent, Transfer
from .exposure import Exposure, FrameExposure, PixelExposure
from .iteration import Accelerated, Classic, Range, Schedule, light_levels
from .seams import wrapping_axes
from .search import best_step, search

_MOST_NEGATIVE_PSF = 0.2  # of its sum; less is a measured PSF's noise, and is cut off
# The roots, those ahead, their rates, the blur's, the counts, and temporaries.
_SCENES_IN_MEMORY = 6

_UNSETTLED = Schedule(1, 1.0, 1.0, ())


def _light_psf(psf: Array) -> Array:
    kernel = np.maximum(psf, 0)
    return kernel / kernel.sum()


def _exposure(device: Device, counts: Array, psf: Array, wraps: Sequence[bool]) -> PixelExposure:
    extent = Extent.around(counts.shape, psf.shape, wraps)
    return PixelExposure(Blur(device, extent, Transfer.of(device, _light_psf(psf), extent)), counts)


@dataclass(frozen=True)
class PhotonCounting:
    """A `Method` that takes Richardson-Lucy steps with momentum and a prior."""

    iteration: ClassVar[type[Accelerated | Classic]] = Accelerated
    is_settled: ClassVar[bool] = True

    options: DeconvolutionOptions
    noise: NoiseModel
    low: float
    high: float
    ceiling: float = math.inf
    floor: float = -math.inf
    schedule: Schedule = _UNSETTLED
    wraps: tuple[bool, ...] = ()
    """Which axes are periodic."""

    @classmethod
    def proposed(cls, evidence: Evidence, options: DeconvolutionOptions) -> Self | None:
        if options.noise_kind == "gaussian":
            return None
        is_asked_for = options.noise_kind == "poisson" or cls.iteration is Classic
        noise = cls._noise_model(evidence, options)
        low, high = options.limits or (-math.inf, math.inf)
        fault = None
        if -evidence.psf[evidence.psf < 0].sum() > _MOST_NEGATIVE_PSF:
            fault = "psf has large negative values, so it cannot describe photon counts"
        elif noise.offset < high:
            low = max(low, noise.offset)
        elif low == -math.inf:
            fault = f"limits end at {high:g}, below the camera's offset of {noise.offset:g}"
        if fault and is_asked_for:
            raise ValueError(fault)
        finder = evidence.defect_finder
        cut_off_at = (finder.ceiling, finder.floor) if finder else ()
        return None if fault else cls(options, noise, low, high, *cut_off_at)

    @staticmethod
    def _noise_model(evidence: Evidence, options: DeconvolutionOptions) -> NoiseModel:
        return evidence.noise.model

    @property
    def _span(self) -> Range:
        gain, zero = self.noise.gain, self.noise.zero
        # A little further in, so that no rounding hides a pixel that was cut off.
        ceiling = (self.ceiling - zero) / gain * (1 - 1e-6)
        floor = (self.floor - zero) / gain * (1 + 1e-6)
        return Range((self.low - zero) / gain, (self.high - self.low) / gain, ceiling, floor)

    def tried(
        self, device: Device, image: Array, psf: Array, judged_by: Array
    ) -> tuple[Array, float]:
        """Restore a small image as far as held-out photons allow.

        Return it with its error on those over the image's own. Another PSF may weigh both errors.
        """
        exposure = _exposure(device, self.noise.as_counts(image), psf, [False] * image.ndim)
        error, scene = best_step(exposure, _light_psf(judged_by), self._span)
        pixels = self._in_image_units(scene[exposure.blur.extent.window], image.dtype)
        return pixels.reshape(image.shape), error

    def rehearse(self, rehearsal: Rehearsal) -> Iterator[Array]:
        device, counts, psf, _ = rehearsal
        exposure = _exposure(device, counts, psf.taps, [True] * counts.ndim)
        span = self._span._replace(floor=-math.inf)
        iteration = self.iteration(
            exposure, span, Schedule(1, *light_levels(exposure, span.background), ())
        )
        for _ in range(iteration.most_steps):
            iteration.step()
            yield exposure.blur.scene.reshape(counts.shape) + np.float32(span.background)

    def settled(self, evidence: Evidence) -> Self:
        boundary = spectra.usable_boundary(self.options.boundary, evidence.psf)
        image, window = evidence.image, evidence.window_with_saturated
        counts = self.noise.as_counts(window)

        def with_wraps(wraps: tuple[bool, ...]) -> tuple[float, Self]:
            in_window = [
                w and a == b for w, a, b in zip(wraps, window.shape, image.shape, strict=True)
            ]
            exposure = _exposure(evidence.device, counts, evidence.psf, in_window)
            schedule, score = self._searched(exposure, _light_psf(evidence.psf))
            options = replace(self.options, boundary=boundary)
            return score, replace(self, options=options, schedule=schedule, wraps=wraps)

        if boundary is not None:
            return with_wraps((boundary == "periodic",) * image.ndim)[1]
        choices = [wrapping_axes(image, evidence.to_host)]
        if window.shape == image.shape and not all(choices[0]):
            # An object that the edge cuts leaves a seam even where its light wraps round.
            choices.append((True,) * image.ndim)
        return min(map(with_wraps, choices), key=lambda pair: pair[0])[1]

    def _searched(self, exposure: Exposure, psf: Array) -> tuple[Schedule, float]:
        """Return the schedule and its held-out error, which is 0 if there was nothing to choose."""
        span, steps = self._span, self.options.iterations
        if steps and self.iteration is Classic:
            return Schedule(steps, *light_levels(exposure, span.background), ()), 0.0
        schedule, score = search(exposure, psf, span, self.iteration)
        return schedule._replace(steps=steps or schedule.steps), score

    def restore(self, device: Device, data: Array, psf: spectra.Psf, tick: Tick) -> Restored:
        if self.options.boundary != "symmetric":
            return Restored(self._restored(device, data, psf, self.wraps, tick), self)
        # Under mirroring a symmetric blur continues the data, and twice their length is a period.
        pairs = zip(psf.taps.shape, data.shape, strict=True)
        margins = [min(2 * width, length) for width, length in pairs]
        wraps = [2 * margin >= length for margin, length in zip(margins, data.shape, strict=True)]
        before = [0 if wrap else margin for wrap, margin in zip(wraps, margins, strict=True)]
        after = [n if wrap else m for wrap, m, n in zip(wraps, margins, data.shape, strict=True)]
        mirrored = extended(device, data, before, after, mirror=True)
        result = self._restored(device, mirrored, psf, wraps, tick)
        return Restored(device.asarray(result[window_at(before, data.shape)]), self)

    def _restored(
        self, device: Device, image: Array, psf: spectra.Psf, wraps: Sequence[bool], tick: Tick
    ) -> Array:
        extent = Extent.around(image.shape, psf.taps.shape, wraps)
        planes = _SCENES_IN_MEMORY * extent.shape[0] + 2 * on_three_axes(psf.taps.shape, 1)[0]
        checks.require_memory(
            device,
            4 * planes * math.prod(extent.shape[1:]) + device.fft_work_areas * device.scratch_bytes,
            f"deconvolving {shape_text(image.shape)} pixels",
            "crop the data, or use gpurecon.distributed",
        )
        transfer = psf.spectrum(
            ("planes", *extent.shape), lambda taps: Transfer.of(device, _light_psf(taps), extent)
        )
        exposure = PixelExposure(Blur(device, extent, transfer), self.noise.as_counts(image))
        scene = self._iterated(exposure, tick)
        del exposure
        return self._in_image_units(scene[extent.window], image.dtype).reshape(image.shape)

    def _iterated(self, exposure: Exposure, tick: Tick) -> Array:
        steps = self.schedule.steps
        iteration = self.iteration(exposure, self._span, self.schedule)
        for step in range(1, steps + 1):
            if step > 1:
                iteration.step()
            tick(1 - step / steps)
        return iteration.scene()

    def _in_image_units(self, light: Array, dtype: np.dtype) -> Array:
        result = light.astype(dtype, order="C")
        result *= self.noise.gain
        result += self.low
        return result

    def fuse(self, burst: Burst, tick: Tick) -> Restored:
        device, layout, units = burst.device, burst.layout, burst.units
        # In one frame aliasing passes for noise. The misfit among all of them is free of it.
        method = replace(
            self, noise=self.noise.no_noisier_than(burst.noise * units.deviation, units.mean)
        )
        extent = Extent.around(layout.shape, burst.psf.taps.shape, [True] * len(layout.shape))
        transfer = Transfer.of(device, _light_psf(burst.psf.taps), extent)

        def exposure() -> FrameExposure:
            sensor = burst.sensor_of(method.noise.as_counts(burst.frames))
            return FrameExposure(device, Blur(device, extent, transfer), sensor)

        schedule, _ = method._searched(exposure(), np.ones((1,) * len(layout.shape)))
        method = replace(method, schedule=schedule)
        scene = method._iterated(exposure(), tick).reshape(layout.shape)
        return Restored(method._in_image_units(scene[layout.window], burst.frames.dtype), method)

    def for_blocks(self, is_split: Sequence[bool]) -> tuple[Self, tuple[bool, ...]]:
        pairs = list(zip(self.wraps, is_split, strict=True))
        own_wraps = tuple(wraps and not split for wraps, split in pairs)
        return replace(self, wraps=own_wraps), tuple(wraps and split for wraps, split in pairs)

    def facts(self) -> Facts:
        rules = ["periodic" if wraps else "free" for wraps in self.wraps] or ["free"]
        boundary = self.options.boundary or (rules[0] if len(set(rules)) == 1 else ", ".join(rules))
        return Facts(boundary, "poisson", *self.noise, iterations=self.schedule.steps)


class RichardsonLucy(PhotonCounting):
    """A `Method` that takes the textbook's steps."""

    iteration = Classic

    @staticmethod
    def _noise_model(evidence: Evidence, options: DeconvolutionOptions) -> NoiseModel:
        """Return a model with no offset and the same mean variance, unless one is asked for."""
        noise = evidence.noise.model
        if options.noise_kind == "poisson":
            return noise
        window = evidence.window
        mean = float(window[~evidence.device.xp.isnan(window)].mean(dtype=float))
        variance_per_level = (mean - noise.zero) / mean if mean > max(noise.zero, 0) else 1
        return NoiseModel(noise.gain * variance_per_level, 0.0, 0.0, noise.correlation)

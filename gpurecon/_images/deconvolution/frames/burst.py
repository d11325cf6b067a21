"""Frames of one scene, and a smooth fit to them all that shows which of them, and which pixels, disagree."""

import functools
import math
from typing import Self

import numpy as np

from ...._common import shape_text
from ...._device import Array, Device
from .. import spectra, tuned
from ..arrays import spread_means, standardised
from ..scene import Scene, noise_from_misfit, require_room
from .motions import Motions
from .sensors import FrameLayout, Frames

_GUESS_REACH = 1.0  # pixels
_STEPS_PER_ROUND = 15
_MEAN_PRIOR = 1e-5  # beside the Laplacian, which leaves the mean free
_LEAST_VARIANCE = 1e-12
_LEAST_COVERAGE = 1e-3
_MOST_SORTED = 1 << 16  # misfits, for their median


class Burst:
    """One real channel of some frames. The fit is made when a result of it is first asked for.

    With ``rejects``, pixels that disagree with the other frames are then taken as missing.
    """

    def __init__(
        self,
        device: Device,
        frames: Array,
        factors: tuple[int, ...],
        motions: Motions,
        psf: spectra.Psf,
        rejects: bool,
    ) -> None:
        self.device = device
        self.frames = frames
        self.factors = factors
        self.motions = motions
        self.psf = psf
        self._rejects = rejects
        self._data, self.units = standardised(device, frames)
        self.layout = FrameLayout.of(frames.shape[1:], factors, motions, psf.taps.shape)
        self.rejected = device.xp.zeros(frames.shape, bool)
        """The pixels that the fit has taken as missing."""

    def moved_to(self, shifts: Array) -> Self:
        """Return the same frames with other shifts."""
        motions = Motions.of_shifts(shifts)
        return type(self)(self.device, self.frames, self.factors, motions, self.psf, self._rejects)

    @functools.cached_property
    def _fit(self) -> tuple[Frames, Scene, Array]:
        device, shape = self.device, self.layout.shape
        require_room(device, shape, f"a scene of {shape_text(shape)} pixels")
        sensor = Frames.of(device, self._data.copy(), self.layout)
        scene = Scene(device, shape, self.psf, sensor, self.layout.coverage(device))
        x = scene.to_spectrum(self._first_guess(sensor))
        smoothing = (
            tuned.FRAME_SMOOTHING * scene.strength * math.prod(self.factors) ** (2 / len(shape))
        )
        prior = (spectra.laplacian(device, shape) + _MEAN_PRIOR) * smoothing
        has_a_majority = len(self.frames) > 2
        for ratio in tuned.OUTLIER_RATIOS if has_a_majority else ():
            scene.improve(x, prior, towards_zero=True, most_steps=_STEPS_PER_ROUND)
            sensor.data[...] = self._data
            misfits = abs(scene.misfit(x))
            if self._rejects:
                self.rejected = self._outliers(sensor, misfits, ratio)
                device.xp.copyto(sensor.data, np.nan, where=self.rejected)
                misfits *= ~self.rejected
            self._weigh_frames(sensor, misfits)
        return sensor, scene, scene.to_pixels(x)

    def _spread(self, sensor: Frames, values: Array) -> Array:
        scene = self.device.xp.empty(self.layout.shape, np.float32)
        return sensor.spread(values.astype(np.float32), scene)

    def _first_guess(self, sensor: Frames) -> Array:
        """Shift and add, and blur just enough to reach where no frame looks."""
        missing = self.device.xp.isnan(sensor.data)
        totals = self._spread(sensor, self.device.xp.where(missing, 0, sensor.data))
        return spread_means(self.device, totals, self._spread(sensor, ~missing), _GUESS_REACH)

    def _outliers(self, sensor: Frames, misfits: Array, ratio: float) -> Array:
        """Return the pixels whose misfit is far above the usual, and ``ratio`` times that at their place.

        All frames miss a sharp edge alike, and an outlier drags the fit from the others only a little.
        """
        xp = self.device.xp
        is_known = ~xp.isnan(self._data)
        counts = is_known & ~self.rejected
        coverage = xp.maximum(self._spread(sensor, counts), _LEAST_COVERAGE)
        local = -sensor.misfit(self._spread(sensor, misfits * counts) / coverage, with_data=False)
        known = misfits[is_known]
        usual = xp.median(known[:: 1 + known.size // _MOST_SORTED])
        return (misfits > tuned.OUTLIER_MEDIANS * usual + tuned.LEAST_OUTLIER) & (
            misfits > ratio * local
        )

    def _weigh_frames(self, sensor: Frames, misfits: Array) -> None:
        """Weigh down the frames that the fit explains badly."""
        xp, axes = self.device.xp, tuple(range(1, misfits.ndim))
        pixels_seen = xp.maximum((~xp.isnan(sensor.data)).sum(axis=axes), 1)
        variance = xp.square(misfits).sum(axis=axes) / pixels_seen
        usual = tuned.USUAL_FRAME_MISFIT * xp.median(variance) + _LEAST_VARIANCE
        sensor.weights.ravel()[:] = (usual / xp.maximum(variance, usual)) ** 2

    @property
    def believed(self) -> Array:
        """The frames with NaN at the pixels that the fit rejects."""
        return self.device.xp.where(self.device.xp.isnan(self._fit[0].data), np.nan, self.frames)

    @property
    def scene(self) -> Scene:
        """The least-squares problem of the standardised frames, with their weights and without outliers."""
        return self._fit[1]

    @property
    def estimate(self) -> Array:
        """The smooth fit, on the whole scene."""
        return self._fit[2]

    @functools.cached_property
    def noise(self) -> float:
        """The deviation of the noise in the standardised frames."""
        return noise_from_misfit(self.scene, self.estimate)

    @property
    def model_error(self) -> float:
        """The deviation that stands for what the sensor's linear interpolation gets wrong.

        That does not average out over the frames, and a fit would take it for fine detail.
        """
        scene = self.scene
        lost = scene.to_spectrum(self.estimate) * self.layout.interpolation_error(self.device)
        lost *= self.device.xp.sqrt(scene.power)
        return tuned.INTERPOLATION_AS_NOISE * float(scene.to_pixels(lost)[self.layout.window].std())

    def sensor_of(self, data: Array) -> Frames:
        """Return a sensor for the frames in other units, with the same weights and outliers."""
        weights = self._fit[0].weights
        self.device.xp.copyto(data, np.nan, where=self.rejected)
        sensor = Frames.of(self.device, data, self.layout)
        sensor.weights = weights
        return sensor

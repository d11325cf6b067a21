"""What an image tells of itself: its defects and its noise."""

import copy
import functools
from typing import Self

import numpy as np

from ..._device import Array, Device, count_true
from . import tuned
from .defects import MISSING, DefectFinder
from .glimpses import ToHost, busiest_window
from .noise import NoiseEstimate, estimate_noise

_FEWEST_PIXELS = 64  # with fewer, no test means anything
_DEFECT_ROUNDS = 2  # strong defects pass for noise, and so hide weaker ones


class Evidence:
    """Estimates from the busiest window of one real channel, each made when it is first asked for.

    The image is an array of the device, or a lazy one of which ``to_host`` computes small parts.
    """

    def __init__(
        self, device: Device, image: Array, psf: Array, to_host: ToHost, finds_defects: bool
    ) -> None:
        self.device = device
        self.image = image
        self.psf = psf
        self.to_host = to_host
        self.defect_finder: DefectFinder | None = None
        """None if defects are not looked for."""
        for _ in range(_DEFECT_ROUNDS * finds_defects):
            noise = self.noise
            self.defect_finder = DefectFinder.of(device, self.at_hand, self._raw_window, psf, noise)
            self.window = self._without_defects(drops_saturated=True)
            if self.window is self._raw_window:
                break
            del self.noise

    def under(self, psf: Array) -> Self:
        """Return the evidence under another PSF, with the same defects."""
        other = copy.copy(self)
        other.psf = psf
        vars(other).pop("noise", None)
        return other

    @functools.cached_property
    def _raw_window(self) -> Array:
        part = self.image[busiest_window(self.image, self.to_host)]
        return self.device.asarray(part if self.device.owns(self.image) else self.to_host(part))

    @property
    def at_hand(self) -> Array:
        """The whole image if it is on the device, and else the window."""
        return self.image if self.device.owns(self.image) else self._raw_window

    def _without_defects(self, drops_saturated: bool) -> Array:
        window = self._raw_window
        if self.defect_finder:
            mask = self.defect_finder.marks(self.device, window, drops_saturated) & MISSING > 0
            left = count_true(self.device, ~(mask | self.device.xp.isnan(window)))
            if left and count_true(self.device, mask):
                return self.device.xp.where(mask, window.dtype.type(np.nan), window)
        return window

    @functools.cached_property
    def window(self) -> Array:
        """The busiest part of the image, with NaN at its defects and around its saturated pixels."""
        return self._raw_window

    @functools.cached_property
    def window_with_saturated(self) -> Array:
        """The same, for a method that knows what a saturated pixel means."""
        if self.window is self._raw_window:
            return self.window
        return self._without_defects(drops_saturated=False)

    @functools.cached_property
    def small_part(self) -> Array:
        """The busiest part of that, which is small enough to be restored several times."""
        window = self.window_with_saturated
        place = busiest_window(window, self.device.to_host, tuned.TESTED_PIXELS[window.ndim])
        return self.device.asarray(window[place])

    @functools.cached_property
    def noise(self) -> NoiseEstimate:
        """The noise of the window."""
        return estimate_noise(self.device, self.window, self.psf)

    @property
    def can_be_tested(self) -> bool:
        """Whether the window has enough pixels and contrast for a held-out test."""
        return self.window.size >= _FEWEST_PIXELS and self.noise.unit > 0

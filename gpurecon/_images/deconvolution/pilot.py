"""A first restoration of a small part of the image, scored on photons that were held out of it.

It serves three decisions: the width of the PSF, the method, and whether to warn that nothing fits.
"""

from typing import NamedTuple

from ..._device import Array
from . import tuned
from .evidence import Evidence
from .options import DeconvolutionOptions
from .photons import PhotonCounting

NEGLIGIBLE = 3e-3
"""An RMS error that is too small to matter, as a share of the image's deviation."""


class Pilot(NamedTuple):
    """The result, and its held-out error over that of the image itself."""

    pixels: Array
    relative_error: float

    def fits(self, evidence: Evidence) -> bool:
        """Return whether it predicts the held-out photons about as well as the image does, or better."""
        noise = evidence.noise
        # The held-out photons have about ten times the image's variance.
        negligible = NEGLIGIBLE**2 / (10 * noise.spectrum.variance)
        return self.relative_error <= tuned.MOST_HELD_OUT_RISE + negligible


def pilot_of(evidence: Evidence, psf: Array) -> Pilot | None:
    """Restore the small part under any PSF. Return None if it cannot be taken as counts, or is too plain."""
    counting = PhotonCounting.proposed(evidence, DeconvolutionOptions.of())
    if counting is None or not evidence.can_be_tested:
        return None
    return Pilot(*counting.tried(evidence.device, evidence.small_part, psf, judged_by=evidence.psf))

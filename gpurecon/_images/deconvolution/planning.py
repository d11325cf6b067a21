"""From the options and a look at one real channel, to all that it takes to restore any part of it."""

import math
from typing import NamedTuple

from ..._common import warn
from ..._device import Array, Device
from .choice import best_method
from .defects import DefectFinder
from .evidence import Evidence
from .glimpses import ToHost
from .methods import METHODS
from .options import DeconvolutionOptions
from .pilot import Pilot, pilot_of
from .protocol import Method
from .psf_width import likely_width
from .psfs import narrowed
from .spectra import Psf


class Plan(NamedTuple):
    """How one real channel is restored."""

    method: Method
    psf: Psf
    """At the width that is used."""
    psf_width: float
    defect_finder: DefectFinder | None

    def defects(self, device: Device, image: Array) -> Array:
        """Return the `DefectFinder.marks` of an image."""
        assert self.defect_finder
        return self.defect_finder.marks(
            device, image, drops_saturated=self.method.ceiling == math.inf
        )


def candidates_for(evidence: Evidence, options: DeconvolutionOptions) -> list[Method]:
    """Return the methods that suit the options and the PSF."""
    proposals = (own.proposed(evidence, options) for own in METHODS[options.method].candidates)
    candidates = [own for own in proposals if own]
    if not candidates:
        raise TypeError("photon counts and limits need real data, not complex")
    return candidates


def chosen_method(evidence: Evidence, options: DeconvolutionOptions, pilot: Pilot | None) -> Method:
    """Return the best of those, or the first if there is no pilot to tell."""
    candidates = candidates_for(evidence, options)
    return (
        best_method(evidence, candidates, pilot) if pilot and len(candidates) > 1 else candidates[0]
    )


def plan_channel(
    device: Device, image: Array, psf: Psf, options: DeconvolutionOptions, to_host: ToHost
) -> Plan:
    """Plan for an array of the device, or for a lazy one of which ``to_host`` computes small parts."""
    evidence = Evidence(device, image, psf.taps, to_host, options.find_defects)
    needs_a_pilot = options.psf_width is None or len(candidates_for(evidence, options)) > 1
    pilot = pilot_of(evidence, psf.taps) if needs_a_pilot else None
    width = options.psf_width or (likely_width(evidence, pilot) if pilot else 1.0)
    if width < 1:
        psf = Psf(narrowed(psf.taps, width))
        evidence = evidence.under(psf.taps)
        pilot = pilot and pilot_of(evidence, psf.taps)
    method = chosen_method(evidence, options, pilot)
    if pilot and not pilot.fits(evidence):
        warn(
            "the result predicts held-out data worse than the image itself does. Most likely the PSF does "
            "not fit the image: check its shape and its pixel size. Or the image has defects left"
        )
    elif options.psf_width is None and width < 1:
        warn(
            f"the image is sharper than its PSF allows, so the PSF was narrowed to {width:g} of its width. "
            "Check its pixel size, or pass psf_width=1 to use it as it is"
        )
    return Plan(method.settled(evidence), psf, width, evidence.defect_finder)

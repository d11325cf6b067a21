"""Whether a PSF is too wide for its image, and by how much.

Too narrow a PSF only leaves some blur. Under too wide a one the scene has to be sharper than anything
real, and the result rings or falls into spikes. Two tests compare the PSF with a narrower one: which makes
the scene's spectrum more like a power law, and which predicts held-out photons better. Their log
likelihoods add up. The more the two results differ, the less evidence it takes to choose the safer one.
"""

import numpy as np

from ..._device import Array
from . import tuned
from .evidence import Evidence
from .pilot import Pilot, pilot_of
from .psfs import narrowed

_WIDTHS = (0.9, 0.85, 0.8, 0.75)  # the first is tested, and the spectrum chooses among the others
_SECTORS = 6  # of directions in a plane
_BY_CHANCE = 2.5  # times its mean: the most that the variance among them usually comes to


def likely_width(evidence: Evidence, given: Pilot) -> float:
    """Return the factor by which the PSF should be narrowed, which is 1 unless it is too wide."""
    _, spectrum, periodogram, *_ = evidence.noise

    def costs_at(width: float) -> Array:
        response = periodogram.response_of(narrowed(evidence.psf, width))
        model = periodogram.fit(response, False, bool(spectrum.dips.any()), is_typical=True)
        return periodogram.costs(model, response)

    least = costs_at(_WIDTHS[0])
    support = _in_all_directions(costs_at(1.0) - least, periodogram.angles)
    if support < -tuned.WIDTH_DOUBT:
        return 1.0

    part, narrow = evidence.small_part, pilot_of(evidence, narrowed(evidence.psf, _WIDTHS[0]))
    assert narrow
    support += (
        part.size / 2 * np.log((given.relative_error + 1e-30) / (narrow.relative_error + 1e-30))
    )
    xp = evidence.device.xp
    between, from_image = (
        float(xp.nansum(xp.square(other - narrow.pixels, dtype=float)))
        for other in (given.pixels, part)
    )
    if not support * between > tuned.WIDTH_EVIDENCE * from_image:
        return 1.0
    # Too narrow is the safer side, so this goes one step beyond the spectrum's best.
    for width in _WIDTHS[1:]:
        previous, least = least, costs_at(width)
        if least.sum() >= previous.sum():
            break
    return width


def _in_all_directions(gains: Array, angles: Array) -> float:
    """Return the sum of some frequencies' gains, less what only some directions show, as a texture does."""
    if len(angles) == 1:
        return float(gains.sum())
    sectors = np.rint(np.arctan2(*angles[-2:]) * _SECTORS / np.pi).astype(int) % _SECTORS
    variance = _SECTORS * np.bincount(sectors, gains, _SECTORS).var(ddof=1)
    beyond_chance = max(variance - _BY_CHANCE * (gains**2).sum(), 0)
    return float(gains.sum() - tuned.WIDTH_ERRORS * np.sqrt(beyond_chance))

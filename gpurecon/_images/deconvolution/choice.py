"""The choice among methods, on a small part of the image.

Photons that are set aside can score a result only as the blur shows it, and there all good methods look
alike. They differ in the detail that the blur hides. So the pilot is photographed anew, with the image's
PSF and noise, and kept from the methods as their truth. Since it favours the photon method that made it,
the first candidate stays unless another wins by a margin.
"""

from collections.abc import Sequence

import numpy as np

from ..._common import hashed_uniform
from ..._device import Array, Device, summary_of_all
from . import spectra, tuned
from .arrays import quantile_of
from .evidence import Evidence
from .held_out import is_past_its_best
from .pilot import NEGLIGIBLE, Pilot
from .protocol import Method, Rehearsal

_TAPERED_SHARE = 1 / 4  # of each end of each axis
_DARK_QUANTILE = 0.02


def _made_periodic(device: Device, scene: Array) -> Array:
    """Return a scene faded to its dark level at the edges."""
    dark = np.float32(quantile_of(scene, _DARK_QUANTILE))
    light = scene - dark
    for axis, length in enumerate(scene.shape):
        taper = spectra.cosine_taper(device, length, _TAPERED_SHARE).astype(np.float32)
        light *= spectra.on_axis(taper, axis, scene.ndim)
    return light + dark


def _photographed(device: Device, scene: Array, psf: Array) -> Array:
    """Return counts of a periodic scene. Their noise has two values, and the variance of photons."""
    xp = device.xp
    spectrum = device.fft("rfftn", scene) * spectra.fourier_response(
        device, psf, scene.shape, np.float32
    )
    light = xp.maximum(device.fft("irfftn", spectrum, s=scene.shape, overwrite_x=True), 0)
    uniform = hashed_uniform(device, 1, light.size, seed=1).reshape(light.shape)
    of_few = (light + 1) * (uniform * (light + 1) < light)
    of_many = light + xp.sqrt(light) * xp.sign(uniform - 0.5).astype(np.float32)
    return xp.where(light < 1, of_few, of_many)


def best_method(evidence: Evidence, candidates: Sequence[Method], pilot: Pilot) -> Method:
    """Return the method that best recovers the pilot from a new photograph of it."""
    device, noise = evidence.device, evidence.noise
    scene = noise.model.as_counts(pilot.pixels)
    truth = _made_periodic(device, scene)
    counts = _photographed(device, truth, evidence.psf)
    rehearsal = Rehearsal(device, counts, spectra.Psf(evidence.psf), max(float(scene.mean()), 0))
    negligible = truth.size * (NEGLIGIBLE * noise.unit / noise.model.gain) ** 2

    def least_error(method: Method) -> float:
        errors = []
        for result in method.rehearse(rehearsal):
            errors.append(float(summary_of_all(device, result - truth).squares[0]))
            if is_past_its_best(errors):
                break
        return min(errors) + negligible

    errors = np.array([least_error(method) for method in candidates])
    errors[1:] *= tuned.CHALLENGERS_MARGIN if noise.shows_photons else tuned.MARGIN_IN_EVEN_NOISE
    return candidates[int(errors.argmin())]

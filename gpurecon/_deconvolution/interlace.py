"""The paper's super-resolution: frames on a regular lattice, interlaced into one blurred image."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._backend import Array, Device, Tick
from .._splines.taps import Taps
from . import spectra
from .banks import sensor_mask
from .frames import fuse
from .methods import Restored, Settings, published_method

_SLACK = 0.06  # of a frame's pixel: what registration may be off by


class Lattice(NamedTuple):
    sensors: Array
    """Each frame's place in the factor x factor array."""
    offset: Array
    """Of the lattice from the paper's, in result pixels."""


def lattice_of(shifts: Array, factor: int, method: str) -> Lattice:
    places = factor * shifts + (factor - 1) / 2
    offset = np.angle(np.exp(2j * np.pi * places).mean(axis=0)) / (2 * np.pi)
    sensors = np.rint(places - offset).astype(int)
    if (
        np.abs(places - offset - sensors).max() > min(_SLACK * factor, 0.3)
        or np.ptp(sensors, axis=0).max() >= factor
    ):
        raise ValueError(
            f"method={method!r} needs shifts that differ by multiples of 1/{factor} pixel, and by "
            "less than a pixel: use method='auto'"
        )
    moved = np.minimum(sensors.min(axis=0), 0) + np.maximum(sensors.max(axis=0) - factor + 1, 0)
    return Lattice(sensors - moved, offset + moved)


def _cubic_taps(device: Device, known: Array, wanted: Array) -> Taps:
    """Lagrange interpolation through the four nearest known positions; level beyond the ends."""
    count, wanted = min(4, len(known)), np.clip(wanted, known[0], known[-1])
    index = (
        np.clip(np.searchsorted(known, wanted) - 2, 0, len(known) - count)
        + np.arange(count)[:, None]
    )
    nodes, weight = known[index].astype(float), np.ones(index.shape)
    for a in range(count):
        for b in range(count):
            weight[a] *= (wanted - nodes[b]) / (nodes[a] - nodes[b]) if a != b else 1
    return Taps.upload(device, index, weight)


def _fill_sensors(device: Device, image: Array, present: Array) -> None:
    """Interpolate the missing sensors along rows and along columns, and average the two."""
    factor, present = len(present), present.copy()
    while not present.all():
        total, votes = device.xp.zeros_like(image), np.zeros(present.shape)
        for pixels, sums, have, count in (
            (image, total, present, votes),
            (image.T, total.T, present.T, votes.T),
        ):
            for phase in np.flatnonzero(have.any(axis=1) & ~have.all(axis=1)).tolist():
                places = np.arange(pixels.shape[1])
                known = places[have[phase, places % factor]]
                lines = device.asarray(pixels[phase::factor][:, device.asarray(known)])
                sums[phase::factor] += _cubic_taps(device, known, places).apply(lines, 1)
                count[phase] += 1
        for i, j in np.argwhere(~present & (votes > 0)).tolist():
            image[i::factor, j::factor] = total[i::factor, j::factor] / float(votes[i, j])
        present |= votes > 0


def _reblurred(device: Device, scene: Array, psf: Array, mirror: bool) -> Array:
    if mirror:
        response = spectra.cosine_response(device, psf, scene.shape, scene.dtype)
        return device.fft("idctn", device.fft("dctn", scene) * response)
    response = spectra.fourier_response(device, psf, scene.shape, scene.dtype)
    return device.fft("irfftn", device.fft("rfftn", scene) * response, s=scene.shape)


def solve_on_lattice(
    device: Device,
    frames: Array,
    factor: int,
    shifts: Array,
    optics: Array,
    settings: Settings,
    tick: Tick,
) -> Restored:
    xp, (sensors, offset) = device.xp, lattice_of(shifts, factor, settings.method)
    psf = optics
    for axis in range(2):
        psf = np.apply_along_axis(np.convolve, axis, psf, sensor_mask(factor))
    settings = settings.for_psf(psf)
    if bool(xp.isnan(frames).any()):
        raise ValueError(
            f"method={settings.method!r} cannot handle missing pixels: use method='auto'"
        )
    pilot = None
    if settings.needs_pilot:
        exact = (sensors - (factor - 1) / 2) / factor
        pilot = fuse(
            device,
            frames,
            factor,
            exact,
            optics,
            dataclasses.replace(settings, iterations=None),
            tick,
        ).pixels
    image = xp.zeros([factor * n for n in frames.shape[1:]], frames.dtype)
    counts = np.zeros((factor, factor))
    np.add.at(counts, tuple(sensors.T), 1)
    for frame, (i, j) in zip(frames, sensors.tolist(), strict=True):
        image[i::factor, j::factor] += frame / float(counts[i, j])
    _fill_sensors(device, image, counts > 0)
    result, found = published_method(device, image, psf, settings, pilot, tick)
    if not counts.all():  # refill the gaps from the first result, and solve again
        blurred = _reblurred(device, result, psf, settings.boundary == "symmetric")
        for i, j in np.argwhere(counts == 0).tolist():
            image[i::factor, j::factor] = blurred[i::factor, j::factor]
        result, found = published_method(device, image, psf, settings, pilot, tick)
    for axis in np.flatnonzero(np.abs(offset) > 1e-9).tolist():
        places = np.arange(result.shape[axis])
        result = _cubic_taps(device, places, places - offset[axis]).apply(result, axis)
    return Restored(result, found)

"""The paper's super-resolution: frames on a regular lattice, interlaced into one blurred image."""

import itertools
from typing import NamedTuple

import numpy as np

from ..._common import Tick
from ..._device import Array, Device
from ..._splines import Taps
from . import spectra
from .banks import sensor_mask
from .frames import fuse
from .methods import published_method, require_complete
from .options import DeconvolutionOptions, Restored

# A shift may be off the lattice by what registration may be off by, in frame pixels; but by well
# under half a result pixel, or it could belong to the next sensor.
_SLACK = 0.06
_MOST_SLACK_IN_RESULT_PIXELS = 0.3
_NO_OFFSET = 1e-9


class _Lattice(NamedTuple):
    sensors: Array
    """Each frame's place in the factor x factor array."""
    offset: Array
    """Of the lattice from the paper's, in result pixels."""


def _lattice_of(shifts: Array, factor: int, method: str) -> _Lattice:
    places = factor * shifts + (factor - 1) / 2
    # The mean of the places' fractions, taken on the circle.
    offset = np.angle(np.exp(2j * np.pi * places).mean(axis=0)) / (2 * np.pi)
    sensors = np.rint(places - offset).astype(int)
    slack = min(_SLACK * factor, _MOST_SLACK_IN_RESULT_PIXELS)
    if np.abs(places - offset - sensors).max() > slack or np.ptp(sensors, axis=0).max() >= factor:
        raise ValueError(
            f"method={method!r} needs shifts that differ by multiples of 1/{factor} pixel, and by "
            "less than a pixel: use method='auto'"
        )
    beyond_the_array = np.minimum(sensors.min(axis=0), 0) + np.maximum(
        sensors.max(axis=0) - factor + 1, 0
    )
    return _Lattice(sensors - beyond_the_array, offset + beyond_the_array)


def _cubic_taps(device: Device, known: Array, wanted: Array) -> Taps:
    """Lagrange interpolation through the four nearest known positions; level beyond the ends."""
    count = min(4, len(known))
    wanted = np.clip(wanted, known[0], known[-1])
    first = np.clip(np.searchsorted(known, wanted) - 2, 0, len(known) - count)
    index = first + np.arange(count)[:, None]
    nodes = known[index].astype(float)
    weight = np.ones(index.shape)
    for own, other in itertools.permutations(range(count), 2):
        weight[own] *= (wanted - nodes[other]) / (nodes[own] - nodes[other])
    return Taps.upload(device, index, weight)


def _fill_sensors(device: Device, image: Array, present: Array) -> None:
    """Interpolate the missing sensors along rows and along columns, and average the two."""
    factor = len(present)
    present = present.copy()
    while not present.all():
        total = device.xp.zeros_like(image)
        votes = np.zeros(present.shape)
        _interpolate_rows(device, image, present, total, votes)
        _interpolate_rows(device, image.T, present.T, total.T, votes.T)
        for i, j in np.argwhere(~present & (votes > 0)).tolist():
            image[i::factor, j::factor] = total[i::factor, j::factor] / float(votes[i, j])
        present |= votes > 0


def _interpolate_rows(
    device: Device, image: Array, present: Array, total: Array, votes: Array
) -> None:
    """For each row of sensors that is partly there: add its whole rows to the total, and a vote."""
    factor = len(present)
    columns = np.arange(image.shape[1])
    for row in np.flatnonzero(present.any(axis=1) & ~present.all(axis=1)).tolist():
        known = columns[present[row, columns % factor]]
        lines = device.asarray(image[row::factor][:, device.asarray(known)])
        total[row::factor] += _cubic_taps(device, known, columns).apply(lines, 1)
        votes[row] += 1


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
    optics: spectra.Psf,
    options: DeconvolutionOptions,
    tick: Tick,
) -> Restored:
    """One real channel by a method of the paper."""
    sensors, offset = _lattice_of(shifts, factor, options.method)
    psf = optics.taps
    for axis in range(2):
        psf = np.apply_along_axis(np.convolve, axis, psf, sensor_mask(factor))
    options = options.for_psf(psf)
    require_complete(device, frames, options)
    pilot = None
    if options.estimates_something:
        exact_shifts = (sensors - (factor - 1) / 2) / factor
        for_pilot = options.for_pilot()
        pilot = fuse(device, frames, factor, exact_shifts, optics, for_pilot, tick).pixels

    image = device.xp.zeros([factor * length for length in frames.shape[1:]], frames.dtype)
    frames_per_sensor = np.zeros((factor, factor))
    np.add.at(frames_per_sensor, tuple(sensors.T), 1)
    for frame, (i, j) in zip(frames, sensors.tolist(), strict=True):
        image[i::factor, j::factor] += frame / float(frames_per_sensor[i, j])
    _fill_sensors(device, image, frames_per_sensor > 0)
    whole_blur = spectra.Psf(psf)
    result, found = published_method(device, image, whole_blur, options, pilot, tick)
    if not frames_per_sensor.all():  # refill the gaps from the first result, and solve again
        blurred = _reblurred(device, result, psf, options.boundary == "symmetric")
        for i, j in np.argwhere(frames_per_sensor == 0).tolist():
            image[i::factor, j::factor] = blurred[i::factor, j::factor]
        result, found = published_method(device, image, whole_blur, options, pilot, tick)

    for axis in np.flatnonzero(np.abs(offset) > _NO_OFFSET).tolist():
        places = np.arange(result.shape[axis])
        result = _cubic_taps(device, places, places - offset[axis]).apply(result, axis)
    return Restored(result, found)

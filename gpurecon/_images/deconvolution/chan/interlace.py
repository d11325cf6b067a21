"""The paper's super-resolution: frames on a regular lattice, interlaced into one blurred image."""

import itertools
from typing import NamedTuple, Self

import numpy as np

from ...._device import Array, Device
from ...._splines import Taps
from .. import spectra
from ..frames import Burst

# A shift may be off the lattice by what registration may be off by, in frame pixels; but by well
# under half a result pixel, or it could belong to the next sensor.
_SLACK = 0.06
_MOST_SLACK_IN_RESULT_PIXELS = 0.3
_NO_OFFSET = 1e-9


class Lattice(NamedTuple):
    """The places of frames in an array of factor × factor sensors."""

    factor: int
    sensors: Array
    """Each frame's place in the array."""
    offset: Array
    """Of the lattice from the paper's, in result pixels."""

    @classmethod
    def of(cls, burst: Burst, method: str) -> Self:
        """Find the lattice of a burst, or raise ValueError if the ``method`` cannot have one."""
        factor, *others = burst.factors
        if others != [factor] or not burst.motions.are_shifts:
            raise ValueError(
                f"method={method!r} needs pictures that are only shifted, and one factor: use method='auto'"
            )
        places = factor * burst.motions.shifts + (factor - 1) / 2
        # The mean of the places' fractions, taken on the circle.
        offset = np.angle(np.exp(2j * np.pi * places).mean(axis=0)) / (2 * np.pi)
        sensors = np.rint(places - offset).astype(int)
        slack = min(_SLACK * factor, _MOST_SLACK_IN_RESULT_PIXELS)
        if (
            np.abs(places - offset - sensors).max() > slack
            or np.ptp(sensors, axis=0).max() >= factor
        ):
            raise ValueError(
                f"method={method!r} needs shifts that differ by multiples of 1/{factor} pixel, and by "
                "less than a pixel: use method='auto'"
            )
        beyond = np.minimum(sensors.min(axis=0), 0) + np.maximum(
            sensors.max(axis=0) - factor + 1, 0
        )
        return cls(factor, sensors - beyond, offset + beyond)

    @property
    def shifts(self) -> Array:
        """Those of the paper's sensors, in frame pixels."""
        return (self.sensors - (self.factor - 1) / 2) / self.factor

    @property
    def _frames_per_sensor(self) -> Array:
        counts = np.zeros((self.factor, self.factor))
        np.add.at(counts, tuple(self.sensors.T), 1)
        return counts

    @property
    def has_gaps(self) -> bool:
        """Whether some sensor has no frame."""
        return not self._frames_per_sensor.all()

    def interlaced(self, device: Device, frames: Array) -> Array:
        """Return the frames as one blurred image, with the missing sensors interpolated."""
        factor, counts = self.factor, self._frames_per_sensor
        image = device.xp.zeros([factor * length for length in frames.shape[1:]], frames.dtype)
        for frame, (i, j) in zip(frames, self.sensors.tolist(), strict=True):
            image[i::factor, j::factor] += frame / float(counts[i, j])
        _fill_sensors(device, image, counts > 0)
        return image

    def refill(self, device: Device, image: Array, scene: Array, psf: Array, mirror: bool) -> None:
        """Put in an image what its missing sensors would see of a scene."""
        blurred, factor = _reblurred(device, scene, psf, mirror), self.factor
        for i, j in np.argwhere(self._frames_per_sensor == 0).tolist():
            image[i::factor, j::factor] = blurred[i::factor, j::factor]

    def on_the_reference(self, device: Device, result: Array) -> Array:
        """Return a result moved from the paper's lattice to that of the frames."""
        for axis in np.flatnonzero(np.abs(self.offset) > _NO_OFFSET).tolist():
            places = np.arange(result.shape[axis])
            result = _cubic_taps(device, places, places - self.offset[axis]).apply(result, axis)
        return result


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

"""Convolution of a scene that is wider than the data, in place and in little memory.

Each plane is Fourier transformed, and the planes are then mixed directly. So the depth needs no
padding, which for a thin stack under a deep PSF would multiply the memory several times. Where
the PSF reaches past the scene's margin, the outermost plane stands for all that lie beyond it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ...._common import on_three_axes
from ...._device import Array, Device, Program
from .. import spectra

_WHOLE_PADDING = 16  # pixels; beyond this the two sides of a plane share one margin
_DEPTH_PER_MARGIN = 8  # the planes beyond each face add at most this part to the depth
_FEWEST_MARGIN_PLANES = 2
_SCRATCHES_PER_TRANSFORM = 2  # enough planes at once to be worth a library's threads
_MOST_PLANES_SHARE = 8  # but no more than this part of them, as their spectra are temporaries
_ASYMMETRY = 1e-6  # of the peak


class Extent(NamedTuple):
    """Of a scene on three axes, and of the window of it that the data show."""

    shape: tuple[int, ...]
    window: tuple[slice, ...]
    wraps_in_depth: bool

    @classmethod
    def around(
        cls, seen: Sequence[int], psf_shape: Sequence[int], is_periodic: Sequence[bool]
    ) -> Self:
        """With room on each axis that is not periodic for light from beyond the edge."""
        seen, psf_shape = on_three_axes(seen, 1), on_three_axes(psf_shape, 1)
        wraps = on_three_axes(is_periodic, True)
        reaches = [0 if wraps[axis] else psf_shape[axis] // 2 for axis in range(3)]
        margin = min(reaches[0], max(seen[0] // _DEPTH_PER_MARGIN, _FEWEST_MARGIN_PLANES))
        shape = [seen[0] + 2 * margin]
        for length, reach in zip(seen[1:], reaches[1:], strict=True):
            padding = max(reach, min(2 * reach, _WHOLE_PADDING))
            shape.append(spectra.fast_length(length + padding) if padding else length)
        starts = [(size - length) // 2 for size, length in zip(shape, seen, strict=True)]
        window = [slice(start, start + n) for start, n in zip(starts, seen, strict=True)]
        return cls(tuple(shape), tuple(window), bool(wraps[0]))

    @property
    def seen_planes(self) -> int:
        return int(self.window[0].stop - self.window[0].start)


class Transfer(NamedTuple):
    """The half spectrum of each plane of a PSF."""

    real: Array
    imaginary: Array
    """None if every plane is symmetric about its centre."""

    @classmethod
    def of(cls, device: Device, psf: Array, extent: Extent) -> Self:
        planes = psf.reshape(on_three_axes(psf.shape, 1))
        response = spectra.fourier_response(device, planes, extent.shape[1:], np.float32)
        is_real = np.abs(planes - planes[:, ::-1, ::-1]).max() <= _ASYMMETRY * planes.max()
        return cls(response.real.copy(), None if is_real else response.imag.copy())


class _Strip(NamedTuple):
    """The record ``Strip`` of ``kernels/images/planes.h``."""

    frequencies: int
    start: int
    width: int


class _Mixing(NamedTuple):
    """The record ``Mixing`` of ``kernels/images/planes.h``."""

    taps: int
    inputs: int
    first: int
    direction: int
    periodic: bool
    scene_planes: int
    beyond: int


class Blur:
    """Turns `scene` into `seen` and back. The two share their memory, so each undoes the other."""

    def __init__(self, device: Device, extent: Extent, transfer: Transfer) -> None:
        depth, height, width = extent.shape
        self.device = device
        self.extent = extent
        self._spectra = device.xp.empty((depth, height, width // 2 + 1), np.complex64)
        numbers = self._spectra.view(np.float32).ravel()
        self.scene = numbers[: math.prod(extent.shape)].reshape(extent.shape)
        self.seen = self.scene[: extent.seen_planes]
        """The planes of the window, in their whole height and width."""

        plane_bytes = self._spectra[0].nbytes
        at_once = _SCRATCHES_PER_TRANSFORM * device.scratch_bytes // plane_bytes
        if self._spectra.nbytes > _SCRATCHES_PER_TRANSFORM * device.scratch_bytes:
            at_once = min(at_once, depth // _MOST_PLANES_SHARE)
        self._planes_at_once = max(at_once, 1)

        frequencies = self._spectra[0].size
        strip_width = self._planes_at_once * frequencies // depth // _SCRATCHES_PER_TRANSFORM
        self._parts = device.xp.empty((depth, 2, min(max(strip_width, 1), frequencies)), np.float32)
        taps = len(transfer.real)
        to_centre = extent.window[0].start + taps // 2
        wraps = extent.wraps_in_depth
        beyond = 0 if wraps else taps // 2 - extent.window[0].start
        forward = _Mixing(taps, depth, to_centre, 1, wraps, depth, beyond)
        adjoint = _Mixing(taps, extent.seen_planes, -to_centre, -1, wraps, depth, beyond)
        self._mix_forward = self._mixer(transfer, forward, extent.seen_planes)
        self._mix_adjoint = self._mixer(transfer, adjoint, depth)

    def _mixer(self, transfer: Transfer, mixing: _Mixing, outputs: int) -> Program:
        bind = self.device.bind
        frequencies, widest = self._spectra[0].size, self._parts.shape[-1]
        psf = {"psf_re": transfer.real, "psf_im": transfer.imaginary}
        launches = []
        for start in range(0, frequencies, widest):
            strip = _Strip(frequencies, start, min(widest, frequencies - start))
            shared = {"strip": strip, "spectra": self._spectra, "parts": self._parts}
            launches.append(bind("split_strip", mixing.inputs, strip.width, **shared))
            launches.append(
                bind("mix_planes", outputs, strip.width, mixing=mixing, **psf, **shared)
            )
        return self.device.program(launches, is_repeated=True)

    def forward(self) -> None:
        self._convolve(self.scene, self._mix_forward, self.seen)

    def adjoint(self) -> None:
        self._convolve(self.seen, self._mix_adjoint, self.scene)

    def _convolve(self, source: Array, mix: Program, target: Array) -> None:
        # A plane's spectrum is a little longer than the plane. In this order, no plane is
        # overwritten before it has been read.
        fft = self.device.fft
        for planes in reversed(self._groups(len(source))):
            self._spectra[planes] = fft("rfftn", source[planes], axes=(1, 2))
        mix()
        for planes in self._groups(len(target)):
            target[planes] = fft(
                "irfftn", self._spectra[planes], s=target.shape[1:], axes=(1, 2), overwrite_x=True
            )

    def _groups(self, count: int) -> list[slice]:
        step = self._planes_at_once
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

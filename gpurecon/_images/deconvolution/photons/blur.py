"""Convolution of a scene that is wider than the data, in place and in little memory.

Each plane is Fourier transformed in place, with its columns paired as complex numbers, and the planes
are then mixed directly. So the depth needs no padding, which for a thin stack under a deep PSF would
multiply the memory several times. Where the PSF reaches past the scene's margin, the outermost plane
stands for all that lie beyond it.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ...._common import ceil_div, on_three_axes
from ...._device import Array, Device, Program
from .. import spectra

_WHOLE_PADDING = 16  # pixels; beyond this the two sides of a plane share one margin
_DEPTH_PER_MARGIN = 8  # the planes beyond each face add at most this part to the depth
_FEWEST_MARGIN_PLANES = 2
_OUTPUTS_AT_ONCE, _TAPS_AT_ONCE = 16, 4  # as in kernels/images/planes.h
_FEWEST_STRIPS = 16  # to a plane: this bounds the scratch of a small job on a GPU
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
            shape.append(
                2 * spectra.fast_length(ceil_div(length + padding, 2)) if padding else length
            )
        starts = [(size - length) // 2 for size, length in zip(shape, seen, strict=True)]
        window = [slice(start, start + n) for start, n in zip(starts, seen, strict=True)]
        return cls(tuple(shape), tuple(window), bool(wraps[0]))

    @property
    def even_width(self) -> int:
        """The width that is transformed: one period of a row, or two of an odd one."""
        return self.shape[2] * (1 + self.shape[2] % 2)

    @property
    def seen_planes(self) -> int:
        return int(self.window[0].stop - self.window[0].start)


class Transfer(NamedTuple):
    """The first half of the rows of the spectrum of each plane of a PSF."""

    real: Array
    imaginary: Array
    """None if every plane is symmetric about its centre."""

    @classmethod
    def of(cls, device: Device, psf: Array, extent: Extent) -> Self:
        planes = psf.reshape(on_three_axes(psf.shape, 1))
        transposed = np.ascontiguousarray(planes.swapaxes(1, 2))
        shape = (extent.even_width, extent.shape[1])
        response = spectra.fourier_response(device, transposed, shape, np.float32).swapaxes(1, 2)
        is_real = np.abs(planes - planes[:, ::-1, ::-1]).max() <= _ASYMMETRY * planes.max()
        return cls(
            device.asarray(response.real), None if is_real else device.asarray(response.imag)
        )


class _Strip(NamedTuple):
    """The record ``Strip`` of ``kernels/images/planes.h``."""

    height: int
    pairs: int
    first_row: int
    rows: int
    stride: int


class _Mixing(NamedTuple):
    """The record ``Mixing`` of ``kernels/images/planes.h``."""

    taps: int
    outputs: int
    first_source: int
    is_adjoint: bool


class Blur:
    """Turns `scene` into `seen` and back. The two share their memory, so each undoes the other."""

    def __init__(self, device: Device, extent: Extent, transfer: Transfer) -> None:
        depth, height, width = extent.shape
        pairs = extent.even_width // 2
        self.device = device
        self.extent = extent
        self._planes = device.xp.empty((depth, height, pairs), np.complex64)
        self._numbers = self._planes.view(np.float32)
        self._is_doubled = width % 2 == 1
        self.scene = (
            device.xp.empty(extent.shape, np.float32) if self._is_doubled else self._numbers
        )
        self.seen = self.scene[: extent.seen_planes]
        """The planes of the window. Their rows beyond it must be 0 for `adjoint`, and mean nothing else."""
        self._twiddles = device.asarray(
            np.exp(-1j * np.pi * np.arange(pairs) / pairs), np.complex64
        )

        # A row of the true spectra takes as much room as two of the planes' own.
        rows = device.scratch_bytes // (2 * self._planes[:, 0].nbytes)
        rows = max(min(rows, ceil_div(height, _FEWEST_STRIPS)), 1)
        self._rows_in_a_strip = rows

        taps, seen, wraps = len(transfer.real), extent.seen_planes, extent.wraps_in_depth
        margin = extent.window[0].start
        beyond = 0 if wraps else taps // 2 - margin
        self._parts = device.xp.zeros((1 + depth, 2, 2 * pairs * rows), np.float32)
        self._mixed = device.xp.empty((depth + 2 * beyond, *self._parts.shape[1:]), np.float32)
        # For each output plane less a tap, the plane of the input.
        lags = np.arange(-taps - _TAPS_AT_ONCE, len(self._mixed) + _TAPS_AT_ONCE) + taps // 2
        of_scene = lags % depth if wraps else np.clip(lags + margin, 0, depth - 1)
        of_seen = lags % depth if wraps else lags - margin - beyond
        self._mix_forward = self._mixer(transfer, of_scene, depth, seen, 0, is_adjoint=False)
        self._mix_adjoint = self._mixer(transfer, of_seen, seen, depth, beyond, is_adjoint=True)

    def _mixer(
        self,
        transfer: Transfer,
        sources: Array,
        inputs: int,
        outputs: int,
        beyond: int,
        is_adjoint: bool,
    ) -> Program:
        bind, (_, height, pairs), taps = self.device.bind, self._planes.shape, len(transfer.real)
        exists = (sources >= 0) & (sources < inputs)
        of_mixing = {
            "N": _TAPS_AT_ONCE if taps > 1 else 1,
            "mixing": _Mixing(taps, outputs + 2 * beyond, taps + _TAPS_AT_ONCE, is_adjoint),
            "sources": self.device.asarray(exists * (1 + sources), np.int64),
            "psf_re": transfer.real,
            "psf_im": transfer.imaginary,
            "parts": self._parts,
            "mixed": self._mixed,
        }
        of_merging = {"depth": outputs, "beyond": beyond, "parts": self._mixed}
        groups, half = ceil_div(outputs + 2 * beyond, _OUTPUTS_AT_ONCE), height // 2 + 1
        launches = []
        for first_row in range(0, half, self._rows_in_a_strip):
            rows = min(self._rows_in_a_strip, half - first_row)
            strip = _Strip(height, pairs, first_row, rows, self._parts.shape[2])
            shared = {"strip": strip, "twiddles": self._twiddles, "planes": self._planes}
            launches += [
                bind("split_strip", inputs * rows, pairs, parts=self._parts[1:], **shared),
                bind("mix_planes", groups, 2 * pairs * rows, strip=strip, **of_mixing),
                bind("merge_strip", outputs * rows, pairs, **of_merging, **shared),
            ]
        return self.device.program(launches, is_repeated=True)

    def forward(self) -> None:
        """Replace `scene` by what is `seen` of it."""
        self._transform(len(self.scene), slice(None), is_inverse=False)
        self._mix_forward()
        self._transform(len(self.seen), self.extent.window[1], is_inverse=True)

    def adjoint(self) -> None:
        """Replace what is `seen` by its back-projection on the `scene`."""
        self._transform(len(self.seen), self.extent.window[1], is_inverse=False)
        self._mix_adjoint()
        self._transform(len(self.scene), slice(None), is_inverse=True)

    def _transform(self, count: int, used_rows: slice, is_inverse: bool) -> None:
        width = self.extent.shape[2]
        if self._is_doubled and not is_inverse:
            self._numbers[:count, :, :width] = self._numbers[:count, :, width:] = self.scene[:count]
        self.device.fft_planes(self._planes[:count], used_rows, is_inverse)
        if self._is_doubled and is_inverse:
            self.scene[:count] = self._numbers[:count, :, :width]

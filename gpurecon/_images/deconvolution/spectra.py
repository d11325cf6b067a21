"""Point-spread functions and their spectra."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from ..._common import warn
from ..._device import Array, Device
from ..._splines import Taps

_ASYMMETRY = 1e-7  # of the peak: the round-off of a PSF in single precision


T = TypeVar("T")


class Psf:
    """A checked PSF that keeps its latest spectrum, for the next channel or moment."""

    def __init__(self, taps: Array) -> None:
        self.taps = taps
        self._latest: tuple[Any, Any] = (None, None)

    def spectrum(self, key: tuple[Any, ...], transform: Callable[[Array], T]) -> T:
        """The transform of the taps, which the key tells from any other. It must not be changed."""
        if self._latest[0] != key:
            self._latest = (None, None)  # before the next one needs its memory
            self._latest = (key, transform(self.taps))
        return cast(T, self._latest[1])

    def fourier_response(self, device: Device, shape: Sequence[int], dtype: Any) -> Array:
        key = ("fourier", np.dtype(dtype).char, *shape)
        return self.spectrum(key, lambda taps: fourier_response(device, taps, shape, dtype))

    def cosine_response(self, device: Device, shape: Sequence[int], dtype: Any) -> Array:
        key = ("cosine", np.dtype(dtype).char, *shape)
        return self.spectrum(key, lambda taps: cosine_response(device, taps, shape, dtype))


def is_symmetric(psf: Array) -> bool:
    """About the centre, along each axis."""
    slack = _ASYMMETRY * np.abs(psf).max()
    return all(np.abs(psf - np.flip(psf, axis)).max() <= slack for axis in range(psf.ndim))


def usable_boundary(boundary: str | None, psf: Array) -> str | None:
    """Return a boundary rule, or with a warning "free" if the PSF cannot be mirrored."""
    if boundary != "symmetric" or is_symmetric(psf):
        return boundary
    warn(
        "boundary='symmetric' needs a PSF that is symmetric about its centre on each axis, "
        "so boundary='free' is used, which assumes nothing beyond the edge"
    )
    return "free"


def fast_length(least: int) -> int:
    """The next length whose real transform is quick."""
    import scipy.fft

    return int(scipy.fft.next_fast_len(least, real=True))


def _last_axis_spectrum(device: Device, psf: Array, length: int) -> Array:
    """With the PSF's centre moved to index 0 of a periodic axis of that length."""
    wrapped = device.xp.zeros((*psf.shape[:-1], length))
    kernel = device.asarray(psf)
    width = psf.shape[-1]
    start = 0
    while start < width:  # more than two pieces only if the PSF is wider than the array
        place = (start - width // 2) % length
        count = min(width - start, length - place)
        wrapped[..., place : place + count] += kernel[..., start : start + count]
        start += count
    return device.fft("rfftn", wrapped, axes=(-1,))


def _phases(width: int, frequencies: Array) -> Array:
    """For each tap of a centred filter, and each angular frequency."""
    return (np.arange(width) - width // 2)[:, None] * frequencies


def _dense_taps(device: Device, weight: Array) -> Taps:
    """Every output takes every input."""
    index = np.broadcast_to(np.arange(len(weight))[:, None], weight.shape)
    return Taps.upload(device, index, weight)


def fourier_response(device: Device, psf: Array, shape: Sequence[int], dtype: Any) -> Array:
    """The half spectrum of the periodic convolution, over the last axes if the shape has fewer.

    On the leading axes the PSF is short, so summing its few waves beats a zero-padded FFT.
    """
    complex_type = np.result_type(dtype, np.complex64)
    response = _last_axis_spectrum(device, psf, shape[-1]).astype(complex_type)
    for axis in reversed(range(psf.ndim - len(shape), psf.ndim - 1)):
        # Taps are real, so h · exp(−iφ) is summed as h · cos φ − (i h) · sin φ.
        phases = _phases(psf.shape[axis], 2 * np.pi * np.fft.fftfreq(shape[axis - psf.ndim]))
        h_and_ih = device.xp.concatenate([response, response * 1j], axis=axis).view(dtype)
        waves = _dense_taps(device, np.r_[np.cos(phases), -np.sin(phases)])
        response = waves.apply(h_and_ih, axis).view(complex_type)
    return response


def cosine_response(device: Device, psf: Array, shape: Sequence[int], dtype: Any) -> Array:
    """The eigenvalues of convolution with a symmetric PSF under mirrored borders."""
    over_two_periods = _last_axis_spectrum(device, psf, 2 * shape[-1])
    response = device.asarray(over_two_periods.real[..., :-1], dtype)
    for axis in reversed(range(psf.ndim - 1)):
        phases = _phases(psf.shape[axis], np.pi * np.arange(shape[axis]) / shape[axis])
        response = _dense_taps(device, np.cos(phases)).apply(response, axis)
    return response


def on_axis(vector: Array, axis: int, ndim: int) -> Array:
    """Shaped to broadcast along that axis of an array."""
    return vector.reshape((-1,) + (1,) * (ndim - 1 - axis))


def cosine_taper(device: Device, length: int, share: float) -> Array:
    """A window that rises from 0 to 1 over that share of its length at each end."""
    xp = device.xp
    centres = xp.arange(length) + 0.5
    from_an_end = xp.minimum(centres, length - centres) / max(length * share, 1)
    return 0.5 - 0.5 * xp.cos(np.pi * xp.minimum(from_an_end, 1.0))


def angles_of(device: Device, shape: Sequence[int]) -> list[Array]:
    """Return the angular frequencies of a half spectrum, for each axis and shaped to broadcast."""
    turns = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    return [
        on_axis(device.asarray(2 * np.pi * own, np.float32), axis, len(shape))
        for axis, own in enumerate(turns)
    ]


def cosine_angles(device: Device, shape: Sequence[int]) -> list[Array]:
    """Return the same for a cosine transform."""
    return [
        on_axis(device.xp.arange(n, dtype=np.float32) * np.float32(np.pi / n), axis, len(shape))
        for axis, n in enumerate(shape)
    ]


def laplacian(device: Device, shape: Sequence[int]) -> Array:
    """Return minus the eigenvalues of the discrete Laplacian, on the half spectrum."""
    return sum(4 * device.xp.sin(angles / 2) ** 2 for angles in angles_of(device, shape))


def power_of(spectrum: Array) -> Array:
    power = spectrum.real**2
    power += spectrum.imag**2
    return power

"""Point-spread functions and their spectra."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._backend import Array, Device, checks, host_parameter
from .._splines.taps import Taps


def checked_psf(psf: Any, ndim: int) -> Array:
    """On the host, with sum 1 and odd sides, centred, and with no margin of zeros."""
    kernel = host_parameter("psf", psf)
    checks.require_real("psf", kernel)
    if kernel.ndim != ndim or kernel.size == 0:
        raise ValueError(
            f"psf must have {ndim} axes like the image, but has shape {kernel.shape} "
            "(for colour, pass channel_axis)"
        )
    checks.require_finite("psf", kernel)
    kernel = kernel.astype(float) / (np.abs(kernel.astype(float)).max() or 1)
    if not abs(kernel.sum()) > 1e-9 * np.abs(kernel).sum():
        raise ValueError("psf sums to zero, so it cannot be normalised")
    kernel = np.pad(kernel / kernel.sum(), [(0, 1 - n % 2) for n in kernel.shape])
    spare = [
        min(k.min(), n - 1 - k.max()) for k, n in zip(np.nonzero(kernel), kernel.shape, strict=True)
    ]
    return kernel[tuple(slice(s, n - s) for s, n in zip(spare, kernel.shape, strict=True))]


def is_symmetric(psf: Array) -> bool:
    """About the centre, along each axis."""
    return all(
        np.abs(psf - np.flip(psf, k)).max() <= 1e-7 * np.abs(psf).max() for k in range(psf.ndim)
    )


def _last_axis_spectrum(device: Device, psf: Array, length: int) -> Array:
    wrapped = device.xp.zeros((*psf.shape[:-1], length))
    kernel, width = device.asarray(psf), psf.shape[-1]
    start = 0
    while start < width:  # more than two pieces only if the PSF is wider than the array
        place = (start - width // 2) % length
        count = min(width - start, length - place)
        wrapped[..., place : place + count] += kernel[..., start : start + count]
        start += count
    return device.fft("rfftn", wrapped, axes=(-1,))


def _angles(width: int, frequencies: Array) -> Array:
    return (np.arange(width) - width // 2)[:, None] * frequencies


def _dense_taps(device: Device, weight: Array) -> Taps:
    return Taps.upload(
        device, np.broadcast_to(np.arange(len(weight))[:, None], weight.shape), weight
    )


def fourier_response(device: Device, psf: Array, shape: Sequence[int], dtype: Any) -> Array:
    """The half spectrum of the periodic convolution.

    On the leading axes the PSF is short, so summing its few waves beats a zero-padded FFT.
    """
    complex_type = np.result_type(dtype, np.complex64)
    response = _last_axis_spectrum(device, psf, shape[-1]).astype(complex_type)
    for axis in reversed(range(psf.ndim - 1)):
        angles = _angles(psf.shape[axis], 2 * np.pi * np.fft.fftfreq(shape[axis]))
        both = device.xp.concatenate([response, response * 1j], axis=axis).view(dtype)
        waves = _dense_taps(device, np.r_[np.cos(angles), -np.sin(angles)])
        response = waves.apply(both, axis).view(complex_type)
    return response


def cosine_response(device: Device, psf: Array, shape: Sequence[int], dtype: Any) -> Array:
    """The eigenvalues of convolution with a symmetric PSF under mirrored borders."""
    response = device.asarray(_last_axis_spectrum(device, psf, 2 * shape[-1]).real[..., :-1], dtype)
    for axis in reversed(range(psf.ndim - 1)):
        angles = _angles(psf.shape[axis], np.pi * np.arange(shape[axis]) / shape[axis])
        response = _dense_taps(device, np.cos(angles)).apply(response, axis)
    return response


def on_axis(vector: Array, axis: int, ndim: int) -> Array:
    return vector.reshape((-1,) + (1,) * (ndim - 1 - axis))


def laplacian(device: Device, shape: Sequence[int]) -> Array:
    """Minus the eigenvalues of the discrete Laplacian, on the half spectrum."""
    terms = []
    for axis, n in enumerate(shape):
        k = device.xp.arange(n // 2 + 1 if axis == len(shape) - 1 else n, dtype=float)
        terms.append(
            on_axis(
                (2 - 2 * device.xp.cos(k * (2 * np.pi / n))).astype(np.float32), axis, len(shape)
            )
        )
    return functools.reduce(lambda a, b: a + b, terms)


def power_of(spectrum: Array) -> Array:
    power = spectrum.real**2
    power += spectrum.imag**2
    return power

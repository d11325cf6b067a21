"""Several channels and moments in one call.

The arrays here are a device's or lazy ones: all that is asked of them is slicing and arithmetic.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._device import Array, host_parameter
from .glimpses import ToHost, glimpse_of
from .options import DeconvolutionOptions, Restored
from .spectra import checked_psf

# Brightness and two differences of colour. Its rows are orthonormal, so noise keeps its level.
_OPPONENTS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])

# Channels count as the colours of a photograph if they are this alike.
_LEAST_CORRELATION = 0.4
_MOST_CONTRAST_RATIO = 4

ChannelJob = Callable[[int, Array, DeconvolutionOptions], Any]
"""Gets a real channel's number, its pixels and its options."""


def checked_psfs(psf: Any, ndim: int, channels: int, place: int | None) -> list[Array]:
    """One PSF for each channel; the same object if they share it.

    ``place`` is that of the image's channel axis among its axes in space.
    """
    is_a_list = isinstance(psf, list | tuple) and all(np.ndim(part) == ndim for part in psf)
    if place is not None and is_a_list and len(psf):
        parts = list(psf)
    else:
        stack = host_parameter("psf", psf)
        if place is None or stack.ndim != ndim + 1:
            return [checked_psf(stack, ndim)] * channels
        parts = list(np.moveaxis(stack, place if stack.shape[place] == channels else 0, 0))
    if len(parts) != channels:
        raise ValueError(f"psf holds {len(parts)} kernels, but the image has {channels} channels")
    return [checked_psf(part, ndim) for part in parts]


def restore_channels(
    channels: Sequence[Array],
    options: Sequence[DeconvolutionOptions],
    restore: ChannelJob,
    may_be_colours: bool,
    to_host: ToHost,
) -> list[Restored]:
    """Each channel with its options, which say what kind its noise is.

    The colours of a photograph are restored as brightness and two differences. Edges are then found
    where all three show them, and the differences, which are nearly flat, lose most of their noise.
    """
    limits = options[0].limits
    is_photograph = (
        may_be_colours
        and len(channels) in (3, 4)  # the fourth is opacity
        and all(each.method == "auto" and each.counting is None for each in options)
        and _are_colours(channels[:3], to_host)
    )
    if is_photograph:
        channels = [*_mixed(_OPPONENTS, channels[:3]), *channels[3:]]
        options = [replace(each, limits=None) for each in options]
    restored = [restore(k, *job) for k, job in enumerate(zip(channels, options, strict=True))]
    if is_photograph:
        colours = _mixed(_OPPONENTS.T, [part.pixels for part in restored[:3]])
        noises = np.hypot.reduce(_OPPONENTS.T * [part.options.noise for part in restored[:3]], 1)
        restored[:3] = [
            Restored(colour, replace(part.options, noise=float(noise)))
            for colour, part, noise in zip(colours, restored, noises, strict=False)
        ]
    if limits is None:
        return restored
    return [Restored(pixels.clip(*limits), found) for pixels, found in restored]


def _mixed(matrix: Array, channels: Sequence[Array]) -> list[Array]:
    first, second, third = channels
    return [a * first + b * second + c * third for a, b, c in matrix.tolist()]


def _are_colours(channels: Sequence[Array], to_host: ToHost) -> bool:
    samples = np.array([glimpse_of(channel, to_host)[0].ravel() for channel in channels])
    missing = np.isnan(samples)
    if (missing != missing[0]).any():  # mixing would spread each channel's gaps to the others
        return False
    samples = samples[:, ~missing[0]]
    if samples.shape[1] < 2:
        return False
    samples /= np.abs(samples).max() or 1
    deviations = samples.std(axis=1)
    if not 0 < deviations.max() <= _MOST_CONTRAST_RATIO * deviations.min():
        return False
    return bool(np.corrcoef(samples).min() > _LEAST_CORRELATION)

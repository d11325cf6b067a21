"""Several channels and moments in one call.

The arrays here are a device's or lazy ones: all that is asked of them is slicing and arithmetic.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._device import Array, host_parameter
from .gaussian import PatchShrinkage
from .glimpses import ToHost, glimpse_of
from .options import DeconvolutionOptions
from .protocol import Method, Restored
from .psfs import checked_psf

# Brightness and two differences of colour. Its rows are orthonormal, so noise keeps its level.
_OPPONENTS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])

# Channels count as the colours of a photograph if they are this alike.
_LEAST_CORRELATION = 0.4
_MOST_CONTRAST_RATIO = 4
_MOST_UNSHARED_GAPS = 0.03  # of the pixels

ChannelJob = Callable[[int, Array, DeconvolutionOptions | None], Restored]
"""Restores a real channel, given its number and pixels. With options, it has to be planned anew."""


def checked_psfs(
    psf: Any, ndim: int, channels: int, place: int | None, background: float | None
) -> list[tuple[Array, float]]:
    """Return the `checked_psf` of each channel, which is the same object if they share it.

    ``place`` is that of the image's channel axis among its axes in space.
    """
    is_a_list = isinstance(psf, list | tuple) and all(np.ndim(part) == ndim for part in psf)
    if place is not None and is_a_list and len(psf):
        parts = list(psf)
    else:
        stack = host_parameter("psf", psf)
        if place is None or stack.ndim != ndim + 1:
            return [checked_psf(stack, ndim, background)] * channels
        parts = list(np.moveaxis(stack, place if stack.shape[place] == channels else 0, 0))
    if len(parts) != channels:
        raise ValueError(f"psf holds {len(parts)} kernels, but the image has {channels} channels")
    return [checked_psf(part, ndim, background) for part in parts]


def restore_channels(
    channels: Sequence[Array],
    methods: Sequence[Method],
    options: DeconvolutionOptions,
    restore: ChannelJob,
    may_be_colours: bool,
    to_host: ToHost,
) -> list[Restored]:
    """Restore each channel by the method that was chosen for it, or the colours of a photograph together.

    Those are restored as brightness and two differences. Edges are then found where all three show
    them, and the differences, which are nearly flat, lose most of their noise. Their results may lie
    beyond the limits.
    """
    is_photograph = (
        may_be_colours
        and len(channels) in (3, 4)  # the fourth is opacity
        and sum(isinstance(own, PatchShrinkage) for own in methods[:3]) >= 2
        and _are_colours(channels[:3], to_host)
    )
    if not is_photograph:
        return [restore(k, channel, None) for k, channel in enumerate(channels)]
    even = replace(options, noise_kind="gaussian", limits=None)
    parts = [restore(k, own, even) for k, own in enumerate(_mixed(_OPPONENTS, channels[:3]))]
    colours = _mixed(_OPPONENTS.T, [part.pixels for part in parts])
    deviations = np.hypot.reduce(_OPPONENTS.T * [part.method.facts().noise for part in parts], 1)
    restored = [
        Restored(colour, PatchShrinkage(even, deviation))
        for colour, deviation in zip(colours, deviations.tolist(), strict=True)
    ]
    return restored + [restore(3, opacity, None) for opacity in channels[3:]]


def _mixed(matrix: Array, channels: Sequence[Array]) -> list[Array]:
    first, second, third = channels
    return [a * first + b * second + c * third for a, b, c in matrix.tolist()]


def _are_colours(channels: Sequence[Array], to_host: ToHost) -> bool:
    samples = np.array([glimpse_of(channel, to_host)[0].ravel() for channel in channels])
    missing = np.isnan(samples)
    # Mixing spreads each channel's gaps to the others.
    if (missing != missing[0]).any(axis=0).mean() > _MOST_UNSHARED_GAPS:
        return False
    samples = samples[:, ~missing.any(axis=0)]
    if samples.shape[1] < 2:
        return False
    samples /= np.abs(samples).max() or 1
    deviations = samples.std(axis=1)
    if not 0 < deviations.max() <= _MOST_CONTRAST_RATIO * deviations.min():
        return False
    return bool(np.corrcoef(samples).min() > _LEAST_CORRELATION)

"""The scene behind one blurred image."""

import numpy as np
import scipy.fft

from .._backend import Array, Device
from . import spectra
from .scene import Scene, require_room

_ROOM = 2  # beyond the PSF's reach, for the patches of the denoiser


class Pixels:
    weights: Array = 1.0
    overestimated = True

    def __init__(self, device: Device, data: Array) -> None:
        self.device, self.data = device, data

    def _misfit(self, blurred: Array, factor: int, sign: int) -> Array:
        self.device.run(
            "pixel_misfits",
            1,
            blurred.size,
            data=self.data,
            factor=factor,
            sign=sign,
            scene=blurred,
        )
        return blurred

    def misfit(self, blurred: Array) -> Array:
        return self._misfit(blurred, 1, 1)

    def pull(self, blurred: Array, with_data: bool) -> Array:
        return self._misfit(blurred, with_data, 1 if with_data else -1)


def _extended(
    device: Device, image: Array, before: list[int], after: list[int], mirror: bool
) -> Array:
    for axis, (n, low, high) in enumerate(zip(image.shape, before, after, strict=True)):
        index = device.xp.arange(-low, n + high) % (2 * n if mirror else n)
        image = image[(slice(None),) * axis + (device.xp.minimum(index, 2 * n - 1 - index),)]
    return device.asarray(image)


def scene_of(
    device: Device, image: Array, psf: Array, boundary: str
) -> tuple[Scene, tuple[slice, ...], Array]:
    """The scene, the window of it that the image shows, and a first guess."""
    shape, none = image.shape, [0] * image.ndim
    if boundary == "periodic":
        image = _extended(device, image, none, [n * (-(-8 // n) - 1) for n in shape], mirror=False)
        sizes, starts, margins = list(image.shape), none, none
    else:
        # Under mirroring a symmetric blur continues the data beyond their edge.
        known = boundary == "symmetric" and spectra.is_symmetric(psf)
        margins = [(width // 2 + 2) * known for width in psf.shape]
        image = _extended(device, image, margins, margins, mirror=True) if known else image
        pairs = list(zip(image.shape, psf.shape, strict=True))
        sizes = [
            scipy.fft.next_fast_len(max(n + width - 1 + _ROOM, 8), real=True) for n, width in pairs
        ]
        starts = [(size - n) // 2 for size, n in zip(sizes, image.shape, strict=True)]
    require_room(device, sizes, f"deconvolving {' x '.join(map(str, shape))} pixels")
    seen = tuple(slice(start, start + n) for start, n in zip(starts, image.shape, strict=True))
    data = device.xp.full(sizes, np.nan, np.float32)
    data[seen] = image
    scene = Scene(device, sizes, psf, Pixels(device, data), 1.0)
    guess = device.xp.zeros_like(data)
    guess[seen] = filled(device, image)
    bridge_margins(device, guess, seen)
    window = tuple(slice(a + b, a + b + n) for a, b, n in zip(starts, margins, shape, strict=True))
    return scene, window, guess


def filled(device: Device, image: Array) -> Array:
    """NaN replaced by a mean of the known pixels, weighted by inverse distance."""
    xp, missing = device.xp, device.xp.isnan(image)
    if not bool(missing.any()):
        return image
    kernel = xp.exp(-1.5 * xp.sqrt(spectra.laplacian(device, image.shape)))
    total, weight = (
        device.fft("irfftn", device.fft("rfftn", part.astype(np.float32)) * kernel, s=image.shape)
        for part in (xp.where(missing, 0, image), ~missing)
    )
    return xp.where(missing, xp.clip(total / xp.maximum(weight, 1e-5), -10, 10), image)


def bridge_margins(device: Device, scene: Array, seen: tuple[slice, ...]) -> None:
    """Fill the margins with a smooth passage from each edge round to the opposite one."""
    for axis, window in enumerate(seen):
        lines = device.xp.moveaxis(scene, axis, 0)
        after, gap = len(lines) - window.stop, len(lines) - window.stop + window.start
        if gap:
            passage = 0.5 - 0.5 * device.xp.cos(
                (device.xp.arange(gap, dtype=np.float32) + 0.5) * (np.pi / gap)
            )
            first, last = lines[window.start], lines[window.stop - 1]
            bridge = last + spectra.on_axis(passage, 0, scene.ndim) * (first - last)
            lines[window.stop :], lines[: window.start] = bridge[:after], bridge[after:]

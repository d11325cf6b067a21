"""The scene behind one blurred image."""

import numpy as np

from ...._common import ceil_div, shape_text
from ...._device import Array, Device
from .. import spectra
from ..arrays import extended, filled, window_at
from ..scene import Scene, require_room

_ROOM = 2  # pixels beyond the PSF's reach, for the patches of the denoiser
_SHORTEST_SIDE = 8  # of a scene: the denoiser's largest patch


class Pixels:
    """A `Sensor` that sees each pixel of the blurred scene, or does not."""

    weights: Array = 1.0
    is_overestimated = True

    def __init__(self, device: Device, data: Array) -> None:
        self.device = device
        self.data = data

    def _in_place(self, blurred: Array, data_factor: int, sign: int) -> Array:
        self.device.run(
            "pixel_misfits",
            1,
            blurred.size,
            data=self.data,
            factor=data_factor,
            sign=sign,
            scene=blurred,
        )
        return blurred

    def misfit(self, blurred: Array) -> Array:
        return self._in_place(blurred, data_factor=1, sign=1)

    def pull(self, blurred: Array, with_data: bool) -> Array:
        return (
            self.misfit(blurred) if with_data else self._in_place(blurred, data_factor=0, sign=-1)
        )


def scene_of(
    device: Device, image: Array, psf: spectra.Psf, boundary: str
) -> tuple[Scene, tuple[slice, ...], Array]:
    """The scene, the window of it that the image shows, and a first guess."""
    shape = image.shape
    no_margins = [0] * image.ndim
    margins = no_margins
    if boundary == "periodic":
        whole_periods = [ceil_div(_SHORTEST_SIDE, length) * length - length for length in shape]
        image = extended(device, image, no_margins, whole_periods, mirror=False)
        sizes = list(image.shape)
    else:
        if boundary == "symmetric":  # under mirroring a symmetric blur continues the data
            margins = [width // 2 + _ROOM for width in psf.taps.shape]
            image = extended(device, image, margins, margins, mirror=True)
        sizes = [
            spectra.fast_length(max(length + width - 1 + _ROOM, _SHORTEST_SIDE))
            for length, width in zip(image.shape, psf.taps.shape, strict=True)
        ]
    require_room(device, sizes, f"deconvolving {shape_text(shape)} pixels")

    starts = [(size - length) // 2 for size, length in zip(sizes, image.shape, strict=True)]
    seen = window_at(starts, image.shape)
    data = device.xp.full(sizes, np.nan, np.float32)
    data[seen] = image
    scene = Scene(device, sizes, psf, Pixels(device, data), coverage=1.0)
    guess = device.xp.zeros_like(data)
    guess[seen] = filled(device, image)
    _bridge_margins(device, guess, seen)
    return scene, window_at(np.add(starts, margins).tolist(), shape), guess


def _bridge_margins(device: Device, scene: Array, seen: tuple[slice, ...]) -> None:
    """Fill the margins with a smooth passage from each edge round to the opposite one."""
    xp = device.xp
    for axis, window in enumerate(seen):
        layers = xp.moveaxis(scene, axis, 0)
        after = len(layers) - window.stop
        gap = after + window.start
        if gap == 0:
            continue
        angles = (xp.arange(gap, dtype=np.float32) + 0.5) * (np.pi / gap)
        from_0_to_1 = spectra.on_axis(0.5 - 0.5 * xp.cos(angles), 0, scene.ndim)
        first = layers[window.start]
        last = layers[window.stop - 1]
        bridge = last + from_0_to_1 * (first - last)
        layers[window.stop :] = bridge[:after]
        layers[: window.start] = bridge[after:]

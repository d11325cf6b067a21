"""The default method: least squares on the data and shrinkage of patch spectra, in turn."""

import itertools
from typing import NamedTuple

import numpy as np

from .._backend import Array, Device, Tick
from .scene import Scene

STEPS = 12


class Sliding(NamedTuple):
    size: tuple[int, ...]
    first: tuple[int, ...]
    period: tuple[int, ...]
    members: int


def shrink(device: Device, x: Array, threshold: float, step: int) -> Array:
    """Denoise. The size and placing of the patches change with the step, so that none leaves a mark."""
    side = 8 if step % 2 and x.ndim < 3 else 4
    size = (1,) * (3 - x.ndim) + x.shape
    sides = [side if k >= 3 - x.ndim else 1 for k in range(2)]
    stride = 2 if side**x.ndim == 64 else 1  # large patches skip every other line
    total, weights = x * np.float32(1e-6), device.xp.full(x.shape, 1e-6, np.float32)
    launches = []
    offsets = [
        (step >> (x.ndim == 2) + k * (x.ndim == 3)) % stride if n > 1 else 0
        for k, n in enumerate(sides)
    ]
    for first in itertools.product(
        *(range(o, n, stride) for o, n in zip(offsets, sides, strict=True))
    ):
        members = [
            (length - start) // n for length, start, n in zip(size, first, sides, strict=False)
        ]
        launches.append(
            device.bind(
                "shrink_patches",
                members[0] * members[1],
                size[2] // side,
                side,
                Shape=10 * x.ndim + side,
                slide=Sliding(size, first, tuple(sides), members[1]),
                x=x,
                threshold=threshold,
                sum=total,
                weights=weights,
            )
        )
    device.program(launches)()
    total /= weights
    return total


def restore(
    scene: Scene, estimates: list[Array], noise: float, steps: int | None, tick: Tick
) -> Array:
    """Half-quadratic splitting with a falling threshold.

    ``estimates`` holds the first guess, and is emptied so that its memory can be reused.
    """
    device, steps = scene.device, steps or STEPS
    # Where frames overlap, the scene is known better than any one pixel.
    strength = float(scene.power.ravel()[0])
    end = 2.5 * noise / max(strength, 1) ** 0.5
    thresholds = np.geomspace(end, max(1.0, 2 * end), steps)[::-1]
    # With less pull than this, clean data would have the guess's errors at the borders amplified.
    least_pulls = np.geomspace(5e-3, 2e-4, steps)
    for step, threshold in enumerate(thresholds.tolist()):
        x = scene.to_spectrum(estimates[-1])
        del estimates[: None if step < steps - 1 or steps < 4 else 0]
        pull = max(1.4 * (noise / threshold) ** 2, least_pulls[step] * strength)
        prior = device.xp.full(x.shape, pull, np.float32)
        scene.improve(x, prior, towards_zero=False, tolerance=1e-4, most=25)
        x = scene.to_pixels(x)
        estimates.append(shrink(device, x, threshold, step))
        del x, prior
        tick(threshold)
    result = estimates.pop()
    if estimates:  # the last two used patches of different sizes, and err differently
        result += estimates.pop()
        result *= 0.5
    return result

"""The default method: half-quadratic splitting with a falling threshold.

Each step finds the scene x that minimises ``‖data − A x‖² + pull · ‖x − z‖²``, where A is the blur and
the sensor, and z is the last estimate. It then denoises x into the next z, by shrinking the cosine
spectra of overlapping patches. As the threshold falls, the pull rises and finer detail survives.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..._common import Tick, on_three_axes
from ..._device import Array, Device
from . import tuned
from .scene import Scene

_MOST_LEAST_SQUARES_STEPS = 25
_FEWEST_STEPS_TO_AVERAGE = 4  # with fewer, the last two differ too much in their thresholds
_LARGE_PATCH = 64  # pixels; such patches skip every other line, which costs little quality
_OWN_WEIGHT = 1e-6  # of each pixel as it is, for those that no patch covers


class _Sliding(NamedTuple):
    """The record ``Sliding`` of ``kernels/images/shrink.h``."""

    size: tuple[int, ...]
    first: tuple[int, ...]
    period: tuple[int, ...]
    members: int


def restore(scene: Scene, estimate: Array, noise: float, steps: int | None, tick: Tick) -> None:
    """Improve a first guess in place."""
    device = scene.device
    steps = steps or tuned.STEPS
    # Where frames overlap, the scene is known better than any one pixel.
    last_threshold = tuned.LAST_THRESHOLD * noise / max(scene.strength, 1) ** 0.5
    first_threshold = max(tuned.FIRST_THRESHOLD, 2 * last_threshold)
    thresholds = np.geomspace(last_threshold, first_threshold, steps)[::-1]
    least_pulls = np.geomspace(tuned.FIRST_LEAST_PULL, tuned.LAST_LEAST_PULL, steps)

    for step, threshold in enumerate(thresholds.tolist()):
        pull = max(tuned.PULL * (noise / threshold) ** 2, least_pulls[step] * scene.strength)
        fitted = _least_squares(scene, estimate, pull)
        if step == steps - 1 and steps >= _FEWEST_STEPS_TO_AVERAGE:
            # The last two steps use patches of different sizes, and err differently.
            last = device.xp.empty_like(estimate)
            _shrink(device, fitted, threshold, step, last)
            estimate += last
            estimate *= 0.5
        else:
            _shrink(device, fitted, threshold, step, estimate)
        del fitted  # before the next step needs its memory
        tick(threshold)


def _least_squares(scene: Scene, estimate: Array, pull: float) -> Array:
    spectrum = scene.to_spectrum(estimate)
    prior = scene.device.xp.full(spectrum.shape, pull, np.float32)
    scene.improve(spectrum, prior, towards_zero=False, most_steps=_MOST_LEAST_SQUARES_STEPS)
    return scene.to_pixels(spectrum)


def _shrink(device: Device, x: Array, threshold: float, step: int, result: Array) -> None:
    """Denoise x. The size and placing of the patches change with the step, so that none leaves a mark."""
    side = 8 if step % 2 and x.ndim < 3 else 4
    size = on_three_axes(x.shape, 1)
    period = on_three_axes((side,) * x.ndim, 1)[:2]
    result[...] = x
    result *= np.float32(_OWN_WEIGHT)
    weights = device.xp.full(x.shape, _OWN_WEIGHT, np.float32)
    launches = []
    # Patches that start on lines one period apart do not overlap, and share a launch.
    for first in itertools.product(*_first_lines(x.ndim, side, step)):
        planes, lines = ((size[k] - first[k]) // period[k] for k in range(2))
        launches.append(
            device.bind(
                "shrink_patches",
                planes * lines,
                size[2] // side,
                side,
                Shape=10 * x.ndim + side,
                slide=_Sliding(size, first, period, lines),
                x=x,
                threshold=threshold,
                sum=result,
                weights=weights,
            )
        )
    device.program(launches)()
    result /= weights


def _first_lines(ndim: int, side: int, step: int) -> tuple[range, range]:
    """Along z and y: the offsets within one period at which patches start."""
    only_zero = range(1)
    if ndim == 1:
        return only_zero, only_zero
    if side**ndim < _LARGE_PATCH:
        return only_zero, range(side)
    # Even and odd lines take turns from step to step.
    along_y = range(step // 2 % 2, side, 2)
    return (range(step % 2, side, 2) if ndim == 3 else only_zero), along_y

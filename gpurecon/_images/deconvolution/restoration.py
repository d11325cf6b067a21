"""The default method: half-quadratic splitting with a falling threshold.

Each step finds the scene x that minimises ``‖data − A x‖² + pull · ‖x − z‖²``, where A is the blur and
the sensor, and z is the last estimate. It then denoises x into the next z, by shrinking the cosine
spectra of overlapping patches. As the threshold falls, the pull rises and finer detail survives.
"""

import numpy as np

from ..._common import Tick
from ..._device import Array
from . import tuned
from .patches import shrink_overlapping
from .scene import Scene

_MOST_LEAST_SQUARES_STEPS = 25
_FEWEST_STEPS_TO_AVERAGE = 4  # with fewer, the last two differ too much in their thresholds


def restore(
    scene: Scene,
    estimate: Array,
    noise: float,
    steps: int | None,
    limits: tuple[float, float] | None,
    tick: Tick,
) -> None:
    """Improve a first guess in place. The limits are in its units."""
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
            shrink_overlapping(device, fitted, threshold, step, last)
            estimate += last
            estimate *= 0.5
        else:
            shrink_overlapping(device, fitted, threshold, step, estimate)
        del fitted  # before the next step needs its memory
        if limits:
            device.xp.clip(estimate, *limits, out=estimate)
        tick(threshold)


def _least_squares(scene: Scene, estimate: Array, pull: float) -> Array:
    spectrum = scene.to_spectrum(estimate)
    prior = scene.device.xp.full(spectrum.shape, pull, np.float32)
    scene.improve(spectrum, prior, towards_zero=False, most_steps=_MOST_LEAST_SQUARES_STEPS)
    return scene.to_pixels(spectrum)

"""Half-quadratic splitting with a falling threshold.

Each step finds the scene x that minimises ``‖data − A x‖² + pull · ‖x − z‖²``, where A is the blur and
the sensor, and z is the last estimate. It then denoises x into the next z, by shrinking the cosine
spectra of overlapping patches. As the threshold falls, the pull rises and finer detail survives.

Pixels that were not seen, beyond the borders or missing, make each solve iterative. If they are few, most
steps keep the values that an earlier solve gave them, and then take one division of spectra.
"""

import numpy as np

from ...._common import Tick
from ...._device import Array
from ...patches import shrink_overlapping
from .. import tuned
from ..scene import Scene

_MOST_LEAST_SQUARES_STEPS = 25
_FEWEST_STEPS_TO_AVERAGE = 4  # with fewer, the last two differ too much in their thresholds


def restore(
    scene: Scene,
    estimate: Array,
    noise: float,
    steps: int | None,
    limits: tuple[float, float] | None,
    tick: Tick,
    unseen_share: float = 1.0,
) -> None:
    """Improve a first guess in place. The limits are in its units.

    ``unseen_share`` is that of the result which depends on pixels that were not seen.
    """
    device = scene.device
    steps = steps or tuned.STEPS
    # Where frames overlap, the scene is known better than any one pixel.
    last_threshold = tuned.LAST_THRESHOLD * noise / max(scene.strength, 1) ** 0.5
    first_threshold = max(tuned.FIRST_THRESHOLD, 2 * last_threshold)
    thresholds = np.geomspace(last_threshold, first_threshold, steps)[::-1]
    least_pulls = np.geomspace(tuned.FIRST_LEAST_PULL, tuned.LAST_LEAST_PULL, steps)
    steps_per_solve = int(
        np.clip(tuned.SHARE_FOR_EVERY_SOLVE / unseen_share, 1, tuned.MOST_STEPS_PER_SOLVE)
    )
    # Where the solves are cheap, the patches take most of the time.
    rough_steps = steps - tuned.FINE_STEPS if steps_per_solve > 1 else 0
    solver = _LeastSquares(scene, keeps_data=steps_per_solve > 1)

    for step, threshold in enumerate(thresholds.tolist()):
        pull = max(tuned.PULL * (noise / threshold) ** 2, least_pulls[step] * scene.strength)
        fitted = (solver.guessed if step % steps_per_solve else solver.solved)(estimate, pull)
        if step == steps - 1 and steps >= _FEWEST_STEPS_TO_AVERAGE:
            # The last two steps use patches of different sizes, and err differently.
            last = device.xp.empty_like(estimate)
            shrink_overlapping(device, fitted, threshold, step, last)
            estimate += last
            estimate *= 0.5
        else:
            shrink_overlapping(
                device, fitted, threshold, step, estimate, is_rough=step < rough_steps
            )
        del fitted  # before the next step needs its memory
        if limits:
            device.xp.clip(estimate, *limits, out=estimate)
        tick(threshold)


class _LeastSquares:
    """The scene that fits the data, and is pulled towards an estimate."""

    def __init__(self, scene: Scene, keeps_data: bool) -> None:
        self._scene = scene
        self._keeps_data = keeps_data
        self._back_projection: Array = None
        """The spectrum of Hᵀ data, with the unseen pixels as the latest solve has them."""

    def solved(self, estimate: Array, pull: float) -> Array:
        """Return it by conjugate gradients."""
        scene = self._scene
        self._back_projection = None  # before the iteration needs its memory
        spectrum = scene.to_spectrum(estimate)
        if self._keeps_data:
            self._back_projection = spectrum * np.float32(-pull)
        prior = scene.device.xp.full(spectrum.shape, pull, np.float32)
        scene.improve(spectrum, prior, towards_zero=False, most_steps=_MOST_LEAST_SQUARES_STEPS)
        if self._keeps_data:
            prior += scene.power
            self._back_projection += prior * spectrum
        return scene.to_pixels(spectrum)

    def guessed(self, estimate: Array, pull: float) -> Array:
        """Return it as if the unseen pixels had been seen with their latest values."""
        scene = self._scene
        x = scene.to_spectrum(estimate)
        arrays = {"back_projection": self._back_projection, "power": scene.power, "x": x}
        scene.device.run("pull_spectrum", 1, x.size, pull=pull, **arrays)
        return scene.to_pixels(x)

"""Taking the speckle out of a variance that was estimated from draws.

The difference between two halves of the draws is noise of the same kind as the estimate's own. So each
band of wavelengths is scaled down, place by place, by the share of its power that this noise explains:
Wiener's filter. Where samples are dense the true variance is level, and nearly all detail goes.
"""

import numpy as np

from ..._device import Array, Device, summary_of_all
from ..._splines import Taps

_BLUR = np.array([1, 4, 6, 4, 1]) / 16
_BANDS = 4

# By the number of axes: the taps of the window that a band's power is averaged over. They span some
# dozens of independent values.
_WINDOW_TAPS = {2: 13, 3: 7}
# The power of pure noise exceeds its twin's by chance, which would let some speckle through.
_NOISE_MARGIN = 1.5


def despeckled(device: Device, logs: Array, noise: Array) -> tuple[Array, float]:
    """The logarithms of variances with less noise, and their squared error over the noise's power."""
    xp = device.xp
    window = np.hanning(_WINDOW_TAPS[logs.ndim] + 2)[1:-1]
    tiny = float(np.finfo(logs.dtype).tiny)
    first_noise = noise
    kept, kept_noise = xp.zeros_like(logs), xp.zeros_like(logs)
    for band in range(_BANDS):
        stride = 2**band
        smoother, smoother_noise = (
            _blurred(device, array, _BLUR, stride) for array in (logs, noise)
        )
        detail, noise_detail = logs - smoother, noise - smoother_noise
        power, noise_power = (
            _blurred(device, a * a, window, stride) for a in (detail, noise_detail)
        )
        gain = xp.maximum(power - _NOISE_MARGIN * noise_power, 0) / (power + tiny)
        kept += gain * detail
        # The error of Wiener's filter, lost detail included, is its gain times the noise's power.
        kept_noise += xp.maximum(power - noise_power, 0) / (power + tiny) * noise_detail
        logs, noise = smoother, smoother_noise
    before, after = (
        summary_of_all(device, first_noise * other).total[0]
        for other in (first_noise, kept_noise + noise)
    )
    return kept + logs, float(after / before) if before > 0 else 1.0


def _blurred(device: Device, array: Array, weights: Array, stride: int) -> Array:
    """With taps so far apart, and the array mirrored at its ends."""
    offsets = stride * (np.arange(len(weights)) - len(weights) // 2)
    for axis, length in enumerate(array.shape):
        period = 2 * (length - 1)
        index = (np.arange(length) + offsets[:, None]) % period
        index = np.minimum(index, period - index)
        weight = np.broadcast_to(weights[:, None] / weights.sum(), index.shape)
        array = Taps.upload(device, index, weight).apply(array, axis)
    return array

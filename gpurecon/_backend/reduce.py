"""Sums whose order of addition is the same on every device and for any number of threads."""

from .device import Array, Device, Launch

_LANES = 256


def sum_launches(device: Device, parts: Array, totals: Array) -> list[Launch]:
    """Sum equal, consecutive stretches of float64 ``parts``, one into each element of ``totals``."""
    rows, length = totals.size, parts.size // totals.size
    launches = []
    while length > _LANES:
        lanes = _LANES * max(1, length // _LANES**2)
        shorter = device.xp.empty((rows, lanes))
        launches.append(
            device.bind(
                "sum_strided", rows, lanes, parts=parts, length=length, lanes=lanes, sums=shorter
            )
        )
        parts, length = shorter, lanes
    last = device.bind("sum_strided", rows, 1, parts=parts, length=length, lanes=1, sums=totals)
    return [*launches, last]

"""Sums whose order of addition is the same on every device and for any number of threads."""

from .device import Array, Device, Launch

# No thread adds more than about this many numbers in one pass.
_TERMS_PER_THREAD = 256


def sum_launches(device: Device, parts: Array, totals: Array) -> list[Launch]:
    """Sum equal, consecutive stretches of float64 ``parts``, one into each element of ``totals``."""
    rows = totals.size
    length = parts.size // rows

    def shorten(source: Array, target: Array) -> Launch:
        lanes = target.size // rows
        return device.bind(
            "sum_strided", rows, lanes, parts=source, length=length, lanes=lanes, sums=target
        )

    launches = []
    while length > _TERMS_PER_THREAD:
        shorter = _TERMS_PER_THREAD * max(1, length // _TERMS_PER_THREAD**2)
        partial_sums = device.xp.empty((rows, shorter))
        launches.append(shorten(parts, partial_sums))
        parts, length = partial_sums, shorter
    return [*launches, shorten(parts, totals)]

"""Pseudo-random numbers that are the same on every device and in every run."""

from .._device import Array, Device


def hashed_uniform(
    device: Device, rows: int, count: int, keys: Array = None, seed: int = 0
) -> Array:
    """Numbers in [0, 1), shape (rows, count). Equal integer keys get equal numbers in a row.

    With no keys, every column has its own.
    """
    numbers = device.xp.empty((rows, count))
    device.run("hash_uniform", rows, count, keys=keys, count=count, seed=seed, uniform=numbers)
    return numbers

"""``gpurecon info --report``: some typical jobs, timed on the CPU and on the GPU."""

import functools
import time
from collections.abc import Callable, Iterator

import numpy as np

import gpurecon

from .._device import CPU, Array, Device, move

_REPEATS = 3

Job = tuple[Callable[..., Array], list[Array]]


def jobs(size: float) -> Iterator[tuple[str, Job]]:
    """A ``size`` of 1 is about a million elements each."""
    rng = np.random.default_rng(0)
    count, side = round(1e6 * size), round(1024 * size**0.5)
    for ndim, nodes in [(2, side + 1), (3, round(128 * size ** (1 / 3)) + 1)]:
        points = rng.random((count, ndim))
        values = np.sin(20 * points).prod(axis=1) + rng.normal(0, 0.1, count)
        gridding = functools.partial(gpurecon.reconstruct, shape=nodes)
        yield f"fit, {count:,} samples to {nodes}^{ndim}", (gridding, [points, values])
    picture = np.cumsum(rng.normal(size=(side, side)), axis=1, dtype=np.float32)
    yield f"resize {side}^2 twofold", (lambda a: gpurecon.resize(a, 2 * side), [picture])
    yield f"deconvolve {side}^2", (lambda a: gpurecon.deconvolve(a, np.ones((5, 5))), [picture])
    bands = rng.random((side, 3, side)) + np.array([[0], [4], [0]])
    solve = functools.partial(gpurecon.linalg.solve_banded, (1, 1))
    yield f"{side} tridiagonal systems of {side}", (solve, [bands, rng.random((side, side, 1))])


def _seconds(job: Job, device: Device) -> tuple[float, float]:
    """Of the first call, and the best of the next few, with the arrays on the device."""
    function, arrays = job
    arrays = [move(array, device) for array in arrays]
    times = []
    for _ in range(1 + _REPEATS):
        start = time.perf_counter()
        float(function(*arrays).ravel()[0])  # waits for the device
        times.append(time.perf_counter() - start)
    return times[0], min(times[1:])


def table(gpu: Device | None, size: float = 1) -> Iterator[str]:
    """Lines of Markdown."""
    yield "| Job | CPU, s | GPU, s | GPU's first call, s |"
    yield "|---|---|---|---|"
    for name, job in jobs(size):
        _, on_cpu = _seconds(job, CPU)
        on_gpu = " | "
        if gpu:
            try:
                first, later = _seconds(job, gpu)
                on_gpu = f"{later:.4f} | {first:.2f}"
            except Exception as error:  # the report is wanted most when something is broken
                on_gpu = f"{type(error).__name__} | "
        yield f"| {name} | {on_cpu:.4f} | {on_gpu} |"

"""A model of GPU times: ``python -m bench.gpu_model [WORD ...]``. It needs no GPU, and times none.

The jobs run on the simulated device of ``tests/ptx``, which counts the PTX instructions of every thread
and the memory that each launch touches. On a T4, a launch is then taken to compute for the longest of

- its slowest thread, at 4 cycles an instruction,
- all its instructions over 2,560 lanes, and
- its float64 instructions over 80 lanes.

The fuller figure takes its memory traffic instead if that is longer, and adds the cost of calls and
waits. Neither has memory latency, divergence, occupancy, library calls' own work, transfers or Python.
"""

import collections
import functools
import sys

import numpy as np

import gpurecon
from tests import ptx

from .workloads import dense_2d, large_picture

CYCLES_PER_SECOND = 1.5e9
CYCLES_PER_INSTRUCTION = 4
LANES, DOUBLE_LANES = 2560, 80
BYTES_PER_SECOND = 0.75 * 320e9  # of the peak, as a copy reaches
SECONDS_PER_CALL = 10e-6  # from Python
SECONDS_PER_REPLAYED_KERNEL = 2e-6
SECONDS_PER_WAIT = 10e-6


def compute_seconds(launch):
    cycles = max(
        launch.longest_thread * CYCLES_PER_INSTRUCTION,
        launch.instructions / LANES,
        launch.doubles / DOUBLE_LANES,
    )
    return cycles / CYCLES_PER_SECOND


def whole_seconds(machine):
    busy = [max(compute_seconds(k), k.bytes_moved / BYTES_PER_SECOND) for k in machine.kernels_run]
    return (
        sum(busy)
        + SECONDS_PER_CALL * len(machine.driver_calls)
        + SECONDS_PER_REPLAYED_KERNEL * len(machine.of_kind("replay"))
        + SECONDS_PER_WAIT * len(machine.of_kind("wait"))
    )


def noisy_waves(points):
    noise = np.random.default_rng(1).normal(0, 0.1, len(points))
    return points, np.sin(9 * points[:, 0]) * np.cos(7 * points[:, 1]) + noise


def readme_fit():
    points = np.random.default_rng(0).random((100_000, 2))
    return (
        functools.partial(gpurecon.fit, shape=300),
        points,
        np.sin(9 * points[:, 0]) * points[:, 1],
    )


def default_fit():
    points = np.random.default_rng(0).random((20_000, 2))
    return functools.partial(gpurecon.fit, shape=130), *noisy_waves(points)


def crowded_cell():
    points = np.random.default_rng(0).random((120_000, 2))
    points[:100_000] = (200.1 + 0.8 * points[:100_000]) / 512
    fit = functools.partial(gpurecon.fit, shape=513, bounds=[(0, 1)] * 2, smoothing=1 / 512**2)
    return fit, *noisy_waves(points)


def sparse_volume():
    points = np.random.default_rng(0).random((1500, 3))
    fit = functools.partial(gpurecon.fit, shape=21, bounds=[(0, 20)] * 3, smoothing=1e-3)
    return fit, 20 * points, noisy_waves(points)[1]


def dense():
    workload = dense_2d(smoothing=0.1)
    return workload.ours, *workload.arrays


JOBS = {
    "The README's fit": readme_fit,
    "Default fit, 20,000 samples to 130²": default_fit,
    "100,000 of 120,000 samples in one cell of 513²": crowded_cell,
    "1,500 samples to 21³, smoothing 1e-3": sparse_volume,
    "dense-2d, smoothing given": dense,
    "A float32 2048² picture to 3000²": lambda: (
        lambda a: gpurecon.resize(a, 3000),
        large_picture(),
    ),
}


def model(name, verbose):
    cupy, machine = ptx.install(), ptx.machine
    function, *arrays = JOBS[name]()
    arrays = [cupy.asarray(array) for array in arrays]
    machine.events.clear()
    with machine.counting_traffic():
        function(*arrays)
    assert not machine.take_faults()
    by_kernel = collections.defaultdict(list)
    for launch in machine.kernels_run:
        by_kernel[launch.name].append(launch)
    seconds = {kernel: sum(map(compute_seconds, own)) for kernel, own in by_kernel.items()}
    times = f"{1e3 * sum(seconds.values()):.1f} | {1e3 * whole_seconds(machine):.1f}"
    print(f"| {name} | {times} | {len(machine.driver_calls)} | {len(machine.of_kind('wait'))} |")
    for kernel in sorted(seconds, key=seconds.get, reverse=True)[: 10 * verbose]:
        own = by_kernel[kernel]
        doubles = sum(k.doubles for k in own) / DOUBLE_LANES / CYCLES_PER_SECOND
        print(
            f"    {kernel:48}{len(own):5} x {1e3 * seconds[kernel]:6.2f} ms, in float64 "
            f"{1e3 * doubles:5.2f}, longest thread {max(k.longest_thread for k in own):,}"
        )


if __name__ == "__main__":
    words = sys.argv[1:]
    print(
        "| Job | Computing, ms | With traffic and calls, ms | Calls | Waits |\n" + "|---" * 5 + "|"
    )
    for name in JOBS:
        if not words or any(word in name for word in words):
            model(name, verbose=bool(words))

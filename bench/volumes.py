"""Time and memory of large volumes: ``python -m bench.volumes [--largest] [--cluster]``."""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import ndimage

import gpurecon

from .measure import peak_bytes
from .workloads import nodes_of, volume_samples, waves


def one_machine(side, count, **given):
    """The default call on a given grid, or one with the smoothing given too."""
    points, values = volume_samples(side, count, np.float32)
    options = {"shape": (side,) * 3, "bounds": [(0, side - 1)] * 3, **given}
    estimate = gpurecon.estimate_memory(count, dtype=np.float32, **options)
    start = time.perf_counter()
    nodes, peak = peak_bytes(lambda: gpurecon.reconstruct(points, values, **options))
    seconds = time.perf_counter() - start
    error = (nodes[::4, ::4, ::4] - waves(nodes_of(nodes.shape, 4))).std()
    print(
        f"| {side}³ | {count:.1e} | {given.get('smoothing', 'auto')} | {seconds:.1f} | "
        f"{peak / 1e9:.2f} | {peak / side**3:.1f} | {estimate / peak:.2f} | {error:.3f} |",
        flush=True,
    )


def sparse_raster(side):
    """`inpaint`, with 5 % of the pixels known."""
    line = np.arange(side, dtype=np.float32)
    image = np.outer(np.sin(line / 20), np.cos(line / 30))
    image[np.random.default_rng(0).random(image.shape, np.float32) > 0.05] = np.nan
    start = time.perf_counter()
    peak = peak_bytes(lambda: gpurecon.inpaint(image))[1]
    seconds = time.perf_counter() - start
    print(f"inpainting {side}² takes {seconds:.0f} s and {peak / image.size:.0f} bytes a pixel")


def process_peak():
    """In bytes, on Linux. What ``getrusage`` reports, a worker inherits from its parent."""
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def on_a_cluster(gap, side=257, limit=1e9, chunks=86):
    """A volume whose one-machine fit needs more than a worker may use, with an empty cube inside."""
    import dask.array as da
    import zarr
    from distributed import Client, LocalCluster

    import gpurecon.distributed

    count, errors = side**3 // 4, []
    options = {"shape": (side,) * 3, "bounds": [(0, side - 1)] * 3, "smoothing": 1}
    points = da.random.default_rng(0).uniform(0, side - 1, (count, 3), chunks=(count // 16, 3))
    values = points.map_blocks(waves, drop_axis=1, meta=np.empty(0))
    values = da.where(abs(points - side / 2).max(axis=1) < gap / 2, np.nan, values)
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, memory_limit=limit, **local) as cluster,
        Client(cluster) as client,
        tempfile.TemporaryDirectory() as folder,
    ):
        start, workers = time.perf_counter(), client.run(os.getpid)
        gpurecon.distributed.reconstruct(
            points, values, chunks=chunks, progress=lambda _, error: errors.append(error), **options
        ).to_zarr(folder)
        seconds, nodes = time.perf_counter() - start, zarr.open(folder)[...]
        if client.run(os.getpid) != workers:
            raise MemoryError("a worker was restarted")
        worker_peak = max(client.run(process_peak).values())
    points, values = (a.compute(scheduler="synchronous") for a in (points, values))
    start = time.perf_counter()
    peak = peak_bytes(lambda: gpurecon.reconstruct(points, values, **options))[1]
    ratio = seconds / (time.perf_counter() - start)
    exact = gpurecon.reconstruct(points, values, tol=1e-6, **options)
    difference = abs(nodes - exact).max() / (np.nanmax(values) - np.nanmin(values))
    print(
        f"| {limit / 1e9:.0f} | {gap} | {len(errors)} | {seconds:.0f} | {ratio:.1f} | "
        f"{worker_peak / 1e9:.2f} | {difference:.0e} | {peak / 1e9:.2f} |",
        flush=True,
    )


def deconvolution_memory(side=128):
    volume = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(side,) * 3).astype(np.float32), 2
    )
    peak = peak_bytes(lambda: gpurecon.deconvolve(volume, np.ones((7, 7, 7))))[1]
    print(f"deconvolving {side}³ float32 takes {peak / volume.nbytes:.1f} times its size")


if __name__ == "__main__":
    if "--cluster" in sys.argv:
        for gap in (0, 100):
            on_a_cluster(gap)
    elif "--largest" in sys.argv:
        one_machine(513, 30_000_000)
        one_machine(513, 30_000_000, smoothing=1)
        one_machine(753, 30_000_000, smoothing=1)
        sparse_raster(8192)
        print(f"the whole process peaked at {process_peak() / 1e9:.1f} GB")
    else:
        for side, count in [(60, 10**5), (129, 10**6), (277, 10**7), (257, 4 * 10**6)]:
            one_machine(side, count)
            one_machine(side, count, smoothing=1)
        sparse_raster(2048)
        deconvolution_memory()

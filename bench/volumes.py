"""Time and memory of large volumes: ``python -m bench.volumes [--largest] [--cluster]``."""

import resource
import sys
import tempfile
import time

import numpy as np
from scipy import ndimage

import gpurecon

from .measure import peak_bytes
from .workloads import nodes_of, volume_samples, waves


def one_machine(side, count, **options):
    points, values = volume_samples(side, count, np.float32)
    options |= {"shape": (side,) * 3, "bounds": [(0, side - 1)] * 3, "smoothing": 1}
    estimate, start = (
        gpurecon.estimate_memory(count, dtype=np.float32, **options),
        time.perf_counter(),
    )
    nodes, peak = peak_bytes(lambda: gpurecon.reconstruct(points, values, **options))
    seconds, error = (
        time.perf_counter() - start,
        (nodes[::4, ::4, ::4] - waves(nodes_of(nodes.shape, 4))).std(),
    )
    print(
        f"| {side}³ | {count:.1e} | {seconds:.1f} | {peak / 1e9:.2f} | {peak / side**3:.0f} | "
        f"{estimate / peak:.2f} | {error:.3f} |",
        flush=True,
    )


def on_a_cluster(side=193, limit=7e8):
    """A volume whose one-machine fit needs more than a worker may use."""
    import dask.array as da
    import zarr
    from distributed import Client, LocalCluster

    import gpurecon.distributed

    count, options = (
        side**3 // 4,
        {"shape": (side,) * 3, "bounds": [(0, side - 1)] * 3, "smoothing": 1},
    )
    points = da.random.default_rng(0).uniform(0, side - 1, (count, 3), chunks=(count // 8, 3))
    values = points.map_blocks(waves, drop_axis=1, meta=np.empty(0))
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**local, memory_limit=limit) as cluster,
        Client(cluster),
        tempfile.TemporaryDirectory() as folder,
    ):
        start = time.perf_counter()
        gpurecon.distributed.reconstruct(
            points, values, chunks=65, memory_limit=0.4 * limit, **options
        ).to_zarr(folder)
        seconds, nodes = time.perf_counter() - start, zarr.open(folder)[...]
    points, values = (
        points.compute(scheduler="synchronous"),
        values.compute(scheduler="synchronous"),
    )
    exact, peak = peak_bytes(lambda: gpurecon.reconstruct(points, values, **options))
    print(
        f"{side}³ on two workers of {limit / 1e9} GB: {seconds:.0f} s, within "
        f"{abs(nodes - exact).max() / np.ptp(values):.0e} of the range; one machine takes {peak / 1e9:.2f} GB"
    )


def deconvolution_memory(side=128):
    volume = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(side,) * 3).astype(np.float32), 2
    )
    peak = peak_bytes(lambda: gpurecon.deconvolve(volume, np.ones((7, 7, 7))))[1]
    print(f"deconvolving {side}³ float32 takes {peak / volume.nbytes:.1f} times its size")


if __name__ == "__main__":
    if "--cluster" in sys.argv:
        on_a_cluster()
    elif "--largest" in sys.argv:
        one_machine(513, 30_000_000, memory_limit=14.5e9)
        print(
            f"the whole process peaked at {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"
        )
    else:
        for side, count in [
            (119, 420_000),
            (175, 1_340_000),
            (257, 4_240_000),
            (129, 400_000),
            (129, 4_000_000),
        ]:
            one_machine(side, count)
        deconvolution_memory()

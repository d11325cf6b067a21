"""What real GPUs and their libraries demand: alignment, streams, allocators and several cards."""

import concurrent.futures
import itertools

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import ndimage

import gpurecon
import gpurecon.distributed
from gpurecon._cli import self_check
from gpurecon._common import checks
from gpurecon._device import CPU, cuda, open_gpu

from .ptx import machine


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_view_that_cufft_would_refuse_is_copied(cupy, rng, dtype):
    volume = rng.random((4, 5, 7)).astype(dtype)
    spectrum = open_gpu().fft("rfftn", cupy.asarray(volume)[1:], axes=(1, 2))
    assert_allclose(spectrum.get(), np.fft.rfftn(volume[1:], axes=(1, 2)), atol=1e-5)


def odd_stack(put):
    rng = np.random.default_rng(0)
    psf = ndimage.gaussian_filter(np.pad([[[1.0]]], 2), 0.8)
    counts = rng.poisson(ndimage.convolve(40 * rng.random((7, 11, 11)) ** 4, psf))
    return gpurecon.deconvolve(put(counts), psf, noise="poisson", iterations=3, psf_width=1)


@pytest.mark.parametrize(
    "name",
    [
        "a stack",
        "fit, 3-D, down holes",
        "fit, 1-D",
        "spline at points",
        "error map, 1-D",
        "banded, batch",
        "warp, affine",
        "deconvolve, photons",
        "the wavelet method",
        "interpolate",
    ],
)
def test_the_paths_of_large_jobs_with_tiny_scratch(cupy, monkeypatch, name):
    job = odd_stack if name == "a stack" else self_check.jobs()[name]
    expected = job(np.asarray)
    monkeypatch.setattr(cuda.CudaDevice, "scratch_bytes", 1001)
    monkeypatch.setattr(cuda.CudaDevice, "rows_at_once", 3)
    assert_allclose(job(cupy.asarray).get(), expected, atol=1e-3 * np.nanmax(abs(expected)))


def test_a_stream_that_was_set_by_use_gets_all_the_work(cupy, rng):
    points = cupy.asarray(rng.random((300, 2)))
    stream = cupy.cuda.Stream(non_blocking=True)
    stream.use()
    try:
        machine.events.clear()
        gpurecon.reconstruct(points, points[:, 0] ** 2, 40, smoothing=1e-3)
        assert cupy.cuda.get_current_stream() is stream
    finally:
        cupy.cuda.Stream.null.use()
    assert machine.of_kind("graph")
    assert {event.stream for event in machine.of_kind("launch", "graph")} == {stream.ptr}


def test_memory_that_is_idle_in_another_allocator_counts(cupy):
    gpu, pool = open_gpu(), cupy.cuda.MemoryPool()
    with cupy.cuda.using_allocator(pool.malloc):
        before = gpu.free_bytes()
        cupy.empty(50_000_000, "u1")
        assert gpu.free_bytes() > before - 1e4
    with cupy.cuda.using_allocator(lambda size: pool.malloc(size)):
        assert gpu.free_bytes() == cupy.cuda.runtime.memGetInfo()[1]


def test_plans_of_transforms_are_dropped_before_a_job_is_refused(cupy):
    gpu, pool = open_gpu(), cupy.cuda.MemoryPool()
    pool.set_limit(24_000_000)
    with cupy.cuda.using_allocator(pool.malloc):
        gpu.fft("rfftn", cupy.zeros((1250, 1250), "f4"))
        assert gpu.free_bytes() < 20e6
        checks.require_memory(gpu, 20e6, "a job", "none")
        with pytest.raises(MemoryError):
            checks.require_memory(gpu, 25e6, "a job", "none")


def test_one_wide_system_is_not_left_to_one_thread(cupy, rng):
    bands, side = rng.random((61, 700)), rng.random(700)
    bands[0] += 200
    machine.events.clear()
    x = gpurecon.linalg.solveh_banded(cupy.asarray(bands), cupy.asarray(side), lower=True)
    factor = gpurecon.linalg.cholesky_banded(cupy.asarray(bands), lower=True)
    assert max((launch.longest_thread for launch in machine.kernels_run), default=0) < 1e5
    assert_allclose(x.get(), scipy.linalg.solveh_banded(bands, side, lower=True))
    assert_allclose(factor.get()[:, :600], scipy.linalg.cholesky_banded(bands, lower=True)[:, :600])


def test_workers_with_a_card_each(cupy, monkeypatch, rng):
    """As under Dask-CUDA, "cuda" is another card for each worker, and no array of one reaches another."""
    points = rng.random((3000, 2))
    values, options = np.sin(5 * points).prod(axis=1), {"shape": 49, "smoothing": 1e-4}
    cards, used, program = itertools.count(), set(), cuda.CudaDevice.program
    monkeypatch.setattr(
        cuda.CudaDevice,
        "program",
        lambda gpu, *rest, **more: used.add(gpu.index) or program(gpu, *rest, **more),
    )
    workers = concurrent.futures.ThreadPoolExecutor(
        2, initializer=lambda: cupy.cuda.Device(next(cards)).use()
    )
    with workers, dask.config.set(scheduler="threads", pool=workers):
        nodes = gpurecon.distributed.reconstruct(
            da.from_array(points, (1000, 2)), values, chunks=25, device="cuda", **options
        ).compute()
    assert used == {0, 1}
    assert_allclose(
        nodes, gpurecon.reconstruct(points, values, device=CPU.name, **options), atol=1e-3
    )

import os
import signal

import dask
import dask.array as da
import numpy as np
import pytest
import skimage.data
import zarr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy import ndimage

import gpurecon
import gpurecon.distributed

from .reference import rms
from .standin import state
from .surveys import survey


@pytest.fixture(autouse=True)
def one_task_at_a_time():
    with dask.config.set(scheduler="synchronous"):
        yield


def with_gap(n, ndim):
    points, values, grid = survey("even", n, ndim)
    outside = abs(points - n / 2).max(axis=1) > 0.33 * n
    return points[outside], values[outside], grid


def assert_close_to_one_machine(points, values, result, **options):
    exact = gpurecon.reconstruct(points, values, tol=1e-7, **options)
    assert abs(result - exact).max() < 1e-3 * np.ptp(values)


@pytest.mark.parametrize(
    ("samples", "chunks", "options"),
    [
        (with_gap(96, 2), 32, {"smoothing": 0.1}),
        (survey("corner", 90), (45, 30), {"smoothing": 0.1}),
        (survey("tracks", 75), 40, {"smoothing": 1e-2, "tension": 0.3, "scale": (1, 2)}),
        (with_gap(30, 3), (15, 31, 16), {"smoothing": 1, "degree": 2}),
    ],
    ids=["gap wider than a tile", "corner", "tracks", "3-D"],
)
def test_reconstruct_equals_one_machine(samples, chunks, options):
    points, values, grid = samples
    lazy = da.from_array(points, (len(points) // 3, 1))
    result = gpurecon.distributed.reconstruct(
        lazy, da.from_array(values, 1000), chunks=chunks, **grid, **options
    )
    assert_close_to_one_machine(points, values, result.compute(), **grid, **options)


def test_channels_weights_auto_and_gpu_workers(cupy, rng):
    points, values, _ = survey("even", 30, noise=0.3)
    table, weights = (
        np.c_[values, np.where(values > 1, np.nan, -values)].astype("f4"),
        rng.uniform(1, 3, 900),
    )
    result = gpurecon.distributed.reconstruct(
        points, table, 31, chunks=16, weights=weights
    ).compute()
    assert (result.shape, result.dtype) == ((31, 31, 2), "f4")
    assert rms(result - gpurecon.reconstruct(points, table, 31, weights=weights)) < 0.1
    assert state.launches


def test_bad_samples_are_named():
    points, values, grid = survey("even", 20)
    values[333] = np.inf
    with pytest.raises(ValueError, match=r"values\[333\] is infinite"):
        gpurecon.distributed.reconstruct(da.from_array(points, 100), values, chunks=8, **grid)
    with pytest.raises(ValueError, match="no usable samples"):
        gpurecon.distributed.reconstruct(points + 50, points[:, 0], chunks=8, **grid)


def test_on_a_cluster_with_a_worker_killed(tmp_path):
    points, values, grid = with_gap(64, 2)
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**local) as cluster,
        Client(cluster) as client,
        dask.config.set(scheduler="distributed"),
    ):
        victims = list(client.run(os.getpid).values())[:1]

        def kill_once(sweep, error):
            while victims:
                os.kill(victims.pop(), signal.SIGKILL)

        result = gpurecon.distributed.reconstruct(
            da.from_array(points, (500, 2)),
            da.from_array(values, 500),
            chunks=32,
            smoothing=0.1,
            progress=kill_once,
            **grid,
        )
        result.to_zarr(tmp_path / "grid.zarr")
    assert not victims
    assert_close_to_one_machine(
        points, values, zarr.open(tmp_path / "grid.zarr")[...], smoothing=0.1, **grid
    )


@pytest.mark.parametrize(
    "options", [{}, {"method": "tikhonov"}, {"method": "dual", "boundary": "periodic"}], ids=str
)
def test_deconvolve_by_blocks_leaves_no_seams(rng, options):
    scene, psf = (
        skimage.data.camera()[100:240, 150:300].astype(float),
        np.outer([1, 2, 1], [1, 2, 1]) / 16,
    )
    blurred = ndimage.convolve(
        scene, psf, mode="wrap" if "boundary" in options else "reflect"
    ) + rng.normal(0, 1, scene.shape)
    whole = gpurecon.deconvolve(blurred, psf, **options)
    blocks = gpurecon.distributed.deconvolve(da.from_array(blurred, 64), psf, **options).compute()
    assert rms(blocks - scene) < 1.02 * rms(whole - scene)
    assert rms((blocks - whole)[62:66]) < 0.25 * rms(whole - scene)


@pytest.mark.parametrize("method", ["quadratic", "sobolev", "least-squares"])
def test_resize_by_blocks(backend, rng, method):
    image = ndimage.gaussian_filter(rng.random((41, 2, 53)), 1)
    options = {"method": method, "channel_axis": 1} | (
        {"poles": (-0.5, -1)} if method == "sobolev" else {}
    )
    blocks = gpurecon.distributed.resize(da.from_array(image, 16), (97, 20), **options)
    assert_allclose(blocks.compute(), gpurecon.resize(image, (97, 20), **options), atol=1e-10)

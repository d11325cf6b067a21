import gc
import os
import signal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import skimage.data
import zarr
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.spatial import KDTree

import gpurecon
import gpurecon.distributed
from gpurecon._chunked import graphs
from gpurecon._chunked.decomposition import ChannelFit, Decomposition, TaskMemory
from gpurecon._chunked.routing import RowChunks
from gpurecon._chunked.tables import Survey, in_box
from gpurecon._chunked.tiling import Tiling, grid_over
from gpurecon._multigrid import ConjugateGradients
from gpurecon._scattered import FitOptions, Regularisation, make_grid

from .ptx import machine
from .reference import rms
from .surveys import survey

pytestmark = pytest.mark.extreme_settings


@pytest.fixture(autouse=True)
def one_task_at_a_time():
    with dask.config.set(scheduler="synchronous"):
        yield


def with_gap(n, ndim):
    points, values, grid = survey("even", n, ndim)
    outside = abs(points - n / 2).max(axis=1) > 0.33 * n
    return points[outside], values[outside], grid


def with_outliers(n):
    points, values, grid = survey("even", n)
    values[::20] += 5
    return points, values, grid


def assert_close_to_one_machine(points, values, result, **options):
    exact = gpurecon.reconstruct(points, values, tol=1e-6, **options)
    assert abs(result - exact).max() < 1e-3 * np.ptp(values)


@pytest.mark.parametrize(
    ("samples", "chunks", "options"),
    [
        (with_gap(96, 2), 32, {"smoothing": 0.1}),
        (survey("corner", 90), (45, 30), {"smoothing": 0.1}),
        (survey("tracks", 75), 40, {"smoothing": 1e-2, "tension": 0.3, "scale": (1, 2)}),
        (with_gap(30, 3), (15, 31, 16), {"smoothing": 1, "degree": 2}),
        (with_gap(36, 3), (37, 37, 18), {"smoothing": 1, "memory_limit": 4e7}),
        (survey("dense", 70), 35, {"smoothing": 0}),
        (with_gap(96, 2), 48, {"smoothing": 100, "scale": (1, 100)}),
        (with_gap(70, 2), 35, {"smoothing": 1, "degree": 1}),
        (with_outliers(70), 35, {"smoothing": 1, "tension": 0.3, "loss": "huber"}),
    ],
    ids=[
        "wide gap",
        "corner",
        "tracks",
        "3-D",
        "matrix-free",
        "no smoothing",
        "long cells",
        "linear",
        "huber",
    ],
)
def test_reconstruct_equals_one_machine(samples, chunks, options):
    points, values, grid = samples
    lazy = da.from_array(points, (len(points) // 3, 1))
    result = gpurecon.distributed.reconstruct(
        lazy, da.from_array(values, 1000), chunks=chunks, **grid, **options
    )
    assert_close_to_one_machine(points, values, result.compute(), **grid, **options)


@settings(max_examples=8)
@given(
    shape=st.tuples(st.integers(2, 50), st.integers(2, 50)),
    chunks=st.integers(16, 60),
    degree=st.integers(1, 3),
    exponent=st.floats(-3, 4),
    weight=st.sampled_from([1e-9, 1, 1e9]),
)
def test_any_tiling_gives_the_same_fit(shape, chunks, degree, exponent, weight):
    points = np.random.default_rng(0).random((300, 2)) ** 2 * shape
    values = np.sin(points / 5).sum(axis=1)
    options = {"shape": shape, "degree": degree, "weights": np.full(300, weight)}
    options["smoothing"] = 10**exponent * weight
    result = gpurecon.distributed.reconstruct(points, values, chunks=chunks, **options)
    assert_close_to_one_machine(points, values, result.compute(), **options)


@pytest.mark.parametrize(("ndim", "radius"), [(2, 0.7), (2, 40), (3, 9)])
def test_max_distance_looks_across_tiles(backend, rng, ndim, radius):
    points, options = rng.uniform(0, 8, (30, ndim)), {"smoothing": 1, "max_distance": radius}
    grid = {"shape": (17, 25, 5)[:ndim], "bounds": [(0, 32), (-40, 8), (0, 8)][:ndim]}
    result = gpurecon.distributed.reconstruct(points, points[:, 0], chunks=12, **grid, **options)
    axes = (np.linspace(*ends, n) for ends, n in zip(grid["bounds"], grid["shape"], strict=True))
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    far = KDTree(points).query(nodes)[0] > radius
    assert 0 < far.mean() < 1
    assert_allclose(result.compute(), np.where(far, np.nan, nodes[..., 0]), atol=1e-6)


def fit_of_a_cube(side, chunks, easy):
    grid = grid_over(((0, side),) * 3)
    memory = TaskMemory(easy, easy, "")
    parts = Decomposition.of(grid, FitOptions.checked(3), [chunks] * 3, "cpu", memory)
    return ChannelFit(parts, Regularisation(smoothing=1, tension=0))


def test_only_tiles_with_gaps_get_wide_overlaps(rng):
    fit = fit_of_a_cube(2048, 64, easy=4e9)
    table = np.c_[rng.uniform(0, 64, (10**5, 3)), np.ones((10**5, 2))]
    assert fit.parts.coarse.shape == (65, 65, 65)
    for rows, overlap in [(table, 11), (table[table[:, 0] > 12], 35), (table[:0], 67)]:
        assert fit.overlap_for(fit.covered_widths((0, 0, 0), rows)) == (overlap,) * 3


def test_the_coarse_grid_shrinks_only_while_that_saves_memory():
    assert [fit_of_a_cube(512, 64, easy).parts.widths[-1][0] for easy in (4e9, 5e8, 1e6)] == [
        8,
        16,
        16,
    ]


@pytest.fixture
def sweeps_only(monkeypatch):
    monkeypatch.setattr("gpurecon._chunked.sweeps.fitted_separately", lambda *_: None)


@pytest.fixture
def as_if_large(monkeypatch):
    """A small grid's coarse grid is so fine that it always takes sweeps."""
    monkeypatch.setattr("gpurecon._chunked.decomposition._FEW_COARSE_NODES", 16)


def sweeps_and_error(points, values, chunks, **options):
    """The estimate after each sweep, and the true largest error over the range."""
    estimates = []
    result = gpurecon.distributed.reconstruct(
        points, values, chunks=chunks, progress=lambda _, error: estimates.append(error), **options
    )
    exact = gpurecon.reconstruct(points, values, **options | {"tol": 1e-8, "max_iter": None})
    return estimates, abs(result.compute() - exact).max() / np.ptp(values)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((120, 130), {}),
        ((120, 130), {"tol": 1e-6}),
        ((120, 130), {"degree": 1}),
        ((120, 130), {"degree": 2, "tension": 0.3}),
        ((120, 130), {"scale": (1, 3)}),
        ((120, 130), {"anisotropy": [[3, 1], [1, 1]]}),
        ((12, 13, 100), {}),
    ],
    ids=str,
)
def test_tiles_without_gaps_are_solved_once(as_if_large, rng, shape, options):
    points = rng.random((2 * np.prod(shape), len(shape))) * np.subtract(shape, 1)
    values = 1e6 + points[:, 0] / 50 + np.sin(points / 5).sum(1) + rng.normal(0, 0.1, len(points))
    options = options | {"shape": shape, "smoothing": 2, "weights": rng.uniform(1, 3, len(points))}
    estimates, error = sweeps_and_error(points, values, 64, **options)
    assert len(estimates) == 1
    assert error < options.get("tol", 2e-4)


def test_separate_fits_on_gpu_workers(as_if_large, cupy):
    points, values, grid = survey("dense", 40)
    estimates, error = sweeps_and_error(points, values, (20, 41), smoothing=1, **grid)
    assert machine.kernels_run
    assert len(estimates) == 1
    assert error < 2e-4


@pytest.mark.parametrize("chunks", [(48, 200), (200, 48)])
def test_seams_show_margins_that_are_too_narrow_and_sweeps_mend_them(
    as_if_large, monkeypatch, chunks
):
    monkeypatch.setattr("gpurecon._chunked.separate._AIM", 100)
    points, values, grid = survey("even", 96, noise=0.3)
    with pytest.warns(gpurecon.ConvergenceWarning, match="after 1 sweeps"):
        (estimate,), error = sweeps_and_error(
            points, values, chunks, smoothing=1, max_iter=1, **grid
        )
    assert error > 1e-3
    assert 0.5 * error < estimate < 2 * error
    estimates, error = sweeps_and_error(points, values, chunks, smoothing=1, **grid)
    assert len(estimates) > 1
    assert error < 2e-4


def test_a_separate_fit_that_stops_short_is_not_trusted(as_if_large, monkeypatch):
    monkeypatch.setattr("gpurecon._scattered.solvers.multigrid._MOST_CORRECTION_ITERATIONS", 1)
    points, values, grid = survey("even", 64, noise=0.3)
    estimates, error = sweeps_and_error(points, values, 65, smoothing=1, **grid)  # with no seam
    assert estimates[0] == 1
    assert error < 2e-4


def test_surveys_of_tiles_join_to_the_least_squares_plane(rng):
    table = np.c_[rng.uniform(0, 9, (60, 3)), 1e3 + rng.normal(size=60), rng.uniform(1, 9, 60)]
    grid = grid_over(((0, 9),) * 3)
    total = Survey.total(Survey.of(grid, part) for part in np.split(table, [1, 25]))
    weighted = np.c_[np.ones(60), table[:, :4]] * np.sqrt(table[:, 4:])
    assert_allclose(total.plane(True), np.linalg.lstsq(weighted[:, :4], weighted[:, 4])[0])
    assert_allclose(total.plane(False), [np.average(table[:, 3], weights=table[:, 4]), 0, 0, 0])


def test_a_sweep_over_settled_tiles_is_cheap(monkeypatch, sweeps_only):
    iterations, solve = [], ConjugateGradients.solve

    def counted(*arguments, **options):
        outcome = solve(*arguments, **options)
        iterations.append(len(outcome.history))
        return outcome

    monkeypatch.setattr(ConjugateGradients, "solve", counted)
    points, values, grid = survey("even", 128)
    gpurecon.distributed.reconstruct(points, values, chunks=64, smoothing=1, **grid)
    assert len(iterations) == 2 * (1 + 4)
    assert max(iterations[5:]) <= 2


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
    assert machine.kernels_run


def test_huber_on_gpu_workers(cupy):
    points, values, grid = with_outliers(20)
    options = grid | {"smoothing": 1, "loss": "huber"}
    result = gpurecon.distributed.reconstruct(points, values, chunks=(10, 20), **options)
    assert machine.kernels_run
    assert_close_to_one_machine(points, values, result.compute(), **options)


def test_routing_takes_far_fewer_tasks_than_pairs_of_chunks_and_tiles():
    points = da.random.default_rng(0).uniform(0, 64, (6400, 2), chunks=(50, 2))
    grid = make_grid(np.array([(0.0, 64)] * 2), 65)
    tiling = Tiling.of(grid.cells, 3, (4, 4))
    routed = RowChunks.checked(points, points[:, 0], None).routed(grid, tiling)
    assert len(graphs._graph(graphs.call(list, *routed.values()))) < 0.2 * 128 * len(routed)
    table = np.c_[points, points[:, 0], np.ones(6400)]
    for key, own in graphs.computed(routed).items():
        assert_allclose(own, in_box(table, tiling.core(key), grid.cells))


def test_bad_samples_are_named():
    points, values, grid = survey("even", 20)
    values[333] = np.inf
    with pytest.raises(ValueError, match=r"values\[333\] is infinite"):
        gpurecon.distributed.reconstruct(da.from_array(points, 100), values, chunks=8, **grid)
    with pytest.raises(ValueError, match="no usable samples"):
        gpurecon.distributed.reconstruct(points + 50, points[:, 0], chunks=8, **grid)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"boundary": "periodic"}, ValueError, "free boundaries only"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"chunks": (8, 8, 8)}, ValueError, "chunks"),
        ({"memory_limit": 1e4}, MemoryError, "memory_limit leaves a task 10,000.*smaller chunks"),
    ],
)
def test_bad_options_are_named(options, error, message):
    points, values, grid = survey("even", 20)
    with pytest.raises(error, match=message):
        gpurecon.distributed.reconstruct(
            points, values, **{"chunks": 8, "smoothing": 1} | grid | options
        )


def test_data_frames_and_masked_values():
    points, values, grid = survey("even", 20)
    frame = dd.from_pandas(pd.DataFrame(points), npartitions=3)
    masked = np.ma.masked_greater(values, 0.8)
    result = gpurecon.distributed.reconstruct(frame, masked, chunks=10, smoothing=1, **grid)
    kept = ~masked.mask
    assert_close_to_one_machine(points[kept], values[kept], result.compute(), smoothing=1, **grid)


@pytest.mark.slow
def test_on_a_cluster_with_a_worker_killed(tmp_path):
    points, values, grid = with_gap(64, 2)
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**local, memory_limit=2e9) as cluster,
        Client(cluster) as client,
        dask.config.set(scheduler="distributed"),
    ):
        assert client.submit(TaskMemory.here, "cpu", None).result()[:3] == (
            0.8e9,
            1.4e9,
            "a worker's memory limit",
        )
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


def test_deconvolve_takes_chunks_that_count_the_channels(rng):
    image, psf = rng.random((40, 40, 2)), np.ones((3, 3))
    options = {"method": "tikhonov", "regularization": 0.1, "channel_axis": -1}
    result = gpurecon.distributed.deconvolve(image, psf, chunks=(20, 20, 1), **options)
    assert_allclose(result, gpurecon.deconvolve(image, psf, **options), atol=1e-4)


@pytest.mark.parametrize(("limit", "is_kept"), [(None, True), (3e6, False)])
def test_tiles_are_set_up_once_if_they_fit_and_are_then_let_go(
    rng, monkeypatch, sweeps_only, limit, is_kept
):
    from gpurecon._chunked import kept, tasks

    made, original = [], tasks._TileSamples.of
    monkeypatch.setattr(tasks._TileSamples, "of", lambda *given: made.append(1) or original(*given))
    points, sweeps = rng.uniform(0, 128, (9000, 2)), []
    gpurecon.distributed.reconstruct(
        points,
        np.sin(points[:, 0] / 5),
        129,
        chunks=64,
        smoothing=1,
        memory_limit=limit,
        progress=lambda *_: sweeps.append(1),
    ).compute()
    assert len(sweeps) > 1
    assert (len(made) == 2 * 4) == is_kept  # each tile's own samples, and those within its reach
    gc.collect()
    assert not kept._entries

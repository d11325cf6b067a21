"""Jobs on host arrays that do not fit the GPU, which here is a simulated one with a few megabytes."""

import contextlib
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpurecon
from gpurecon._common import checks

from .ptx import machine
from .reference import rms

BLUR = np.outer([1, 2, 1], [1, 2, 1])


@pytest.fixture
def card(cupy, monkeypatch):
    """Return a context in which the GPU has so many megabytes."""
    monkeypatch.setattr(checks, "SMALL_JOB_BYTES", 1 << 18)

    @contextlib.contextmanager
    def of(megabytes):
        pool = cupy.cuda.MemoryPool()
        pool.set_limit(int(megabytes * 1e6))
        machine.events.clear()
        with cupy.cuda.using_allocator(pool.malloc):
            yield pool

    return of


def survey(rng, count=12_000):
    points = rng.random((count, 2))
    return points, np.sin(7 * points[:, 0]) * points[:, 1] + rng.normal(0, 0.01, count)


@pytest.mark.parametrize("device", ["cuda", "auto"])
def test_a_resize_goes_through_in_chunks(card, rng, device):
    image = xr.DataArray(
        rng.random((301, 403, 2), "f4"), {"y": np.arange(301.0)}, ("y", "x", "band")
    )
    options = {"shape": (611, 509), "channel_axis": -1}
    with card(1.5):
        resized = gpurecon.resize(image, device=device, **options)
    assert machine.kernels_run
    xr.testing.assert_allclose(resized, gpurecon.resize(image, **options), atol=1e-6)


def test_a_deconvolution_goes_through_in_chunks(card, rng):
    scene = ndimage.gaussian_filter(rng.normal(size=(210, 230)), 1.5)
    image = ndimage.convolve(scene, BLUR / 16) + rng.normal(0, 0.003, scene.shape)
    image[100, 120] = 9
    ticks = []
    with card(2):
        sharp, report = gpurecon.deconvolve(
            image,
            BLUR,
            iterations=3,
            full_output=True,
            device="cuda",
            progress=lambda _, left: ticks.append(left),
        )
    whole, its_report = gpurecon.deconvolve(image, BLUR, iterations=3, full_output=True)
    assert rms(sharp - scene) < 1.05 * rms(whole - scene)
    assert_array_equal(report.defect_mask, its_report.defect_mask)
    assert machine.kernels_run
    assert ticks[-1] == 0 < ticks[-2]


def test_a_fit_goes_through_in_tiles_and_gives_a_spline(card, rng):
    points, values = survey(rng)
    options = {"shape": (201, 230), "smoothing": 1e-4, "weights": 1 + points[:, 0]}
    with card(5) as pool:
        spline = gpurecon.fit(points, values, device="cuda", **options)
        first = pool.used_bytes()
        gpurecon.fit(points, values, device="cuda", **options)
        assert pool.used_bytes() <= first
    whole = gpurecon.fit(points, values, tol=1e-7, **options)
    assert "tiles" in spline.report.levels[0]
    assert spline.report.device == "cuda:0"
    assert_allclose(spline.grid(), whole.grid(), atol=1e-4 * np.ptp(values))
    assert_allclose(spline(points[:99]), whole(points[:99]), atol=1e-4 * np.ptp(values))


def test_where_chunks_cannot_serve_auto_takes_the_cpu_and_cuda_says_why(card, rng):
    points, values = survey(rng)
    options = {"shape": 150, "smoothing": 1e-4, "boundary": "mirror"}
    with card(2.5):
        with pytest.warns(UserWarning, match="the CPU is used.*free boundaries"):
            nodes = gpurecon.reconstruct(points, values, device="auto", **options)
        with pytest.raises(MemoryError, match=r"free boundaries.*device='auto'"):
            gpurecon.reconstruct(points, values, device="cuda", **options)
    assert_array_equal(nodes, gpurecon.reconstruct(points, values, **options))


@pytest.mark.parametrize(
    "call",
    [
        lambda image, **device: gpurecon.resize(image, 90, method="sobolev", **device),
        lambda image, **device: gpurecon.inpaint(image, image > 0.9, method="spline", **device),
        lambda image, **device: gpurecon.interpolate(image, np.indices((9, 9)), **device),
        lambda image, **device: gpurecon.linalg.solve_tridiagonal(
            image[1:, 0], image[:, 0] + 3, image[1:, 1], image, **device
        ),
    ],
)
def test_a_gpu_that_is_full_leaves_auto_the_cpu(card, rng, call):
    image = rng.random((80, 70))
    with card(0.002), pytest.warns(UserWarning, match="the CPU is used"):
        assert_array_equal(call(image, device="auto"), call(image))


def test_arrays_that_are_on_the_gpu_stay_there(card, cupy):
    image = cupy.ones((50, 50))
    with card(1), pytest.raises(MemoryError, match=r"smaller shape$"):
        gpurecon.resize(image, 2000, device="auto")


def test_without_dask_the_error_names_the_extra(card, monkeypatch):
    monkeypatch.setitem(sys.modules, "gpurecon._chunked", None)
    with card(1), pytest.raises(MemoryError, match="'distributed' extra"):
        gpurecon.resize(np.ones((50, 50)), 2000, device="cuda")


def test_the_command_does_the_same(card, cli, rng):
    np.save("in.npy", image := rng.random((300, 300)))
    with card(2):
        assert "cuda:0" in cli("resize", "in.npy", "-o", "out.npy", "--factor", 2)
    assert_allclose(np.load("out.npy"), gpurecon.resize(image, 600))

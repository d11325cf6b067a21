"""`resize` and `interpolate` by the nearest pixel, and within limits."""

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage

import gpurecon
import gpurecon.distributed


@pytest.mark.parametrize("dtype", ["bool", "u1", "i8", "u8", "f2", "c8"])
def test_nearest_keeps_every_value_and_its_type(backend, rng, dtype):
    image = (
        2**53 + rng.integers(0, 2, (6, 9, 2)) if "8" in dtype else rng.integers(0, 2, (6, 9, 2))
    ).astype(dtype)
    resized = backend.call(gpurecon.resize, image, (12, 3), method="nearest", channel_axis=2)
    places = np.array([[-7, 0.49, 0.5, 4.6, 1e30], [0, 3.2, 8.4, 9, -0.6]])
    values = backend.call(gpurecon.interpolate, image, places, method="nearest", channel_axis=2)
    assert resized.dtype == values.dtype == dtype
    assert_array_equal(resized, image.repeat(2, 0)[:, 1::3])
    assert_array_equal(values, image[[0, 0, 1, 5, 5], [0, 3, 8, 8, 0]])


@given(st.integers(1, 40), st.integers(1, 40))
def test_nearest_takes_the_pixel_under_each_centre(old, new):
    centres = (np.arange(new) + 0.5) * old / new
    taken = gpurecon.resize(np.arange(old), new, method="nearest")
    assert np.all((taken <= centres + 1e-9) & (centres < taken + 1 + 1e-9))


def test_nearest_agrees_with_pillow_and_leaves_its_input_alone(rng):
    image = rng.integers(0, 9, (31, 23), "u1")
    by_pillow = Image.fromarray(image).resize((37, 17), Image.Resampling.NEAREST)
    assert_array_equal(gpurecon.resize(image, (17, 37), method="nearest"), by_pillow)
    assert not np.shares_memory(gpurecon.resize(image, image.shape, method="nearest"), image)


def test_nearest_with_gaps_nodes_and_limits():
    assert_array_equal(gpurecon.resize([1, np.nan], 4, method="nearest"), [1, 1, np.nan, np.nan])
    nodes = xr.DataArray([1, 2, 3], {"x": [0.0, 1, 2]}, attrs={"node_offset": 0})
    resized = gpurecon.resize(nodes, 7, method="nearest")
    assert_array_equal(resized, [1, 1, 2, 2, 2, 3, 3])
    assert_allclose(resized.x, np.linspace(0, 2, 7))
    limited = gpurecon.resize(np.arange(5, dtype="u1"), 5, method="nearest", limits=(0.5, 300))
    assert_array_equal(limited, np.array([1, 1, 2, 3, 4], "u1"), strict=True)


@pytest.fixture
def rain(rng):
    field = ndimage.gaussian_filter(rng.normal(size=(30, 40)), 1)
    return np.maximum(field / field.std() - 0.8, 0) ** 2


@pytest.mark.parametrize("method", ["quadratic", "two-piece", "sobolev"])
def test_limits_keep_the_mean_of_every_pixel(backend, rain, method):
    assert gpurecon.resize(rain, (90, 160), method=method).min() < -0.05
    fine = backend.call(gpurecon.resize, rain, (90, 160), method=method, limits=(0, None))
    assert fine.min() == 0
    assert_allclose(fine.reshape(30, 3, 40, 4).mean((1, 3)), rain, atol=1e-9)


@given(st.integers(0, 99), st.integers(1, 70), st.integers(1, 70))
def test_limits_keep_the_mean_at_any_size(seed, height, width):
    cover = np.random.default_rng(seed).normal(0.5, 1, (2, 19, 23)).clip(0, 1)
    resized = gpurecon.resize(cover, (height, width), channel_axis=0, limits=(0, 1))
    assert 0 <= resized.min() <= resized.max() <= 1
    assert_allclose(resized.mean((1, 2)), cover.mean((1, 2)), rtol=1e-9)


def test_limits_change_only_what_is_near_an_overshoot(rain):
    rain[:, 20:] += 5
    free, limited = (gpurecon.resize(rain, (47, 61), limits=own) for own in (None, (0, None)))
    assert_allclose(limited[:, 48:], free[:, 48:], atol=1e-6)


def test_limits_elsewhere_clip(backend, rain):
    places = np.indices((50, 50)) * 0.55
    values = backend.call(gpurecon.interpolate, rain, places, limits=(0, 1))
    assert_allclose(values, gpurecon.interpolate(rain, places).clip(0, 1), atol=1e-12)
    assert gpurecon.resize(rain, 70, sample="restored", limits=(0, None)).min() == 0
    rain[4:9, 7:12] = np.nan
    limited = gpurecon.resize(rain, 70, limits=(0, 1))
    assert_array_equal(np.isnan(limited), np.isnan(gpurecon.resize(rain, 70)))
    assert 0 <= np.nanmin(limited) < np.nanmax(limited) <= 1
    with pytest.raises(TypeError, match="limits need a real image"):
        gpurecon.resize(rain * 1j, 5, limits=(0, 1))
    with pytest.raises(ValueError, match="low below the high"):
        gpurecon.interpolate(rain, places, limits=(1, 0))


@pytest.mark.parametrize("shape", [(47, 90), (11, 13)])
@pytest.mark.parametrize(
    "options",
    [{"method": "nearest"}, {"limits": (0, 2)}, {"limits": (0, None), "method": "least-squares"}],
)
def test_chunks_give_the_same(rain, shape, options):
    image = (10 * rain).astype("u2") if len(options) == 1 else rain
    lazy = gpurecon.distributed.resize(da.from_array(image, 16), shape, chunks=32, **options)
    whole = gpurecon.resize(image, shape, **options)
    assert lazy.dtype == lazy.compute().dtype == whole.dtype
    assert_allclose(lazy.compute(), whole, atol=1e-5)


def test_the_command_takes_both(cli, rain):
    classes = np.digitize(rain, [0.1, 1]).astype("u2") * 1000
    tifffile.imwrite("classes.tif", classes)
    cli("resize", "classes.tif", "-o", "fine.tif", "--factor", 2, "--method", "nearest")
    assert_array_equal(tifffile.imread("fine.tif"), classes.repeat(2, 0).repeat(2, 1), strict=True)
    np.save("rain.npy", rain)
    cli("resize", "rain.npy", "-o", "fine.npy", "--factor", 2, "--limits", "0,")
    assert_allclose(np.load("fine.npy"), gpurecon.resize(rain, (60, 80), limits=(0, None)))

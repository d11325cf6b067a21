"""`warp`, and the claims that the papers make for it."""

import numpy as np
import pytest
import skimage.data
import skimage.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpurecon
from gpurecon._images.warping import api

from .reference import rms

CAMERA = skimage.data.camera()[64:192, 180:308].astype(float)


def waves(*coordinates):
    return sum(np.sin(c / (4 + k) + k) for k, c in enumerate(coordinates))


@pytest.mark.parametrize("ndim", [2, 3])
def test_warp_stretches_with_no_holes_and_fills_outside(backend, ndim):
    shape, size = (14,) * ndim if ndim == 2 else (6, 7, 6), 48 if ndim == 2 else 16
    matrix = np.array([[2.1, 0.9, 0.2], [-0.8, 2.3, 0.1], [0.1, -0.3, 1.9]])[:ndim, :ndim]
    coordinates = np.tensordot(matrix, np.indices(shape), 1) + 3.3
    source = np.tensordot(np.linalg.inv(matrix), np.indices((size,) * ndim) - 3.3, 1)
    inside = np.all([(s >= 0) & (s <= n - 1) for s, n in zip(source, shape, strict=True)], axis=0)
    warped = backend.call(gpurecon.warp, waves(*np.indices(shape)), coordinates, size, fill=-9)
    assert_array_equal(warped != -9, inside)
    assert rms((warped - waves(*source))[inside]) < 0.005


@pytest.mark.parametrize("separable", [True, False])
def test_warp_shrinks_with_no_aliasing(backend, separable):
    rows, columns = np.indices((90, 90))
    stripes = np.cos(2 * np.pi * 0.31 * columns)
    maps = [np.arange(90) / 3.1] * 2 if separable else [rows / 3.1, columns / 3.1]
    warped = backend.get(gpurecon.warp(backend.put(stripes), [backend.put(m) for m in maps], 29))
    backward = ndimage.map_coordinates(stripes, np.indices((29, 29)) * 3.1)
    assert rms(warped[3:-3, 3:-3]) < 0.03 * rms(backward)


@pytest.mark.parametrize("separable", [True, False])
def test_warp_averages_where_it_folds(backend, separable):
    rows, columns = np.indices((12, 41))
    maps = [rows[:, 0], abs(columns[0] - 20)] if separable else [rows, abs(columns - 20)]
    warped = backend.get(gpurecon.warp(backend.put(columns * 1.0), [backend.put(m) for m in maps]))
    assert_allclose(warped[:, :21], 20, atol=1e-6)
    assert np.isnan(warped[:, 21:]).all()


@pytest.mark.parametrize("separable", [True, False])
def test_warp_colour_shift_with_missing_pixels(backend, separable):
    image = np.stack([waves(*np.indices((20, 25))) * k for k in (1, 2, 3)])
    spoiled = image.copy()
    spoiled[1, 7, 9] = np.nan
    maps = (
        [np.arange(20.0) - 3, np.arange(25.0) + 2]
        if separable
        else np.indices((20, 25)) + [[[-3]], [[2]]]
    )
    warped = backend.get(
        gpurecon.warp(backend.put(spoiled), [backend.put(m) for m in maps], channel_axis=0)
    )
    assert_allclose(warped[:, :17, 2:], image[:, 3:, :-2], atol=2e-3)
    assert np.isnan(warped[:, 17:]).all()
    assert np.isnan(warped[:, :, :2]).all()


def test_warp_edge_cases():
    indices = np.indices(CAMERA.shape)
    assert np.isnan(gpurecon.warp(CAMERA, indices + 1e9)).all()
    assert np.isnan(gpurecon.warp(CAMERA, indices * 0)).all()
    assert_allclose(gpurecon.warp([0.0, 2, 4], [0, 2, 4], 5), np.arange(5), atol=1e-12)
    for coordinates, message in [
        (indices[:1], "one array for each"),
        (indices[:, :5], r"coordinates\[0\] must have shape"),
        (np.where(indices == 7, np.nan, indices), r"coordinates\[0\]\[7, 0\] is not finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            gpurecon.warp(CAMERA, coordinates)


def test_the_warp_of_barbara_aliases_less_than_backward_mapping(data):
    from examples.separable_warp import aliasing

    forward, backward = aliasing(skimage.io.imread(data / "images" / "barbara.png").astype(float))
    assert forward < 0.5 * backward


MATRICES = {
    "signal": [[1.3]],
    "turn": [[0.96, -0.28], [0.28, 0.96]],
    "flip and stretch": [[0, -2.2], [1.1, 0.3]],
    "deskew": [[1, 0, 0], [0, 1, 0], [1.7, 0, 1]],
    "turn and shrink": [[0.24, -0.32], [0.32, 0.24]],
    "deskew and bin": [[1, 0, 0], [0, 0.5, 0], [1.7, 0, 1]],
}


def mapped(name, side):
    """Return a map's positions, the output's shape, and each output pixel's position in the source."""
    matrix = np.array(MATRICES[name])
    places = np.tensordot(matrix, np.indices((side,) * len(matrix)), 1)
    offset = 0.3 - places.min(axis=tuple(range(1, places.ndim)), keepdims=True)
    shape = [int(own.max()) + 2 for own in places + offset]
    return (
        places + offset,
        shape,
        np.tensordot(np.linalg.inv(matrix), np.indices(shape) - offset, 1),
    )


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.delattr(api, "warp_scattered")
    monkeypatch.delattr(api, "warp_separably")


@pytest.mark.parametrize("name", MATRICES)
def test_affine_maps_need_no_fit_and_keep_planes(backend, no_fit, name):
    places, shape, source = mapped(name, 15)
    slopes = np.arange(1.0, len(shape) + 1)
    plane = 5 + np.tensordot(slopes, np.indices(places.shape[1:]), 1)
    warped = backend.call(gpurecon.warp, plane, places, shape)
    inside = np.all(abs(source - 7) <= 7 + 1e-9, axis=0)
    assert_array_equal(np.isfinite(warped), inside)
    assert_allclose(warped[inside], 5 + np.tensordot(slopes, source, 1)[inside], atol=1e-6)


@pytest.mark.parametrize("name", list(MATRICES)[:4])
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_affine_maps_agree_with_scipy_away_from_the_edges(backend, no_fit, rng, name, dtype):
    places, shape, source = mapped(name, 24)
    image = rng.random((2, *places.shape[1:])).astype(dtype) * (1 + 2j if dtype == "c16" else 1)
    warped = backend.call(gpurecon.warp, image, places.astype("f4"), shape, channel_axis=0)
    middle = np.all(abs(source - 11.5) < 4, axis=0)
    assert warped.dtype == dtype
    assert_allclose(warped[1][middle], ndimage.map_coordinates(image[1], source)[middle], atol=3e-4)


def test_an_affine_warp_converges_at_the_fourth_order(no_fit):
    def error(side):
        places, shape, source = mapped("turn", side)
        warped = gpurecon.warp(waves(*np.indices((side, side)) * 96 / side), places, shape)
        middle = np.all(abs(source / side - 0.5) < 0.25, axis=0)
        return rms((warped - waves(*source * 96 / side))[middle])

    assert 14 < error(64) / error(128) < 19


@pytest.mark.parametrize("matrix", [MATRICES["turn and shrink"], [[0.65, -0.35], [-0.35, 0.65]]])
def test_affine_maps_do_not_alias_in_whichever_direction_they_shrink(matrix):
    rows, columns = indices = np.indices((100, 100))
    stripes = np.cos(2 * np.pi * 0.3 * (rows + columns))
    warped = gpurecon.warp(stripes, np.tensordot(matrix, indices - 50, 1) + 6, 12)
    assert rms(warped) < 0.05


def test_a_map_that_is_affine_but_for_one_pixel_is_fitted():
    places = np.indices((20, 20)).astype(float)
    moved = places.copy()
    moved[1, 9, 9] += 0.4
    image = waves(*moved)
    assert_allclose(gpurecon.warp(image, moved), waves(*places), atol=5e-3)
    assert abs(gpurecon.warp(image, places) - waves(*places)).max() > 0.01


@pytest.mark.parametrize("bend", [0, 0.01])
@pytest.mark.parametrize("separable", [True, False])
def test_half_a_pixel_is_as_sharp_as_by_cubic_interpolation(backend, separable, bend):
    photo = skimage.data.camera()[100:231, 200:331].astype(float)
    image, truth = (
        photo[k : k + 130, k : k + 130].reshape(65, 2, 65, 2).mean((1, 3)) for k in (1, 0)
    )
    line = np.arange(65) + 0.5 + bend * np.sin(np.arange(65))
    maps = [line, line] if separable else np.meshgrid(line, line, indexing="ij")
    warped = backend.get(gpurecon.warp(backend.put(image), [backend.put(m) for m in maps]))
    by_scipy = ndimage.shift(image, 0.5, mode="nearest")
    assert rms((warped - truth)[3:-3, 3:-3]) < 1.25 * rms((by_scipy - truth)[3:-3, 3:-3])


def test_whole_pixel_moves_stay_sharp():
    maps = [np.arange(128) + 2, np.arange(128)]
    assert_allclose(gpurecon.warp(CAMERA, maps)[2:], CAMERA[:-2], atol=1e-5)
    spoiled = CAMERA.copy()
    spoiled[-1, -1] = np.nan
    assert rms(gpurecon.warp(spoiled, maps)[2:] - CAMERA[:-2]) < 0.1

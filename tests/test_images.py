"""`inpaint` and `warp`, and the claims that the papers make for them."""

import numpy as np
import pytest
import skimage.data
import skimage.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import gpurecon

from .reference import rms

CAMERA = skimage.data.camera()[64:192, 180:308].astype(float)


def waves(*coordinates):
    return sum(np.sin(c / (4 + k) + k) for k, c in enumerate(coordinates))


@pytest.mark.parametrize("shape", [(90,), (30, 41), (12, 14, 13), (1, 60), (20, 1, 25)])
def test_inpaint_keeps_known_pixels_and_fills_the_rest(backend, rng, shape):
    image, holes = waves(*np.indices(shape)).astype("f4"), rng.random(shape) < 0.3
    filled = backend.call(gpurecon.inpaint, np.where(holes, np.float32(np.inf), image), holes)
    assert filled.dtype == "f4"
    assert_array_equal(filled[~holes], image[~holes])
    assert rms(filled - image) < 0.01
    assert_array_equal(backend.call(gpurecon.inpaint, np.where(holes, np.nan, image)), filled)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_inpaint_colour(backend, rng, axis):
    image, holes = rng.integers(0, 255, (3, 20, 24), "u1"), rng.random((20, 24)) < 0.2
    filled = backend.call(gpurecon.inpaint, np.moveaxis(image, 0, axis), holes, channel_axis=axis)
    assert_allclose(
        np.moveaxis(filled, axis, 0), [gpurecon.inpaint(c, holes) for c in image], atol=0.05
    )


def test_inpaint_options_and_edge_cases(rng):
    noisy = np.where(rng.random((30, 30)) < 0.2, np.nan, rng.normal(size=(30, 30)))
    assert gpurecon.inpaint(noisy, smoothing=100).std() < 0.3
    ring = np.sin(np.arange(40) * np.pi / 20)
    assert_allclose(gpurecon.inpaint(ring, np.arange(40) < 2, boundary="periodic"), ring, atol=1e-3)
    for shape in [(5,), (5, 6)]:
        single = np.full(shape, np.nan)
        single.flat[3] = 7
        assert_allclose(gpurecon.inpaint(single), 7)
    assert_array_equal(gpurecon.inpaint(CAMERA), CAMERA)
    with pytest.raises(ValueError, match="no known pixel"):
        gpurecon.inpaint(np.full((4, 4), np.nan))
    with pytest.raises(ValueError, match="does not match"):
        gpurecon.inpaint(CAMERA, np.zeros((3, 3)))


def high_laplacian(image, share):
    strength = abs(ndimage.gaussian_laplace(image, 1))
    return strength >= np.quantile(strength, 1 - share)


def test_pixels_of_high_laplacian_serve_better_than_random_ones(rng):
    errors = [
        rms(gpurecon.inpaint(CAMERA, ~kept, degree=1) - CAMERA)
        for kept in (high_laplacian(CAMERA, 0.3), rng.random(CAMERA.shape) < 0.3)
    ]
    assert errors[0] < 0.9 * errors[1]


def test_cubic_beats_linear_on_random_pixels(rng):
    holes = rng.random(CAMERA.shape) > 0.3
    linear, cubic = (rms(gpurecon.inpaint(CAMERA, holes, degree=n) - CAMERA) for n in (1, 3))
    assert cubic < linear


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

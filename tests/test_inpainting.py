"""`inpaint`: the spline, the patches, the choice between them, and windows around a few holes."""

import itertools

import numpy as np
import pytest
import skimage.data
import skimage.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft, ndimage

import gpurecon
from gpurecon._device import CPU, choose_device
from gpurecon._images.inpainting import api, windows
from gpurecon._images.patches import shrink_wide

from .reference import rms
from .test_warping import CAMERA, waves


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
    filled = backend.call(
        gpurecon.inpaint, np.moveaxis(image, 0, axis), holes, method="spline", channel_axis=axis
    )
    assert_allclose(
        np.moveaxis(filled, axis, 0),
        [gpurecon.inpaint(c, holes, method="spline") for c in image],
        atol=0.05,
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
    linear, cubic = (
        rms(gpurecon.inpaint(CAMERA, holes, degree=n, method="spline") - CAMERA) for n in (1, 3)
    )
    assert cubic < linear


def shrunk_by_definition(image, threshold, side, offsets, mode):
    padded = np.pad(image, 2 * side, mode)
    total, weights = np.zeros((2, *padded.shape))
    for offset in offsets:
        starts = (
            range(side - own, n + 2 * side, side)
            for own, n in zip(offset, image.shape, strict=True)
        )
        for start in itertools.product(*starts):
            place = tuple(slice(own, own + side) for own in start)
            spectrum = fft.dctn(padded[place], norm="ortho")
            gains = spectrum**4 / (spectrum**4 + threshold**4)
            gains.flat[0] = 1
            total[place] += fft.idctn(spectrum * gains, norm="ortho") / (gains**2).sum()
            weights[place] += 1 / (gains**2).sum()
    inner = (slice(2 * side, -2 * side),) * image.ndim
    return total[inner] / weights[inner]


@pytest.mark.parametrize("mode", ["symmetric", "wrap"])
@pytest.mark.parametrize(
    ("shape", "side"),
    [
        ((21, 30), 8),
        ((21, 40), 16),
        ((9, 70), 32),
        ((5, 6, 11), 4),
        ((3, 9, 19), 8),
        ((7, 5, 20), 16),
    ],
)
def test_wide_patches_match_their_definition(backend, rng, shape, side, mode):
    planes = rng.normal(size=(2, *shape)).astype("f4")
    offsets = [(0,) * len(shape), (1, 3, 2)[: len(shape)]]
    with choose_device("cpu" if backend.name == "cpu" else "cuda", CPU) as device:
        wraps = [mode == "wrap"] * len(shape)
        found = backend.get(shrink_wide(device, backend.put(planes), 1.1, side, offsets, wraps))
    assert_allclose(found[1], shrunk_by_definition(planes[1], 1.1, side, offsets, mode), atol=2e-5)


def cloth(shape):
    """Fine stripes that bend."""
    *leading, y, x = np.indices(shape)
    return np.sin(1.9 * x + 0.8 * y + 2 * np.sin(y / 11) + sum(leading)) + x / 20


@pytest.mark.parametrize("shape", [(48, 52), (12, 14, 16)])
def test_texture_is_continued(backend, rng, shape):
    image, holes = cloth(shape), rng.random(shape) < 0.5
    filled = backend.call(gpurecon.inpaint, image, holes)
    assert_array_equal(filled[~holes], image[~holes])
    assert rms(filled - image) < 0.4 * rms(gpurecon.inpaint(image, holes, method="spline") - image)


def test_texture_is_carried_through_lost_blocks():
    image, holes = cloth((128, 128)), np.zeros((128, 128), bool)
    holes.reshape(4, 32, 4, 32)[:, 12:22, :, 9:19] = True
    by_spline = gpurecon.inpaint(image, holes, method="spline")
    assert rms(gpurecon.inpaint(image, holes) - image) < 0.4 * rms(by_spline - image)


def test_half_of_barbara(data, rng):
    truth = skimage.io.imread(data / "images" / "barbara.png").astype(float)
    filled = gpurecon.inpaint(truth, rng.random(truth.shape) < 0.5)
    assert 20 * np.log10(255 / rms(filled - truth)) > 35.5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("hole", [1, 16])
def test_terrain_keeps_the_spline(seed, hole):
    rng = np.random.default_rng(seed)
    waves = np.hypot(*np.meshgrid(fft.fftfreq(96), fft.fftfreq(96))) + 0.01
    terrain = fft.ifft2(fft.fft2(rng.normal(size=(96, 96))) / waves**2).real
    holes = np.kron(rng.random((96 // hole,) * 2) < 0.3, np.ones((hole, hole), bool))
    assert_array_equal(
        gpurecon.inpaint(terrain, holes), gpurecon.inpaint(terrain, holes, method="spline")
    )


def test_noise_is_not_carried_into_scattered_holes(rng):
    smooth, holes = waves(*np.indices((96, 96)) / 3), rng.random((96, 96)) < 0.5
    filled = gpurecon.inpaint(smooth + rng.normal(0, 0.3, smooth.shape), holes)
    assert rms((filled - smooth)[holes]) < 0.12


def test_channels_help_each_other(backend):
    photo = skimage.data.astronaut()[100:164, 180:244].astype("f4")
    bayer = np.ones(photo.shape, bool)
    bayer[::2, ::2, 0] = bayer[1::2, ::2, 1] = bayer[::2, 1::2, 1] = bayer[1::2, 1::2, 2] = False
    together = backend.call(gpurecon.inpaint, photo, bayer, channel_axis=-1)
    apart = np.dstack([gpurecon.inpaint(photo[..., k], bayer[..., k]) for k in range(3)])
    assert rms(together - photo) < 0.7 * rms(apart - photo)


def test_patches_do_not_depend_on_units_or_on_a_blank_channel(rng):
    image, holes = cloth((48, 48)), rng.random((48, 48)) < 0.4
    alone = gpurecon.inpaint(image, holes)
    assert_allclose(gpurecon.inpaint(1e-9 * image + 1e-7, holes), 1e-9 * alone + 1e-7, atol=1e-11)
    with_alpha = gpurecon.inpaint(np.array([image, 0 * image + 255]), holes, channel_axis=0)
    assert_allclose(with_alpha, [alone, 0 * image + 255], atol=0.02)
    assert_allclose(gpurecon.inpaint(image * (1 + 0j), holes), alone, atol=0.02)


def test_patches_keep_to_limits_and_wrap(rng):
    y, x = np.indices((48, 48)) * 2 * np.pi / 48
    image, holes = np.sign(np.sin(7 * x + 5 * y + 0.1)), rng.random((48, 48)) < 0.4
    assert abs(gpurecon.inpaint(image, holes, method="patches")).max() > 1.02
    assert abs(gpurecon.inpaint(image, holes, method="patches", limits=(-1, 1))).max() <= 1
    stripes = np.sin(13 * x + 5 * y)
    holes[:, :2] = True
    free, wrapped = (
        rms(gpurecon.inpaint(stripes, holes, method="patches", boundary=rule) - stripes)
        for rule in ("free", "periodic")
    )
    assert wrapped < 0.7 * free


def test_patches_on_a_picture_too_small_to_test(rng):
    image, holes = cloth((16, 20)), rng.random((16, 20)) < 0.2
    by_spline = gpurecon.inpaint(image, holes, method="spline")
    assert_array_equal(gpurecon.inpaint(image, holes), by_spline)
    assert rms(gpurecon.inpaint(image, holes, method="patches") - image) < 0.6 * rms(
        by_spline - image
    )
    assert_allclose(gpurecon.inpaint(0 * image + 3, holes, method="patches"), 3)


def test_what_the_patches_cannot_do_is_refused():
    for image, options, message in [
        (CAMERA, {"method": "texture"}, "method must be one of"),
        (CAMERA, {"method": "patches", "smoothing": 1}, "belong to method 'spline'"),
        (CAMERA, {"method": "patches", "covariates": CAMERA}, "belong to method 'spline'"),
        (CAMERA[:1], {"method": "patches"}, "needs a picture or volume"),
    ]:
        with pytest.raises(ValueError, match=message):
            gpurecon.inpaint(image, **options)


def test_tension_is_chosen_for_wide_holes_only(backend, rng):
    picture = skimage.data.camera()[100:196, 200:296].astype(float)
    scattered, wide = rng.random(picture.shape) < 0.7, np.zeros(picture.shape, bool)
    wide[10:40, 5:60] = wide[60:, 50:] = True
    assert_array_equal(
        gpurecon.inpaint(picture, scattered, method="spline"),
        gpurecon.inpaint(picture, scattered, tension=0),
    )
    chosen = backend.call(gpurecon.inpaint, picture, wide, method="spline")
    assert_array_equal(chosen[~wide], picture[~wide])
    assert rms(chosen - picture) < 0.8 * rms(gpurecon.inpaint(picture, wide, tension=0) - picture)


@pytest.mark.parametrize("shape", [(90, 100), (20, 24, 40)])
@pytest.mark.parametrize("noise", [0.1, 1])
def test_a_wide_hole_in_noise_stays_within_the_range(rng, shape, noise):
    image = waves(*np.indices(shape) / 8) + rng.normal(0, noise, shape)
    filled = gpurecon.inpaint(image, np.indices(shape)[-1] > shape[-1] // 3)
    assert image.min() <= filled.min()
    assert filled.max() <= image.max() + 0.1 * np.ptp(image)


@pytest.mark.parametrize(
    "shape", [(3000,), (150, 170), pytest.param((5, 50, 70), marks=pytest.mark.slow)]
)
def test_windows_give_the_fit_to_the_whole(backend, monkeypatch, rng, shape):
    image = rng.random((*shape, 2))
    image[tuple(rng.integers(0, image.shape, (3, image.ndim)).T)] = np.nan
    image[(0,) * len(shape)] = image[(-1,) * image.ndim] = np.nan
    options = {"method": "spline", "channel_axis": -1, "tol": 1e-5}
    monkeypatch.setattr(windows, "_MOST_SHARE", 0)
    whole = gpurecon.inpaint(image, **options)
    monkeypatch.setattr(windows, "_MOST_SHARE", np.inf)
    assert_allclose(backend.call(gpurecon.inpaint, image, **options), whole, atol=2e-3)


@given(st.integers(0, 1000), st.integers(2, 200), st.integers(2, 200))
def test_each_hole_is_in_one_mosaic_far_from_its_seams(seed, height, width):
    rng = np.random.default_rng(seed)
    gaps = np.zeros((height, width, 1), bool)
    for y, x, rows, columns in rng.integers(0, [height, width, 20, 4], (rng.integers(1, 9), 4)):
        gaps[y : y + rows + 1, x : x + columns + 1] = True
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(windows, "_MOST_SHARE", np.inf)
        mosaics = windows.mosaics_around(CPU, gaps)
    owners = np.zeros(gaps.size, int)
    for mosaic in mosaics:
        is_own_hole = mosaic.is_own & mosaic.cut_from(gaps)[..., 0]
        np.add.at(owners, mosaic.places[is_own_hole], 1)
        for axis, step in enumerate((width, 1)):
            is_seam = (
                np.diff(mosaic.places, axis=axis, prepend=mosaic.places.take([0], axis) - step)
                != step
            )
            assert not (ndimage.maximum_filter(is_seam, 19) & is_own_hole).any()
    assert_array_equal(owners, gaps.ravel())


def test_a_few_holes_cost_a_few_small_fits(monkeypatch, rng):
    fitted, sizes = api.SplineFill.fitted, []
    monkeypatch.setattr(
        api.SplineFill, "fitted", lambda self, part: sizes.append(part.size) or fitted(self, part)
    )
    image = waves(*np.indices((900, 900)))
    holes = np.zeros(image.shape, bool)
    holes[tuple(rng.integers(0, 900, (2, 30)))] = holes[400:409, 300:309] = True
    assert_allclose(gpurecon.inpaint(image, holes), image, atol=0.05)
    assert len(sizes) < 10
    assert sum(sizes) < image.size / 8

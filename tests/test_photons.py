"""Deconvolution of photon counts; and limits, channels, moments and reports for every method."""

import dask.array as da
import numpy as np
import pytest
import skimage.data
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal

import gpurecon
import gpurecon.distributed
from bench import fluorescence
from bench.fluorescence import best_richardson_lucy, photographed, snr
from bench.measure import peak_bytes
from gpurecon._device import CPU
from gpurecon._images.deconvolution import psfs
from gpurecon._images.deconvolution.photons.blur import Blur, Extent, Transfer

from .reference import rms

CONFOCAL = fluorescence.confocal_psf()
WIDEFIELD = fluorescence.widefield_psf((15, 25, 25))
SPOT = CONFOCAL[6]


def spots(rng, shape=(64, 64), camera=(200, 1, 0, 0), psf=SPOT):
    scene = np.zeros(shape)
    count = np.prod(shape) // 150
    scene[tuple(rng.integers(0, shape, (count, len(shape))).T)] = rng.uniform(1, 3, count)
    return photographed(ndimage.gaussian_filter(scene, 0.8, mode="wrap"), psf, camera, rng)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(1, 11), min_size=3, max_size=3),
    st.lists(st.sampled_from([1, 3, 5, 13]), min_size=3, max_size=3),
    st.lists(st.booleans(), min_size=3, max_size=3),
)
def test_the_blur_is_a_convolution_with_its_adjoint(seen, widths, wraps):
    rng = np.random.default_rng(0)
    psf, extent = rng.random(widths), Extent.around(seen, widths, wraps)
    blur = Blur(CPU, extent, Transfer.of(CPU, psf, extent))
    scene, counts = rng.random(extent.shape), rng.random(blur.seen.shape)
    reach = [(width // 2,) * 2 for width in widths]
    padded = np.pad(scene, [reach[0], (0, 0), (0, 0)], "wrap" if wraps[0] else "edge")
    expected = signal.convolve(np.pad(padded, [(0, 0), *reach[1:]], "wrap"), psf, "valid")
    expected = expected[extent.window[:2]]
    rows = slice(None), extent.window[1]

    blur.scene[...] = scene
    blur.forward()
    assert_allclose(blur.seen[rows], expected, rtol=1e-4)
    blur.seen[...] = 0
    blur.seen[rows] = counts[rows]
    blur.adjoint()
    assert np.vdot(blur.scene, scene) == pytest.approx(np.vdot(expected, counts[rows]), rel=1e-5)


@pytest.mark.parametrize("shape", [(50,), (20, 23), (6, 9, 10)])
@pytest.mark.parametrize(("boundary", "mode"), [("periodic", "wrap"), ("symmetric", "reflect")])
def test_richardson_lucy_is_the_textbook_iteration(backend, rng, shape, boundary, mode):
    image, psf = rng.poisson(20, shape) * 1.5, rng.random((5,) * len(shape))
    psf = psf if boundary == "periodic" else np.ones_like(psf)
    psf /= psf.sum()
    estimate = np.ones(shape)
    for _ in range(4):
        ratio = image / ndimage.convolve(estimate, psf, mode=mode)
        estimate *= ndimage.correlate(ratio, psf, mode=mode)
    options = {"method": "richardson-lucy", "iterations": 4, "boundary": boundary}
    assert_allclose(backend.call(gpurecon.deconvolve, image, psf, **options), estimate, rtol=1e-3)


def test_richardson_lucy_stops_near_its_best(rng):
    image, truth = photographed(
        fluorescence.shells(rng, (24, 48, 48)), CONFOCAL, (50, 1, 0, 0), rng
    )
    result = gpurecon.deconvolve(image, CONFOCAL, method="richardson-lucy", boundary="periodic")
    assert snr(result, truth) > best_richardson_lucy(image, CONFOCAL, truth) - 0.5


@pytest.mark.parametrize("camera", [(30, 1, 0, 0), (500, 0.2, 0, 0), (60, 2.2, 100, 3)])
def test_the_default_recognises_counts_and_finds_the_camera(rng, camera):
    _, gain, offset, read_noise = camera
    scene = fluorescence.shells(rng, (24, 48, 48))
    image, truth = photographed(scene, CONFOCAL, camera, rng)
    result, report = gpurecon.deconvolve(image, CONFOCAL, full_output=True)
    assert report.noise == "poisson"
    assert report.gain == pytest.approx(gain, rel=0.08)
    assert report.offset == pytest.approx(offset, abs=0.6 * gain)
    assert report.read_noise == pytest.approx(read_noise, abs=0.6 * gain)
    assert result.min() >= report.offset >= 0
    assert result.sum() == pytest.approx(image.sum(), rel=0.015)
    assert snr(result - offset, truth) > best_richardson_lucy(image - offset, CONFOCAL, truth) - 0.2


def test_both_back_ends_agree_and_a_report_repeats_the_run(backend, rng):
    image, truth = spots(rng, (8, 24, 28), psf=CONFOCAL[4:9, 4:11, 3:10])
    psf = CONFOCAL[4:9, 4:11, 3:10]
    expected, report = gpurecon.deconvolve(image, psf, full_output=True)
    again = backend.call(
        gpurecon.deconvolve, image, psf, noise=report.noise, iterations=report.iterations
    )
    assert rms(again - expected) < 1e-3 * rms(expected)
    assert snr(again, truth) > snr(image, truth) + 3


def test_scaling_the_input_scales_the_result(rng):
    image, _ = spots(rng, camera=(200, 0.7, 20, 1))
    result = gpurecon.deconvolve(image.astype(float), SPOT)
    for scale in (2.0**-80, 2.0**70):
        assert_allclose(
            gpurecon.deconvolve(image.astype(float) * scale, SPOT) / scale, result, rtol=1e-4
        )


@pytest.mark.parametrize("name", ["camera", "moon", "brick", "coins", "text"])
@pytest.mark.parametrize("noise", [0, 1, 8])
def test_photographs_are_not_taken_for_counts(rng, name, noise):
    blurred = ndimage.uniform_filter(getattr(skimage.data, name)()[:200, :200].astype(float), 3)
    image = np.clip(np.rint(blurred + rng.normal(0, noise, blurred.shape)), 0, 255)
    _, report = gpurecon.deconvolve(image, np.ones((3, 3)), iterations=1, full_output=True)
    assert isinstance(report.noise, float)


def test_missing_and_saturated_pixels(rng):
    image, truth = spots(rng, (96, 96))
    whole = snr(gpurecon.deconvolve(image, SPOT), truth)
    holed = np.where(rng.random(image.shape) < 0.2, np.nan, image)
    assert snr(gpurecon.deconvolve(holed, SPOT, noise="poisson"), truth) > whole - 2
    clipped = np.minimum(image, 100)
    unaware = np.where(image < 100, image, 100 - 1e-2 * rng.random(image.shape))  # no two alike
    gain = snr(gpurecon.deconvolve(clipped, SPOT), truth) - snr(
        gpurecon.deconvolve(unaware, SPOT), truth
    )
    assert gain > 1


@pytest.mark.parametrize("shape", [(1,), (3,), (200,), (1, 30), (3, 2), (2, 1, 5), (2, 40, 40)])
@pytest.mark.parametrize("options", [{"noise": "poisson"}, {"method": "richardson-lucy"}])
@pytest.mark.parametrize("level", [0, 0.02, 50])
def test_tiny_and_empty_images(rng, shape, options, level):
    image = rng.poisson(level, shape)
    result = gpurecon.deconvolve(image, np.ones((5,) * len(shape)), **options)
    assert result.shape == shape
    assert 0 <= result.min() <= result.max() < 30 * (1 + level)


@pytest.mark.parametrize(
    "options", [{}, {"noise": 5.0}, {"method": "richardson-lucy"}, {"method": "tikhonov"}]
)
def test_limits(rng, options):
    image, _ = spots(rng)
    result = gpurecon.deconvolve(image, SPOT, limits=(2, 150), **options)
    assert 2 <= result.min() < 2.1
    assert 149.9 < result.max() <= 150


def test_a_true_limit_helps_with_gaussian_noise(rng):
    scene = np.kron(rng.random((16, 16)) < 0.3, np.ones((4, 4)))
    image = ndimage.convolve(scene, SPOT / SPOT.sum()) + rng.normal(0, 0.02, scene.shape)
    clipped = np.clip(gpurecon.deconvolve(image, SPOT), 0, 1)
    assert rms(gpurecon.deconvolve(image, SPOT, limits=(0, 1)) - scene) < rms(clipped - scene)


def test_each_channel_has_its_psf_and_moments_share_one_spectrum(rng, monkeypatch):
    psfs = [SPOT, SPOT[2:-2, 2:-2] ** 2]
    series = np.array([[spots(rng, psf=psf)[0] for psf in psfs] for _ in range(3)])
    series[1] *= 2
    made, transfer = [], Transfer.of
    monkeypatch.setattr(Transfer, "of", lambda *a: made.append(a) or transfer(*a))
    options = {"boundary": "free", "full_output": True}
    result, report = gpurecon.deconvolve(series, psfs, channel_axis=1, time_axis=0, **options)
    assert report.noise == ("poisson", "poisson")
    for_three_moments = len(made)
    gpurecon.deconvolve(series[1:2], psfs, channel_axis=1, time_axis=0, **options)
    assert len(made) == 2 * for_three_moments
    for channel, psf in enumerate(psfs):
        alone, own = gpurecon.deconvolve(series[1, channel], psf, **options)
        assert_array_equal(result[1, channel], alone)
        assert report.iterations[channel] == own.iterations
    stack = np.stack([SPOT, np.pad(psfs[1], 2)], axis=-1)
    moved = gpurecon.deconvolve(
        series.transpose(2, 0, 3, 1), stack, channel_axis=-1, time_axis=1, **options
    )
    assert_array_equal(moved[0].transpose(1, 3, 0, 2), result)


def test_colours_share_their_prior(rng):
    scene = skimage.data.astronaut()[40:168, 160:288].astype(float)
    image = ndimage.uniform_filter(scene, (5, 5, 1)) + rng.normal(0, 3, scene.shape)
    together, report = gpurecon.deconvolve(image, np.ones((5, 5)), channel_axis=2, full_output=True)
    apart = np.dstack([gpurecon.deconvolve(image[..., k], np.ones((5, 5))) for k in range(3)])
    assert rms(together - scene) < 0.92 * rms(apart - scene)
    assert_allclose(report.noise, 3, rtol=0.15)
    blocks = gpurecon.distributed.deconvolve(image, np.ones((5, 5)), channel_axis=2, chunks=64)
    assert rms(blocks.compute() - together) < 0.5


@pytest.mark.parametrize("options", [{"noise": "poisson"}, {"method": "richardson-lucy"}])
def test_frames_of_counts(backend, rng, options):
    _, scene = spots(rng, (72, 72), (100, 1, 0, 0))
    light = ndimage.convolve(scene, SPOT / SPOT.sum())
    shifts = np.array(list(np.ndindex(2, 2)) * 2)
    frames = rng.poisson(
        [light[y : y + 64, x : x + 64].reshape(32, 2, 32, 2).mean((1, 3)) for y, x in shifts]
    )
    options = options | {"shifts": shifts / 2, "psf": SPOT}
    result = backend.call(gpurecon.superresolve, frames, 2, **options)
    _, report = gpurecon.superresolve(frames, 2, full_output=True, **options)
    gaussian = gpurecon.superresolve(
        frames, 2, shifts=shifts / 2, psf=SPOT, noise=frames.mean() ** 0.5
    )
    assert (report.noise, report.shifts.shape) == ("poisson", (8, 2))
    assert result.min() >= 0
    assert snr(result, scene[:64, :64]) > snr(gaussian, scene[:64, :64])


@pytest.mark.parametrize("boundary", [None, "free", "periodic"])
def test_blocks_agree_with_the_whole(rng, boundary):
    image, _ = spots(rng, (152, 168), (80, 2, 10, 1))
    whole, report = gpurecon.deconvolve(image, SPOT, boundary=boundary, full_output=True)
    blocks, own = gpurecon.distributed.deconvolve(
        da.from_array(image, 75), SPOT, boundary=boundary, full_output=True
    )
    assert own == report
    assert np.abs(blocks.compute() - whole)[8:-8, 8:-8].max() < 0.01 * whole.max()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noise": "shot"}, "standard deviation or 'poisson'"),
        ({"noise": "poisson", "method": "dual"}, "needs method 'auto' or"),
        ({"noise": 1, "method": "richardson-lucy"}, "is for counts"),
        ({"noise": "poisson", "psf": [[-1, 3, -1]]}, "large negative values"),
        ({"noise": "poisson", "image": np.full((9, 9), np.nan)}, "every pixel is NaN"),
        ({"limits": (1, 0)}, "low below the high"),
        ({"channel_axis": 0, "psf": [[1, 2, 1]] * 2}, "2 kernels, but the image has 9"),
        ({"channel_axis": 0, "time_axis": 0}, "both 0"),
    ],
)
def test_bad_input_names_the_way_out(changes, message):
    with pytest.raises(ValueError, match=message):
        gpurecon.deconvolve(**{"image": np.eye(9), "psf": np.ones((3, 3))} | changes)


@pytest.mark.slow
@pytest.mark.parametrize("camera", fluorescence.CAMERAS)
def test_the_bars_beat_richardson_lucy_stopped_with_the_truth(data, rng, camera):
    bars, psf = fluorescence.epfl("bars_truth"), fluorescence.epfl("bars_psf")
    _, gain, total, _ = fluorescence.compared(bars, psf, camera, rng)
    assert gain > 1
    assert camera[2] or total == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_a_rough_psf_does_not_break_it(data):
    image, psf, truth = (fluorescence.epfl(f"bars_{name}") for name in ("data", "psf", "truth"))
    result = gpurecon.deconvolve(image, psf)
    assert result.min() >= 0
    assert np.corrcoef(result.ravel(), truth.ravel())[0, 1] > 0.7


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(11, 384, 384), (64, 192, 192)])
def test_memory_of_a_widefield_stack(rng, shape):
    image = rng.poisson(
        ndimage.zoom(40 * rng.random((4, 8, 8)), np.divide(shape, (4, 8, 8)), order=1)
    )
    image = image.astype(np.float32)
    psf = psfs.checked_psf(fluorescence.widefield_psf((31, 45, 45)), 3)[0]
    assert peak_bytes(lambda: gpurecon.deconvolve(image, psf, iterations=3))[1] < 12 * image.nbytes

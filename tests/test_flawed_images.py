"""Deconvolution of what cameras deliver: defects, correlated noise, and PSFs that are not quite right."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from scipy import ndimage

import gpurecon
import gpurecon.distributed
from bench import flawed_images as flawed
from bench import fluorescence
from bench.paper_tables import experiment, pictures
from gpurecon._images.deconvolution import psfs

from .reference import rms

PSF = flawed.gaussian_psf([1.5, 1.5])


def cells(rng, shape=(96, 96), peak=300):
    """The truth and its counts."""
    truth = peak * flawed.nuclei(rng, shape)
    return truth, rng.poisson(ndimage.gaussian_filter(truth, 1.5)).astype(float)


def spoiled(image):
    image = image.copy()
    image[..., [7, 50, 0], [60, 11, 30]] += 2000
    image[..., np.arange(70, 75), np.arange(40, 45)] += 1500
    image[..., :, 83] = 0
    image[..., 30:32, :] = 900
    return image


def test_defects_are_found_and_filled(backend, rng):
    truth, clean = cells(rng)
    image = spoiled(clean)
    result, report = gpurecon.deconvolve(backend.put(image), PSF, full_output=True)
    assert_array_equal(backend.get(report.defect_mask)[image != clean], True)
    assert report.defects == 3 + 5 + 3 * 96 - 2
    assert rms(backend.get(result) - truth) < 1.15 * rms(gpurecon.deconvolve(clean, PSF) - truth)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_search_for_defects_can_be_turned_off(rng):
    image = spoiled(cells(rng)[1])
    result, report = gpurecon.deconvolve(image, PSF, find_defects=False, full_output=True)
    assert (report.defects, report.defect_mask) == (None, None)
    assert result[7, 60] > 5 * gpurecon.deconvolve(image, PSF)[7, 60]


@pytest.mark.parametrize("deviation", [0.6, 1, 2])
@pytest.mark.parametrize("shape", [(128, 128), (20, 48, 48)])
def test_stars_and_beads_are_not_defects(rng, shape, deviation):
    points = np.zeros(shape)
    points[tuple(rng.integers(0, shape, (30, len(shape))).T)] = np.geomspace(1e2, 1e6, 30)
    image = rng.poisson(10 + ndimage.gaussian_filter(points, deviation, mode="constant"))
    psf = flawed.gaussian_psf([deviation] * len(shape))
    options = {"noise": 3, "iterations": 1, "psf_width": 1, "full_output": True}
    assert gpurecon.deconvolve(image, psf, **options)[1].defects == 0


@pytest.mark.parametrize("name", ["barbara", "brick", "grass"])
def test_textures_are_neither_defects_nor_a_sign_of_a_wide_psf(name):
    observed, psf, _ = experiment(pictures()[name][128:384, 128:384], 2, 30)
    _, report = gpurecon.deconvolve(observed, psf, full_output=True)
    assert (report.defects, report.psf_width, any(report.correlation)) == (0, 1, False)


def test_the_padding_of_a_deskewed_image_stays_blank_and_does_not_ring(rng):
    truth, image = cells(rng)
    is_blank = np.add.outer(np.arange(96), np.arange(96)) < 40
    result = gpurecon.deconvolve(np.where(is_blank, 0, image + 100), PSF)
    assert_array_equal(result[is_blank], 0)
    assert rms((result - 100 - truth)[~is_blank]) < 0.8 * rms((image - truth)[~is_blank])


@pytest.mark.parametrize("shape", [(128, 128), (20, 48, 48)])
def test_interpolated_noise_is_not_taken_for_detail(rng, shape):
    truth, image = (
        ndimage.shift(own, 0.5, order=1, mode="nearest") for own in cells(rng, shape, 30)
    )
    result, report = gpurecon.deconvolve(
        image, flawed.gaussian_psf([1.5] * len(shape)), full_output=True
    )
    assert min(report.correlation) > 0.4
    assert rms(result - truth) < 0.75 * rms(image - truth)


def test_spots_above_a_clipped_background(backend, rng):
    points = 2e4 * (rng.random((128, 128)) < 0.004)
    truth = ndimage.gaussian_filter(points, 0.8)
    image = np.maximum(rng.poisson(ndimage.gaussian_filter(truth, 1.5) + 900) - 940.0, 0)
    result = backend.call(gpurecon.deconvolve, image, PSF)
    assert result.min() == 0
    assert rms(result - truth) < 0.4 * rms(image - truth)


def test_too_wide_a_psf_is_narrowed_with_a_warning(backend, rng):
    truth, image = cells(rng, peak=5000)
    wide = flawed.gaussian_psf([1.95, 1.95])
    with pytest.warns(UserWarning, match="narrowed to 0.[78]"):
        result, report = gpurecon.deconvolve(backend.put(image), wide, full_output=True)
    assert rms(backend.get(result) - truth) < 0.7 * rms(image - truth)
    again = gpurecon.deconvolve(image, wide, psf_width=report.psf_width)
    assert rms(again - backend.get(result)) < 0.01 * rms(again)


def test_a_psf_that_cannot_fit_is_named_as_the_cause(rng):
    image = rng.poisson(np.kron(5000 * (rng.random((24, 24)) < 0.3), np.ones((4, 4))) + 50)
    image = rng.poisson(ndimage.gaussian_filter(image, 1.5))
    with pytest.warns(UserWarning, match="PSF does not fit"):
        gpurecon.deconvolve(image, flawed.disc_psf(6), psf_width=1)


@pytest.mark.parametrize("peak", [1e3, 1e5])
def test_point_sources_are_no_sign_of_a_wide_psf(rng, peak):
    points = peak * rng.random((128, 128)) * (rng.random((128, 128)) < 0.005)
    image = rng.poisson(5 + ndimage.gaussian_filter(points, 1.5))
    assert gpurecon.deconvolve(image, PSF, full_output=True)[1].psf_width == 1


def test_narrowing_scales_a_psf_about_its_centre():
    narrow = psfs.narrowed(flawed.gaussian_psf([2.5, 2]), 0.8)
    expected = np.pad(flawed.gaussian_psf([2, 1.6]), 2)
    assert np.abs(narrow - expected / expected.sum()).max() < 2e-3 * narrow.max()


def test_the_background_of_a_recorded_bead_is_taken_off(rng):
    truth, image = cells(rng)
    bead = 100 + rng.poisson(np.pad(4000 * PSF, 5)) + rng.normal(0, 2, (23, 23))
    result, report = gpurecon.deconvolve(image, bead, full_output=True)
    assert report.psf_background == pytest.approx(100, abs=0.5)
    assert "psf_background" in str(report)
    assert rms(result - truth) < 1.05 * rms(gpurecon.deconvolve(image, PSF) - truth)
    assert psfs.checked_psf(bead, 2, 0)[0].min() > 0


@pytest.mark.parametrize(
    "psf", [np.ones((9, 9)), PSF, flawed.disc_psf(4), fluorescence.widefield_psf((15, 15, 15))]
)
def test_computed_psfs_have_no_background(psf):
    assert psfs.checked_psf(psf, psf.ndim)[1] == 0


def test_blocks_find_the_same_defects(rng):
    image = spoiled(cells(rng, (160, 160))[1])
    whole, report = gpurecon.deconvolve(image, PSF, full_output=True)
    blocks, own = gpurecon.distributed.deconvolve(da.from_array(image, 80), PSF, full_output=True)
    assert_array_equal(own.defect_mask.compute(), report.defect_mask)
    assert rms(blocks.compute() - whole) < 0.01 * rms(whole)


@pytest.mark.filterwarnings("default")
def test_the_command_reports_defects_and_a_background(cli, rng):
    truth, clean = cells(rng)
    tifffile.imwrite("image.tif", spoiled(clean).astype(np.uint16))
    tifffile.imwrite("bead.tif", rng.poisson(100 + np.pad(9000 * PSF, 5)).astype(np.uint16))
    job = ("deconvolve", "image.tif", "--psf", "bead.tif", "-o", "sharp.npy")
    summary = cli(*job)
    assert "defects" in summary
    assert "background" in summary
    assert rms(np.load("sharp.npy") - truth) < 0.75 * rms(clean - truth)
    assert "defects" not in cli(*job, "--no-find-defects", "--psf-width", "1")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"psf_width": 1.2}, "psf_width must be"),
        ({"psf_background": "rim"}, "a number or 'auto'"),
        ({"psf_background": 5}, "nothing is left of the PSF"),
        ({"find_defects": "no"}, "find_defects must be"),
    ],
)
def test_bad_options_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        gpurecon.deconvolve(np.eye(20), PSF, **changes)


@pytest.mark.parametrize(
    "seeds", [range(200, 208), pytest.param(range(208, 260), marks=pytest.mark.slow)], ids=str
)
def test_a_part_of_the_sweep(seeds):
    outcomes = [flawed.outcome(seed) for seed in seeds]
    # In these two, saturation or clipping hides that the PSF is too wide, as the manual says.
    assert {own.seed for own in outcomes if own.fails} == {239, 257} & set(seeds)
    assert np.median([own.over_rival for own in outcomes]) > -1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the image is sharper")
def test_a_real_widefield_stack_stops_before_its_coarse_misfit_does(data):
    stack = np.load(data / "blurred" / "widefield-dapi.npz")
    _, report = gpurecon.deconvolve(stack["stack"], stack["psf"], full_output=True)
    assert report.iterations < 100

"""The estimate of a camera's noise, against known parameters."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from bench.flawed_images import gaussian_psf, nuclei
from gpurecon._device import CPU, choose_device
from gpurecon._images.deconvolution.held_out import held_out_surplus
from gpurecon._images.deconvolution.noise import estimate_noise


def lit(rng, shape, peak):
    """Expected photons, and the PSF that blurred them."""
    psf = gaussian_psf([1.5] * len(shape))
    light = ndimage.gaussian_filter(nuclei(rng, shape), 1.5)
    return peak * light / light.max(), psf / psf.sum()


@pytest.mark.parametrize("shape", [(256, 256), (32, 48, 48)])
@pytest.mark.parametrize(
    ("peak", "gain", "offset", "read_noise"),
    [(40, 1, 0, 0), (200, 2, 100, 2), (60, 0.45, 400, 1), (3000, 5, -800, 0)],
)
def test_a_camera(backend, rng, shape, peak, gain, offset, read_noise):
    light, psf = lit(rng, shape, peak)
    image = offset + gain * rng.poisson(light) + rng.normal(0, read_noise, shape)
    with choose_device("cpu" if backend.name == "cpu" else "cuda", CPU) as device:
        found = estimate_noise(device, device.asarray(image), psf)
    assert found.shows_photons
    assert found.floor == -np.inf
    assert not any(found.model.correlation)
    assert found.model.gain == pytest.approx(gain, rel=0.08)
    for photons in np.quantile(light, [0.2, 0.95]):
        deviation = found.model.deviation_at(offset + gain * photons)
        assert deviation == pytest.approx(np.hypot(gain * photons**0.5, read_noise), rel=0.07)


def test_even_noise_is_the_end_with_no_gain(rng):
    light, psf = lit(rng, (200, 200), 200)
    found = estimate_noise(CPU, light + rng.normal(0, 3, light.shape), psf)
    assert not found.shows_photons
    assert found.model.deviation_at(light.mean()) == pytest.approx(3, rel=0.05)
    assert found.spectrum.deviation * found.unit == pytest.approx(3, rel=0.05)


@settings(max_examples=8)
@given(st.sampled_from([0, 0.2, 0.35, 0.5]), st.floats(0.2, 0.5), st.integers(0, 99))
def test_the_correlation_of_interpolated_noise(down, across, seed):
    rng = np.random.default_rng(seed)
    light, psf = lit(rng, (192, 192), 100)
    image = ndimage.shift(2.0 * rng.poisson(light), (down, across), order=1, mode="nearest")
    model = estimate_noise(CPU, image, psf).model
    expected = [t * (1 - t) / (t**2 + (1 - t) ** 2) for t in (down, across)]
    assert model.correlation == pytest.approx(expected, abs=0.1)
    assert model.gain == pytest.approx(2, rel=0.2)


def test_a_texture_is_not_taken_for_correlated_noise(rng):
    psf = np.outer([1, 2, 1], [1, 2, 1]) / 16
    scene = 20 * rng.normal(size=(200, 200)) + 300 * ndimage.gaussian_filter(
        rng.normal(size=(200, 200)), 3
    )
    found = estimate_noise(CPU, ndimage.convolve(scene, psf) + rng.normal(0, 1, scene.shape), psf)
    assert not any(found.model.correlation)


def test_noise_that_was_cut_off_at_a_floor(rng):
    light, psf = lit(rng, (256, 256), 300)
    found = estimate_noise(CPU, np.maximum(rng.poisson(light + 100) - 120.0, 0), psf)
    assert found.floor == 0
    assert found.model.deviation_at(0) == pytest.approx(120**0.5, rel=0.25)


@pytest.mark.parametrize("peak", [0.5, 3, 20])
@pytest.mark.parametrize("gain", [1, 2.3])
def test_counts_that_are_often_zero_have_no_floor(rng, peak, gain):
    light, psf = lit(rng, (160, 160), peak)
    assert estimate_noise(CPU, gain * rng.poisson(light).astype(float), psf).floor == -np.inf


@pytest.mark.parametrize("mean", [0.3, 4, 500])
def test_held_out_photons_are_uncorrelated_with_the_rest(rng, mean):
    counts = rng.poisson(mean, 200_000).astype(np.float32)
    surplus = held_out_surplus(CPU, counts, 0.3)
    kept, held_out = counts - surplus / 0.7, counts + surplus / 0.3
    assert abs(np.corrcoef(kept, held_out)[0, 1]) < 0.01
    assert held_out.var() == pytest.approx(mean / 0.3, rel=0.03)

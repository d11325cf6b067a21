import itertools

import numpy as np
import pytest
import skimage.color
import skimage.data
import skimage.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal

import gpurecon
from bench.paper_tables import experiment, psnr, tuned_with_truth
from gpurecon._device import CPU, choose_device
from gpurecon._images.deconvolution.chan import banks
from gpurecon._images.deconvolution.chan.wavelet import Packet

from .reference import rms

CAMERA = skimage.data.camera().astype(float)
FACE = CAMERA[70:170, 180:280]
SENSOR = {k: banks.outer([banks.sensor_mask(k)] * 2) for k in range(1, 6)}
MODES = {"periodic": "grid-wrap", "symmetric": "reflect"}


def convolution_matrix(psf, shape, boundary):
    """From the definition, by padding far enough for any PSF."""
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    widths = [(0, 0)] + [(n - 1 - n // 2, n // 2) for n in psf.shape]
    padded = np.pad(units, widths, "wrap" if boundary == "periodic" else "symmetric")
    return signal.convolve(padded, psf[None], "valid", "direct").reshape(len(units), -1).T


@pytest.mark.parametrize("mirror", [False, True])
@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.parametrize(
    ("factors", "shape"),
    [
        *(([banks.sensor_mask(k)] * 2, (9, 12)) for k in range(2, 9)),
        ([[0.1, 0.2, 0.4, 0.2, 0.1]], (3,)),
        ([[0.2, 0.6, 0.2], [1.0], [0.25, 0.5, 0.25]], (5, 4, 6)),
        ([[0.25, 0.5, 0.25], [1.0]], (7, 3)),
    ],
)
def test_every_bank_reconstructs_perfectly(backend, rng, factors, shape, levels, mirror):
    x = rng.normal(size=shape)
    with choose_device("cpu" if backend.name == "cpu" else "cuda", CPU) as device:
        source, result, zero = device.asarray(x.copy()), device.xp.empty(shape), device.xp.zeros(1)
        packet = Packet(
            device, source, [banks.bank_for(np.array(f)) for f in factors], mirror, False
        )
        device.program(packet.denoise(packet.signs, source, result, lambda _: zero, levels))()
    assert_allclose(backend.get(result), x, atol=1e-12)


@pytest.mark.parametrize(
    ("shape", "psf_shape", "boundary"),
    [
        ((12,), (4,), "periodic"),
        ((7, 10), (3, 4), "periodic"),
        ((4, 5), (9, 11), "periodic"),
        ((4, 5, 6), (3, 2, 3), "periodic"),
        ((11,), (5,), "symmetric"),
        ((7, 4), (3, 11), "symmetric"),
        ((4, 5, 3), (3, 3, 3), "symmetric"),
    ],
)
def test_tikhonov_equals_a_dense_solve(backend, rng, shape, psf_shape, boundary):
    image, psf = rng.normal(size=shape) + 1j, rng.random(psf_shape)
    for axis in range(psf.ndim * (boundary == "symmetric")):
        psf = psf + np.flip(psf, axis)
    blur = convolution_matrix(psf / psf.sum(), shape, boundary)
    exact = np.linalg.solve(blur.T @ blur + 0.03 * np.eye(len(blur)), blur.T @ image.ravel())
    result = backend.call(
        gpurecon.deconvolve, image, psf, method="tikhonov", boundary=boundary, regularization=0.03
    )
    assert_allclose(result.ravel(), exact, atol=1e-12)


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("beta", [0, 0.2])
@pytest.mark.parametrize(
    ("factor", "dual"), [(2, [-1, 2, 6, 2, -1]), (4, [-1, 2, 5, 4, 5, 2, -1]), (3, [1, 1, 1])]
)
def test_algorithms_1_and_2_equal_a_dense_solve(backend, rng, factor, dual, beta, boundary):
    image = rng.normal(size=(7, 5))
    low, back = (
        convolution_matrix(p / p.sum(), (7, 5), boundary)
        for p in (SENSOR[factor], np.outer(dual, dual))
    )
    exact = np.linalg.solve((1 - beta) * back @ low + beta * np.eye(35), back @ image.ravel())
    result = backend.call(
        gpurecon.deconvolve,
        image,
        SENSOR[factor],
        method="dual",
        boundary=boundary,
        regularization=beta,
    )
    assert_allclose(result.ravel(), exact, rtol=1e-6, atol=1e-9)


def algorithm_3(g, bank, steps, soft, levels):
    """From the paper's formulae, with periodic borders."""
    masks, duals = (
        [banks.outer(pair) for pair in itertools.product(side, repeat=g.ndim)] for side in bank
    )

    def analyse(k, x):
        return ndimage.correlate(x, masks[k], mode="wrap")

    def synthesise(k, x):
        return ndimage.convolve(x, duals[k], mode="wrap")

    def denoise(x, limits, depth):
        total = synthesise(
            0, denoise(analyse(0, x), limits, depth - 1) if depth > 1 else analyse(0, x)
        )
        for k, limit in enumerate(limits, 1):
            c = analyse(k, x)
            total += synthesise(k, (abs(c) > limit) * (c - soft * np.sign(c) * limit))
        return total

    f, high = synthesise(0, g), range(1, len(masks))
    for _ in range(steps):
        bands = [analyse(k, f) for k in high]
        limits = [
            np.median(abs(analyse(-1, b))) / 0.6745 * np.sqrt(2 * np.log(g.size)) for b in bands
        ]
        cleaned = [denoise(b, [t] * len(high), levels) for b, t in zip(bands, limits, strict=True)]
        f = synthesise(0, g) + sum(map(synthesise, high, cleaned))
    return denoise(f, limits, levels)


@pytest.mark.parametrize(
    ("factor", "threshold", "levels", "ndim"),
    [(2, "hard", 1, 2), (4, "soft", 2, 2), (3, "hard", 3, 1)],
)
def test_algorithm_3_against_its_formulae(backend, rng, factor, threshold, levels, ndim):
    g = (FACE[:24, 40:60] if ndim == 2 else FACE[50]) + rng.normal(
        size=(24, 20) if ndim == 2 else 100
    )
    mask = banks.sensor_mask(factor)
    options = {"method": "wavelet", "iterations": 3, "threshold": threshold, "levels": levels}
    result = backend.call(
        gpurecon.deconvolve, g, banks.outer([mask] * ndim), boundary="periodic", **options
    )
    assert_allclose(
        result, algorithm_3(g, banks.bank_for(mask), 3, threshold == "soft", levels), atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factor", "boundary", "expected"),
    [
        (2, "periodic", (29.84, 31.84, 31.78)),
        (2, "symmetric", (31.90, 32.68, 33.40)),
        (4, "periodic", (25.14, 26.22, 26.38)),
    ],
)
def test_the_boat_table_and_choosing_without_the_truth(data, factor, boundary, expected):
    crop = skimage.io.imread(data / "images" / "boat.png")[108:368, 108:368].astype(float)
    observed, psf, truth = experiment(crop, factor, 30)
    for method, figure in zip(("tikhonov", "dual", "wavelet"), expected, strict=True):
        best = tuned_with_truth(observed, psf, truth, method, boundary)
        assert best == pytest.approx(figure, abs=0.2)
        assert (
            psnr(gpurecon.deconvolve(observed, psf, method=method, boundary=boundary), truth)
            > best - 0.4
        )


@pytest.mark.slow
def test_the_default_beats_algorithm_3_stopped_with_the_truth():
    astronaut = 255 * skimage.color.rgb2gray(skimage.data.astronaut())
    gains = []
    for scene, factor in itertools.product((CAMERA, astronaut), (2, 4)):
        observed, psf, truth = experiment(gpurecon.resize(scene, 180), factor, 30)
        rival = tuned_with_truth(observed, psf, truth, "wavelet", "symmetric")
        gains.append(psnr(gpurecon.deconvolve(observed, psf), truth) - rival)
    assert np.mean(gains) > 1


@pytest.mark.slow
def test_the_default_beats_richardson_lucy_on_real_shake(data):
    from bench.paper_tables import shake_gains

    assert min(shake_gains(data)) > 1


@pytest.mark.parametrize("unit", [1, 255])
def test_a_dark_photograph_is_not_taken_for_counts(data, unit):
    blurred, psf = (
        skimage.io.imread(data / "blurred" / f"levin-{name}.png")
        for name in ("im2-kernel5-blurred", "kernel5")
    )
    _, report = gpurecon.deconvolve(blurred / unit, psf, full_output=True)
    assert "poisson" not in str(report)


def test_a_field_of_very_bright_stars_is_taken_for_counts(rng):
    stars, psf = np.zeros((128, 128)), np.zeros((15, 15))
    stars[tuple(rng.integers(0, 128, (2, 40)))] = rng.uniform(0, 2e6, 40)
    psf[7, 7] = 1
    psf = ndimage.gaussian_filter(psf, 2)
    image = rng.poisson(ndimage.convolve(stars, psf) + 5).astype(float)
    assert "poisson" in str(gpurecon.deconvolve(image, psf, full_output=True)[1])


@pytest.mark.parametrize("shape", [(300,), (50, 60), (20, 18, 22)])
def test_any_psf_with_no_shift_and_no_ringing(backend, rng, shape):
    ndim = len(shape)
    scene = ndimage.zoom(rng.random([n // 6 + 2 for n in shape]), 6, order=0)[
        tuple(slice(n + 3) for n in shape)
    ]
    scene += 0.02 * np.indices(scene.shape)[0]
    psf = 7 * rng.random((4,) * ndim) ** 3
    truth = scene[(slice(1, -2),) * ndim]
    observed = signal.convolve(scene, psf / psf.sum(), "valid") + rng.normal(0, 0.002, shape)
    error = backend.call(gpurecon.deconvolve, observed.astype("f4"), psf) - truth
    assert rms(error) < 0.25 * rms(observed - truth)
    assert rms(error[[0, 1, -2, -1]]) < 0.6 * rms(observed - truth)


@pytest.mark.parametrize("boundary", MODES)
def test_the_default_with_a_known_border(rng, boundary):
    observed = ndimage.convolve(FACE, SENSOR[4], mode=MODES[boundary]) + rng.normal(
        0, 1, FACE.shape
    )
    known, free = (
        rms(gpurecon.deconvolve(observed, SENSOR[4], boundary=b) - FACE) for b in (boundary, "free")
    )
    assert known < min(1.02 * free, 0.6 * rms(observed - FACE))


def test_missing_pixels_are_filled(backend, rng):
    observed, psf, truth = experiment(FACE[:64, :64], 2, 40)
    whole = rms(gpurecon.deconvolve(observed, psf) - truth)
    observed[rng.random(observed.shape) < 0.2] = np.nan
    observed[2:10, 2:12] = np.nan
    assert rms(backend.call(gpurecon.deconvolve, observed, psf) - truth) < 1.5 * whole


@pytest.mark.parametrize("method", ["auto", "tikhonov", "dual", "wavelet"])
def test_constants_scaling_and_channels(backend, method):
    for level in (0, 7.25):
        flat = np.full((9, 12), level)
        assert_array_equal(backend.call(gpurecon.deconvolve, flat, SENSOR[2], method=method), flat)
        fused = backend.call(gpurecon.superresolve, np.array([flat] * 3), 2, method=method)
        assert_allclose(fused, np.full((18, 24), level), rtol=1e-12)
    observed, psf, _ = experiment(FACE[:40, :40], 2, 30)
    both = backend.call(
        gpurecon.deconvolve,
        np.array([observed, observed * 2.0**-70]),
        psf,
        method=method,
        channel_axis=0,
    )
    assert_allclose(both[1] * 2.0**70, both[0], rtol=1e-6)
    assert rms(both[0] - gpurecon.deconvolve(observed, psf, method=method)) < 0.05


@pytest.mark.parametrize("boundary", [None, "periodic", "symmetric"])
@pytest.mark.parametrize("shape", [(1,), (2,), (1, 30), (3, 2), (2, 1, 5)])
def test_tiny_images_under_a_larger_psf(rng, shape, boundary):
    result = gpurecon.deconvolve(rng.random(shape), np.ones((7,) * len(shape)), boundary=boundary)
    assert result.shape == shape
    assert np.isfinite(result).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"psf": np.ones(3)}, "psf must have 2 axes"),
        ({"psf": [[1, -1]]}, "sums to zero"),
        ({"psf": [[1, np.nan]]}, r"psf\[0, 1\] is not finite"),
        ({"image": np.full((9, 9), np.nan)}, "every pixel is NaN"),
        ({"method": "wavelet", "psf": np.eye(3)}, "separable.*'auto'"),
        ({"method": "tikhonov", "boundary": "free"}, "method='auto'"),
        ({"method": "tikhonov", "boundary": "symmetric", "psf": np.eye(3)}, "symmetric.*'auto'"),
        ({"method": "dual", "image": np.where(np.eye(9), np.nan, 1)}, "missing pixels.*'auto'"),
        ({"regularization": 0.1}, "belongs to method 'tikhonov' or 'dual'"),
        ({"noise": -1}, "noise must be"),
    ],
)
def test_bad_input_names_the_way_out(changes, message):
    with pytest.raises(ValueError, match=message):
        gpurecon.deconvolve(**{"image": FACE, "psf": SENSOR[2]} | changes)


def frames_of(scene, pixel, size, shifts):
    """Box-sampled frames, for shifts in whole scene pixels from an origin 40 pixels in."""
    views = (scene[40 + y :, 40 + x :][: size * pixel, : size * pixel] for y, x in shifts)
    return np.array([view.reshape(size, pixel, size, pixel).mean(axis=(1, 3)) for view in views])


@pytest.mark.parametrize("name", ["camera", "brick", "gravel"])
def test_register_aliased_frames(backend, rng, name):
    shifts = rng.integers(-35, 35, (7, 2))
    frames = frames_of(getattr(skimage.data, name)().astype(float), 6, 64, shifts) + rng.normal(
        0, 1, (7, 64, 64)
    )
    frames[3, 10:20, 30:35] = np.nan
    assert_allclose(
        backend.call(gpurecon.register, frames, reference=2), (shifts - shifts[2]) / 6, atol=0.05
    )


def test_register_volumes(backend, rng):
    volume = ndimage.gaussian_filter(rng.normal(size=(30, 30, 30)), 1.5)
    frames = np.array([volume, ndimage.shift(volume, (-0.3, 1.6, 0))])[:, 4:-4, 4:-4, 4:-4]
    assert_allclose(backend.call(gpurecon.register, frames)[1], (0.3, -1.6, 0), atol=0.02)


@pytest.mark.filterwarnings("ignore:frames .* do not match")
def test_superresolve_any_shifts_with_a_stray_frame(backend, rng):
    shifts = np.r_[[[0, 0]], rng.integers(-9, 9, (11, 2))]
    frames = frames_of(CAMERA[20:, 100:], 6, 32, shifts) + rng.normal(0, 1, (12, 32, 32))
    truth = frames_of(CAMERA[20:, 100:], 2, 96, shifts[:1])[0]
    known = rms(gpurecon.superresolve(frames, 3, shifts=shifts / 6) - truth)
    assert known < 0.55 * rms(gpurecon.resize(frames[0], 96) - truth)
    frames[5] = ndimage.gaussian_filter(frames[5], 2) + 20
    frames[7, :9] = np.nan
    assert rms(backend.call(gpurecon.superresolve, frames, 3) - truth) < 1.2 * known


@pytest.mark.parametrize(
    ("method", "options"), [("tikhonov", {"regularization": 0.02}), ("wavelet", {"iterations": 2})]
)
@pytest.mark.parametrize("factor", [2, 3, 4])
def test_a_full_array_of_sensors_is_a_deconvolution(backend, rng, factor, method, options):
    observed = ndimage.convolve(FACE[:36, :48], SENSOR[factor]) + rng.normal(size=(36, 48))
    sensors = rng.permutation(list(np.ndindex(factor, factor)))
    frames = np.array([observed[i::factor, j::factor] for i, j in sensors])
    shifts = (sensors + (1 - factor) / 2) / factor
    fused = backend.call(
        gpurecon.superresolve, frames, factor, shifts=shifts, method=method, **options
    )
    assert_allclose(fused, gpurecon.deconvolve(observed, SENSOR[factor], method=method, **options))


@pytest.mark.parametrize("method", ["auto", "dual"])
def test_half_the_sensors_missing(backend, method):
    observed, psf, truth = experiment(FACE[:68, :68], 4, 40)
    sensors = np.array([(i, j) for i, j in np.ndindex(4, 4) if (i + j) % 2 == 0])
    frames = np.array([observed[i::4, j::4] for i, j in sensors])
    fused = backend.call(
        gpurecon.superresolve, frames, 4, shifts=(sensors - 1.5) / 4, method=method
    )
    assert psnr(fused, truth) > psnr(gpurecon.deconvolve(observed, psf, method=method), truth) - 1.5


def test_a_registered_lattice_lands_on_the_reference_frame():
    shifts = 4 * np.array(list(np.ndindex(2, 2)))
    frames, truth = frames_of(CAMERA, 8, 48, shifts), frames_of(CAMERA, 4, 96, shifts[:1])[0]
    fused = gpurecon.superresolve(frames, 2, method="dual")
    assert rms(fused - truth) < 0.8 * rms(gpurecon.resize(frames[0], 96) - truth)
    with pytest.raises(ValueError, match=r"multiples of 1/2.*'auto'"):
        gpurecon.superresolve(frames, 2, shifts=shifts / 13, method="dual")
    with pytest.raises(ValueError, match="a row for each frame"):
        gpurecon.superresolve(frames, 2, shifts=shifts[1:])


@pytest.mark.parametrize("snr", [300, 1e9])
def test_cleaner_data_never_give_a_worse_result(snr):
    (noisy, psf, truth), (clean, _, _) = (experiment(FACE, 4, level) for level in (40, snr))
    assert (
        psnr(gpurecon.deconvolve(clean, psf), truth)
        > psnr(gpurecon.deconvolve(noisy, psf), truth) + 2
    )


def test_a_mirrored_border_that_the_psf_rules_out_is_not_dropped_silently():
    psf, options = [[1, 2, 4]], {"noise": 1, "iterations": 2}
    with pytest.warns(UserWarning, match="boundary='free' is used"):
        result = gpurecon.deconvolve(FACE, psf, boundary="symmetric", **options)
    assert_array_equal(result, gpurecon.deconvolve(FACE, psf, boundary="free", **options))

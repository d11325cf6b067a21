"""A dull channel, row, tile or block never decides an automatic choice for the rest."""

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage

import gpurecon
import gpurecon.distributed
from gpurecon._chunked import blocks
from gpurecon._device import CPU
from gpurecon._scattered import FitOptions, Grid
from gpurecon._scattered.selection import signals_of_samples
from gpurecon._scattered.terms import Samples

from .reference import rms

NOISE = 0.05
GOOD = 0.8 * NOISE  # a fit that suits the waves beats the noise; one that suits a ramp gives 0.5
SIDE = 33
GRID = {"shape": SIDE, "bounds": [(0, 1)] * 2}
NODES = np.stack(np.meshgrid(*[np.linspace(0, 1, SIDE)] * 2, indexing="ij"), -1)
POINTS = np.random.default_rng(1).random((3000, 2))


def waves(points):
    return np.sin(12 * points[..., 0]) * np.cos(9 * points[..., 1])


def noisy(values, seed=0):
    return values + np.random.default_rng(seed).normal(0, NOISE, np.shape(values))


WAVES = noisy(waves(POINTS))
DULL = {
    "zero": np.zeros(len(POINTS)),
    "plane": POINTS @ [3, 2],
    "noisy ramp": noisy(POINTS @ [3, 2], seed=2),
}


def by_accumulator(points, values, **grid):
    total = gpurecon.Accumulator(**grid)
    total.add(points, values)
    return total.fit().grid()


def in_chunks(points, values, chunks=16, **grid):
    with dask.config.set(scheduler="synchronous"):
        return gpurecon.distributed.reconstruct(points, values, chunks=chunks, **grid).compute()


WAYS = {
    "reconstruct": gpurecon.reconstruct,
    "gcv": lambda *arrays, **grid: gpurecon.reconstruct(*arrays, smoothing="gcv", **grid),
    "huber": lambda *arrays, **grid: gpurecon.reconstruct(*arrays, loss="huber", **grid),
    "plan": lambda points, values, **grid: gpurecon.Plan(points, **grid).fit(values).grid(),
    "accumulator": by_accumulator,
    "chunks": in_chunks,
}


@pytest.mark.parametrize("has_gap", [False, True], ids=["complete", "one NaN"])
@pytest.mark.parametrize("dull", DULL)
@pytest.mark.parametrize("way", WAYS)
def test_a_dull_first_channel(way, dull, has_gap):
    values = np.c_[DULL[dull], WAVES]
    if has_gap:
        values[7, 1] = np.nan
    assert rms(WAYS[way](POINTS, values, **GRID)[..., 1] - waves(NODES)) < GOOD


def test_a_dull_channel_changes_nothing(backend):
    values = np.c_[DULL["noisy ramp"], WAVES]
    values[7, 1] = np.nan
    together = backend.call(gpurecon.fit, POINTS, values, **GRID)
    alone = backend.call(gpurecon.fit, POINTS, values[:, 1], **GRID)
    assert_allclose([together.smoothing, together.tension], [alone.smoothing, alone.tension])


@pytest.mark.parametrize("channels", [1, 8, 9, 16])
def test_purely_imaginary_channels(channels):
    values = 1j * noisy(np.repeat(waves(POINTS)[:, None], channels, axis=1))
    nodes = gpurecon.reconstruct(POINTS, values, **GRID)
    assert rms(nodes.imag - waves(NODES)[..., None]) < GOOD


@settings(max_examples=6)
@given(place=st.integers(0, 39))
def test_one_lively_channel_among_forty(place):
    values = noisy(np.zeros((len(POINTS), 40)))
    values[:, place] = WAVES
    assert rms(gpurecon.reconstruct(POINTS, values, **GRID)[..., place] - waves(NODES)) < GOOD


def test_the_order_of_channels_is_irrelevant(rng):
    values = noisy(np.stack([waves(POINTS * k / 8) for k in range(1, 11)], axis=1))
    forwards = gpurecon.fit(POINTS, values, smoothing="gcv", **GRID)
    shuffled = gpurecon.fit(POINTS, rng.permutation(values, axis=1), smoothing="gcv", **GRID)
    assert shuffled.smoothing == pytest.approx(forwards.smoothing, rel=1e-3)


def test_channels_that_are_all_dull_are_smoothed():
    values = np.c_[DULL["zero"], DULL["noisy ramp"]]
    assert rms(gpurecon.reconstruct(POINTS, values, **GRID)[..., 1] - NODES @ [3, 2]) < NOISE / 8


@pytest.mark.parametrize("noise_in_dull_rows", [0, 1])
@pytest.mark.parametrize("positions", ["shared", "own", "own gaps"])
def test_resample_with_nine_dull_rows_in_ten(backend, rng, positions, noise_in_dull_rows):
    x = np.sort(rng.random((200, 300) if positions == "own" else 300))
    is_lively = (np.arange(200) % 10 == 7)[:, None]
    noise = rng.normal(0, NOISE, (200, 300))
    values = np.where(is_lively, np.sin(40 * x) + noise, 3 + noise_in_dull_rows * noise)
    if positions == "own gaps":
        values[rng.random(values.shape) < 0.02] = np.nan
    rows = backend.call(gpurecon.resample, values, x, 101, bounds=(0, 1))
    inner = np.s_[3:-3]
    assert rms((rows[7::10] - np.sin(40 * np.linspace(0, 1, 101)))[:, inner]) < GOOD


@pytest.mark.parametrize("noise_in_tile", [0, NOISE])
def test_a_flat_fullest_tile(rng, noise_in_tile):
    def fading_waves(points):
        return waves(2 * points) * np.clip(5 * points[..., 0] - 2.5, 0, 1)

    points = np.r_[rng.random((20_000, 2)), 0.2 * rng.random((2000, 2))]
    values = fading_waves(points) + rng.normal(
        0, np.where(points[:, 0] > 0.5, NOISE, noise_in_tile)
    )
    nodes = in_chunks(points, values, shape=97, bounds=GRID["bounds"], chunks=24)
    assert rms((nodes[::3, ::3] - fading_waves(NODES))[-10:]) < GOOD


def test_inpaint_with_a_dull_channel_that_has_fewer_holes(rng):
    image = noisy(np.stack([NODES @ [3, 2], waves(NODES)], axis=-1))
    holes = rng.random((SIDE, SIDE)) < 0.3
    image[holes, 1] = np.nan
    filled = gpurecon.inpaint(image, channel_axis=-1)
    assert rms((filled[..., 1] - waves(NODES))[holes]) < 1.2 * NOISE


@pytest.fixture
def framed(rng, monkeypatch):
    """A textured picture whose middle block of nine is blank."""
    monkeypatch.setattr(blocks, "_PIXELS_TO_ESTIMATE_ON", 48**2)
    picture = ndimage.gaussian_filter(rng.normal(size=(192, 192)), 1.5)
    picture[40:152, 40:152] = 0
    return picture / picture.std()


def test_deconvolving_in_blocks_with_a_blank_middle(framed):
    psf = np.outer([1, 2, 1], [1, 2, 1]) / 16
    blurred = noisy(ndimage.convolve(framed, psf))
    blurred[44:148, 44:148] = 0
    whole = gpurecon.deconvolve(blurred, psf, noise=NOISE)
    result = gpurecon.distributed.deconvolve(da.from_array(blurred, 64), psf).compute()
    assert rms(result - framed) < 1.2 * rms(whole - framed)
    assert gpurecon.deconvolve(blurred, psf, full_output=True)[1].noise == pytest.approx(
        NOISE, rel=0.1
    )


def test_resizing_in_blocks_with_a_blank_middle(framed):
    coarse = framed[::2, ::2]
    options = {"method": "sobolev", "sensor": "point", "sample": "restored"}
    whole = gpurecon.resize(coarse, 192, **options)
    result = gpurecon.distributed.resize(da.from_array(coarse, 32), 192, **options).compute()
    assert rms(result - whole) < 0.02


@pytest.mark.parametrize("noise", ["standard_normal", "standard_cauchy", "standard_exponential"])
def test_pure_noise_is_rarely_taken_for_a_signal(rng, noise):
    samples = Samples(CPU, Grid(((0.0, 1.0),) * 2, (32, 32), ("free",) * 2), POINTS)
    rows = getattr(rng, noise)((1000, len(POINTS)))
    signals = signals_of_samples(samples, rows, FitOptions.checked(2), is_alone=False)
    assert (signals.significance > 4).mean() < 0.02

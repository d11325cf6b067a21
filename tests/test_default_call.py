"""``fit(points, values)``: the model that it chooses, its grid, and what it tells."""

import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpurecon
from bench import datasets
from bench.simulated import Field
from bench.surveys import by_default
from gpurecon._device import CPU
from gpurecon._scattered.selection import Subset

from .reference import rms
from .surveys import field, survey


@pytest.mark.parametrize(
    ("covariance", "noise", "ndim"),
    [
        ("exponential", 0.03, 2),
        ("Matérn 3/2", 0.4, 2),
        ("Gaussian", 0.4, 2),
        ("exponential", 0.4, 3),
    ],
)
def test_nearly_as_good_as_kriging_with_the_true_covariance(covariance, noise, ndim):
    data, best = Field(covariance, 400, noise, ratio=1, ndim=ndim).draw()
    assert by_default(data) < (1.25 if covariance == "Gaussian" else 1.12) * best


def test_a_smooth_field_gets_nearly_its_best_smoothing_however_dense_the_samples(rng):
    points = rng.uniform(0, 60, (300_000, 2))
    values = field(points / 2) + rng.normal(0, 0.5, len(points))
    truth = field(np.indices((61, 61)).reshape(2, -1).T / 2).reshape(61, 61)
    errors = [
        rms(gpurecon.reconstruct(points, values, 61, smoothing=s, bounds=[(0, 60)] * 2) - truth)
        for s in ("auto", 100, 300, 1000, 3000)
    ]
    assert errors[0] < 1.15 * min(errors[1:])


@pytest.mark.parametrize("smoothing", ["auto", "gcv", 2.0])
@pytest.mark.parametrize("ndim", [1, 2])
def test_noise_is_that_of_a_sample_of_weight_one(backend, rng, ndim, smoothing):
    points, weights = rng.uniform(0, 30, (4000, ndim)), rng.uniform(0.5, 4, 4000)
    noise = rng.normal(0, (0.2, 3), (4000, 2)) / np.sqrt(weights)[:, None]
    values = np.outer(field(points), (1, 10)) + noise
    spline = backend.call(gpurecon.fit, points, values, 31, weights=weights, smoothing=smoothing)
    assert_allclose(backend.get(spline.noise), (0.2, 3), rtol=0.1)


def test_noise_of_a_complex_channel_and_of_sums(rng):
    points, values, grid = survey("dense", 40, noise=0.3)
    both = values + 1j * rng.normal(0, 0.4, len(values))
    assert gpurecon.fit(points, both, smoothing=3, **grid).noise == pytest.approx(0.5, rel=0.07)
    total = gpurecon.Accumulator(17, bounds=grid["bounds"], smoothing=3)
    total.add(points, values)
    assert "as sums" in repr(total)
    at_once = gpurecon.fit(points, values, 17, bounds=grid["bounds"], smoothing=3)
    assert total.fit().noise == pytest.approx(at_once.noise, rel=1e-6)


@pytest.mark.parametrize(
    ("ndim", "options"),
    [(2, {}), (2, {"boundary": "periodic", "order": 1, "loss": "huber"}), (1, {"basis": "omoms"})],
)
def test_settings_are_plain_repeat_the_fit_and_are_saved(tmp_path, ndim, options):
    points, values, _ = survey("even", 150 if ndim == 1 else 14, ndim, noise=0.2)
    spline = gpurecon.fit(points, values, **options)
    again = gpurecon.fit(points, values, **json.loads(json.dumps(spline.settings)))
    assert_array_equal(again.grid(), spline.grid())
    spline.save(tmp_path / "a.npz")
    loaded = gpurecon.load(tmp_path / "a.npz")
    assert (loaded.settings, loaded.noise) == (spline.settings, spline.noise)
    assert np.load(tmp_path / "a.npz")["version"] == 1


def test_axes_in_different_units_get_a_scale_and_a_grid_to_match(rng):
    shares = rng.random((1500, 2))
    values = np.sin(7 * shares[:, 0]) * np.cos(6 * shares[:, 1])
    points = shares * (86400, 30)
    spline = gpurecon.fit(points, values + rng.normal(0, 0.05, 1500))
    assert rms(spline(points) - values) < 0.03
    assert 0.4 < spline.shape[0] / spline.shape[1] < 2.5
    assert "scale=" in str(spline.report)
    far = np.isnan(gpurecon.reconstruct(points, values, max_distance=100))
    assert 0 < far.mean() < 0.5
    assert gpurecon.fit(points, values, 20, scale=1).scale == (1, 1)


def test_a_long_strip_keeps_its_units(rng):
    points = rng.random((2000, 2)) * (400, 20)
    along, across = gpurecon.fit(points, field(points) + rng.normal(0, 0.05, 2000)).scale
    assert 0.5 < along / across < 2


def test_summed_samples_choose_as_held_ones_do(backend, rng):
    points, values, grid = survey("dense", 50, noise=0.3)
    halves = [gpurecon.Accumulator(20, bounds=grid["bounds"]) for _ in range(2)]
    in_strips = np.argsort(points[:, 0])
    for k, rows in enumerate(np.array_split(in_strips, 6)):
        backend.call(halves[k // 3].add, points[rows], values[rows])
    total = sum(halves)
    assert "as sums" in repr(total)
    summed, held = total.fit(), gpurecon.fit(points, values, 20, bounds=grid["bounds"])
    assert rms(backend.get(summed.grid()) - held.grid()) < 0.02
    assert summed.noise == pytest.approx(0.3, rel=0.1)


def test_the_subset_is_bounded_and_covers_every_piece(rng):
    grid = gpurecon._scattered.make_grid(np.array([(0.0, 8), (0, 1)]), 20)
    pieces = [rng.random((20_000, 2)) + (k, 0) for k in range(8)]
    parts = [Subset.of(CPU, grid, p, p[:, :1], None, seed) for seed, p in enumerate(pieces)]
    subset = Subset.joined(CPU, grid, parts)
    assert (len(subset.points), subset.usable) == (8192, 160_000)
    assert np.bincount(subset.points[:, 0].astype(int)).min() > 500


def test_tiles_choose_from_the_whole_domain(rng):
    points, values, grid = survey("dense", 48, noise=0.2)
    tiled = gpurecon.distributed.reconstruct(points, values, chunks=16, **grid).compute()
    assert rms(tiled - gpurecon.reconstruct(points, values, **grid)) < 2e-3


@pytest.mark.parametrize(("samples", "nodes"), [(100, 3200), (20_000, 160_000), (400_000, 400_000)])
def test_the_default_grid_has_square_cells_and_more_nodes_than_few_samples(rng, samples, nodes):
    points = rng.random((samples, 2)) * (30, 10)
    rows, columns = gpurecon.fit(points, points[:, 0], smoothing=1e3).shape
    assert rows * columns == pytest.approx(nodes, rel=0.03)
    assert rows / columns == pytest.approx(3, rel=0.07)


@pytest.mark.parametrize(("samples", "strays"), [(30, 1), (500, 60), (50_000, 2)])
def test_warns_of_stray_coordinates(rng, samples, strays):
    points = rng.uniform(100, 900, (samples, 2))
    points[:strays, 1] = -9999
    with pytest.warns(UserWarning, match="axis 1 reaches -9999.*bounds="):
        gpurecon.fit(points, points[:, 0], 10, smoothing=1)
    with pytest.warns(UserWarning, match="axis 1 reaches -9999"):
        gpurecon.distributed.reconstruct(points, points[:, 0], 10, chunks=10, smoothing=1)


def test_warns_of_a_tight_cluster_but_not_of_repeated_stations_or_a_cloud(rng):
    points = np.r_[rng.random((200, 2)), rng.normal(0.5, 0.002, (1000, 2))]
    with pytest.warns(UserWarning, match="too coarse for a tight cluster.*spacing="):
        gpurecon.fit(points, points[:, 0], smoothing=1)
    with warnings.catch_warnings(action="error"):
        for others in (np.repeat(points[:20], 100, axis=0), rng.normal(size=(3000, 2))):
            gpurecon.fit(others, others[:, 0], smoothing=1)
        gpurecon.fit(points, points[:, 0], 20, smoothing=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("load", "anisotropy", "most"),
    [
        (datasets.heaton, None, 1.34),
        (datasets.sic97, None, 60),
        (datasets.jura_residuals, None, 0.44),
        (datasets.argo, None, 1.45),
        (datasets.slab, None, 0.08),
    ],
)
def test_held_out_error_on_real_surveys(data, load, anisotropy, most):
    assert by_default(load(), anisotropy=anisotropy) < most


def test_noise_among_sparse_samples_in_a_volume_is_not_taken_for_the_field(rng):
    points = rng.random((1200, 3))
    field = np.cos(8 * points[:, 0] + 3 * points[:, 1]) * np.sin(5 * points[:, 2])
    spline = gpurecon.fit(points, field + rng.normal(0, 0.1, 1200), 14)
    assert spline.noise == pytest.approx(0.1, rel=0.2)
    assert np.std(spline(points) - field) < 0.07

"""Covariates, against the joint normal equations."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpurecon
from bench import error_maps

from . import reference
from .reference import rms


def survey(rng, count, ndim, noise=0.1):
    """Points, a smooth field there, a rough and a smooth covariate, and values with effects 2 and -1."""
    points = rng.uniform(0, 10, (count, ndim))
    field = np.sin(points[:, 0]) * np.cos(points[:, -1] / 2)
    covariates = np.c_[rng.normal(size=count), 50 + np.sin(4 * points.sum(axis=1))]
    return points, field, covariates, field + covariates @ [2, -1] + rng.normal(0, noise, count)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((40,), {"boundary": "mirror"}),
        ((14, 15), {"anisotropy": [[2, 1], [1, 2]]}),
        ((6, 7, 5), {"degree": 2}),
    ],
)
def test_it_is_the_joint_minimiser(backend, rng, shape, options):
    points, _, covariates, values = survey(rng, 300, len(shape))
    weights = rng.uniform(0.1, 3, 300)
    options |= {
        "shape": shape,
        "bounds": [(0, 10)] * len(shape),
        "smoothing": 0.3,
        "weights": weights,
    }
    system = reference.equations(points, values, **options)
    weighted = covariates * weights[:, None]
    cross = system.at(points).T @ weighted
    joint = np.block([[system.matrix.toarray(), cross], [cross.T, covariates.T @ weighted]])
    *coefficients, first, second = np.linalg.solve(joint, np.r_[system.side, values @ weighted])

    spline = backend.call(gpurecon.fit, points, values, covariates=covariates, tol=1e-8, **options)
    assert_allclose(backend.get(spline.effects), [first, second], rtol=1e-7)
    assert_allclose(
        backend.get(spline.grid(covariates=0)).ravel(), system.nodes @ coefficients, atol=1e-5
    )
    expected = system.at(points) @ coefficients + covariates @ [first, second]
    assert_allclose(backend.call(spline, points, covariates=covariates), expected, atol=1e-5)


def test_under_tension_an_added_effect_comes_back_exactly(rng):
    points, _, covariates, values = survey(rng, 300, 2)
    options = {"shape": 15, "smoothing": 0.3, "tension": 0.5, "covariates": covariates, "tol": 1e-8}
    plain, shifted = (
        gpurecon.fit(points, v, **options) for v in (values, values + covariates @ [3, 4])
    )
    assert_allclose(shifted.effects - plain.effects, [3, 4], atol=1e-7)
    assert_allclose(shifted.grid(covariates=0), plain.grid(covariates=0), atol=1e-5)


@pytest.mark.parametrize(("ndim", "smoothing"), [(1, "auto"), (2, "auto"), (2, "gcv"), (3, "auto")])
def test_the_choice_sees_the_values_less_the_effects(rng, ndim, smoothing):
    points, field, covariates, values = survey(rng, 1500, ndim)
    spline = gpurecon.fit(points, values, 14, covariates=covariates, smoothing=smoothing)
    assert_allclose(spline.effects, [2, -1], atol=0.03)
    assert spline.noise == pytest.approx(0.1, rel=0.25)
    assert rms(spline(points, covariates=covariates) - field - covariates @ [2, -1]) < 0.06
    again = gpurecon.fit(points, values, covariates=covariates, **spline.settings)
    assert_allclose(again.grid(covariates=0), spline.grid(covariates=0))


def test_collinear_constant_and_plane_covariates_are_no_error(rng):
    points, _, covariates, values = survey(rng, 500, 2)
    wide = np.c_[covariates, covariates[:, 0], np.full(500, 7.0), np.zeros(500), points @ [1, 2]]
    effects = gpurecon.fit(points, values, covariates=wide).effects
    assert_allclose(effects, [1, -1, 1, 0, 0, 0], atol=0.03)


def test_more_covariates_than_samples_are_shrunk(rng):
    points, field, _, _ = survey(rng, 400, 2)
    useless = rng.normal(size=(400, 120))
    spline = gpurecon.fit(
        points[:100], field[:100], 20, bounds=[(0, 10)] * 2, covariates=useless[:100]
    )
    plain = gpurecon.fit(points[:100], field[:100], 20, bounds=[(0, 10)] * 2)
    error = rms(spline(points[100:], covariates=useless[100:]) - field[100:])
    assert error < 1.3 * rms(plain(points[100:]) - field[100:])


def test_a_nan_is_a_missing_sample_and_channels_have_their_own_effects(backend, rng):
    points, _, covariates, values = survey(rng, 300, 2)
    covariates[:30, 1] = np.nan
    table = np.c_[values * (1 + 2j), np.where(points[:, 0] > 8, np.nan, values)].astype(
        np.complex64
    )
    options = {"shape": 12, "bounds": [(0, 10)] * 2, "smoothing": 0.1}
    spline = backend.call(gpurecon.fit, points, table, covariates=covariates, **options)
    assert spline.report.samples_skipped == 30
    for k in range(2):
        alone = gpurecon.fit(points[30:], table[30:, k], covariates=covariates[30:], **options)
        assert_allclose(backend.get(spline.effects)[:, k], alone.effects, atol=1e-4)
    found = backend.call(spline, points, covariates=covariates)
    assert found.dtype == np.complex64
    assert np.isnan(found).any(axis=1).tolist() == [True] * 30 + [False] * 270


def test_huber_s_loss_guards_the_effects_too(rng):
    points, _, covariates, values = survey(rng, 600, 2)
    values[np.argsort(covariates[:, 0])[-25:]] += 30
    options = {"shape": 14, "smoothing": 0.1, "covariates": covariates}
    assert gpurecon.fit(points, values, **options).effects[0] > 4
    assert_allclose(
        gpurecon.fit(points, values, loss="huber", **options).effects, [2, -1], atol=0.06
    )


def test_reconstruct_plans_and_xarray_take_them(rng):
    points, _, covariates, values = survey(rng, 300, 2)
    at_nodes = rng.normal(size=(9, 9, 2))
    spline = gpurecon.fit(points, values, 9, covariates=covariates, smoothing=1)
    expected = spline.grid(covariates=0) + at_nodes @ spline.effects
    assert_allclose(spline.to_xarray(covariates=at_nodes), expected)
    assert_allclose(
        gpurecon.reconstruct(points, values, 9, covariates=(covariates, at_nodes), smoothing=1),
        expected,
    )
    plan = pickle.loads(pickle.dumps(gpurecon.Plan(points, 9, covariates=covariates, smoothing=1)))
    fine, coarse = plan.pyramid(values, 2)
    assert_allclose(fine.grid(covariates=at_nodes), expected)
    assert_allclose(coarse.effects, [2, -1], atol=0.1)


def test_inpaint_fills_the_covariates_gaps_first(backend, rng):
    y, x = np.indices((30, 32))
    texture = rng.normal(size=y.shape)
    truth = np.sin(y / 9) + x / 20 + 3 * texture
    days = np.stack([texture, np.where(x < 6, np.nan, texture), np.full(y.shape, np.nan)], -1)
    hole = (abs(y - 15) < 6) & (abs(x - 12) < 9)
    filled = backend.call(gpurecon.inpaint, truth, hole, covariates=days)
    assert_allclose(filled[~hole], truth[~hole])
    assert rms((filled - truth)[hole]) < 0.05


def test_mistakes_are_named(rng):
    points, _, covariates, values = survey(rng, 100, 2)
    spline = gpurecon.fit(points, values, 8, covariates=covariates, smoothing=1)
    mistakes = {
        "or covariates=0": spline.grid,
        r"shape \(100, 2\)": lambda: spline(points, covariates=covariates[:, :1]),
        "takes none": lambda: gpurecon.fit(points, values, 8).grid(covariates=0),
        r"shape \(100, k\)": lambda: gpurecon.fit(points, values, covariates=covariates.T),
        "covariates.*infinite": lambda: gpurecon.fit(
            points, values, covariates=covariates * np.inf
        ),
        "must be a pair": lambda: gpurecon.reconstruct(points, values, covariates=covariates),
        r"shape \(8, 8, 2\)": lambda: gpurecon.reconstruct(
            points, values, 8, covariates=(covariates,) * 2
        ),
        "logarithm": lambda: gpurecon.fit(points, values, covariates=covariates, limits=(0, None)),
        "no usable samples": lambda: gpurecon.fit(points, values, covariates=covariates * np.nan),
        r"shape \(4, 5, k\)": lambda: gpurecon.inpaint(
            np.ones((4, 5)), np.eye(4, 5), covariates=np.ones((2, 4, 5))
        ),
    }
    for message, call in mistakes.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_real_covariates_pay(data):
    assert error_maps.gravity_with_height() <= 4.8
    sites = ("Madrid", "StPetersburg", "Vladivostok")
    assert np.mean([error_maps.modis_with_other_days(site) for site in sites]) < 0.5

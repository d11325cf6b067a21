"""The parts of the automatic choice, each against its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, spatial, special

from gpurecon._common import ignore
from gpurecon._device import CPU, choose_device
from gpurecon._scattered import Grid
from gpurecon._scattered.selection.held_out import Targets, advantage
from gpurecon._scattered.selection.likelihood import Likelihood
from gpurecon._scattered.selection.model import Model
from gpurecon._scattered.selection.subset import Subset, thinning_at
from gpurecon._scattered.selection.tree import Observations, Tree
from gpurecon._scattered.selection.variogram import Spectrum, Variograms


def variogram(distances, ndim):
    """The closed form for the spectrum 1 / (25 k² + k⁴)."""
    x = 5 * np.maximum(distances, 1e-12)
    if ndim == 1:
        return (x + np.expm1(-x)) / 250
    if ndim == 2:
        return (np.log(x / 2) + np.euler_gamma + special.k0(x)) / (50 * np.pi)
    return (1 + np.expm1(-x) / x) / (20 * np.pi)


def tree_of(points, values, weights=None, device=CPU):
    box = np.c_[points.min(axis=0), points.max(axis=0)]
    arrays = [
        None if own is None else device.asarray(own) for own in (points.T, values[None], weights)
    ]
    samples = Observations(device, arrays[0], box, arrays[1], arrays[2], 1.0, 1.0)
    return Tree(samples, np.eye(points.shape[1]))


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_variogram_has_its_closed_form(ndim):
    field = Variograms([Spectrum(25, 1, 0)], ndim, 1.0)
    for r in (0.01, 0.1, 1.0):
        expected = 2 * variogram(r, ndim) - variogram(2 * r, ndim) / 2
        assert field.roughness(r)[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("weights", [(25, 1, 0), (25, 1, 0.002), (1, 2, 1), (4, 1, 0.1)])
def test_the_gaussians_add_up_to_the_spectrum(weights):
    a, b, c = weights
    field, k = Variograms([Spectrum(a, b, c)], 1, 1.0), np.geomspace(0.1, 100, 20)
    assert_allclose(field.power(k)[0], 1 / (a * k**2 + b * k**4 + c * k**6), rtol=2e-3)
    k = np.geomspace(10 * np.pi, 1e5, 4000)
    tail = integrate.trapezoid(1 / (a * k**2 + b * k**4 + c * k**6), k)
    assert field.beyond(np.array([0.1]))[0] == pytest.approx(tail / np.pi, rel=2e-3)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_blocks_are_weighted_means_beyond_the_radius(backend, rng, ndim):
    points, values, weights = (
        rng.random((6000, ndim)),
        rng.normal(size=6000),
        rng.uniform(0.1, 9, 6000),
    )
    with choose_device("cpu" if backend.name == "cpu" else "cuda", CPU) as device:
        tree = tree_of(points, values, weights, device)
        groups = tree.neighbourhoods(
            np.arange(0, 6000, 600), np.full(10, 0.2), tree.box_sides * 0, False
        )
        ranges, blocks = device.to_host(groups.ranges), device.to_host(groups.blocks)
        order = spatial.cKDTree(points).query(tree.positions_of(np.arange(6000)))[1]
    for group in range(10):
        own = [order[first:end] for first, end in ranges[..., group].T]
        assert len(np.unique(np.concatenate(own))) == sum(map(len, own))
        for rows, (*centroid, weight, spread, mean) in zip(own, blocks[..., group].T, strict=True):
            if len(rows) == 0:
                assert weight == 0
                continue
            w = weights[rows]
            expected = np.average(points[rows], 0, w)
            squares = ((points[rows] - expected) ** 2).sum(axis=1)
            assert_allclose(centroid + tree.origin, expected, atol=1e-12)
            assert_allclose(
                [weight, spread, mean],
                [w.sum(), np.average(squares, 0, w), np.average(values[rows], 0, w)],
                atol=1e-12,
            )
        distances = np.linalg.norm(points[np.concatenate(own[:-1])] - points[own[-1]], axis=1)
        assert 0.2 / 5 < distances.min() < 0.25


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_nearest_samples_are_scipy_s(rng, ndim):
    points, places = rng.random((2, 500, ndim))
    tree, peer = tree_of(points, points[:, 0]), spatial.cKDTree(points)
    samples, gaps, own_gaps = tree.nearest(places)
    expected, nearest = peer.query(places)
    assert_allclose(tree.positions_of(samples), points[nearest], atol=1e-4)
    assert_allclose(gaps, expected, atol=1e-4)
    assert_allclose(own_gaps, peer.query(points[nearest], 2)[0][:, 1], atol=1e-4)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_local_predictions_are_ordinary_kriging(monkeypatch, rng, ndim):
    monkeypatch.setattr("gpurecon._scattered.tuned.POOLING_ERROR", 0)
    tree = tree_of(rng.random((300, ndim)), rng.normal(size=300))
    groups = tree.neighbourhoods(*Targets.evenly(tree, 8), tree.box_sides * 0, False)
    ((variances, errors),) = groups.kriged([Model(np.eye(ndim), Spectrum(25, 1, 0), 1e-4)], kept=1)[
        :, :, 0
    ]
    for group in range(8):
        *places, weights, spreads, means = groups.blocks[
            :, groups.blocks[ndim, :, group] > 0, group
        ]
        places = np.transpose(places)
        squares = spatial.distance.cdist(places, places, "sqeuclidean") + spreads + spreads[:, None]
        covariance = np.diag(1e-4 / weights) - variogram(np.sqrt(squares), ndim)
        ones = np.ones(len(means))
        precision = np.linalg.inv(np.block([[covariance, ones[:, None]], [ones, 0]]))[-2, :-1]
        assert variances[group] == pytest.approx(1 / precision[-1], rel=2e-3)
        assert errors[group] == pytest.approx(precision @ means / precision[-1], abs=2e-3)


def test_the_likelihood_finds_the_field_that_was_drawn(rng):
    points = rng.random((1500, 2))
    stretched = points * (2, 0.5)
    to_each = variogram(spatial.distance.cdist(stretched, stretched), 2)
    covariance = to_each[0] + to_each[:, :1] - to_each + 1e-4 * np.eye(1500)
    values = np.linalg.cholesky(covariance) @ rng.normal(size=1500)
    likelihood = Likelihood([tree_of(points, values)], 0, may_be_stiff=False, tick=ignore)
    model, _ = likelihood.from_scratch(np.eye(2), moves=1)
    assert_allclose(np.diag(model.frame), (2, 0.5), rtol=0.15)
    assert model.nugget == pytest.approx(1e-4, rel=0.4)
    assert 2 < model.spectrum.membrane**0.5 < 12


def test_targets_are_hidden_as_far_as_nodes_are_from_tracks():
    along, across = np.meshgrid(np.linspace(0, 1, 500), np.linspace(0, 1, 11))
    tree = tree_of(np.c_[along.ravel(), across.ravel()], along.ravel())
    _, radii = Targets.like_nodes(tree, last_rank=1.0)
    assert_allclose(np.quantile(radii, [0.2, 0.5, 0.8]), [0.01, 0.025, 0.04], rtol=0.15)


def test_equal_models_seldom_win_by_two_standard_errors(rng):
    leads = [advantage([own], [other]) for own, other in rng.normal(size=(400, 2, 1, 300)) ** 2]
    assert np.std(leads) == pytest.approx(1, abs=0.15)
    assert advantage([rng.normal(size=(1, 300)) ** 2], [4 * rng.normal(size=(1, 300)) ** 2]) > 5


@pytest.mark.parametrize("ndim", [2, 3])
def test_half_of_a_subset_lies_where_it_has_every_sample(rng, ndim):
    points = rng.random((400_000, ndim))
    grid = Grid(((0.0, 1.0),) * ndim, (4,) * ndim, ("free",) * ndim)
    subset = Subset.of(CPU, grid, points, points[:, :1], None)
    last_rank = subset.last_rank(CPU)
    windows = round(64 ** (1 / ndim))

    def in_the_cores(places):
        return np.sum(abs(2 * (places * windows % 1) - 1).max(axis=1) ** ndim < last_rank)

    assert in_the_cores(subset.points) == in_the_cores(points)
    assert in_the_cores(points) == pytest.approx(len(subset.points) / 2, rel=0.05)
    assert thinning_at(last_rank) == pytest.approx(len(points) / len(subset.points), rel=0.05)

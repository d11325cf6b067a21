"""What `fit`, `reconstruct` and `Plan` promise about their arguments."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

import gpurecon
from gpurecon._device import CPU

from .ptx import machine
from .reference import rms
from .surveys import field, survey

POINTS, VALUES, GRID = survey("even", 20)
FIXED = GRID | {"smoothing": 0.5, "tol": 1e-9}


@pytest.mark.parametrize(
    ("given", "result"),
    [
        ("f8", "f8"),
        ("f4", "f4"),
        ("f2", "f4"),
        ("u1", "f4"),
        ("i2", "f4"),
        ("?", "f4"),
        ("i4", "f8"),
        ("u8", "f8"),
        ("c8", "c8"),
        ("c16", "c16"),
    ],
)
def test_dtype_rule(backend, given, result):
    values = (40 * (VALUES + 2) * (VALUES > 0)).astype(given)
    nodes = backend.call(gpurecon.reconstruct, POINTS, values, **FIXED)
    assert nodes.dtype == result
    assert_allclose(nodes, gpurecon.reconstruct(POINTS, values.astype("c16"), **FIXED), atol=1e-4)


def test_channels_are_independent_fits(backend, rng):
    values = (
        rng.normal(size=(len(POINTS), 2, 3)) * [1, 1e6, 1e-6] + 1j * VALUES[:, None, None] * 1e-6
    )
    values[::7, 0, 1] = values[::7, 1, 2] = values[::5, 1, 1] = np.nan
    spline = backend.call(gpurecon.fit, POINTS, values, **FIXED)
    nodes = backend.get(spline.grid())
    assert nodes.shape == (21, 21, 2, 3)
    assert spline.report.samples_used == len(POINTS)
    for i, j in np.ndindex(2, 3):
        known = ~np.isnan(values[:, i, j])
        for part in (np.real, np.imag):
            alone = gpurecon.reconstruct(POINTS[known], part(values[known, i, j]), **FIXED)
            assert rms(part(nodes[..., i, j]) - alone) < 1e-7 * alone.std()


def test_more_channels_than_one_batch(rng):
    factors = rng.normal(size=150)
    nodes = gpurecon.reconstruct(POINTS, VALUES[:, None] * factors, **FIXED)
    assert_allclose(
        nodes, gpurecon.reconstruct(POINTS, VALUES, **FIXED)[..., None] * factors, atol=1e-7
    )


@pytest.mark.parametrize("factor", [1e-300, 1e-20, -3, 1e300])
def test_scaling_the_values_scales_the_result(backend, factor):
    scaled = backend.call(gpurecon.reconstruct, POINTS, VALUES * factor, **FIXED)
    assert_allclose(scaled / factor, gpurecon.reconstruct(POINTS, VALUES, **FIXED), atol=1e-7)


def test_skipped_samples_are_counted_and_have_no_effect(backend):
    points = np.r_[POINTS, [[-0.01, 5], [5, 1e300], [3, 3], [4, 4]]]
    values, weights = np.r_[VALUES, 9, 9, np.nan, 9], np.r_[np.ones(len(POINTS) + 3), 0]
    spline = backend.call(gpurecon.fit, points, values, weights=weights, **FIXED)
    assert (spline.report.samples_used, spline.report.samples_skipped) == (len(POINTS), 4)
    assert_allclose(
        backend.get(spline.grid()), gpurecon.reconstruct(POINTS, VALUES, **FIXED), atol=1e-7
    )


def test_periodic_samples_wrap(backend):
    options = FIXED | {"boundary": ("periodic", "free")}
    turns = np.c_[np.arange(len(POINTS)) % 5 - 2, np.zeros(len(POINTS))]
    nodes = backend.call(gpurecon.reconstruct, POINTS + 20 * turns, VALUES, **options)
    assert_allclose(nodes, gpurecon.reconstruct(POINTS, VALUES, **options), atol=1e-7)
    assert_allclose(nodes[0], nodes[-1], atol=1e-12)


def test_any_memory_layout_and_container(tmp_path):
    expected = gpurecon.reconstruct(POINTS, VALUES, **FIXED)
    np.save(tmp_path / "points.npy", POINTS)
    unaligned = np.frombuffer(b"\0" + VALUES.tobytes(), offset=1)
    cases = [
        (np.asfortranarray(POINTS), np.repeat(VALUES, 2)[::2]),
        (POINTS.astype(">f8"), VALUES.astype(">f8")),
        (np.load(tmp_path / "points.npy", mmap_mode="r"), unaligned),
        (POINTS.tolist(), VALUES.tolist()),
        (pd.DataFrame(POINTS, dtype="Float64"), pd.Series(VALUES)),
        (np.r_[POINTS, [[1, 1]]], np.ma.masked_equal(np.r_[VALUES, -999], -999)),
        (np.r_[POINTS, [[1, 1]]], pd.Series([*VALUES, None], dtype="Float64")),
    ]
    for points, values in cases:
        assert_array_equal(gpurecon.reconstruct(points, values, **FIXED), expected)


def test_inputs_are_left_alone(backend):
    arrays = [backend.put(a.copy()) for a in (POINTS, VALUES, 1 + VALUES**2)]
    gpurecon.fit(*arrays[:2], weights=arrays[2], loss="huber", **GRID)
    for array, original in zip(arrays, (POINTS, VALUES, 1 + VALUES**2), strict=True):
        assert_array_equal(backend.get(array), original)


def test_grid_from_spacing():
    points = [[0, 0], [1, 0.25], [0.3, 0.9], [0.7, 0.1]]
    spline = gpurecon.fit(points, [1, 2, 3, 4], spacing=(0.1, 0.25), smoothing=1)
    assert spline.shape == (11, 5)
    assert spline.bounds == ((0, 1), (0, 1))
    assert spline.report.samples_skipped == 0


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"points": POINTS.T}, ValueError, "transpose"),
        ({"points": np.zeros((400, 4))}, ValueError, "1 to 3 axes"),
        ({"points": POINTS[:0], "values": VALUES[:0]}, ValueError, "empty"),
        ({"points": POINTS + 0j}, TypeError, "points must be real"),
        (
            {"points": np.where(np.arange(800).reshape(-1, 2) >= 15, np.nan, 1)},
            ValueError,
            r"points\[7, 1\]",
        ),
        ({"values": VALUES[1:]}, ValueError, "one row for each"),
        ({"values": np.r_[VALUES[:3], np.inf, VALUES[4:]]}, ValueError, r"values\[3\] is infinite"),
        ({"values": VALUES * np.nan}, ValueError, "no usable samples"),
        ({"values": np.zeros((400, 0))}, ValueError, "no channels"),
        ({"values": ["a"] * 400}, TypeError, "must hold numbers"),
        ({"weights": np.r_[1, 1, -1, np.ones(397)]}, ValueError, r"weights\[2\] is negative"),
        ({"weights": np.ones(3)}, ValueError, "weights must have shape"),
        ({"weights": np.zeros(400)}, ValueError, "weight 0"),
        ({"shape": (5, 5, 5)}, ValueError, "shape has 3 entries"),
        ({"shape": (1, 5)}, ValueError, "shape must be at least 2"),
        ({"shape": (4.5, 5)}, TypeError, "shape must be an integer"),
        ({"spacing": 1}, ValueError, "not both"),
        ({"shape": None, "spacing": 0}, ValueError, "spacing must be positive"),
        ({"shape": None, "spacing": 3, "boundary": "periodic"}, ValueError, "does not divide"),
        ({"shape": (10**6, 10**6)}, MemoryError, "bytes.*fewer nodes"),
        ({"shape": None, "spacing": 1e-200}, (MemoryError, ValueError), "bytes|precision"),
        ({"bounds": [(0, 1)]}, ValueError, "bounds must be"),
        ({"bounds": [(0, 1), (2, 2)]}, ValueError, r"bounds\[1\] is empty"),
        ({"bounds": [(50, 60), (0, 1)]}, ValueError, "outside the bounds"),
        ({"bounds": None, "points": POINTS * (1, 0)}, ValueError, "axis 1.*pass bounds"),
        ({"smoothing": -1}, ValueError, "smoothing must be"),
        ({"smoothing": "best"}, ValueError, "'auto' or 'gcv'"),
        ({"tension": 1.5}, ValueError, "tension must be"),
        ({"tension": 0.5, "order": 1}, ValueError, "needs order=2"),
        ({"degree": 4}, ValueError, "degree in 2-D"),
        ({"degree": 1, "order": 2}, ValueError, "order at degree 1"),
        ({"boundary": "wrap"}, ValueError, "boundary must be one of"),
        ({"boundary": "periodic", "shape": (4, 9)}, ValueError, "at least 5 nodes"),
        ({"scale": (1, 0)}, ValueError, "scale must be positive"),
        ({"loss": "l1"}, ValueError, "loss must be one of"),
        ({"tol": 0}, ValueError, "tol must be positive"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"max_distance": -1}, ValueError, "max_distance"),
        ({"device": "tpu"}, ValueError, "device must be"),
        ({"progress": "yes"}, TypeError, "progress must be"),
        ({"smooting": 1}, TypeError, "smooting"),
    ],
)
def test_bad_input_names_its_cause(backend, changes, error, message):
    with pytest.raises(error, match=message):
        backend.call(gpurecon.reconstruct, **{"points": POINTS, "values": VALUES} | FIXED | changes)


@pytest.mark.parametrize("count", [1, 2, 3, 30])
def test_points_on_a_line(backend, count):
    along = np.linspace(2, 18, count)
    points, values = np.c_[along, along], 1 + along
    with pytest.raises(ValueError, match="on one line"):
        backend.call(gpurecon.fit, points, values, **FIXED)
    for options in ({"tension": 0.1, "smoothing": 1}, {}):
        spline = backend.call(gpurecon.fit, points, values, **GRID, **options)
        assert_allclose(spline(points), values, atol=1e-9)
        assert_allclose(spline([[20, 0]]), spline([[0, 20]]), atol=1e-9)  # level across the line


@pytest.mark.parametrize("radius", [0.4, 3, 9.5, 1e6])
@pytest.mark.parametrize(("ndim", "boundary"), [(2, "free"), (2, "periodic"), (3, "free")])
def test_max_distance_against_a_tree(backend, rng, radius, ndim, boundary):
    shape = (41, 61) if ndim == 2 else (9, 12, 14)
    points, bounds = rng.uniform(0, 12, (40, ndim)), [(0, 30)] * ndim
    values = np.c_[field(points), np.where(np.arange(40) < 20, np.nan, 1)]
    nodes = backend.call(
        gpurecon.reconstruct,
        points,
        values,
        shape,
        bounds=bounds,
        smoothing=10,
        boundary=boundary,
        max_distance=radius,
    )
    positions = np.stack(np.meshgrid(*(np.linspace(0, 30, n) for n in shape), indexing="ij"), -1)
    for channel, used in enumerate((points, points[20:])):
        tree = KDTree(used, boxsize=30 if boundary == "periodic" else None)
        assert_array_equal(np.isnan(nodes[..., channel]), tree.query(positions)[0] > radius)


@pytest.mark.parametrize("smoothing", [5.0, "auto"])
@pytest.mark.parametrize("signs", [(-1, 1), (1,)], ids=["both ways", "one way"])
def test_huber_shrugs_off_gross_outliers(rng, smoothing, signs):
    points, values, grid = survey("even", 80, noise=0.1)
    truth = field(np.indices(grid["shape"]).reshape(2, -1).T).reshape(grid["shape"])
    spoiled = values + (rng.random(len(values)) < 0.05) * rng.choice(signs, len(values)) * 30

    def error(data, loss):
        return rms(
            gpurecon.reconstruct(points, data, smoothing=smoothing, loss=loss, **grid) - truth
        )

    clean = error(values, "squared")
    assert error(spoiled, "huber") < 1.25 * clean < error(spoiled, "squared") / 3


def test_huber_agrees_across_devices(backend):
    values = VALUES + 20 * (np.arange(400) % 25 == 0)
    options = GRID | {"smoothing": 1, "loss": "huber"}
    nodes = backend.call(gpurecon.reconstruct, POINTS, values, **options)
    assert_allclose(nodes, gpurecon.reconstruct(POINTS, values, **options), atol=1e-3)


def test_progress(capsys):
    calls = []
    spline = gpurecon.fit(POINTS, VALUES, progress=lambda *call: calls.append(call), **FIXED)
    assert calls == list(enumerate(spline.report.history, 1))
    gpurecon.fit(POINTS, VALUES, progress=True, **FIXED)
    assert "iterations" in capsys.readouterr().err


def test_plan_equals_fit_and_keeps_results_apart(backend):
    points = backend.put(POINTS.copy())
    plan = gpurecon.Plan(points, **FIXED)
    points[...] = 0
    sets = [VALUES, np.c_[VALUES**2, -VALUES], np.where(VALUES > 0.9, np.nan, VALUES), VALUES**3]
    splines = [backend.call(plan.fit, values) for values in sets]
    for spline, values in zip(splines, sets, strict=True):
        assert_allclose(
            backend.get(spline.grid()), gpurecon.reconstruct(POINTS, values, **FIXED), atol=1e-7
        )


def test_plan_repeats_no_set_up(cupy):
    plan = gpurecon.Plan(cupy.asarray(POINTS), **GRID, smoothing=1e-3)
    machine.events.clear()
    plan.fit(cupy.asarray(VALUES))
    names = {launch.name for launch in machine.kernels_run}
    assert any("relax_team_patches" in name for name in names)
    for step in ("bin_", "assemble", "galerkin", "add_penalty", "factor"):
        assert not any(step in name for name in names)


def test_pyramid_levels_are_fits_at_doubled_steps(backend):
    splines = backend.call(backend.call(gpurecon.Plan, POINTS, **FIXED).pyramid, VALUES, 4)
    assert [spline.shape for spline in splines] == [(21, 21), (11, 11), (6, 6), (4, 4)]
    for k, spline in enumerate(splines):
        direct = gpurecon.reconstruct(POINTS, VALUES, **FIXED | {"shape": None, "spacing": 2**k})
        assert_allclose(backend.get(spline.grid()), direct, atol=1e-7)


def test_a_pyramid_holds_the_penalty_fixed_under_tension(rng):
    points = rng.random((300, 2))
    values = np.sin(3 * points[:, 0]) + points[:, 1] ** 2
    grid = {"bounds": [(0, 1)] * 2, "tol": 1e-8}
    fine, *coarse = gpurecon.Plan(points, 129, smoothing=1e-3, tension=0.01, **grid).pyramid(
        values, 3
    )
    for spline in coarse:
        # One objective, in spaces that are all rich enough for its minimiser.
        assert rms(spline(points) - fine(points)) < 0.02 * rms(values - fine(points))
        settings = {"smoothing": spline.smoothing, "tension": spline.tension}
        repeated = gpurecon.reconstruct(points, values, spline.shape, **settings, **grid)
        assert_allclose(repeated, spline.grid(), atol=1e-6)


@pytest.mark.parametrize("smoothing", [0.5, "auto"])
def test_a_plan_pickles(backend, smoothing):
    weights = backend.put(np.linspace(1, 2, len(POINTS)))
    plan = gpurecon.Plan(
        backend.put(POINTS), weights=weights, smoothing=smoothing, progress=lambda *_: None, **GRID
    )
    loaded = pickle.loads(pickle.dumps(plan))
    expected = backend.get(plan.fit(backend.put(VALUES)).grid())
    assert_allclose(loaded.fit(VALUES).grid(), expected, atol=1e-3)


def test_a_prepared_plan_checks_the_memory_for_its_values(monkeypatch):
    many_channels = np.zeros((len(POINTS), 20_000))
    with pytest.raises(MemoryError, match="memory_limit"):
        gpurecon.Plan(POINTS, memory_limit=3e7, **FIXED).fit(many_channels)
    plan = gpurecon.Plan(POINTS, **FIXED)
    monkeypatch.setattr(type(CPU), "free_bytes", lambda _: 30_000_000)
    assert plan.fit(VALUES).report.converged
    with pytest.raises(MemoryError, match="free"):
        plan.fit(many_channels)


def test_mirror_and_symmetric_are_one_rule():
    mirror, symmetric = (
        gpurecon.reconstruct(POINTS, VALUES, boundary=name, **FIXED)
        for name in ("mirror", "symmetric")
    )
    assert_array_equal(mirror, symmetric)

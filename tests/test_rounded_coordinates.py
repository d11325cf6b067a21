"""A coordinate that rounding has moved just past a bound still counts as on it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpurecon
import gpurecon.distributed

# In float32, 0.7 rounds down and 1.1 rounds up.
BOUNDS = [(0.7, 1.1)] * 2
AXIS = np.linspace(0.7, 1.1, 12)
EXACT = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), -1).reshape(-1, 2)
ROUNDED = EXACT.astype(np.float32)
VALUES = np.random.default_rng(0).normal(size=len(EXACT))
OPTIONS = {"shape": 12, "bounds": BOUNDS, "smoothing": 1e-5}


def by_accumulator(points):
    total = gpurecon.Accumulator(12, bounds=BOUNDS)
    total.add(points, VALUES)
    return total.fit(smoothing=1e-5).grid()


def by_lines(positions):
    return gpurecon.resample(
        VALUES.reshape(12, 12), positions, 12, bounds=BOUNDS[0], smoothing=1e-6
    )


CALLS = {
    "reconstruct": lambda p: gpurecon.reconstruct(p, VALUES, max_distance=0.01, **OPTIONS),
    "plan": lambda p: gpurecon.Plan(p, **OPTIONS).pyramid(VALUES, 2)[1].grid(),
    "accumulator": by_accumulator,
    "shared lines": lambda p: by_lines(p[:12, 1]),
    "own lines": lambda p: by_lines(p[:, 1].reshape(12, 12)),
    "evaluation": lambda p: gpurecon.fit(EXACT, VALUES, **OPTIONS)(p),
    "chunks": lambda p: gpurecon.distributed.reconstruct(p, VALUES, chunks=8, **OPTIONS).compute(),
}


@pytest.mark.parametrize("name", CALLS)
def test_single_precision_points_give_the_same_result(name):
    expected = CALLS[name](EXACT)
    assert np.isfinite(expected).all()
    assert_allclose(CALLS[name](ROUNDED), expected, atol=1e-3)


def test_only_rounding_is_allowed_for(backend):
    assert ROUNDED.astype(float).min() < 0.7 and ROUNDED.astype(float).max() > 1.1
    points = np.r_[ROUNDED, np.float32([[0.9, 1.1001], [0.6999, 0.9]])]
    report = backend.call(gpurecon.fit, points, np.r_[VALUES, 0, 0], **OPTIONS).report
    assert (report.samples_used, report.samples_skipped) == (144, 2)


def test_single_precision_bounds_hold_their_points():
    points = EXACT - 0.6  # 0.1 rounds up
    bounds = np.float32([(0.1, 0.5)] * 2)
    assert gpurecon.fit(points, VALUES, 12, bounds=bounds, smoothing=1).report.samples_skipped == 0


def test_a_single_precision_table(cli):
    np.save("table.npy", np.c_[ROUNDED, VALUES.astype(np.float32)])
    report = cli(
        "grid", "table.npy", "-o", "grid.npy", "--bounds", "0.7/1.1/0.7/1.1", "--shape", 12
    )
    assert "144 used, 0 skipped" in report

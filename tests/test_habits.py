"""Calls as people write them: tuples, meshgrids, dates, and figures."""

import datetime
import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gpurecon

matplotlib.use("agg")
HOUR = np.timedelta64(1, "h")


def test_a_tuple_of_coordinates(backend, rng):
    y, x = rng.random((2, 200))
    table = gpurecon.fit(np.c_[y, x], y + 2 * x, 8, smoothing=0.1)
    spline = gpurecon.fit(
        (backend.put(y), backend.put(x)), backend.put(y + 2 * x), 8, smoothing=0.1
    )
    assert_allclose(backend.get(spline.grid()), table.grid(), atol=1e-9)
    rows, columns = np.meshgrid([0.2, 0.4, 0.5, 0.7], [0.3, 0.6, 0.8], indexing="ij")
    for places in ((rows, columns), (rows[:, :1], columns[:1]), (rows.tolist(), columns.tolist())):
        assert_allclose(table(places), rows + 2 * columns)
    assert_allclose(table((0.5, columns[0])), 0.5 + 2 * columns[0])


def test_samples_on_a_meshgrid_and_in_pieces():
    y, x = np.mgrid[:5, :6]
    assert_allclose(
        gpurecon.reconstruct((y, x), y - x, (5, 6), weights=1.0 + x, smoothing=1), y - x, atol=1e-9
    )
    flat = (y.ravel(), x.ravel())
    assert_allclose(gpurecon.Plan(flat, (5, 6), smoothing=1).fit(flat[0]).grid(), y, atol=1e-9)
    pieces = gpurecon.Accumulator((5, 6), bounds=[(0, 4), (0, 5)])
    pieces.add((y, x), y)
    assert_allclose(pieces.fit(smoothing=1).grid(), y, atol=1e-9)


def test_a_tuple_that_was_a_table_still_is():
    corners = ((0, 0), (0, 1), (1, 0))
    spline = gpurecon.fit(corners, [0, 1, 2], 3, smoothing=1)
    assert_allclose(spline(((0.5, 0), (1, 1))), [1, 3])
    assert spline((0.5, 0.5)) == pytest.approx(1.5)
    assert_allclose(
        gpurecon.fit(([0, 0, 1], [0, 1, 0]), [0, 1, 2], 3, smoothing=1).grid(), spline.grid()
    )
    with pytest.raises(ValueError, match="do not broadcast"):
        gpurecon.fit((np.ones(5), np.ones(6)), np.ones(5))


TIMES = np.datetime64("2024-02-27T06") + np.cumsum(np.arange(40) % 3 + 1) * HOUR
HOURS = (TIMES - TIMES[0]) / HOUR


@pytest.mark.parametrize(
    "times",
    [
        TIMES,
        pd.DatetimeIndex(TIMES),
        pd.Series(TIMES).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        TIMES.astype(object).tolist(),
        xr.DataArray(TIMES.astype("M8[s]")),
    ],
    ids=lambda times: type(times).__name__,
)
@pytest.mark.parametrize(
    "spacing",
    [7 * HOUR, datetime.timedelta(hours=7), pd.Timedelta("7h")],
    ids=lambda s: type(s).__name__,
)
def test_dates_come_back_as_dates(times, spacing):
    spline = gpurecon.fit(times, HOURS, spacing=spacing)
    nodes = TIMES[0] + 7 * HOUR * np.arange(13)
    assert_array_equal(spline.coords[0], nodes)
    assert_array_equal(spline.to_xarray().time, nodes)
    assert_allclose(spline(times), HOURS, atol=1e-6)
    assert spline(TIMES[3], derivative=1) == pytest.approx(24)  # per day


def test_time_beside_space_is_saved_and_repeated(rng, tmp_path):
    depth = rng.uniform(0, 5, 40)
    values = np.sin(HOURS / 9) + depth
    bounds = [("2024-02-27", datetime.date(2024, 3, 2)), (0, 5)]
    spline = gpurecon.fit((TIMES, depth), values, spacing=(6 * HOUR, 0.5), bounds=bounds)
    assert (spline.shape, spline.to_xarray().dims) == ((17, 11), ("time", "x"))
    assert_allclose(spline((TIMES, depth)), values, atol=0.1)
    spline.save(tmp_path / "spline.npz")
    table = pd.DataFrame({"when": TIMES, "depth": depth})
    for other in (
        gpurecon.load(tmp_path / "spline.npz"),
        pickle.loads(pickle.dumps(spline)),
        gpurecon.fit(table, values, **spline.settings),
    ):
        assert_array_equal(other.coords[0], spline.coords[0])
        assert_allclose(other(table), spline(table), rtol=1e-12)


def test_other_functions_take_times():
    series = xr.DataArray(HOURS, {"t": TIMES})
    assert gpurecon.reconstruct(series.t, series, 5, max_distance=HOUR).t.dtype.kind == "M"
    assert_array_equal(gpurecon.resample(series, series.t, 4).t[[0, -1]], TIMES[[0, -1]])
    fine, coarse = gpurecon.Plan(TIMES - TIMES[0], spacing=2 * HOUR).pyramid(HOURS, 2)
    assert_array_equal(coarse.coords[0][:-1], fine.coords[0][::2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: gpurecon.fit(np.r_[TIMES[1:], np.datetime64("NaT")], HOURS),
            r"points\[39\] is not a time",
        ),
        (lambda: gpurecon.fit(TIMES, HOURS, bounds=(0, 1)), "two such times"),
        (lambda: gpurecon.fit(TIMES, HOURS, spacing=np.timedelta64(1, "M")), "weeks or less"),
        (lambda: gpurecon.fit((TIMES, HOURS % 7), HOURS, spacing=HOUR), "a spacing for each axis"),
        (lambda: gpurecon.fit(TIMES, HOURS)([1.0]), "axis of times"),
        (lambda: gpurecon.fit(HOURS, HOURS)(TIMES), "holds numbers"),
    ],
)
def test_times_and_numbers_are_not_mixed_up(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(("ndim", "panels"), [(1, 1), (2, 4), (3, 12)])
def test_a_spline_draws_itself(rng, ndim, panels):
    points = rng.random((150, ndim))
    spline = gpurecon.fit(points, np.sin(3 * points[:, 0]), 7, uncertainty=True)
    assert len(spline.plot().axes) == panels  # with the colour bars
    page = pickle.loads(pickle.dumps(spline))._repr_html_()
    assert "data:image/png;base64" in page and "150 samples used" in page
    matplotlib.pyplot.close("all")


def test_an_empty_corner_is_pale_and_does_not_set_the_colours(rng):
    points = rng.random((400, 2))
    points = points[points.sum(axis=1) < 1]
    (panel, _) = gpurecon.fit(points, points.sum(axis=1), bounds=[(0, 1)] * 2).plot().axes
    values, veil = panel.images
    assert veil.get_array()[-1, -1, 3] > 0.7 and veil.get_array()[40, 40, 3] == 0
    assert values.get_clim()[1] < 1.2
    assert len(panel.collections[0].get_offsets()) == len(points)
    matplotlib.pyplot.close("all")

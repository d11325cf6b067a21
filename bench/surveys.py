"""Held-out error of the defaults on real surveys: ``python -m bench.surveys``. Needs the data and GMT."""

import functools
import time

import numpy as np
import pandas as pd
from matplotlib import cbook
from scipy import ndimage
from scipy.interpolate import RBFInterpolator
from skimage.measure import find_contours

import gpurecon
from examples import data_file, rms

from .workloads import gmt_surface


def table(name, *columns):
    frame = pd.read_csv(data_file(f"scattered/{name}"))
    return frame[list(columns[:-1])].to_numpy(), frame[columns[-1]].to_numpy()


def runs(count, tenths=(3,)):
    """Every tenth run of twenty."""
    return [(np.arange(count) // 20) % 10 == k for k in tenths]


def folds(count, used=5):
    return [np.arange(count) % 5 == k for k in range(used)]


def surveys():
    """Name, points, values, grid shape, and the masks of held-out samples."""
    points, values = table("baja-bathymetry.csv.xz", "latitude", "longitude", "bathymetry_m")
    yield "Baja soundings, m", points, values, (601, 601), runs(len(values))
    yield "The same, all ten splits", points, values, (601, 601), runs(len(values), range(10))
    points, values = table("rio-magnetic.csv.xz", "latitude", "longitude", "total_field_anomaly_nt")
    yield "Rio magnetics, nT", points, values, (251, 301), runs(len(values))
    yield "The same, all ten splits", points, values, (251, 301), runs(len(values), range(10))
    points, values = table("california-gps.csv.xz", "latitude", "longitude", "velocity_up")
    yield "California uplift, mm/yr", points, 1e3 * values, (121, 121), folds(len(values), 2)
    points, values = table("texas-wind.csv", "latitude", "longitude", "wind_speed_east_knots")
    yield "Texas wind, knots", points, values, (61, 61), folds(len(values))
    davis = np.loadtxt(data_file("scattered/davis-table-5-11.txt"))
    yield "Davis heights, ft", davis[:, 1::-1], davis[:, 2], (33, 33), folds(len(davis))
    terrain = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    lines = [
        np.c_[line, np.full(len(line), level)]
        for level in np.arange(250.5, 1100, 50)
        for line in find_contours(terrain, level)
    ]
    rows = np.concatenate([*lines, np.c_[np.argwhere(terrain > 0), terrain.ravel()]])
    yield (
        "Terrain from 50 m contours, m",
        rows[:, :2],
        rows[:, 2],
        terrain.shape,
        [np.arange(len(rows)) >= len(rows) - terrain.size],
    )
    points, values = table("babbitt-xyz.csv.xz", "z_ft", "y_ft", "x_ft", "cu_percent")
    yield "Babbitt copper (3-D), %", points, values, None, runs(len(values))
    points, values = table("ptv-velocities.csv.xz", "z_mm", "y_mm", "x_mm", "u_mm_s")
    yield "Tracer velocities (3-D), mm/s", points[-500:], values[-500:], (17, 17, 17), folds(500, 3)


def by_gmt(points, values, wanted, shape, bounds, tension):
    places = (wanted - bounds[:, 0]) / np.ptp(bounds, axis=1) * (np.array(shape) - 1)
    return ndimage.map_coordinates(
        gmt_surface(points, values, shape, bounds, tension), places.T, order=1, mode="nearest"
    )


def by_rbf(points, values, wanted, smoothing):
    return RBFInterpolator(points, values, neighbors=50, kernel="linear", smoothing=smoothing)(
        wanted
    )


def compare(name, points, values, shape, masks):
    grid, costs = {"shape": shape, "bounds": np.c_[points.min(axis=0), points.max(axis=0)]}, []

    def ours(points, values, wanted):
        times = [time.perf_counter()]
        spline = gpurecon.fit(points, values, **grid)
        times.append(time.perf_counter())
        gpurecon.fit(points, values, smoothing=spline.smoothing, tension=spline.tension, **grid)
        costs.append((times[1] - times[0]) / (time.perf_counter() - times[1]))
        return spline(wanted)

    rivals = [functools.partial(by_gmt, **grid, tension=tension) for tension in (0, 0.35)]
    if points.shape[1] == 3:
        rivals = [functools.partial(by_rbf, smoothing=smoothing) for smoothing in (1e-3, 10)]
    errors = [
        rms(
            np.concatenate(
                [
                    method(points[~held], values[~held], points[held]) - values[held]
                    for held in masks
                ]
            )
        )
        for method in (ours, *rivals)
    ]
    print(
        f"| {name} | {errors[0]:.4g} | {errors[1]:.4g} / {errors[2]:.4g} | {np.median(costs):.0f} |",
        flush=True,
    )


if __name__ == "__main__":
    for survey in surveys():
        compare(*survey)

"""Error maps, covariates and limits: ``python -m bench.error_maps [dense] [surveys] [limits]``.

With no word, all three. The surveys need the data.
"""

import sys
import time

import numpy as np
from scipy import stats

import gpurecon
from examples import data_file, rms
from tests import reference

from . import datasets
from .workloads import volume_samples

_MISS = 0.05  # of the intervals


def timed(function):
    """The result, and the better of two times."""
    times = []
    for _ in range(2):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, min(times)


def layouts():
    """Points in the unit box, nodes a side, and the smoothing in grid units."""
    rng = np.random.default_rng(0)
    even = rng.random((9000, 2))
    along = np.linspace(0, 1, 300)[:, None]
    tracks = (rng.random((12, 1, 2)) * (1 - along) + rng.random((12, 1, 2)) * along).reshape(-1, 2)
    return {
        "Dense": (even, 70, 3),
        "Dense, with a wide gap": (even[np.linalg.norm(even - 0.6, axis=1) > 0.25], 70, 0.3),
        "Sparse and nearly exact": (even[:300], 70, 1e-5),
        "Tracks": (tracks, 70, 0.1),
        "Dense in 3-D": (rng.random((4000, 3)), 16, 1),
        "Sparse in 3-D": (rng.random((150, 3)), 16, 1e-3),
    }


def errors_of(in_a_box, side, smoothing):
    """Seconds, and the RMS relative error at the nodes, at random points and at the samples."""
    points = in_a_box * (side - 1)
    ndim, values = points.shape[1], np.sin(points[:, 0] / 3)
    grid = {"shape": (side,) * ndim, "bounds": [(0, side - 1)] * ndim, "smoothing": smoothing}
    start = time.perf_counter()
    spline = gpurecon.fit(points, values, uncertainty=True, **grid)
    seconds = time.perf_counter() - start
    places = np.random.default_rng(1).uniform(0, side - 1, (2000, ndim))
    system = reference.equations(points, values, **grid)
    exact = reference.deviations(system, system.nodes, system.at(places), system.at(points))
    found = spline.std().ravel(), spline.std(places), spline.std(points)
    return seconds, *(
        rms(own / spline.noise / true - 1) for own, true in zip(found, exact, strict=True)
    )


def against_a_dense_inverse():
    print("| Samples | At the nodes | At random points | At the samples |\n" + "|---" * 4 + "|")
    for name, layout in layouts().items():
        _, *errors = errors_of(*layout)
        print(f"| {name} | {' | '.join(f'{error:.1%}' for error in errors)} |", flush=True)


def scores(survey):
    """The share inside the intervals, CRPS, the interval score, and the time over a plain fit's."""
    is_held = survey.held_out[0]
    samples = survey.points[~is_held], survey.values[~is_held], survey.shape
    options = {"bounds": survey.bounds}
    _, plain = timed(lambda: gpurecon.fit(*samples, **options))
    start = time.perf_counter()
    spline = gpurecon.fit(*samples, uncertainty=True, **options)
    seconds = time.perf_counter() - start
    wanted = survey.points[is_held]
    errors, deviations = (
        survey.values[is_held] - spline(wanted),
        np.hypot(spline.std(wanted), spline.noise),
    )
    z, reach = errors / deviations, stats.norm.ppf(1 - _MISS / 2) * deviations
    crps = deviations * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    interval = 2 * reach + 2 / _MISS * np.maximum(abs(errors) - reach, 0)
    return np.mean(abs(errors) <= reach), crps.mean(), interval.mean(), seconds / plain


def on_surveys():
    print("| Survey | Inside | CRPS | Interval score | Time, in fits |\n" + "|---" * 5 + "|")
    wanted = (
        datasets.heaton,
        datasets.baja,
        datasets.rio,
        datasets.gravity,
        datasets.lidar,
        datasets.sic97,
    )
    for name, load in datasets.SURVEYS.items():
        if load not in wanted:
            continue
        inside, crps, interval, fits = scores(load())
        print(f"| {name} | {inside:.1%} | {crps:.3g} | {interval:.3g} | {fits:.1f} |", flush=True)


def gravity_with_height():
    survey, table = datasets.gravity(), datasets.frame("south-africa-gravity.csv.xz")
    (is_held,), heights = survey.held_out, table[["elevation_m"]].to_numpy()
    points, values = survey.points, survey.values
    spline = gpurecon.fit(
        points[~is_held], values[~is_held], bounds=survey.bounds, covariates=heights[~is_held]
    )
    return rms(spline(points[is_held], covariates=heights[is_held]) - values[is_held])


def modis_with_other_days(site):
    """The mean absolute error over the published cloud masks."""
    with np.load(data_file("images/modis-gaps.npz")) as arrays:
        truth, masks, days = (arrays[f"{site}_{name}"] for name in ("truth", "gaps", "other_days"))
    days = np.moveaxis(np.where(days < 0, np.nan, days), 0, -1)
    filled_days = np.stack(
        [
            gpurecon.inpaint(day, method="spline")
            for day in np.moveaxis(days, -1, 0)
            if np.isfinite(day).any()
        ],
        -1,
    )  # as inpaint would for each mask
    errors = [
        abs(gpurecon.inpaint(truth, mask, covariates=filled_days) - truth)[mask].mean()
        for mask in masks
    ]
    return np.mean(errors)


def rain(ndim, count, side):
    """Dry over half of the domain."""
    points = np.random.default_rng(0).uniform(0, 1, (count, ndim))
    noise = np.random.default_rng(1).normal(0, 0.15, count)
    field = np.sin(9 * points[:, 0] + np.cos(9 * points[:, 1])) * np.cos(9 * points[:, -1])
    return points, np.maximum(field + noise - 0.1, 0) ** 2, side


def cost_of_limits():
    print(
        "| Job | Below 0 with no limit | Seconds with none | Times that with it |\n"
        + "|---" * 4
        + "|"
    )
    jobs = {
        "300 rain gauges": rain(2, 300, None),
        "5,000 samples to 300²": rain(2, 5000, 300),
        "200,000 samples to 500²": rain(2, 200_000, 500),
        "50,000 samples to 49³": (*volume_samples(49, 50_000), 49),
    }
    for name, job in jobs.items():
        free, plain = timed(lambda job=job: gpurecon.reconstruct(*job))
        _, seconds = timed(lambda job=job: gpurecon.reconstruct(*job, limits=(0, None)))
        print(
            f"| {name} | {np.mean(free < 0):.0%} | {plain:.2f} | {seconds / plain:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    words = sys.argv[1:] or ["dense", "surveys", "limits"]
    if "dense" in words:
        against_a_dense_inverse()
    if "surveys" in words:
        on_surveys()
        print(f"\nGravity with height: {gravity_with_height():.3g} mGal")
        for site in ("Madrid", "StPetersburg", "Vladivostok"):
            print(f"MODIS at {site}: {modis_with_other_days(site):.3g} K", flush=True)
    if "limits" in words:
        cost_of_limits()

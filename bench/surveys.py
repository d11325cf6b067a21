"""Held-out error of the defaults: ``python -m bench.surveys [WORD ...]``. Needs the data and GMT.

With words, only the surveys whose names have one of them.
"""

import functools
import sys
import time

import numpy as np
from scipy import ndimage
from scipy.interpolate import RBFInterpolator

import gpurecon
from examples import data_file, rms

from .datasets import SURVEYS
from .workloads import gmt_surface

_MOST_FOR_A_GLOBAL_RBF = 3000


def by_default(survey, **options):
    """The RMS error, with only the bounds given, and the grid where the survey has its own."""

    def predict(points, values, wanted):
        return gpurecon.fit(points, values, survey.shape, bounds=survey.bounds, **options)(wanted)

    return survey.error(predict)


def by_gmt(survey, tension):
    """On our grid."""
    points, bounds = survey.points[~survey.held_out[0]], survey.bounds
    shape = survey.shape or gpurecon.fit(points, points[:, 0], bounds=bounds, smoothing=1).shape

    def predict(points, values, wanted):
        places = (wanted - bounds[:, 0]) / np.ptp(bounds, axis=1) * (np.array(shape) - 1)
        nodes = gmt_surface(points, values, shape, bounds, tension)
        return ndimage.map_coordinates(nodes, places.T, order=1, mode="nearest")

    return survey.error(predict)


def by_rbf(survey, kernel):
    """Interpolating, from the 50 nearest if the samples are many. Repeated positions count once."""

    def predict(points, values, wanted):
        points, first = np.unique(points, axis=0, return_index=True)
        neighbours = 50 if len(points) > _MOST_FOR_A_GLOBAL_RBF else None
        return RBFInterpolator(points, values[first], neighbours, kernel=kernel)(wanted)

    try:
        return survey.error(predict)
    except np.linalg.LinAlgError:  # neighbours on one line
        return np.nan


def compare(name, survey):
    start = time.perf_counter()
    cells = [by_default(survey)]
    seconds = (time.perf_counter() - start) / len(survey.held_out)
    cells.append(by_default(survey, anisotropy="auto"))
    is_flat = survey.points.shape[1] == 2
    gmt = min(map(functools.partial(by_gmt, survey), (0, 0.35))) if is_flat else np.nan
    rbf = np.nan
    if survey.shape is None:
        rbf = np.nanmin([by_rbf(survey, kernel) for kernel in ("linear", "thin_plate_spline")])
    figures = [f"{cell:.4g}".replace("nan", "") for cell in (*cells, gmt, rbf)]
    print(f"| {name} | {' | '.join(figures)} | {seconds:.1f} |", flush=True)


def heaton_by_inpaint():
    with np.load(data_file("scattered/heaton-satellite.npz")) as arrays:
        truth, is_known = arrays["truth"], arrays["train"]
    misfits = gpurecon.inpaint(truth, ~is_known) - truth
    return rms(misfits[~is_known & np.isfinite(truth)])


if __name__ == "__main__":
    print(f"Heaton's satellite temperatures by inpaint: {heaton_by_inpaint():.4g}\n")
    print('| Survey | Default | `anisotropy="auto"` | GMT | RBF | Seconds |\n' + "|---" * 6 + "|")
    for name, load in SURVEYS.items():
        if len(sys.argv) == 1 or any(word in name for word in sys.argv[1:]):
            compare(name, load())

"""The benchmark workloads. Each builds its data, and names who competes on them."""

import functools
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import interpolate, ndimage

import gpurecon
from examples import data_file, picture, rms


class Peer(NamedTuple):
    run: Callable
    target: float | None = None
    """How many times faster gpurecon aims to be."""
    repeats: int = 1
    share: float = 1.0
    """The part of the output that it computes; its time is divided by this."""
    error: Callable | None = None


class Workload(NamedTuple):
    arrays: tuple
    ours: Callable
    """Takes the arrays, on any device."""
    error: Callable | None
    peers: dict[str, Peer]
    repeats: int = 5


def optional(module):
    """The module, or a skipped benchmark."""
    import pytest

    return pytest.importorskip(module)


def gmt_surface(points, values, shape, bounds, tension):
    """`blockmean` and `surface`, through binary files."""
    import pytest
    import xarray

    if not shutil.which("gmt"):
        pytest.skip("GMT is not installed")
    (south, north), (west, east) = bounds
    steps = (east - west) / (shape[1] - 1), (north - south) / (shape[0] - 1)
    grid = [f"-R{west}/{east}/{south}/{north}", f"-I{steps[0]}/{steps[1]}", "-bi3d"]
    with tempfile.TemporaryDirectory() as folder:
        np.c_[points[:, ::-1], values].tofile(Path(folder) / "samples")
        run = functools.partial(subprocess.run, cwd=folder, check=True, capture_output=True)
        (Path(folder) / "means").write_bytes(
            run(["gmt", "blockmean", "samples", *grid, "-bo3d"]).stdout
        )
        run(["gmt", "surface", "means", *grid, f"-T{tension}", "-Ggrid.nc"])
        return xarray.load_dataarray(Path(folder) / "grid.nc").values


def nodes_of(shape, step=1):
    return np.stack(np.meshgrid(*(np.arange(0.0, n, step) for n in shape), indexing="ij"), -1)


def some_nodes_by_rbf(points, values, truth, step, target=None, **options):
    nodes = nodes_of(truth.shape, step).reshape(-1, truth.ndim)
    wanted = truth[(slice(None, None, step),) * truth.ndim].ravel()
    return Peer(
        lambda: interpolate.RBFInterpolator(points, values, **options)(nodes),
        target,
        share=len(nodes) / truth.size,
        error=lambda result: rms(result - wanted),
    )


def dense_2d():
    rng, boat = np.random.default_rng(0), picture("boat")
    points, grid = (
        rng.uniform(0, 1024, (10**6, 2)),
        {"shape": (1025, 1025), "bounds": [(0, 1024)] * 2},
    )
    nodes = nodes_of(grid["shape"])
    truth, clean = (
        ndimage.map_coordinates(boat, np.moveaxis(p, -1, 0) * 511 / 1024) for p in (nodes, points)
    )
    values = clean + rng.normal(0, 5, len(points))
    peers = {
        "GMT": Peer(lambda: gmt_surface(points, values, **grid, tension=0), 6, repeats=2),
        "griddata cubic": Peer(lambda: interpolate.griddata(points, values, nodes, "cubic"), 20),
        "RBFInterpolator": some_nodes_by_rbf(
            points, values, truth, 4, neighbors=20, smoothing=0.8 * np.pi
        ),
    }
    ours = functools.partial(gpurecon.reconstruct, smoothing=0.1, **grid)
    return Workload((points, values), ours, lambda result: rms(result - truth), peers)


def soundings():
    """The Baja soundings or, without the data, straight tracks across a picture."""
    if path := data_file("scattered/tut_ship.xyz.xz"):
        table = np.loadtxt(path)
        return (table[:, 1::-1] - (20, 245)) * 60, table[:, 2]
    start, end = np.random.default_rng(0).uniform(0, 600, (2, 83, 1, 2))
    points = (start + (end - start) * np.linspace(0, 1, 1000)[:, None]).reshape(-1, 2)
    return points, ndimage.map_coordinates(picture("boat"), points.T * 511 / 600)


def tracks(**options):
    points, values = soundings()
    held, grid = (
        (np.arange(len(points)) // 20) % 10 == 3,
        {"shape": (601, 601), "bounds": [(0, 600)] * 2},
    )
    training = np.ascontiguousarray(points[~held]), values[~held]

    def error(result):
        return rms(ndimage.map_coordinates(result, points[held].T, mode="mirror") - values[held])

    peers = {
        "GMT": Peer(
            lambda: gmt_surface(*training, **grid, tension=0.35), 10 if options else None, 2
        )
    }
    ours = functools.partial(gpurecon.reconstruct, **grid, **options)
    return Workload(training, ours, error, peers, 5 if options else 1)


def pixels_256():
    image = picture("boat")[128:384, 128:384]
    kept = np.random.default_rng(0).random(image.shape) < 0.3
    points, values, nodes = np.argwhere(kept).astype(float), image[kept], nodes_of(image.shape)
    ours = functools.partial(gpurecon.reconstruct, shape=256, bounds=[(0, 255)] * 2, smoothing=0.1)
    peers = {
        "griddata cubic": Peer(lambda: interpolate.griddata(points, values, nodes, "cubic"), 5, 7)
    }
    return Workload((points, values), ours, lambda result: rms(result - image), peers, 15)


def waves(points):
    z, y, x = np.moveaxis(points, -1, 0)
    return np.sin(x / 5 + np.cos(y / 7)) * np.cos(z / 4 + np.sin(x / 9))


def volume_samples(side, count, dtype=float):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, side - 1, (count, 3))
    return points, (waves(points) + rng.normal(0, 0.1, count)).astype(dtype)


def dense_3d():
    samples, truth = volume_samples(129, 10**6), waves(nodes_of((129,) * 3))
    peers = {
        "RBFInterpolator": some_nodes_by_rbf(*samples, truth, 4, 25, neighbors=30, smoothing=30)
    }
    ours = functools.partial(gpurecon.reconstruct, shape=129, bounds=[(0, 128)] * 3, smoothing=1)
    return Workload(samples, ours, lambda result: rms(result - truth), peers, 2)


def series():
    rng, nodes = np.random.default_rng(0), np.arange(100_001.0)
    x = np.unique(rng.uniform(0, 1e5, 10**6))
    y = np.sin(x / 50) + rng.normal(0, 0.1, len(x))
    ours = functools.partial(gpurecon.reconstruct, shape=len(nodes), bounds=(0, 1e5), smoothing=1)
    peers = {"csaps": Peer(lambda: optional("csaps").csaps(x, y, nodes, smooth=0.5), 20, 2)}
    return Workload((x, y), ours, lambda result: rms(result - np.sin(nodes / 50)), peers)


def series_gcv():
    x = np.arange(1e4)
    y = np.sin(x / 10) + np.random.default_rng(0).normal(0, 0.1, len(x))
    ours = functools.partial(gpurecon.reconstruct, shape=len(x), smoothing="gcv")
    peers = {"SciPy": Peer(lambda: interpolate.make_smoothing_spline(x, y)(x), 50)}
    return Workload((x, y), ours, lambda result: rms(result - np.sin(x / 10)), peers)


def banded(systems, n, definite):
    rng = np.random.default_rng(0)
    ab, b = rng.random((systems, 3 + definite, n)), rng.random((systems, n, 1))
    ab[:, 3 if definite else 1] += 8
    ours, theirs = (
        library.solveh_banded if definite else functools.partial(library.solve_banded, (1, 1))
        for library in (gpurecon.linalg, scipy.linalg)
    )
    first = theirs(ab[:9], b[:9])
    return Workload(
        (ab, b), ours, lambda x: rms(x[:9] - first), {"SciPy": Peer(lambda: theirs(ab, b), 4, 3)}, 7
    )


def large_picture():
    return ndimage.zoom(picture("boat"), 4).astype(np.float32) / 255


def resize(size):
    image = large_picture()

    def lanczos():
        cv2 = optional("cv2")
        return cv2.resize(image, (size, size), interpolation=cv2.INTER_LANCZOS4)

    peers = {
        "OpenCV Lanczos4": Peer(lanczos, 1 if size > 2048 else None, 15),
        "splineops": Peer(
            lambda: optional("splineops.resize").resize(image, output_size=(size, size)), 2, 15
        ),
    }
    return Workload((image,), lambda image: gpurecon.resize(image, size), None, peers, 15)


def deblur(**options):
    from skimage import restoration

    scene, psf = large_picture(), np.ones((5, 5), np.float32) / 25
    noise = np.random.default_rng(0).normal(0, 0.005, scene.shape).astype(np.float32)
    image = ndimage.convolve(scene, psf, mode="wrap") + noise
    peers = {"wiener": Peer(lambda: restoration.wiener(image, psf, 0.01), 3, 7)}
    if not options:
        peers = {
            "unsupervised_wiener": Peer(
                lambda: restoration.unsupervised_wiener(image, psf, rng=0)[0], 1, 2
            )
        }
    ours = functools.partial(gpurecon.deconvolve, psf=psf, **options)
    return Workload((image,), ours, lambda result: rms(result - scene), peers, 7 if options else 2)


# Each with the names of its peers, so that benchmarks can be listed before any data are made.
WORKLOADS = {
    "dense-2d": (dense_2d, ["GMT", "griddata cubic", "RBFInterpolator"]),
    "tracks": (functools.partial(tracks, smoothing=0.1, tension=0.5), ["GMT"]),
    "tracks, auto": (tracks, ["GMT"]),
    "pixels 256²": (pixels_256, ["griddata cubic"]),
    "dense-3d": (dense_3d, ["RBFInterpolator"]),
    "series": (series, ["csaps"]),
    "series, GCV": (series_gcv, ["SciPy"]),
    "tridiagonal 4096 × 2048": (functools.partial(banded, 4096, 2048, False), ["SciPy"]),
    "7 diagonals 4096 × 2048": (functools.partial(banded, 4096, 2048, True), ["SciPy"]),
    "tridiagonal 1e5 × 64": (functools.partial(banded, 100_000, 64, False), ["SciPy"]),
    **{
        f"resize to {n}²": (functools.partial(resize, n), ["OpenCV Lanczos4", "splineops"])
        for n in (4096, 3000, 700)
    },
    "deblur, Tikhonov": (
        functools.partial(deblur, method="tikhonov", boundary="periodic", regularization=0.01),
        ["wiener"],
    ),
    "deblur, default": (deblur, ["unsupervised_wiener"]),
}

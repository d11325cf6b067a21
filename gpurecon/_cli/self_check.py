"""``gpurecon info --check``: small jobs that between them launch every kernel, on two devices."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

import gpurecon

from .._device import CPU, Array, Device, Launch, Program, kernels, move

Put = Callable[[Array], Array]
"""Puts an array on the device that is being checked."""

Job = Callable[[Put], Array]

# How far the two devices may differ, relative to the largest value.
_LINEAR_TOLERANCE = 1e-5
_NON_LINEAR_TOLERANCE = 1e-2  # the default deconvolution thresholds, in single precision
_NON_LINEAR_JOBS = ("deconvolve", "superresolve", "inpaint", "fuse")  # by their first words

_LONGEST_MESSAGE = 300

_ONLY_ON_THE_CPU = {"factor_patches", "patch_residuals", "solve_patches"}


class Verdict(NamedTuple):
    job: str
    outcome: str
    passed: bool


def jobs() -> dict[str, Job]:
    """By name. Each makes the same data every time."""
    return _fit_jobs() | _solver_jobs() | _picture_jobs()


def _fit_jobs() -> dict[str, Job]:
    rng = np.random.default_rng(0)
    points = rng.random((3000, 3))
    noise = rng.normal(0, 0.1, 3000)

    def measured_at(places: Array) -> Array:
        return np.sin(6 * places[:, 0]) * np.cos(2 * np.pi * places[:, 1]) + noise

    values = measured_at(points)
    two_channels = np.c_[values, values**2]

    def gridding(axes: int, shape: Any, table: Array = values, **options: Any) -> Job:
        return lambda put: gpurecon.reconstruct(
            put(points[:, :axes]), put(table), shape, tol=1e-8, **options
        )

    def crowded(put: Put) -> Array:
        places = np.r_[points[:1000, :2], points[1000:, :2] / 200]
        return gpurecon.reconstruct(
            put(places), put(measured_at(places)), 200, smoothing=1e-2, tol=1e-8
        )

    def down_holes(put: Put) -> Array:
        places = np.c_[np.repeat(points[:12, :2], 250, axis=0), points[:, 2]]
        grid: dict[str, Any] = {"shape": 28, "bounds": [(0, 1)] * 3}
        return gpurecon.reconstruct(put(places), put(values), smoothing=0.1, tol=1e-7, **grid)

    def at_points(put: Put) -> Array:
        return gpurecon.fit(put(points), put(values), 9, smoothing=1e-3)(put(points))

    def error_map(axes: int, shape: int) -> Job:
        def job(put: Put) -> Array:
            places = put(points[:, :axes])
            spline = gpurecon.fit(places, put(values), shape, smoothing=0.01, uncertainty=True)
            return spline.std(places)

        return job

    return {
        "fit, 2-D with patches": gridding(2, 110, smoothing=1e-7, max_distance=0.02),
        "fit, 2-D, chosen smoothing": gridding(2, (20, 21), boundary=("mirror", "periodic")),
        "fit, 3-D, matrix-free": gridding(3, 17, smoothing=0.1, memory_limit=8e6),
        "fit, 3-D, down holes": down_holes,
        "fit, 2-D, cross-validated": gridding(2, 20, smoothing="gcv", anisotropy=(2, 30)),
        "fit, order 3": gridding(2, 20, smoothing=1e-6, order=3),
        "fit, a crowded cell": crowded,
        "fit, from a subset": lambda put: gpurecon.reconstruct(
            put(np.r_[points, points**2, points**0.5][:, :2]), put(np.tile(values, 3)), 9, tol=1e-8
        ),
        "fit, 1-D": gridding(1, 300, two_channels, smoothing="gcv"),
        "fit, within limits": gridding(2, 40, smoothing=1e-4, limits=(0, None)),
        "spline at points": at_points,
        "error map, 1-D": error_map(1, 300),
        "error map, 2-D": error_map(2, 15),
    }


def _solver_jobs() -> dict[str, Job]:
    rng = np.random.default_rng(0)
    linalg, multigrid = gpurecon.linalg, gpurecon.multigrid
    bands = rng.random((20, 3, 9000))
    bands[:, 0] += 9  # a dominant diagonal
    sides = rng.random((20, 9000, 9))
    laplacian = np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]])
    load = rng.random((40, 44))

    def poisson(put: Put) -> Array:
        return multigrid.Solver(multigrid.Stencil(put(laplacian), load.shape)).solve(put(load))

    def batch(put: Put) -> Array:
        return linalg.solve_banded((2, 0), put(bands[..., :50]), put(sides[:, :50]))

    def factored(put: Put, systems: int, size: int) -> Array:
        factor = linalg.cholesky_banded(put(bands[:systems, :, :size]), lower=True)
        return linalg.cho_solve_banded((factor, True), put(sides[:systems, :size, :1]))

    return {
        "multigrid": poisson,
        "banded, batch": batch,
        "banded, short factor": functools.partial(factored, systems=2, size=50),
        "banded, long": functools.partial(factored, systems=1, size=9000),
    }


def _picture_jobs() -> dict[str, Job]:
    from scipy import ndimage

    rng = np.random.default_rng(0)
    y, x = np.indices((40, 44))
    scene = np.sin(y / 3) * np.cos(x / 4) + (x > 20)
    picture = ndimage.gaussian_filter(scene, 0.8) + rng.normal(0, 0.01, x.shape)
    frames = np.array([picture[k : k + 36 : 2, k // 2 : k // 2 + 36 : 2] for k in range(4)])
    shear = np.array([y + x / 7, x * 0.8])
    places = rng.uniform(0, 40, (2, 3000))
    blur = np.outer([1, 2, 1], [1, 2, 1])
    counts = rng.poisson(5 * np.exp(picture))

    def deconvolving(**options: Any) -> Job:
        return lambda put: gpurecon.deconvolve(put(picture), blur, **options)

    return {
        "inpaint, patches": lambda put: gpurecon.inpaint(
            put(picture[:20]), put(counts[:20] % 3 == 0), method="patches"
        ),
        "warp": lambda put: gpurecon.warp(put(picture), put(shear + x**2 / 99), tol=1e-8),
        "warp, affine": lambda put: gpurecon.warp(put(picture), put(shear)),
        "deconvolve": deconvolving(),
        "deconvolve, photons": lambda put: gpurecon.deconvolve(
            put(counts), blur, noise="poisson", iterations=5, boundary="free"
        ),
        "deconvolve, long": lambda put: gpurecon.deconvolve(
            put(picture.ravel()), [1, 2, 1], noise=0.01
        ),
        "Tikhonov's method": deconvolving(method="tikhonov", regularization=0.01),
        "the wavelet method": deconvolving(method="wavelet", iterations=2),
        "superresolve": lambda put: gpurecon.superresolve(put(frames), 2),
        "superresolve, affine": lambda put: gpurecon.superresolve(put(frames), 2, motion="affine"),
        "resize": lambda put: gpurecon.resize(put(picture), (70, 31)),
        "interpolate": lambda put: gpurecon.interpolate(put(picture), put(places)),
    }


def run(gpu: Device | None) -> Iterator[Verdict]:
    """Compare the GPU with the CPU; with no GPU, check only that the CPU runs."""
    with _kernels_launched_on(gpu or CPU) as launched:
        for name, job in jobs().items():
            try:
                yield _verdict(name, job, gpu)
            except Exception as error:  # the report is wanted most when something is broken
                message = " ".join(str(error).split())[:_LONGEST_MESSAGE]
                yield Verdict(name, f"{type(error).__name__}: {message}", passed=False)
    if gpu:
        missed = sorted(kernels().keys() - launched - _ONLY_ON_THE_CPU)
        outcome = (
            f"not launched: {', '.join(missed)}" if missed else f"all {len(launched)} launched"
        )
        yield Verdict("kernels", outcome, passed=not missed)


def _verdict(name: str, job: Job, gpu: Device | None) -> Verdict:
    expected = job(np.asarray)
    if gpu is None:
        return Verdict(name, "ran on the CPU", bool(np.isfinite(expected).any()))
    result = move(job(functools.partial(move, target=gpu)), CPU)
    gap = float(np.nanmax(np.abs(result - expected)) / np.nanmax(np.abs(expected)))
    tolerance = _NON_LINEAR_TOLERANCE if name.startswith(_NON_LINEAR_JOBS) else _LINEAR_TOLERANCE
    same_gaps = np.array_equal(np.isnan(result), np.isnan(expected))
    return Verdict(name, f"differs by {gap:.0e}", gap < tolerance and same_gaps)


@contextlib.contextmanager
def _kernels_launched_on(device: Device) -> Iterator[set[str]]:
    """Collects their names, from every device of that kind."""
    launched: set[str] = set()
    kind: Any = type(device)
    original = kind.program

    def recording(self: Device, launches: Iterable[Launch], is_repeated: bool = False) -> Program:
        launches = list(launches)
        launched.update(launch.kernel.name for launch in launches)
        return original(self, launches, is_repeated)

    kind.program = recording
    try:
        yield launched
    finally:
        kind.program = original

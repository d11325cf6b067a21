"""``gpurecon info --check``: small jobs that between them launch every kernel, on two devices."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

import gpurecon

from .._backend import CPU, Array, Launch, Program, catalogue, cuda, move
from .._backend.cpu import CpuDevice
from ..multigrid import Solver, Stencil

Job = Callable[[Callable[[Array], Array]], Array]


class Verdict(NamedTuple):
    job: str
    outcome: str
    passed: bool


def jobs() -> dict[str, Job]:
    """Each takes the function that puts an array on the device."""
    rng, linalg = np.random.default_rng(0), gpurecon.linalg
    points = rng.random((3000, 3))
    values = np.sin(6 * points[:, 0]) * np.cos(4 * points[:, 1]) + rng.normal(0, 0.1, 3000)
    y, x = np.indices((40, 44))
    picture = np.sin(y / 3) * np.cos(x / 4) + (x > 20) + rng.normal(0, 0.01, x.shape)
    frames = np.array([picture[k : k + 36 : 2, k // 2 : k // 2 + 36 : 2] for k in range(4)])
    bands, sides, blur = (
        rng.random((20, 3, 9000)) + [[9], [0], [0]],
        rng.random((20, 9000, 9)),
        np.outer([1, 2, 1], [1, 2, 1]),
    )

    def fit(put: Any, axes: int, shape: Any, **options: Any) -> Array:
        return gpurecon.reconstruct(
            put(points[:, :axes]), put(values), shape, **{"smoothing": 1e-4, "tol": 1e-8} | options
        )

    def fit_with(axes: int, shape: Any, **options: Any) -> Job:
        return functools.partial(fit, axes=axes, shape=shape, **options)

    def factored(put: Any, systems: int, n: int) -> Array:
        factor = linalg.cholesky_banded(put(bands[:systems, :, :n]), lower=True)
        return linalg.cho_solve_banded((factor, True), put(sides[:systems, :n, :1]))

    return {
        "fit, 2-D with patches": fit_with(2, 110, smoothing=1e-7, max_distance=0.02),
        "fit, 2-D, chosen smoothing": fit_with(
            2, (20, 21), smoothing="auto", boundary=("mirror", "periodic")
        ),
        "fit, 3-D, matrix-free": fit_with(3, 17, smoothing=0.1, memory_limit=8e6),
        "fit, 1-D": fit_with(1, 300, smoothing="gcv"),
        "spline at points": lambda put: gpurecon.fit(put(points), put(values), 5, smoothing=1)(
            put(points)
        ),
        "warp": lambda put: gpurecon.warp(
            put(picture), put(np.array([y + x / 7, x * 0.8])), tol=1e-8
        ),
        "multigrid": lambda put: Solver(
            Stencil(put(np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]])), x.shape)
        ).solve(put(picture)),
        "banded, batch": lambda put: linalg.solve_banded(
            (2, 0), put(bands[..., :50]), put(sides[:, :50])
        ),
        "banded, short factor": functools.partial(factored, systems=2, n=50),
        "banded, long": functools.partial(factored, systems=1, n=9000),
        "deconvolve": lambda put: gpurecon.deconvolve(put(picture), blur),
        "deconvolve, Tikhonov": lambda put: gpurecon.deconvolve(
            put(picture), blur, method="tikhonov", regularization=0.01
        ),
        "deconvolve, wavelet": lambda put: gpurecon.deconvolve(
            put(picture), blur, method="wavelet", iterations=2
        ),
        "superresolve": lambda put: gpurecon.superresolve(put(frames), 2),
        "resize": lambda put: gpurecon.resize(put(picture), (70, 31)),
        "interpolate": lambda put: gpurecon.interpolate(put(picture), put(40 * points[:, :2].T)),
    }


def run(gpu: cuda.CudaDevice | None) -> Iterator[Verdict]:
    """Compare the GPU with the CPU; with no GPU, check only that the CPU runs."""
    launched: set[str] = set()
    kind: Any = cuda.CudaDevice if gpu else CpuDevice
    original = kind.program

    def recording(device: Any, launches: Iterable[Launch]) -> Program:
        launches = list(launches)
        launched.update(launch.kernel.name for launch in launches)
        return original(device, launches)

    kind.program = recording
    try:
        for name, job in jobs().items():
            try:
                expected = job(np.asarray)
                if gpu is None:
                    yield Verdict(name, "ran on the CPU", bool(np.isfinite(expected).any()))
                    continue
                result = move(job(functools.partial(move, target=gpu)), CPU)
                gap = float(np.nanmax(np.abs(result - expected)) / np.nanmax(np.abs(expected)))
                # The default deconvolution is non-linear, and works in single precision.
                passed = gap < (1e-2 if name in ("deconvolve", "superresolve") else 1e-5)
                yield Verdict(
                    name,
                    f"differs by {gap:.0e}",
                    passed and np.array_equal(np.isnan(result), np.isnan(expected)),
                )
            except Exception as error:  # the report is wanted most when something is broken
                yield Verdict(
                    name, f"{type(error).__name__}: {' '.join(str(error).split())[:300]}", False
                )
    finally:
        kind.program = original
    if gpu:
        left = sorted(catalogue.kernels().keys() - launched)
        yield Verdict(
            "kernels",
            f"not launched: {', '.join(left)}" if left else f"all {len(launched)} launched",
            not left,
        )

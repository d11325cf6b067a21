"""What a GPU would punish: transfers, waits, launches, races and long serial jobs."""

import collections

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpurecon
from bench import gpu_model
from gpurecon._device import CPU, choose_device, cuda_compiler, cuda_program

from .ptx import machine
from .surveys import survey

pytestmark = pytest.mark.extreme_settings

MOST_SERIAL_INSTRUCTIONS = 400_000
"""In any one thread: 1.1 ms, by the model of ``bench/gpu_model.py``."""


def most_on_a_line(nodes):
    """A line is cut into about √nodes pieces, and one thread walks each, or from one to the next."""
    return max(MOST_SERIAL_INSTRUCTIONS, 6000 * nodes**0.5)


RNG = np.random.default_rng(0)
PICTURE = np.cumsum(RNG.normal(size=(150, 160)), axis=1)
HOLES = np.where(RNG.random(PICTURE.shape) < 0.1, np.nan, PICTURE)
POINTS, VALUES, GRID = survey("even", 150)
LINES, BLUR = RNG.random((150, 160)), np.outer([1, 2, 1], [1, 2, 1])
BANDS = RNG.random((150, 3, 160)) + [[9], [0], [0]]


def accumulated(points, values):
    total = gpurecon.Accumulator(12, bounds=GRID["bounds"])
    total.add(points, values)
    return (total + total).fit().grid()


# Each takes arrays of 180 kB or more.
CALLS = {
    "reconstruct": (lambda p, v: gpurecon.reconstruct(p, v, 40, max_distance=3), POINTS, VALUES),
    "huber": (
        lambda p, v: gpurecon.reconstruct(p, v, 12, smoothing=1, loss="huber"),
        POINTS,
        VALUES,
    ),
    "plan": (
        lambda p, v: gpurecon.Plan(p, smoothing=1, **GRID).pyramid(v, 2)[1](p),
        POINTS,
        VALUES,
    ),
    "series": (lambda p, v: gpurecon.reconstruct(p, v, 9000, smoothing=1), POINTS[:, 0], VALUES),
    "accumulator": (accumulated, POINTS, VALUES),
    "error map": (
        lambda p, v: gpurecon.fit(p, v, 9000, smoothing=1, uncertainty=True).std(p),
        POINTS[:, 0],
        VALUES,
    ),
    "simulate": (
        lambda p, v: gpurecon.simulate(p, v, draws=1, smoothing=1, **GRID),
        POINTS,
        VALUES,
    ),
    "covariates": (
        lambda p, v, z: gpurecon.fit(p, v, 12, smoothing=1, covariates=z)(p, covariates=z),
        POINTS,
        VALUES,
        np.sin(POINTS),
    ),
    "limits": (
        lambda p, v: gpurecon.reconstruct(p, v, smoothing=1, limits=(0, None), tol=0.05, **GRID),
        POINTS,
        VALUES,
    ),
    "inpaint": (lambda a: gpurecon.inpaint(a, smoothing=1), HOLES),
    "patches": (lambda a: gpurecon.inpaint(a, method="patches", tol=0.1), HOLES),
    "warp": (lambda a, c: gpurecon.warp(a, c, 40), PICTURE, np.indices(PICTURE.shape) ** 0.7),
    "affine warp": (lambda a, c: gpurecon.warp(a, c, 40), PICTURE, np.indices(PICTURE.shape) / 4),
    "fuse": (
        lambda a: gpurecon.fuse([a, a], [np.eye(4)] * 2, regularization=1)[0],
        np.resize(PICTURE, (30, 30, 30)),
    ),
    "nearest": (lambda a: gpurecon.resize(a, 200, method="nearest"), PICTURE),
    "resize within limits": (lambda a: gpurecon.resize(a, 200, limits=(0, 1)), PICTURE),
    "resample": (lambda a, x: gpurecon.resample(a, x, 20, smoothing=1e-3), HOLES, LINES),
    "deconvolve": (lambda a: gpurecon.deconvolve(a, BLUR, iterations=2), PICTURE),
    "photons": (
        lambda a: gpurecon.deconvolve(a, BLUR, noise="poisson", iterations=2),
        np.abs(PICTURE),
    ),
    "dual": (lambda a: gpurecon.deconvolve(a, BLUR, method="dual"), PICTURE),
    "wavelet": (lambda a: gpurecon.deconvolve(a, BLUR, method="wavelet", iterations=1), PICTURE),
    "superresolve": (
        lambda a: gpurecon.superresolve(a, 1, noise=1, iterations=1),
        np.array([PICTURE, PICTURE]),
    ),
    "resize": (lambda a: gpurecon.resize(a, 200), HOLES),
    "min-norm": (lambda a: gpurecon.resize(a, 170, method="min-norm"), HOLES),
    "interpolate": (lambda a, c: gpurecon.interpolate(a, c), PICTURE, POINTS.T),
    "banded": (lambda a, b: gpurecon.linalg.solve_banded((2, 0), a, b), BANDS, LINES[..., None]),
    "cholesky": (lambda a: gpurecon.linalg.cholesky_banded(a, lower=True), BANDS),
    "multigrid": (
        lambda b: gpurecon.multigrid.Solver(
            gpurecon.multigrid.Stencil(np.diag([0, 9, 0]) - 1, b.shape, device="cuda:1")
        ).solve(b, tol=1e-2),
        PICTURE,
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_nothing_array_sized_crosses_to_the_host_or_back(cupy, name):
    function, *arrays = CALLS[name]
    with cupy.cuda.Device(1):  # and the work has to follow the arrays to their device
        arrays = [cupy.asarray(array) for array in arrays]
    machine.events.clear()
    assert function(*arrays).device.id == 1
    # Two things of bounded size come near: the coarsest level's factor, and the chooser's errors.
    transfers = machine.of_kind("upload", "download")
    dense_factors = {8 * n * n for n in range(151)}
    sizes = [e.size for e in transfers if e.size not in dense_factors]
    limit = 600_000 if name in ("reconstruct", "accumulator") else 100_000
    assert max(sizes, default=0) < limit
    # The minimum-norm resize solves one wide band for each axis, which is too short to be cut up.
    most = 1_000_000 if name == "min-norm" else MOST_SERIAL_INSTRUCTIONS
    if name in ("series", "error map"):
        most = most_on_a_line(9000)
    assert max(launch.longest_thread for launch in machine.kernels_run) < most


def test_transfers_of_the_default_fit_do_not_grow_with_the_job(cupy):
    points = cupy.asarray(RNG.random((200_000, 2)))
    machine.events.clear()
    gpurecon.fit(points, points[:, 0] ** 2, 20)
    assert max(event.size for event in machine.of_kind("upload", "download")) < 600_000


def test_the_readme_s_fit_stays_within_its_budget(cupy):
    function, *arrays = gpu_model.readme_fit()
    arrays = [cupy.asarray(array) for array in arrays]
    machine.events.clear()
    function(*arrays)
    names = {launch.name for launch in machine.kernels_run}
    assert len(names) <= 60
    assert not names & {f"cupy_{name}" for name in ("any", "all", "sum", "min", "max")}  # CUB's
    assert len(machine.driver_calls) <= 700
    assert len(machine.of_kind("wait")) <= 90  # each step of the likelihood's search is one
    assert max(launch.longest_thread for launch in machine.kernels_run) < 150_000


@pytest.mark.parametrize(
    ("kind", "ndim", "n", "most"),
    [("even", 2, 100, 100), ("tracks", 2, 100, 130), ("even", 3, 14, 200)],
)
def test_an_iteration_is_one_graph_and_one_wait(cupy, kind, ndim, n, most):
    points, values, grid = survey(kind, n, ndim)
    marks = []
    smoothing = 0.1 if ndim == 2 else 1

    def mark(*_):
        marks.append(len(machine.events))

    gpurecon.fit(points, values, smoothing=smoothing, device="cuda", progress=mark, **grid)
    kinds = collections.Counter(event.kind for event in machine.events[marks[-2] : marks[-1]])
    assert kinds.pop("replay") <= most
    assert kinds == {"graph": 1, "download": 1, "wait": 1}


def test_graphs_run_on_the_caller_s_stream_and_are_not_needed(cupy, monkeypatch):
    points, values, grid = survey("even", 30)
    with cupy.cuda.Stream(non_blocking=True) as stream:
        expected = gpurecon.reconstruct(points, values, smoothing=1, device="cuda", **grid)
    assert machine.of_kind("replay")
    assert {launch.stream for launch in machine.kernels_run} == {stream.ptr}

    def refuse(*_):
        raise RuntimeError("cudaErrorStreamCaptureUnsupported")

    monkeypatch.setattr(cupy.cuda.Stream, "begin_capture", refuse)
    machine.events.clear()
    plain = gpurecon.reconstruct(points, values, smoothing=1, device="cuda", **grid)
    assert not machine.of_kind("graph")
    assert_array_equal(plain, expected)


@pytest.mark.parametrize("boundary", ["free", "mirror", "periodic"])
@pytest.mark.parametrize(
    ("shape", "options"), [((150, 150), {}), ((17, 17, 17), {"memory_limit": 9e6})]
)
def test_a_crowded_cell_of_a_large_grid_is_split_over_threads(
    cupy, monkeypatch, boundary, shape, options
):
    monkeypatch.setattr("gpurecon._scattered.terms.samples._MOST_BYTES_FOR_COPIES", 0)
    points = RNG.random((4000, len(shape)))
    points[:1500] *= 0.9 / shape[0]
    points[1500:3000] = 1 - points[:1500] * 2
    options = options | {"bounds": [(0, 1)] * len(shape), "boundary": boundary, "tol": 1e-5}
    arguments = (points, np.sin(6 * points.sum(axis=1)), shape)
    options["smoothing"] = 300 * shape[0] ** (len(shape) - 4.0)
    with machine.watching_for_races():
        nodes = gpurecon.reconstruct(*arguments, device="cuda", **options)
    assert_allclose(nodes, gpurecon.reconstruct(*arguments, **options), atol=1e-4)
    assert any("crowds" in launch.name for launch in machine.kernels_run)
    assert (
        max(launch.longest_thread for launch in machine.kernels_run) < 6 * MOST_SERIAL_INSTRUCTIONS
    )


def test_crowds_in_every_cell_and_long_lines_are_split_too(cupy):
    points = RNG.random((100_000, 2))
    for columns, shape in [(points, 11), (points[:, 0], 11), (points[:, 0], 30_000)]:
        gpurecon.fit(columns, points[:, 1], shape, smoothing=1, device="cuda")
        assert max(launch.longest_thread for launch in machine.kernels_run) < most_on_a_line(shape)


def test_a_float32_resize_needs_no_double_precision(cupy):
    gpurecon.resize(cupy.asarray(PICTURE, "f4"), 600)
    assert sum(launch.doubles for launch in machine.kernels_run) < 0.5 * 600**2


def test_more_items_than_a_grid_has_threads(cupy, monkeypatch):
    monkeypatch.setattr(cuda_program, "_MOST_BLOCKS", 3)
    points, values, grid = survey("tracks", 30)
    options = grid | {"smoothing": 0.01, "tol": 1e-8}
    nodes = gpurecon.reconstruct(points, values, device="cuda", **options)
    assert_allclose(nodes, gpurecon.reconstruct(points, values, **options), atol=1e-6)
    assert max(k.size for k in machine.kernels_run if "gpurecon" in k.name) <= 3 * 256


def test_a_foreign_gpu_tensor_is_not_copied(cupy):
    array = cupy.asarray(LINES)

    class Tensor:
        __dlpack__, __dlpack_device__ = array.__dlpack__, array.__dlpack_device__

    machine.events.clear()
    assert isinstance(gpurecon.resize(Tensor(), 100), cupy.ndarray)
    assert max(event.size for event in machine.of_kind("upload", "download")) < 1000


def test_running_out_of_memory_is_a_memory_error(cupy):
    image, pool = cupy.asarray(LINES), cupy.get_default_memory_pool()
    pool.free_all_blocks()
    pool.set_limit(pool.total_bytes() + 1000)
    try:
        with pytest.raises(MemoryError):
            gpurecon.resize(image, 1300)
    finally:
        pool.set_limit(0)


def test_a_terminal_is_told_once_of_slow_compiling(cupy, monkeypatch, capsys):
    monkeypatch.setattr(cuda_compiler, "_notice", cuda_compiler._Notice())
    monkeypatch.setattr(cuda_compiler, "_SECONDS_BEFORE_A_NOTICE", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    cuda_compiler.compiled.cache_clear()
    with choose_device("cuda", CPU):
        gpurecon.resize(cupy.asarray(LINES), 100)
    assert capsys.readouterr().err.count("compiling kernels") == 1

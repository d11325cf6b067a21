"""What a GPU would punish: transfers, synchronisations, races and idle threads."""

import collections

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gpurecon
from gpurecon._cli.self_check import jobs
from gpurecon._device import cuda

from .standin import state
from .surveys import survey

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
    "inpaint": (lambda a: gpurecon.inpaint(a, smoothing=1), HOLES),
    "warp": (lambda a, c: gpurecon.warp(a, c, 40), PICTURE, np.indices(PICTURE.shape) / 4),
    "resample": (lambda a, x: gpurecon.resample(a, x, 20, smoothing=1e-3), HOLES, LINES),
    "deconvolve": (lambda a: gpurecon.deconvolve(a, BLUR, iterations=2), PICTURE),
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
    state.clear_counts()
    assert function(*arrays).device.id == 1
    # The coarsest level's factor, of at most 150 unknowns, is the one thing near that size.
    dense_factors = {8 * n * n for n in range(151)}
    assert max(set(state.transfers) - dense_factors, default=0) < 100_000


@pytest.mark.parametrize(
    ("kind", "ndim", "n", "most"),
    [("even", 2, 100, 330), ("tracks", 2, 100, 500), ("even", 3, 14, 700)],
)
def test_an_iteration_allocates_nothing_and_waits_once(cupy, kind, ndim, n, most):
    points, values, grid = survey(kind, n, ndim)
    counts = []

    def record(*_):
        counts.append((len(state.launches), state.synchronisations, state.allocations))

    gpurecon.fit(
        points, values, smoothing=0.1 if ndim == 2 else 1, device="cuda", progress=record, **grid
    )
    launches, waits, allocations = np.diff(counts, axis=0).max(axis=0)
    assert (waits, allocations) == (1, 0)
    assert launches <= most


@pytest.mark.slow
@pytest.mark.parametrize("name", jobs())
def test_the_order_of_threads_does_not_matter(cupy, name):
    results = []
    for state.order_seed in (1, 2):
        results.append(jobs()[name](cupy.asarray).get())
    assert_array_equal(*results)


def test_a_crowd_of_samples_in_few_cells_spreads_over_threads(cupy):
    points = RNG.random((200_000, 2))
    for columns in (points, points[:, 0]):
        state.clear_counts()
        gpurecon.fit(columns, points[:, 1], 11, smoothing=1, device="cuda")
        threads = collections.Counter()
        for name, count in state.launches:
            if any(k in name for k in ("assemble", "spread", "cell_")):
                threads[name] += count
        assert len(threads) == 2
        assert len(points) / min(threads.values()) < 200


def test_more_items_than_a_grid_has_threads(cupy, monkeypatch):
    monkeypatch.setattr(cuda, "_MOST_BLOCKS", 3)
    assert_array_equal(
        gpurecon.resize(LINES, 160, device="cuda").round(9), gpurecon.resize(LINES, 160).round(9)
    )
    assert max(threads for _, threads in state.launches) == 3 * cuda.BLOCK


def test_a_foreign_gpu_tensor_is_not_copied(cupy):
    class Tensor:
        array = cupy.asarray(LINES)

        def __dlpack_device__(self):
            return 2, 0

    state.clear_counts()
    assert isinstance(gpurecon.resize(Tensor(), 100), cupy.ndarray)
    assert max(state.transfers) < 1000


def test_running_out_of_memory_is_a_memory_error(cupy):
    image = cupy.asarray(LINES)
    state.free_bytes = 100_000
    with pytest.raises(MemoryError):
        gpurecon.resize(image, 300)
    assert state.current == 0

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gpurecon import linalg
from gpurecon._banded import batched

from .ptx import machine

DTYPES = ["f4", "f8", "c8", "c16"]


def random(rng, shape, dtype="f8"):
    return (rng.normal(size=shape) + (1j * rng.normal(size=shape) if "c" in dtype else 0)).astype(
        dtype
    )


def definite(rng, shape, lower, dtype="f8"):
    ab = random(rng, shape, dtype)
    ab[..., 0 if lower else -1, :] = 4 * shape[-2] + rng.random(shape[-1])
    return ab


def assert_solves(lower, upper, ab, b, x):
    """The backward error is at round-off, however ill-conditioned the matrix."""
    n, residual, ab = ab.shape[-1], -b.astype("c16") + 0 * x, ab.astype("c16")
    for d in range(-min(lower, n - 1), min(upper, n - 1) + 1):
        rows, columns = slice(max(-d, 0), n - max(d, 0)), slice(max(d, 0), n + min(d, 0))
        residual[..., rows, :] += ab[..., upper - d, columns, None] * x[..., columns, :]
    size = abs(ab).max() * abs(x).max(axis=-2) + abs(b).max()
    assert (abs(residual).max(axis=-2) <= 100 * np.finfo(x.dtype).eps * size).all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("batch", "n", "k"), [((19,), 140, 1), ((2, 3), 9, 3), ((), 30, 70), ((11,), 12, 9)]
)
@pytest.mark.parametrize("widths", [(1, 1), (2, 3), (0, 2)])
def test_pivoted(backend, rng, dtype, batch, n, k, widths):
    ab, b = random(rng, (*batch, sum(widths) + 1, n), dtype), random(rng, (*batch, n, k), dtype)
    ab[..., widths[1], :] += 5 * (widths[0] == 0)
    x = backend.call(linalg.solve_banded, widths, ab, b)
    assert (x.dtype, x.shape) == (dtype, b.shape)
    assert_solves(*widths, ab, b, x)
    if widths == (1, 1):
        diagonals = ab[..., 2, :-1], ab[..., 1, :], ab[..., 0, 1:]
        assert_allclose(backend.call(linalg.solve_tridiagonal, *diagonals, b), x)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize(
    ("systems", "rows", "n", "k"), [(10, 4, 25, 2), (2, 2, 17, 12), (1, 1, 5, 1), (2, 3, 9000, 1)]
)
def test_hermitian_equals_scipy(backend, rng, dtype, lower, systems, rows, n, k):
    ab, b = definite(rng, (systems, rows, n), lower, dtype), random(rng, (systems, n, k), dtype)
    tolerance = {"atol": 50 * np.finfo(dtype).eps, "rtol": 50 * np.finfo(dtype).eps}
    factor = np.array([scipy.linalg.cholesky_banded(a, lower=lower) for a in ab])
    x = [scipy.linalg.cho_solve_banded((f, lower), v) for f, v in zip(factor, b, strict=True)]
    assert_allclose(backend.call(linalg.cholesky_banded, ab, lower=lower), factor, **tolerance)
    assert_allclose(backend.call(linalg.solveh_banded, ab, b, lower=lower), x, **tolerance)
    assert_allclose(
        backend.call(linalg.cho_solve_banded, (backend.put(factor), lower), b), x, **tolerance
    )


@given(n=st.integers(1, 7), lower=st.integers(0, 8), upper=st.integers(0, 8), k=st.integers(1, 9))
def test_tiny_systems_and_bands_wider_than_the_matrix(n, lower, upper, k):
    rng = np.random.default_rng([n, lower, upper])
    ab, b = random(rng, (3, lower + upper + 1, n)), random(rng, (3, n, k))
    assert_solves(lower, upper, ab, b, linalg.solve_banded((lower, upper), ab, b))
    ab = definite(rng, (upper + 1, n), False)
    dense = sum(np.diag(ab[upper - d, d:], d) for d in range(min(upper + 1, n)))
    x = np.linalg.solve(dense + np.triu(dense, 1).T, b)
    assert_allclose(linalg.solveh_banded(ab, b), x, atol=1e-12)
    assert_allclose(linalg.cho_solve_banded((linalg.cholesky_banded(ab), False), b), x, atol=1e-12)


@pytest.mark.parametrize(
    ("own", "given"),
    [((), (5,)), ((4, 1), (3,)), ((1, 3), (4, 1)), ((2, 3), ()), ((3,), (2, 1, 3))],
)
def test_batches_broadcast(backend, rng, own, given):
    ab, b = random(rng, (*own, 4, 6)), random(rng, (*given, 6, 2))
    x = backend.call(linalg.solve_banded, (2, 1), ab, b)
    assert x.shape == (*np.broadcast_shapes(own, given), 6, 2)
    assert_solves(2, 1, ab, b, x)


def test_vectors_empty_batches_and_mixed_types(backend, rng):
    d = 4 + rng.random((3, 5))
    x = backend.call(
        linalg.solve_tridiagonal, np.ones(4, "i1"), d, np.ones((2, 1, 4), "f4"), np.ones(5)
    )
    assert (x.shape, x.dtype) == ((2, 3, 5), "f8")
    assert_allclose(
        x[1, 2], np.linalg.solve(np.diag(d[2]) + np.eye(5, k=1) + np.eye(5, k=-1), np.ones(5))
    )
    assert_allclose(
        backend.call(
            linalg.solve_tridiagonal, np.ones(0), np.array([2]), np.ones(0), np.array([3])
        ),
        1.5,
    )
    for own, b in [((0, 3, 5), (0, 5, 1)), ((3, 5), (5, 0)), ((3, 0), (0,))]:
        assert backend.call(linalg.solve_banded, (1, 1), np.ones(own), np.ones(b)).shape == b
    assert backend.call(linalg.cholesky_banded, np.ones((0, 2, 5))).shape == (0, 2, 5)


@pytest.mark.parametrize("k", [1, 9])
def test_a_batch_of_several_slabs(rng, k):
    ab, b = random(rng, (3003, 3, 150)), random(rng, (3003, 150, k))
    assert ab.nbytes > batched._SMALLEST_SLAB_BYTES
    assert_solves(1, 1, ab, b, linalg.solve_banded((1, 1), ab, b, device="cpu"))


def test_the_unused_corners_are_not_read(backend):
    ab = np.array([[np.nan, 1, 1], [4, 4, 4], [1, 1, np.nan]])
    assert_allclose(backend.call(linalg.solve_banded, (1, 1), ab, np.array([5.0, 6, 5])), 1)


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("kind", ["random", "zero diagonal", "singular pieces", "wide"])
def test_long_systems(backend, rng, kind, dtype):
    widths = (2, 1) if kind == "wide" else (1, 1)
    ab, b = random(rng, (2, sum(widths) + 1, 9000), dtype), random(rng, (2, 9000, 2), dtype)
    if kind == "wide":
        ab[:, 1] += 3
    elif kind == "zero diagonal":
        ab[:] = [[1], [0], [-1]]
    elif kind == "singular pieces":  # swaps of neighbours, which cuts split
        ab[:] = 0
        ab[:, 0, 1::2] = ab[:, 2, ::2] = 1
    x = backend.call(linalg.solve_banded, widths, ab, b)
    assert_solves(*widths, ab, b, x)


def test_a_long_system_is_spread_over_threads(cupy, rng):
    ab, b = (cupy.asarray(a) for a in (definite(rng, (2, 50_000), True), rng.normal(size=50_000)))
    for solve in (
        lambda: linalg.solveh_banded(ab, b, lower=True),
        lambda: linalg.solve_tridiagonal(ab[1, 1:], ab[0], ab[1, 1:], b),
        lambda: linalg.cho_solve_banded((linalg.cholesky_banded(ab, lower=True), True), b),
    ):
        machine.events.clear()
        solve()
        tiles = [k.size for k in machine.kernels_run if "solve_tiles" in k.name]
        assert 0 < max(tiles) < 2 * 50_000  # a system in one piece would take 8 threads a row
        assert not any("solve_factored" in k.name for k in machine.kernels_run)


@pytest.mark.parametrize(("systems", "n"), [(1000, 20), (3, 9000)])
def test_the_failing_system_is_named(backend, rng, systems, n):
    bad = systems * 2 // 3
    ab, b = definite(rng, (systems, 2, n), True), np.ones((systems, n, 1))
    ab[bad, 0, 7] = -1
    for call in (
        linalg.cholesky_banded,
        lambda a, lower: linalg.solveh_banded(a, backend.put(b), lower=lower),
    ):
        with pytest.raises(np.linalg.LinAlgError, match=f"index {bad} is not positive definite"):
            backend.call(call, ab, lower=True)
    ab[bad, :, 7] = 0
    with pytest.raises(np.linalg.LinAlgError, match=f"index {bad} is singular"):
        backend.call(linalg.solve_banded, (1, 0), ab, b)
    with pytest.raises(np.linalg.LinAlgError, match=rf"index \(0, {bad}\) is singular"):
        backend.call(linalg.cho_solve_banded, (backend.put(ab[None]), True), b)


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("k", [1, 20])
def test_numbers_that_are_not_finite_are_named(backend, rng, value, k):
    for solve in (
        lambda ab, b: linalg.solve_banded((1, 0), ab, b),
        lambda ab, b: linalg.solveh_banded(ab, b, lower=True),
        lambda ab, b: linalg.cho_solve_banded((ab, True), b),
    ):
        for spoiled, message in enumerate(["^[ac]b", "^b"]):
            arrays = [definite(rng, (4, 2, 9), True), np.ones((4, 9, k))]
            arrays[spoiled][2, 0, 0] = value
            with pytest.raises(ValueError, match=message + r"\[2, 0, 0\] is not finite"):
                backend.call(solve, *arrays)


def test_bad_shapes():
    for call, message in [
        (lambda: linalg.solve_banded((1, 1), np.ones((2, 5)), np.ones(5)), "3 rows"),
        (
            lambda: linalg.solve_banded((1, 1), np.ones((4, 3, 5)), np.ones((4, 5))),
            r"b\[\.\.\., None\]",
        ),
        (lambda: linalg.solveh_banded(np.ones((4, 2, 5)), np.ones((3, 5, 1))), "do not broadcast"),
        (
            lambda: linalg.solve_tridiagonal(np.ones(5), np.ones(5), np.ones(4), np.ones(5)),
            "one shorter",
        ),
        (lambda: linalg.cholesky_banded(np.ones(5)), "at least 2 axes"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("systems", [1, 40])
def test_a_pivot_near_overflow(backend, dtype, systems):
    huge = 0.6 * np.finfo(dtype).max
    ab = np.tile(np.array([[0, 8, 8], [huge, 32, huge], [8, 8, 0]], dtype), (systems, 1, 1))
    b = np.tile(np.array([[huge], [48], [huge]], dtype), (systems, 1, 1))
    assert_allclose(backend.call(linalg.solve_banded, (1, 1), ab, b), 1, rtol=1e-5)
    assert_allclose(backend.call(linalg.solveh_banded, ab[:, :2], b), 1, rtol=1e-5)

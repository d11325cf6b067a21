"""The stand-in catches the mistakes that it is there for."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from .standin import state

REVERSE = """
extern "C" __global__ void reverse(const float* x, float* y, int skip) {
  __shared__ float tile[64];
  const int i = blockIdx.x * 64 + threadIdx.x;
  if (threadIdx.x < skip) return;
  tile[threadIdx.x] = x[i];
  __syncthreads();
  y[i] = tile[63 - threadIdx.x];
}"""


def test_arrays_stay_behind_their_wall(cupy):
    x = cupy.zeros(3)
    for mistake in (
        lambda: np.asarray(x),
        lambda: np.ones(3) + x,
        lambda: x * [1, 2, 3],
        lambda: cupy.sqrt(np.ones(3)),
        lambda: x[np.arange(2)],
        lambda: x.sum(where=x > 0),
    ):
        with pytest.raises(TypeError):
            mistake()
    with cupy.cuda.Device(1), pytest.raises(ValueError, match="not the current"):
        x + 1
    assert np.isnan(cupy.empty(3).get()).all()
    assert (x.sum().shape, state.synchronisations, state.transfers) == ((), 1, [24])


def test_barriers_and_shared_memory_work(cupy):
    x, y = cupy.arange(128, dtype=np.float32), cupy.empty(128, np.float32)
    kernel = cupy.RawKernel(REVERSE, "reverse")
    kernel((2,), (64,), (x, y, np.int32(0)))
    assert_array_equal(y.get(), np.arange(128).reshape(2, 64)[:, ::-1].ravel())
    with pytest.raises(RuntimeError, match="skipped a barrier"):
        kernel((2,), (64,), (x, y, np.int32(1)))


def test_a_missing_barrier_shows(cupy):
    x, y = cupy.arange(64, dtype=np.float32) + 1, cupy.empty(64, np.float32)
    cupy.RawKernel(REVERSE.replace("__syncthreads();", ""), "reverse")(
        (1,), (64,), (x, y, np.int32(0))
    )
    assert (y.get() != x.get()[::-1]).any()


def test_launches_are_checked(cupy):
    x, kernel, zero = cupy.zeros(128, np.float32), cupy.RawKernel(REVERSE, "reverse"), np.int32(0)
    for arguments in [
        (x, x, 0),
        (x, x),
        (x[::2], x, zero),
        (np.zeros(1, "f"), x, zero),
        (x.astype(float), x, zero),
    ]:
        with pytest.raises(TypeError):
            kernel((1,), (64,), arguments)
    for grid, block in [((0,), (64,)), ((1, 65536), (64,)), ((1,), (64, 32))]:
        with pytest.raises(ValueError, match="invalid launch"):
            kernel(grid, block, (x, x, zero))

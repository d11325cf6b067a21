"""Dispatch, the launchers and the thread pool."""

import importlib.util
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import array_api_strict
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpurecon
from gpurecon._device import CPU, arrays, catalogue, choose_device, cuda, host_limits

from .ptx import machine
from .surveys import survey

ROOT = Path(__file__).parents[1]
POINTS, VALUES, GRID = survey("even", 30)
FIXED = GRID | {"smoothing": 0.5}


def python(code, **variables):
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=ROOT,
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    return done.stdout + done.stderr


def large_fit(_=None):
    points, values, grid = survey("tracks", 120)
    return gpurecon.reconstruct(points, values, smoothing=0.01, **grid)


def test_installed_kernels_are_those_of_the_checkout():
    def headers(folder):
        paths = (path.relative_to(folder) for path in folder.glob("*/*.h"))
        return {path: (folder / path).read_bytes() for path in paths if path.parts[0] != "cpu"}

    assert len(headers(ROOT / "kernels")) > 30
    assert headers(catalogue.folder()) == headers(ROOT / "kernels"), "run 'pip install .' again"


def test_import_loads_nothing_heavy():
    heavy = {"scipy", "tqdm", "cupy", "click", "pandas", "xarray", "matplotlib", "dask", "torch"}
    assert python(f"import sys, gpurecon; print({heavy} & set(sys.modules))") == "set()\n"


def test_launcher_checks_arguments(backend):
    with choose_device("cpu" if backend.name == "cpu" else "cuda", CPU) as device:
        x = device.xp.zeros(8)
        good = {"parts": x, "length": 4, "lanes": 1, "sums": x}
        for changes, message in [
            ({"parts": x.astype(np.float32)}, "must hold double, not float"),
            ({"parts": x[::2]}, "not contiguous"),
            ({"sums": [0.0]}, "not an array on"),
            ({"length": 4.0}, "integer"),
            ({"extra": 1}, "takes parts"),
        ]:
            with pytest.raises(TypeError, match=message):
                device.bind("sum_strided", 1, 1, **good | changes)
        with pytest.raises(TypeError, match="no variant"):
            device.bind("clear", 1, 8, x=x.astype(np.int64))
        device.run("sum_strided", 0, 1, **good)  # an empty launch does nothing


def test_results_do_not_depend_on_threads_or_concurrent_calls():
    try:
        gpurecon.set_threads(1)
        alone = large_fit()
        gpurecon.set_threads(5)
        with ThreadPoolExecutor(3) as pool:
            for nodes in pool.map(large_fit, range(4)):
                assert_array_equal(nodes, alone)
    finally:
        gpurecon.set_threads(None)
    with pytest.raises(ValueError, match="at least 1"):
        gpurecon.set_threads(0)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_works_after_fork():
    before = large_fit()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(large_fit).get(timeout=120), before)


def test_environment_picks_threads_and_instruction_set(tmp_path):
    code = (
        "import numpy; from tests.test_devices import large_fit; from gpurecon._device import cpu;"
        f"numpy.save(r'{tmp_path}/nodes', large_fit());"
        "print(cpu.library().threads, cpu.library().instruction_set)"
    )
    assert python(code, GPURECON_NUM_THREADS="3", GPURECON_CPU="baseline") == "3 baseline\n"
    assert_allclose(np.load(tmp_path / "nodes.npy"), large_fit(), atol=1e-4)
    assert "must be a positive integer" in python(code, GPURECON_NUM_THREADS="many")


@pytest.mark.skipif(sys.platform == "win32", reason="has no control groups")
def test_container_limits_count(tmp_path, monkeypatch):
    files = {
        "proc/self/cgroup": "0::/pod/job",
        "proc/meminfo": "MemTotal: 9000000 kB\nMemAvailable: 8000000 kB",
        "groups/pod/memory.max": "1000000",
        "groups/pod/memory.current": "400000",
        "groups/pod/memory.stat": "anon 1\ninactive_file 100000",
        "groups/pod/job/memory.max": "max",
        "groups/pod/job/cpu.max": "50000 100000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(host_limits, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(host_limits, "_CGROUPS", tmp_path / "groups")
    assert (host_limits.free_host_bytes(), host_limits.usable_cpus()) == (700_000, 1)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_limit_on_the_address_space_refuses_a_large_fit_at_once():
    code = (
        "import resource, gpurecon; resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30));"
        "gpurecon.fit([[0, 0], [0, 1], [1, 0]], [1, 2, 3], 9000, smoothing=1)"
    )
    assert "MemoryError: a fit of 3 samples on 9000 x 9000 nodes needs about" in python(code)


def test_device_says_where_to_compute_not_where_results_go(cupy):
    expected = gpurecon.reconstruct(POINTS, VALUES, **FIXED)
    for request, used in [("cuda", "cuda:0"), ("auto", "cuda:0"), ("cuda:1", "cuda:1")]:
        spline = gpurecon.fit(POINTS.astype(">f8"), VALUES, device=request, **FIXED)
        assert spline.report.device == used
        assert_allclose(spline.grid(), expected, atol=1e-3)
    with cupy.cuda.Device(1):
        points, values = cupy.asarray(POINTS), cupy.asarray(VALUES)
    for request, used in [
        (None, "cuda:1"),
        ("cpu", "cpu"),
        ("cuda:0", "cuda:0"),
        ("auto", "cuda:1"),
    ]:
        spline = gpurecon.fit(points, values, device=request, **FIXED)
        assert (spline.report.device, spline.grid().device.id, machine.device) == (used, 1, 0)
        assert_allclose(spline.grid().get(), expected, atol=1e-3)


def test_large_arrays_must_share_a_device(cupy):
    points = cupy.asarray(POINTS)
    with pytest.raises(ValueError, match="different devices: values is on cpu"):
        gpurecon.fit(points, VALUES)
    with cupy.cuda.Device(1):
        values = cupy.asarray(VALUES)
    with pytest.raises(ValueError, match="different devices"):
        gpurecon.fit(points, values)
    bounds = [(column.min(), column.max()) for column in points.T]
    assert gpurecon.fit(points, cupy.asarray(VALUES), 9, bounds=bounds, smoothing=1).shape == (9, 9)


def test_missing_gpus_are_explained(cupy, monkeypatch):
    with pytest.raises(RuntimeError, match="no cuda:2"):
        gpurecon.fit(POINTS, VALUES, device="cuda:2")
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(RuntimeError, match="CuPy cannot be imported"):
        gpurecon.fit(POINTS, VALUES, device="cuda")
    assert gpurecon.fit(POINTS, VALUES, device="auto", **FIXED).report.device == "cpu"


def test_auto_warns_once_of_a_gpu_that_it_cannot_use(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(cuda, "has_driver", lambda: True)
    arrays._warn_if_there_is_a_gpu.cache_clear()
    with pytest.warns(UserWarning, match="has a GPU, but.*CuPy cannot be imported") as caught:
        devices = [choose_device("auto", CPU) for _ in range(3)]
    assert (devices, len(caught)) == ([CPU] * 3, 1)


def test_the_gpu_memory_pool_limit_counts(cupy):
    pool = cupy.get_default_memory_pool()
    pool.set_limit(pool.used_bytes() + 20_000_000)
    try:
        with pytest.raises(MemoryError, match=r"cuda:0 has 0\.0\d+ GB free"):
            gpurecon.fit(cupy.asarray(POINTS), cupy.asarray(VALUES), 1000, smoothing=1)
    finally:
        pool.set_limit(0)
    assert not any("bin_keys" in launch.name for launch in machine.kernels_run)


def test_array_api_arrays_come_back_as_such():
    nodes = gpurecon.reconstruct(*map(array_api_strict.asarray, (POINTS, VALUES)), **FIXED)
    assert nodes.__array_namespace__() is array_api_strict
    assert_array_equal(np.from_dlpack(nodes), gpurecon.reconstruct(POINTS, VALUES, **FIXED))


def test_pytorch_tensors_come_back_as_such():
    torch = pytest.importorskip("torch")
    points, values = torch.tensor(POINTS), torch.tensor(VALUES)
    spline = gpurecon.fit(points, values, **FIXED)
    assert all(isinstance(t, torch.Tensor) for t in (spline.grid(), spline(points), *spline.coords))
    assert_array_equal(spline.grid().numpy(), gpurecon.reconstruct(POINTS, VALUES, **FIXED))
    assert gpurecon.reconstruct(points, values.bfloat16(), **FIXED).dtype == torch.float32
    with pytest.raises(ValueError, match=r"values\.detach\(\)"):
        gpurecon.fit(points, values.requires_grad_())


@pytest.mark.skipif(not importlib.util.find_spec("jax"), reason="needs JAX")
def test_jax_results_return_to_their_device_and_tracers_are_refused():
    script = """
import jax, pytest, gpurecon
jax.config.update("jax_num_cpu_devices", 2)
x = jax.device_put(jax.numpy.arange(4.0), jax.devices("cpu")[1])
assert gpurecon.resize(x, 8).device == x.device
with pytest.raises(TypeError, match="traced by jax.jit"):
    jax.jit(lambda x: gpurecon.resize(x, 8))(x)
"""
    subprocess.run([sys.executable, "-c", script], check=True)

"""The CUDA path against real NVRTC and the installed CuPy, with no GPU."""

import importlib.metadata
import json
import subprocess
import sys

import pytest

from gpurecon._device import catalogue, cuda

from . import nvrtc
from .conftest import has_gpu
from .standin import arrays, functions

needs_cupy = pytest.mark.skipif(
    "cupy" not in importlib.metadata.packages_distributions(), reason="CuPy is not installed"
)


def with_real_cupy(code, *arguments):
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


needs_nvrtc = pytest.mark.skipif(nvrtc.library() is None, reason="NVRTC is not installed")


def assert_no_spills(kernel, variant, architecture):
    usage = nvrtc.compile_cubin(cuda.source(kernel, variant), cuda.OPTIONS, architecture)
    assert usage.spill_bytes == 0, (variant, usage)


@needs_nvrtc
@pytest.mark.parametrize("name", catalogue.kernels())
def test_the_first_variant_compiles_with_no_spills(name):
    kernel = catalogue.kernels()[name]
    assert_no_spills(kernel, kernel.variants[0], "sm_80")


@pytest.mark.slow
@needs_nvrtc
@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90", "sm_120"])
@pytest.mark.parametrize("name", catalogue.kernels())
def test_every_variant_compiles_with_no_spills(name, architecture):
    kernel = catalogue.kernels()[name]
    for variant in kernel.variants:
        assert_no_spills(kernel, variant, architecture)


@needs_cupy
@pytest.mark.skipif(has_gpu(), reason="there is a GPU")
def test_cupy_without_a_driver():
    output = with_real_cupy("""
import gpurecon
arguments = [[0, 0], [0, 1], [1, 0]], [1, 2, 3]
print(gpurecon.fit(*arguments, device="auto").report.device)
try:
    gpurecon.fit(*arguments, device="cuda")
except RuntimeError as error:
    print(error)
""")
    assert output.startswith(
        "cpu\nno usable GPU: CuPy is installed, but found no working CUDA driver"
    )


@needs_cupy
def test_the_stand_in_offers_only_what_cupy_has():
    offered = {f"cupy.{name}": words for name, words in functions.KEYWORDS.items()}
    offered |= {f"cupy.ndarray.{name}": words for name, words in arrays.METHODS.items()}
    offered |= {f"cupyx.scipy.fft.{name}": words for name, words in functions.FFT_KEYWORDS.items()}
    offered |= {"cupy.asarray": "dtype order", "cupy.RawKernel": "options"}
    others = """asnumpy from_dlpack get_default_memory_pool ndarray.fill ndarray.sort ndarray.get
        RawKernel.compile cuda.Device.synchronize cuda.MemoryPool.free_bytes cuda.MemoryPool.used_bytes
        cuda.MemoryPool.get_limit cuda.runtime.getDeviceCount cuda.runtime.getDevice
        cuda.runtime.memGetInfo cuda.runtime.getDeviceProperties"""
    offered |= {f"cupy.{name}": "" for name in others.split()}
    code = r"""
import inspect, json, re, sys, cupy, cupyx.scipy.fft
for name, words in json.loads(sys.argv[1]).items():
    function = eval(name)
    try:
        signature = str(inspect.signature(function))
    except (TypeError, ValueError):
        signature = ""
    signature += (function.__doc__ or "").strip().partition("\n")[0]
    for word in words.split():
        if not re.search(rf"\b{word}\b", signature):
            print(name, word)
"""
    assert with_real_cupy(code, json.dumps(offered)) == ""

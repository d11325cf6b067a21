"""``import gpurecon`` beside ``import numpy``, each in a fresh interpreter."""

import compileall
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("module", ["numpy", "gpurecon"])
def test_import(benchmark, module):
    benchmark.group = "import"
    compileall.compile_dir(Path(__file__).parents[1] / "gpurecon", quiet=1)  # as pip does
    command = [sys.executable, "-c", f"import {module}"]
    benchmark.pedantic(subprocess.run, (command,), {"check": True}, rounds=20, warmup_rounds=1)

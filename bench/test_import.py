"""``import gpurecon`` beside ``import numpy``, each in a fresh interpreter."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize("module", ["numpy", "gpurecon"])
def test_import(benchmark, module):
    benchmark.group = "import"
    command = [sys.executable, "-c", f"import {module}"]
    benchmark.pedantic(subprocess.run, (command,), {"check": True}, rounds=20, warmup_rounds=1)

import importlib
import pkgutil
import sys

import pytest

import examples
from examples.ring_phantom import rebuild

from .reference import rms


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [module.name for module in pkgutil.iter_modules(examples.__path__)]
)
def test_example_saves_its_figure(name, tmp_path, monkeypatch, request):
    if name in ("real_sequences", "microscope_stacks", "ultrasound_volume"):
        request.getfixturevalue("data")
    if name == "sensor_placement":
        pytest.importorskip("torch")
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path)])
    importlib.import_module(f"examples.{name}").main()
    assert {path.stat().st_size > 10_000 for path in tmp_path.iterdir()} == {True}


def test_cubic_splines_restore_the_rings_edge_better_than_linear():
    truth, _, (linear, cubic) = rebuild()
    assert rms(cubic - truth) < 0.85 * rms(linear - truth)

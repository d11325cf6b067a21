"""Programs written for a release keep working, and what it stored keeps opening."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpurecon

from . import release

RELEASES = sorted((Path(__file__).parent / "data").glob("release-*"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

# The keywords that functions with ``**options`` took in release 0.1, at values that suit `samples(1)`.
SOLVER_KEYWORDS = {"smoothing": 1, "tension": 0.1, "tol": 1e-3, "max_iter": 9, "memory_limit": 1e9}
FIT_KEYWORDS = SOLVER_KEYWORDS | {
    "spacing": None,
    "bounds": [(0, 6)],
    "weights": np.ones(300),
    "degree": 3,
    "order": 2,
    "boundary": "free",
    "scale": 2,
    "loss": "squared",
    "basis": None,
    "device": "cpu",
    "progress": False,
}


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def folder(request):
    return request.param


def test_public_names_and_signatures_are_kept(folder):
    now = release.python_interface()
    for name, released in json.loads((folder / "python.json").read_text()).items():
        assert name in now
        if released is None:
            continue
        positional = [p for p in released if p[1] in POSITIONAL]
        assert now[name][: len(positional)] == positional, name
        # A ``**options`` may be spelled out instead: its keywords have a test of their own.
        assert all(p in now[name] for p in released if p[1] != "VAR_KEYWORD"), name
        added = [p for p in now[name] if p not in released and p[1] != "VAR_KEYWORD"]
        assert all(default is not None for _, _, default in added), name


def test_keywords_behind_double_stars_are_kept():
    points, values = release.samples(1)
    expected = gpurecon.fit(points, values, 9, **FIT_KEYWORDS).grid()
    assert_allclose(gpurecon.reconstruct(points, values, 9, **FIT_KEYWORDS), expected)
    assert_allclose(gpurecon.Plan(points, 9, **FIT_KEYWORDS).fit(values).grid(), expected)
    assert gpurecon.estimate_memory(points, 9, **FIT_KEYWORDS) > 0
    total = gpurecon.Accumulator(9, bounds=[(0, 6)], scale=2)
    total.add(points, values)
    assert_allclose(total.fit(**SOLVER_KEYWORDS).grid(), expected)


def test_attributes_of_instances_are_kept():
    report = gpurecon.fit(*release.samples(2), 5, smoothing=1).report
    fields = "iterations converged samples_used samples_skipped history device levels search_bound"
    assert all(hasattr(report, field) for field in fields.split())
    solver = gpurecon.multigrid.Solver(gpurecon.multigrid.Stencil([-1, 2, -1], shape=[9]))
    assert solver.history == ()
    assert isinstance(gpurecon.__version__, str)


def test_commands_and_their_options_are_kept(folder):
    now = release.command_line()
    for name, released in json.loads((folder / "commands.json").read_text()).items():
        options = now[name]["options"]
        assert now[name]["arguments"] == released["arguments"]
        for flag, option in released["options"].items():
            assert options[flag]["is_flag"] == option["is_flag"], (name, flag)
            assert set(options[flag]["choices"]) >= set(option["choices"]), (name, flag)
        for flag in (flag for flag, option in options.items() if option["required"]):
            assert released["options"][flag]["required"], (name, flag)


def test_saved_and_pickled_splines_open(folder):
    splines, reports = pickle.loads((folder / "splines.pickle").read_bytes())
    nodes = np.load(folder / "nodes.npz")
    assert sorted(splines) == sorted(nodes) == ["map", "series", "volume"]
    for name, pickled in splines.items():
        for spline in (pickled, gpurecon.load(folder / f"{name}.npz")):
            assert_allclose(spline.grid(), nodes[name], atol=1e-6, strict=True)
            assert spline.report == reports[name]
            assert spline.report.samples_used == 300


def test_fits_with_grid_and_smoothing_given_return_what_they_did(folder):
    nodes = np.load(folder / "nodes.npz")
    for name, spline in release.example_splines().items():
        precision = 1e-5 if nodes[name].dtype == np.float32 else 1e-8
        assert_allclose(spline.grid(), nodes[name], rtol=0, atol=precision, strict=True)

"""The manual's examples run, and the public surface is the documented one."""

import re
from pathlib import Path

import pytest

import gpurecon

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: "\n".join(
        re.findall(r"```python\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL)
    )
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}


@pytest.mark.parametrize("page", [name for name, code in PAGES.items() if code])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "import torch" in PAGES[page]:
        pytest.importorskip("torch")
    names = {}
    exec(compile(PAGES[page], page, "exec"), names)
    assert names.keys() & {"gpurecon", "linalg"}


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", 4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    one, twelve = map(float, re.findall(r"error: ([\d.]+)", notebook.cells[-1].outputs[0].text))
    assert twelve < 0.6 * one


def test_the_reference_lists_every_public_name():
    listed = re.findall(
        r"::: gpurecon\.(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    )
    assert sorted(listed) == sorted([*gpurecon.__all__, "distributed"])

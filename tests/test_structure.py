"""The layers of the package, which ``docs/architecture.md`` describes."""

import ast
import importlib
import importlib.util
from pathlib import Path

import pytest

from bench import tuning

ROOT = Path(__file__).parents[1]

# For each package with layers: its members, lowest first. One imports only from lower layers.
LAYERS = {
    "gpurecon": [
        "_device",
        "_common",
        "_splines",
        "_multigrid _banded",
        "multigrid linalg _scattered",
        "_images",
        "_chunked _files",
        "distributed",
        "_cli",
        "__main__",
    ],
    "gpurecon._scattered": [
        "grid inputs covariates metric report tuned chosen regularisation",
        "grid_warnings coordinates options",
        "terms knots",
        "planning inspection",
        "solvers",
        "selection",
        "driver",
        "result",
        "spline",
        "posterior",
        "adjoint",
        "sources",
        "problem",
        "api loading simulation",
        "plan accumulator resampling",
    ],
    "gpurecon._images.inpainting": ["holes spline_fill patch_fill", "windows choice", "api"],
    "gpurecon._images.deconvolution": [
        "options psfs spectra glimpses tuned held_out",
        "arrays power_spectrum",
        "scene noise",
        "defects frames",
        "evidence stacks",
        "protocol",
        "gaussian photons report",
        "chan channels pilot",
        "choice psf_width",
        "methods",
        "planning",
        "series",
        "jobs",
        "frame_jobs",
        "api",
    ],
}


def imports():
    """(importing module, imported module, imported name) for every import of the package's own."""
    for path in sorted((ROOT / "gpurecon").rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        package = ".".join(parts[:-1])
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), package
                )
                for alias in node.names:
                    yield ".".join(parts), source, alias.name


def member_of(package, module):
    """The first part of a module's name below a package; None if it is not inside."""
    if not module.startswith(package + "."):
        return None
    return module.removeprefix(package + ".").split(".")[0]


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_down(package):
    height = {name: k for k, layer in enumerate(LAYERS[package]) for name in layer.split()}
    for importer, source, name in imports():
        own = member_of(package, importer)
        other = member_of(package, f"{source}.{name}")
        if own in (None, "__init__") or other in (None, own):
            continue
        if other in height:
            assert height[other] < height[own], f"{importer} imports {other}"
        else:  # a name that the package exports: only the command line stands above all of those
            assert own == "_cli", f"{importer} imports {name} from {source}"


def test_a_package_is_entered_only_by_the_names_that_it_exports():
    for importer, source, name in imports():
        # Walk down from the top, and check each step into a package that the importer is not in.
        parts = [*source.split("."), name]
        for depth in range(2, len(parts)):
            entered = ".".join(parts[:depth])
            module = importlib.import_module(entered)
            if hasattr(module, "__path__") and member_of(entered, importer) is None:
                assert parts[depth] in module.__all__, f"{importer} reaches into {entered}"
        if not hasattr(importlib.import_module(source), "__path__"):
            assert not name.startswith("_"), f"{importer} imports {name}"


def test_only_the_device_package_imports_cupy():
    for path in (ROOT / "gpurecon").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom) and path.parent.name != "_device":
                assert "cupy" not in ast.unparse(node), path


@pytest.mark.parametrize("module", tuning.FIGURES, ids=lambda module: module.__name__)
def test_every_tuned_constant_has_its_measurement(module):
    measured = " ".join(tuning.FIGURES[module].values()).split()
    assert sorted(measured) == sorted(name for name in vars(module) if name.isupper())

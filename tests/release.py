"""What a release promises, as data: ``python -m tests.release FOLDER`` records the installed one.

Run it once for each release. `test_release.py` holds the code against every recorded folder.
"""

import inspect
import json
import pickle
import sys
from pathlib import Path

import click
import numpy as np

import gpurecon
import gpurecon.distributed
from gpurecon._cli.app import gpurecon as command_group

MODULES = [gpurecon, gpurecon.linalg, gpurecon.multigrid, gpurecon.distributed]
OPERATORS = {"__call__", "__add__", "__iadd__", "__radd__", "__matmul__"}


def parameters_of(function):
    """Name, kind and default of each parameter."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def python_interface():
    """Each public name, with its parameters if it can be called."""
    names = {}
    for module in MODULES:
        for name in module.__all__:
            member, path = getattr(module, name), f"{module.__name__}.{name}"
            # Users get splines and warnings from the library, and do not construct them.
            is_called = callable(member) and name not in ("Spline", "ConvergenceWarning")
            names[path] = parameters_of(member) if is_called else None
            if inspect.isclass(member):
                names |= _members_of(member, path)
    return names


def _members_of(cls, path):
    return {
        f"{path}.{name}": parameters_of(member) if inspect.isfunction(member) else None
        for name, member in vars(cls).items()
        if not name.startswith("_") or name in OPERATORS
    }


def command_line():
    """For each command, its arguments in order and its options by flag."""
    commands = {}
    for name, command in command_group.commands.items():
        arguments = [p for p in command.params if isinstance(p, click.Argument)]
        options = [p for p in command.params if isinstance(p, click.Option)]
        commands[name] = {
            "arguments": [[p.name, p.nargs] for p in arguments],
            "options": {
                flag: {
                    "required": p.required,
                    "is_flag": p.is_flag,
                    "choices": list(getattr(p.type, "choices", [])),
                }
                for p in options
                for flag in p.opts
            },
        }
    return commands


def samples(ndim, count=300):
    """Seeded with the legacy generator, whose stream NumPy keeps fixed."""
    rng = np.random.RandomState(ndim)
    points = rng.uniform(0, 6, (count, ndim))
    return points, np.sin(points).sum(axis=1) + rng.normal(0, 0.1, count)


def example_splines():
    """Fits whose grid and smoothing are given, so that every release must repeat them."""
    (x, f), (xy, g), (xyz, h) = (samples(ndim) for ndim in (1, 2, 3))
    exact = {"tol": 1e-10}
    return {
        "series": gpurecon.fit(x, f, 20, smoothing=0.1, basis="omoms"),
        "map": gpurecon.fit(
            xy,
            np.c_[g, 1j * g**2],
            (9, 8),
            bounds=[(0, 6)] * 2,
            boundary=("mirror", "periodic"),
            smoothing=0.05,
            tension=0.3,
            scale=(1, 2),
            **exact,
        ),
        "volume": gpurecon.fit(xyz, h.astype(np.float32), 5, smoothing=0.2, degree=2, **exact),
    }


def record(folder):
    folder.mkdir(parents=True, exist_ok=True)
    entries = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in python_interface().items()]
    (folder / "python.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")
    entries = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in command_line().items()]
    (folder / "commands.json").write_text("{\n" + ",\n".join(entries) + "\n}\n")
    splines = example_splines()
    for name, spline in splines.items():
        spline.save(folder / f"{name}.npz")
    reports = {name: spline.report for name, spline in splines.items()}
    (folder / "splines.pickle").write_bytes(pickle.dumps((splines, reports)))
    np.savez(folder / "nodes.npz", **{name: spline.grid() for name, spline in splines.items()})


if __name__ == "__main__":
    record(Path(sys.argv[1]))

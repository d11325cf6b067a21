"""Every public callable explains itself to ``help``."""

import inspect
import re

import pytest

import gpurecon
import gpurecon.distributed

MODULES = [gpurecon, gpurecon.linalg, gpurecon.multigrid, gpurecon.distributed]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
}
FUNCTIONS = {name: item for name, item in PUBLIC.items() if inspect.isfunction(item)}
METHODS = {
    f"{name}.{member}": method
    for name, item in PUBLIC.items()
    if inspect.isclass(item)
    for member, method in vars(item).items()
    if inspect.isfunction(method) and not member.startswith("_")
}


def sections(item):
    """The text under each heading of a NumPy-style docstring."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.getdoc(item), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize("name", FUNCTIONS | METHODS)
def test_arguments_and_results_are_described(name):
    item = (FUNCTIONS | METHODS)[name]
    signature, found = inspect.signature(item), sections(item)
    for parameter in signature.parameters.keys() - {"self"}:
        assert re.search(
            rf"^\S.*\b{parameter}\b|^\**{parameter}\b", found["Parameters"], re.MULTILINE
        )
    assert signature.return_annotation in (None, "None") or "Returns" in found


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_name_their_errors_and_show_an_example(name):
    assert {"Raises", "Examples"} <= sections(FUNCTIONS[name]).keys()
    assert name == "gpurecon.set_threads" or "See Also" in sections(FUNCTIONS[name])

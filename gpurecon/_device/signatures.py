"""Read kernel signatures from the C++ headers, the one place where they are declared.

The build runs this file on its own, so it imports the standard library only.
"""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

Variant = tuple[str, ...]
"""A value for each template parameter of a kernel, such as ``("float", "3")``."""

_KERNEL = re.compile(
    r"""
    (?: //[ ]variants:[ ] (?P<variants>.*) \n )?    # // variants: T = float, double; R = 1, 2
    (?: template[ ]< (?P<template>.*) > \n )?       # template <class T, int R>
    KERNEL[ ] (?P<name>\w+) \( \s*                  # KERNEL name(
    (?P<run>(?:Run|Team)<\w+>) [ ]run,              #     Run<256> run,
    (?P<parameters>[^)]*) \)                        #     const T* x, ...)
    """,
    re.VERBOSE,
)
_PARAMETER = re.compile(r"\s*(?P<const>const )?(?P<type>\w+)(?P<pointer>\*)? (?P<name>\w+)\s*")
_RECORD = re.compile(r"^RECORD (\w+) \{(.*?)\};", re.MULTILINE | re.DOTALL)
_FIELD = re.compile(r"\s*(Index|double)\s+(\w+)(?:\[(\d+)\])?\s*")


class Parameter(NamedTuple):
    name: str
    type: str
    is_array: bool
    is_const: bool

    def declaration(self, c_type: str) -> str:
        qualifier = "const " if self.is_const else ""
        pointer = "*" if self.is_array else ""
        return f"{qualifier}{c_type}{pointer} {self.name}"


class Field(NamedTuple):
    name: str
    type: str
    length: int  # 0 for a scalar


class Kernel(NamedTuple):
    name: str
    header: str
    run: str
    """The C++ type of its first parameter, which sets how many columns a CPU thread takes."""
    template: tuple[str, ...]
    variants: tuple[Variant, ...]
    parameters: tuple[Parameter, ...]

    @property
    def team(self) -> int:
        """How many CUDA threads take a row together, or 0 if each takes a column."""
        return int(self.run[len("Team<") : -1]) if self.run.startswith("Team") else 0

    def symbol(self, variant: Variant) -> str:
        """The name of a variant's entry point."""
        return "_".join(("gpurecon", self.name, *variant))

    def declarations(self, variant: Variant) -> list[str]:
        """The C++ declarations of a variant's parameters."""
        types = dict(zip(self.template, variant, strict=True))
        return [p.declaration(types.get(p.type, p.type)) for p in self.parameters]

    def call(self, variant: Variant) -> str:
        """The C++ expression that calls a variant."""
        template = f"<{', '.join(variant)}>" if variant else ""
        return f"{self.name}{template}(run, {', '.join(p.name for p in self.parameters)})"


def read_kernels(root: Path, header: str) -> list[Kernel]:
    """Parse a header. Template parameters are float and double unless ``// variants:`` says more."""
    text = (root / header).read_text(encoding="utf-8")
    kernels = [_kernel(match, header) for match in _KERNEL.finditer(text)]
    if len(kernels) != len(re.findall(r"^KERNEL ", text, re.MULTILINE)):
        raise SyntaxError(
            f"{header} has a KERNEL whose first parameter is no Run or Team called run"
        )
    return kernels


def read_records(header: Path) -> dict[str, list[Field]]:
    without_comments = re.sub(r"//.*", "", header.read_text(encoding="utf-8"))
    return {
        record: [_field(text, record) for text in body.split(";")[:-1]]
        for record, body in _RECORD.findall(without_comments)
    }


def _field(text: str, record: str) -> Field:
    parts = _FIELD.fullmatch(text)
    if parts is None:
        raise SyntaxError(f"cannot read field {text.strip()!r} of record {record}")
    kind, name, length = parts.groups()
    return Field(name, kind, int(length or 0))


def _kernel(match: re.Match[str], header: str) -> Kernel:
    template = tuple(re.findall(r"(?:class|int) (\w+)", match["template"] or ""))
    listed = dict(re.findall(r"(\w+) = ([^;]+)", match["variants"] or ""))
    choices = [listed.get(name, "float, double").split(", ") for name in template]
    parameters = []
    for text in match["parameters"].split(","):
        parts = _PARAMETER.fullmatch(text)
        if parts is None:
            raise SyntaxError(f"{header}: cannot read parameter {text!r} of {match['name']}")
        parameters.append(
            Parameter(parts["name"], parts["type"], bool(parts["pointer"]), bool(parts["const"]))
        )
    variants = tuple(itertools.product(*choices))
    return Kernel(match["name"], header, match["run"], template, variants, tuple(parameters))

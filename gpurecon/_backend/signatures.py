"""Read kernel signatures from the C++ headers, the one place where they are declared.

The build runs this file on its own, so it imports the standard library only.
"""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

Variant = tuple[str, ...]

_KERNEL = re.compile(
    r"(?:// variants: (?P<variants>.*)\n)?(?:template <(?P<template>.*)>\n)?"
    r"KERNEL (?P<name>\w+)\((?P<run>Run<\w+>) run,(?P<parameters>[^)]*)\)"
)
_PARAMETER = re.compile(r"\s*(const )?(\w+)(\*)? (\w+)\s*")
_RECORD = re.compile(r"^RECORD (\w+) \{(.*?)\};", re.MULTILINE | re.DOTALL)
_FIELD = re.compile(r"(Index|double) (\w+)(?:\[(\d+)\])?;")


class Parameter(NamedTuple):
    name: str
    type: str
    is_array: bool
    is_const: bool


class Field(NamedTuple):
    name: str
    type: str
    length: int  # 0 for a scalar


class Kernel(NamedTuple):
    name: str
    header: str
    run: str
    template: tuple[str, ...]
    variants: tuple[Variant, ...]
    parameters: tuple[Parameter, ...]

    def symbol(self, variant: Variant) -> str:
        return "_".join(("gpurecon", self.name, *variant))

    def declarations(self, variant: Variant) -> list[str]:
        types = dict(zip(self.template, variant, strict=True))
        return [
            f"{'const ' * p.is_const}{types.get(p.type, p.type)}{'*' * p.is_array} {p.name}"
            for p in self.parameters
        ]

    def call(self, variant: Variant) -> str:
        template = f"<{', '.join(variant)}>" if variant else ""
        return f"{self.name}{template}(run, {', '.join(p.name for p in self.parameters)})"


def read_kernels(header: Path) -> list[Kernel]:
    """Parse a header. Template parameters are float and double unless ``// variants:`` says more."""
    text = header.read_text(encoding="utf-8")
    kernels = [_kernel(match, header.name) for match in _KERNEL.finditer(text)]
    if len(kernels) != len(re.findall(r"^KERNEL ", text, re.MULTILINE)):
        raise SyntaxError(f"{header.name} has a KERNEL whose first parameter is not 'Run<N> run'")
    return kernels


def read_records(header: Path) -> dict[str, list[Field]]:
    text = re.sub(r"//.*", "", header.read_text(encoding="utf-8"))
    return {
        record: [Field(name, kind, int(length or 0)) for kind, name, length in _FIELD.findall(body)]
        for record, body in _RECORD.findall(text)
    }


def _kernel(match: re.Match[str], header: str) -> Kernel:
    template = tuple(re.findall(r"(?:class|int) (\w+)", match["template"] or ""))
    listed = dict(re.findall(r"(\w+) = ([^;]+)", match["variants"] or ""))
    choices = [listed.get(name, "float, double").split(", ") for name in template]
    parameters = []
    for text in match["parameters"].split(","):
        parts = _PARAMETER.fullmatch(text)
        if parts is None:
            raise SyntaxError(f"{header}: cannot read parameter {text!r} of {match['name']}")
        parameters.append(Parameter(parts[4], parts[2], bool(parts[3]), bool(parts[1])))
    variants = tuple(itertools.product(*choices))
    return Kernel(match["name"], header, match["run"], template, variants, tuple(parameters))

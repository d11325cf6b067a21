"""Options and output that the commands share."""

import math
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from .._device import CPU, choose_device, spelled_device


class ListOf(click.ParamType):
    """Values separated by commas. With ``unwrap``, a single one is not put in a list."""

    def __init__(self, kind: Callable[[str], Any], unwrap: bool = True) -> None:
        self.name = "list"
        self._kind = kind
        self._unwrap = unwrap

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if not isinstance(value, str):
            return value
        try:
            # Numbers may also be written as in 100x200, or in GMT's 0/10/0/20.
            parts = re.split("," if self._kind is str else "[,/x]", value)
            items = [self._kind(part.strip()) for part in parts]
        except ValueError:
            self.fail(
                f"{value!r} is not a list of {self._kind.__name__}s, separated by commas",
                param,
                ctx,
            )
        return items[0] if self._unwrap and len(items) == 1 else items


def _smoothing(value: str) -> float | str:
    return value if value in ("auto", "gcv") else float(value)


def _anisotropy(value: str) -> Any:
    """As `gpurecon.fit` takes it. A matrix is given row by row."""
    if value == "auto":
        return value
    numbers = [float(part) for part in value.split(",")]
    side = math.isqrt(len(numbers))
    if side**2 != len(numbers):
        return numbers
    return [numbers[row * side : (row + 1) * side] for row in range(side)]


def _limits(value: str) -> list[float | None]:
    return [None if end.strip().lower() in ("", "none") else float(end) for end in value.split(",")]


limits = click.option(
    "--limits",
    type=_limits,
    metavar="LOW,HIGH",
    help="The result stays within these. Leave one out for an open side, as in 0,",
)
anisotropy = click.option(
    "--anisotropy",
    type=_anisotropy,
    metavar="auto|RATIO,ANGLE|MATRIX",
    help="Features are RATIO times as long, ANGLE degrees from the first axis (y) towards the next.",
)


def writable(ctx: Any, param: Any, path: Path | None) -> Path | None:
    """Fail before the work, not after it."""
    if path is not None and not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise click.BadParameter(f"{path.parent} is not a folder that can be written to")
    return path


def _plottable(ctx: Any, param: Any, path: Path | None) -> Path | None:
    if path is not None and path.suffix.lower() not in (".png", ".jpg", ".jpeg", ".pdf", ".svg"):
        raise click.BadParameter("a figure's name must end in .png, .jpg, .pdf or .svg")
    return writable(ctx, param, path)


def plot(default: str | None = None) -> Callable[[Any], Any]:
    return click.option(
        "--plot",
        type=click.Path(path_type=Path, dir_okay=False),
        callback=_plottable,
        default=default,
        show_default=True,
        help="Save a figure of the result.",
    )


output = click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(path_type=Path),
    callback=writable,
    help="The result; its extension picks the format.",
)
dtype = click.option(
    "--dtype",
    type=click.Choice(["uint8", "uint16", "int16", "int32", "float32", "float64"]),
    help="Of the output; by default floating point, if the format allows.",
)
device = click.option(
    "--device",
    default="auto",
    show_default=True,
    help="cpu, cuda, cuda:N or auto.",
    callback=lambda ctx, param, value: spelled_device(value),
)


def together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """One decorator that adds several options, in this order."""

    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


spline_options = together(
    click.option(
        "--smoothing",
        type=_smoothing,
        metavar="NUMBER|auto|gcv",
        help="The weight of the roughness penalty.",
    ),
    click.option("--tension", type=float, help="From 0 (thin plate) to 1 (membrane)."),
    click.option("--degree", type=int, help="Of the spline: 1 to 3, or to 5 in 1-D."),
    click.option("--order", type=int, help="Of the derivative in the penalty."),
    click.option("--boundary", type=ListOf(str), help="free, mirror or periodic; or one per axis."),
    click.option(
        "--scale",
        type=lambda value: (
            value if value == "geographic" else ListOf(float).convert(value, None, None)
        ),
        metavar="LIST|geographic",
        help="Per axis, the length that counts as 1. geographic shortens longitudes by the "
        "cosine of the latitude.",
    ),
    click.option("--tol", type=float, help="The target for the relative error."),
    click.option("--max-iter", type=int, help="The most iterations."),
)
"""Those of `gpurecon.fit` that every command built on it takes."""


def given(options: dict[str, Any]) -> dict[str, Any]:
    """The options that were set, so that the library's defaults hold for the rest."""
    return {name: value for name, value in options.items() if value is not None}


def shows_progress() -> bool:
    return sys.stderr.isatty()


def device_name(request: str, is_in_chunks: bool) -> str:
    """Return the device for a summary. Workers choose theirs themselves."""
    return f"{request}, on the workers" if is_in_chunks else choose_device(request, CPU).name


def summarise(**facts: object) -> None:
    width = max(map(len, facts))
    for name, fact in facts.items():
        click.echo(f"{name.replace('_', ' '):<{width}}  {fact}")

"""``gpurecon grid``."""

import contextlib
import dataclasses
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

from .._common import shape_text
from .._device import CPU, move
from . import cluster
from . import options as shared
from .options import ListOf

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", " ": "space"}


@click.command()
@click.argument("points", type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@shared.output
@click.option("--spacing", type=ListOf(float), help="The distance between nodes, or one per axis.")
@click.option("--shape", type=ListOf(int), metavar="ROWS,COLS", help="The nodes on each axis.")
@click.option(
    "--bounds",
    type=ListOf(float, unwrap=False),
    metavar="YMIN,YMAX,XMIN,XMAX",
    help="By default the extent of the points.",
)
@click.option(
    "--columns",
    type=ListOf(str, unwrap=False),
    default=(),
    metavar="X,Y,VALUE",
    help="By name, or by position from 0.",
)
@click.option(
    "--values",
    type=ListOf(str, unwrap=False),
    default=(),
    help="Value columns; --columns then lists only coordinates.",
)
@click.option("--weights", metavar="COLUMN", help="A column of weights.")
@click.option("--sigma", metavar="COLUMN", help="A column of standard deviations.")
@shared.spline_options
@shared.anisotropy
@shared.limits
@click.option(
    "--uncertainty",
    is_flag=True,
    default=None,
    help="Write each value's standard deviation too, as NAME_std.",
)
@click.option(
    "--covariates",
    type=ListOf(str, unwrap=False),
    default=(),
    metavar="COLUMNS",
    help="Columns to fit jointly with the spline, such as height.",
)
@click.option(
    "--covariate-grid",
    "covariate_grids",
    type=click.Path(exists=True, path_type=Path),
    multiple=True,
    help="A grid of a covariate, such as a terrain model. Give one for each, in the same order.",
)
@click.option("--loss", type=click.Choice(["squared", "huber"]), help="huber resists outliers.")
@click.option("--max-distance", type=float, help="Leave nodes empty this far from any sample.")
@click.option("--separator", help="One character, tab or space; detected by default.")
@click.option("--decimal", type=click.Choice([".", ","]), help="Detected by default.")
@click.option("--encoding", help="Such as cp1251; detected by default.")
@click.option("--date-format", help="Such as %d/%m/%Y, for dates on a 1-D axis.")
@click.option("--memory-limit", type=float, metavar="BYTES", help="By default, what is free.")
@cluster.options
@shared.plot()
@shared.device
def grid(
    points: str,
    output: Path,
    plot: Path | None,
    scheduler: str | None,
    covariate_grids: tuple[Path, ...],
    **options: Any,
) -> None:
    """Grid a table of scattered samples; - reads standard input.

    Tables are x y [z] value, as in GMT. Grids have the axes [z] y x, and so do the options that
    take one entry per axis.
    """
    from .. import _files
    from . import grid_methods, plots

    _files.check_writable(output)
    start = time.perf_counter()
    table_options, fit_options = _split_options(options)
    with contextlib.ExitStack() as stack:
        path = stack.enter_context(_as_file(points))
        stack.enter_context(cluster.connected(fit_options.get("chunks"), scheduler))
        table = _files.Table(path, table_options, "standard input" if points == "-" else None)
        has_deviations = "uncertainty" in fit_options
        variables = len(table.value_names) * (2 if has_deviations else 1)
        _files.check_writable(output, len(table.axis_names), variables)
        if has_deviations and output.suffix.lower() in (".png", ".jpg", ".jpeg"):
            raise click.UsageError("--uncertainty needs a format that holds numbers, such as .nc")
        if len(covariate_grids) != len(table.covariate_names):
            raise click.UsageError("each of --covariates needs a --covariate-grid, for the nodes")
        rasters = [_files.CovariateGrid.read(name, table) for name in covariate_grids]
        if "chunks" in fit_options:
            # Beside the output, which the workers must be able to reach in any case.
            folder = stack.enter_context(
                tempfile.TemporaryDirectory(prefix=".gpurecon-", dir=output.parent)
            )
            result = grid_methods.in_chunks(table, fit_options, Path(folder).resolve())
        else:
            result = grid_methods.on_one_machine(table, fit_options)
        nodes, spline = result.nodes, result.spline
        if spline and rasters:
            at_nodes = np.stack([raster.on(result.grid) for raster in rasters], axis=-1)
            nodes = nodes + (at_nodes @ move(spline.effects, CPU)).astype(nodes.dtype)
        deviations = None
        if spline and has_deviations:
            deviations = np.where(np.isnan(nodes), np.nan, move(spline.std(), CPU))
        dataset = _files.labelled_grid(
            nodes,
            result.grid,
            table,
            deviations,
            smoothing=result.smoothing,
            tension=result.tension,
        )
        dtype = _files.stored_type(output, result.nodes.dtype, float, None)
        with plots.saved(plot, lambda: plots.of_grid(dataset)):
            stored = {name: _files.converted(variable, dtype) for name, variable in dataset.items()}
            _files.write(dataset.assign(stored), output)
    spacing = ", ".join(f"{step:.6g}" for step in result.grid.steps)
    shared.summarise(
        device=fit_options["device"],
        samples=f"{result.used:,} used, {result.skipped:,} skipped",
        grid=f"{shape_text(result.grid.shape)} nodes ({', '.join(table.axis_names)}), spacing {spacing}",
        smoothing=f"{result.smoothing:.6g}",
        tension=f"{result.tension:.6g}",
        **_estimates(spline, table.covariate_names),
        solver="; ".join(result.remarks),
        wrote=f"{output} in {time.perf_counter() - start:.1f} s",
    )


def _estimates(spline: Any, covariate_names: list[str]) -> dict[str, str]:
    """For the summary."""

    def listed(numbers: Any) -> str:
        return ", ".join(f"{number:.4g}" for number in move(numbers, CPU))

    if spline is None:
        return {}
    facts = {"noise": listed(spline.noise)}
    if covariate_names:
        pairs = zip(covariate_names, spline.effects, strict=True)
        facts["effects"] = "; ".join(f"{listed(own)} per unit of {name}" for name, own in pairs)
    return facts


def _split_options(options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The `TableOptions`, and the keywords for the fit."""
    from .._files import TableOptions

    about_the_table = {field.name for field in dataclasses.fields(TableOptions)}
    reading = {name: value for name, value in options.items() if name in about_the_table}
    fitting = shared.given({name: value for name, value in options.items() if name not in reading})
    fitting["progress"] = shared.shows_progress()

    separator = _SEPARATOR_NAMES.get(reading["separator"], reading["separator"])
    if separator not in (None, "space") and len(separator) != 1:
        raise click.BadParameter("give one character, tab or space", param_hint="--separator")
    reading["separator"] = separator
    # A list of one entry per axis tells how many of the columns are coordinates.
    per_axis = fitting.get("shape", fitting.get("spacing"))
    reading["ndim"] = len(per_axis) if isinstance(per_axis, list) else None
    if "bounds" in fitting:
        if len(fitting["bounds"]) % 2:
            raise click.BadParameter("give a low and a high for each axis", param_hint="--bounds")
        fitting["bounds"] = np.reshape(fitting["bounds"], (-1, 2))
    return TableOptions(**reading), fitting


@contextlib.contextmanager
def _as_file(name: str) -> Iterator[Path]:
    """A table is read more than once, so a pipe is copied to a temporary file."""
    if name != "-" and Path(name).is_file():
        yield Path(name)
        return
    with tempfile.NamedTemporaryFile() as copy:
        with contextlib.nullcontext(sys.stdin.buffer) if name == "-" else open(name, "rb") as pipe:
            shutil.copyfileobj(pipe, copy)
        copy.flush()
        yield Path(copy.name)

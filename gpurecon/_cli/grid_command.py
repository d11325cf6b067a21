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

from .._common import scratch_beside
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
    "--like",
    type=click.Path(exists=True, path_type=Path),
    metavar="GRID",
    help="Use this grid's nodes and CRS.",
)
@click.option(
    "--at",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    metavar="TABLE",
    help="Write a table of the values at these points, and no grid.",
)
@click.option(
    "--crs", help="Of the coordinates, such as EPSG:32633. It labels them, and moves nothing."
)
@shared.dtype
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
@click.option("--stiffness", type=float, help="The weight of third derivatives in the penalty.")
@click.option(
    "--knot-spacing", type=ListOf(float), help="The most that knots may be apart; 0 for every node."
)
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
@click.option(
    "--missing",
    multiple=True,
    metavar="MARK",
    help="A number or a word that marks a missing value. Repeat it for several.",
)
@click.option("--sheet", help="Of a workbook, by name or by position from 0.")
@click.option(
    "--classes",
    type=ListOf(int, unwrap=False),
    default=(),
    help="Of a LAS file's points, such as 2 for the ground.",
)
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
    like: Path | None,
    at: Path | None,
    crs: str | None,
    dtype: str | None,
    **options: Any,
) -> None:
    """Grid a table of scattered samples; - reads standard input.

    Tables are x y [z] value, as in GMT. Grids have the axes [z] y x, and so do the options that
    take one entry per axis.
    """
    from .. import _files
    from . import geography, grid_methods, grid_output, plots

    start = time.perf_counter()
    table_options, fit_options = _split_options(options)
    has_deviations, is_in_chunks = "uncertainty" in fit_options, "chunks" in fit_options
    _files.check_writable(output)
    _files.check_distinct([output, plot], [Path(points), like, at, *covariate_grids])
    if at and (is_in_chunks or "max_distance" in fit_options):
        raise click.UsageError("--at works only without --chunks and --max-distance")
    if at and output.suffix.lower() not in _files.TABLE_FORMATS:
        raise click.UsageError(
            f"--at writes a table: end the output in {', '.join(_files.TABLE_FORMATS)}"
        )
    if has_deviations and output.suffix.lower() in (".png", ".jpg", ".jpeg"):
        raise click.UsageError("--uncertainty needs a format that holds numbers, such as .nc")
    stored_type = _files.stored_type(output, float, float, dtype)

    with contextlib.ExitStack() as stack:
        path = stack.enter_context(_as_file(points))
        stack.enter_context(cluster.connected(fit_options.get("chunks"), scheduler))
        table = _files.Table(path, table_options, "standard input" if points == "-" else None)
        variables = len(table.value_names) * (2 if has_deviations else 1)
        _files.check_writable(output, len(table.axis_names), variables)
        if len(covariate_grids) != len(table.covariate_names):
            raise click.UsageError("each of --covariates needs a --covariate-grid, for the nodes")
        rasters = [_files.CovariateGrid.read(name, table) for name in covariate_grids]
        at_options = _files.TableOptions(
            date_format=table_options.date_format, decimal=table_options.decimal
        )
        places = at and _files.Table(at, at_options, coordinates_of=table)

        is_in_memory = not is_in_chunks and grid_methods.keep_if_it_fits(table, fit_options)
        placing = geography.Placing(table, fit_options, crs, like)
        if is_in_chunks:
            # Beside the output, which the workers must be able to reach in any case.
            result = grid_methods.in_chunks(
                table, fit_options, stack.enter_context(scratch_beside(output))
            )
        else:
            result = grid_methods.on_one_machine(table, fit_options, is_in_memory)
        dataset = grid_output.labelled(result, table, placing, rasters, has_deviations)
        facts = grid_output.facts_of(result, table, placing)
        with plots.saved(
            plot, lambda: plots.of_grid(dataset, result.spline, placing.is_in_degrees)
        ):
            if places:
                facts["values at"] = grid_output.write_at(
                    places, result, table, rasters, has_deviations, output
                )
            else:
                _files.write(dataset, output, stored_type)
    seconds = time.perf_counter() - start
    device = (
        result.spline.report.device
        if result.spline
        else shared.device_name(fit_options["device"], True)
    )
    shared.summarise(device=device, **facts, wrote=f"{output} in {seconds:.1f} s")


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
    # In a folder, because Windows cannot open a temporary file a second time.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder) / "table"
        pipe = contextlib.nullcontext(sys.stdin.buffer) if name == "-" else open(name, "rb")  # noqa: SIM115
        with pipe as source, path.open("wb") as copy:
            shutil.copyfileobj(source, copy)
        yield path

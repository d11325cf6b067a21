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

from . import cluster
from . import options as shared
from .options import ListOf


@click.command()
@click.argument("points", type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@shared.output
@click.option("--spacing", type=ListOf(float), help="The distance between nodes, or one per axis.")
@click.option("--shape", type=ListOf(int), metavar="ROWS,COLS", help="The nodes on each axis.")
@click.option(
    "--bounds",
    type=ListOf(float, False),
    metavar="YMIN,YMAX,XMIN,XMAX",
    help="By default the extent of the points.",
)
@click.option(
    "--columns",
    type=ListOf(str, False),
    default=(),
    metavar="X,Y,VALUE",
    help="By name, or by position from 0.",
)
@click.option(
    "--values",
    type=ListOf(str, False),
    default=(),
    help="Value columns; --columns then lists only coordinates.",
)
@click.option("--weights", metavar="COLUMN", help="A column of weights.")
@click.option("--sigma", metavar="COLUMN", help="A column of standard deviations.")
@shared.spline_options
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
    points: str, output: Path, plot: Path | None, scheduler: str | None, **options: Any
) -> None:
    """Grid a table of scattered samples; - reads standard input.

    Tables are x y [z] value, as in GMT. Grids have the axes [z] y x, and so do the options that
    take one entry per axis.
    """
    from .._files import grids, tables, writing
    from . import gridding, plots

    writing.check_writable(output)
    start, reading, options = time.perf_counter(), _table_options(options), shared.given(options)
    if "bounds" in options:
        if len(options["bounds"]) % 2:
            raise click.BadParameter("give a low and a high for each axis", param_hint="--bounds")
        options["bounds"] = np.reshape(options["bounds"], (-1, 2))
    with (
        contextlib.ExitStack() as stack,
        _as_file(points) as path,
        cluster.connected(options.get("chunks"), scheduler),
    ):
        table = tables.Table(path, reading, "standard input" if points == "-" else None)
        writing.check_writable(output, len(table.axis_names), len(table.value_names))
        if "chunks" in options:
            # Beside the output, which the workers must be able to reach in any case.
            folder = stack.enter_context(
                tempfile.TemporaryDirectory(prefix=".gpurecon-", dir=output.parent)
            )
            result = gridding.in_chunks(table, options, Path(folder).resolve())
        else:
            result = gridding.on_one_machine(table, options)
        dataset = grids.labelled(
            result.nodes, result.grid, table, smoothing=result.smoothing, tension=result.tension
        )
        dtype = writing.stored_type(output, result.nodes.dtype, float, None)
        with plots.saved(plot, lambda: plots.of_grid(dataset)):
            writing.write(
                dataset.assign({k: writing.converted(v, dtype) for k, v in dataset.items()}), output
            )
    shared.summarise(
        device=options["device"],
        samples=f"{result.used:,} used, {result.skipped:,} skipped",
        grid=f"{shared.by(result.grid.shape)} nodes ({', '.join(table.axis_names)}), "
        f"spacing {', '.join(f'{step:.6g}' for step in result.grid.steps)}",
        smoothing=f"{result.smoothing:.6g}",
        tension=f"{result.tension:.6g}",
        solver=result.remark,
        wrote=f"{output} in {time.perf_counter() - start:.1f} s",
    )


def _table_options(options: dict[str, Any]) -> Any:
    """Take the options that concern the table out of the others."""
    from .._files.tables import TableOptions

    names = [field.name for field in dataclasses.fields(TableOptions) if field.name in options]
    reading = {name: options.pop(name) for name in names}
    separator = {"tab": "\t", "\\t": "\t", " ": "space"}.get(
        reading["separator"], reading["separator"]
    )
    if separator not in (None, "space") and len(separator) != 1:
        raise click.BadParameter("give one character, tab or space", param_hint="--separator")
    lists = [options[name] for name in ("shape", "spacing") if isinstance(options[name], list)]
    return TableOptions(**reading | {"separator": separator}, ndim=len(lists[0]) if lists else None)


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

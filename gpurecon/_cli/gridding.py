"""The three ways of ``gpurecon grid``: at once, streamed through an accumulator, and on Dask."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from .. import Accumulator, Spline
from .._backend import CPU, Array, checks, choose_device
from .._files.tables import Piece, Table
from .._scattered.api import grid_with_spline
from .._scattered.distance import far_nodes
from .._scattered.grid import Grid, extent_of
from .._scattered.inputs import Values
from . import options as shared

# Reading, joining and sorting a table take about this many times its size.
_OVERHEAD = 8


class Gridded(NamedTuple):
    nodes: Array
    grid: Grid
    smoothing: float
    tension: float
    used: int
    skipped: int
    remark: str


def _outcome(nodes: Array, spline: Spline, unplaced: int, how: str = "") -> Gridded:
    report = spline.report
    remark = "; ".join(
        line.removesuffix(f", on {report.device}")
        for line in str(report).splitlines()[1:]
        if line[0] != " "
    )
    return Gridded(
        nodes,
        spline._grid,
        spline.smoothing,
        spline.tension,
        report.samples_used,
        report.samples_skipped + unplaced,
        remark + how,
    )


def on_one_machine(table: Table, options: dict[str, Any]) -> Gridded:
    room = min(
        choose_device(options["device"], CPU).free_bytes(),
        CPU.free_bytes(),
        options.get("memory_limit", np.inf),
    )
    pieces: list[Piece] = []
    for piece in table.pieces():
        pieces.append(piece)
        if _OVERHEAD * sum(p.points.nbytes + p.values.nbytes for p in pieces) > room:
            del pieces, piece
            return _streamed(table, options)
    points, values, weights, unplaced = zip(*pieces, strict=True)
    options = options | {"weights": None if weights[0] is None else np.concatenate(weights)}
    shape, radius = options.pop("shape", None), options.pop("max_distance", None)
    nodes, spline = grid_with_spline(
        np.concatenate(points), np.concatenate(values), shape, radius, options
    )
    return _outcome(nodes, spline, sum(unplaced))


def _streamed(table: Table, options: dict[str, Any]) -> Gridded:
    if options.pop("loss", "squared") != "squared":
        raise click.UsageError("--loss huber on a table larger than memory needs --chunks")
    if not options.keys() & {"shape", "spacing"}:
        raise click.UsageError("the table is too large to hold, so give --shape or --spacing")
    if "bounds" not in options:
        corners = [
            f(p.points, axis=0) for p in table.pieces() if len(p.points) for f in (np.min, np.max)
        ]
        options["bounds"] = extent_of(np.array(corners))
    progress, radius = options.pop("progress"), options.pop("max_distance", None)
    total, unplaced = Accumulator(**options), 0
    for points, values, weights, left_out in _shown(table, progress):
        total.add(points, values, weights)
        unplaced += left_out
    spline = total.fit(progress=progress)
    nodes = spline.grid()
    if radius is not None:
        far, radius = np.ones((1, 1), bool), checks.positive("max_distance", radius)
        for points, values, weights, _ in _shown(table, progress):
            far = far & far_nodes(
                CPU,
                spline._grid,
                CPU.asarray(points),
                weights,
                Values.checked(CPU, values, len(points)),
                radius,
            )
        nodes[far.reshape(nodes.shape)] = np.nan
    return _outcome(nodes, spline, unplaced, "; the table was streamed")


def _shown(table: Table, progress: bool) -> Iterator[Piece]:
    from tqdm import tqdm

    with tqdm(
        desc="reading", unit=" rows", unit_scale=True, leave=False, disable=not progress
    ) as bar:
        for piece in table.pieces():
            yield piece
            bar.update(len(piece.points))


def in_chunks(table: Table, options: dict[str, Any], folder: Path) -> Gridded:
    """The table is parsed once into binary pieces in a folder, which the workers read."""
    import dask.array as da
    from dask import delayed

    from ..distributed._gridding import reconstruct, reconstruct_and_report

    parts, unplaced = [], 0
    for number, (points, values, weights, left_out) in enumerate(
        _shown(table, options["progress"])
    ):
        rows, path = (
            np.c_[points, values, np.ones(len(points)) if weights is None else weights],
            folder / f"{number}.npy",
        )
        np.save(path, rows)
        parts.append(da.from_delayed(delayed(np.load)(str(path)), rows.shape, float))
        unplaced += left_out
    rows, ndim = da.concatenate(parts), len(table.axis_names)
    options = (
        (reconstruct.__kwdefaults__ or {})
        | options
        | {"weights": rows[:, -1], "device": shared.for_workers(options["device"])}
    )
    nodes, found = reconstruct_and_report(
        rows[:, :ndim], rows[:, ndim:-1], options.pop("shape", None), **options
    )
    remark = f"{found.sweeps} sweeps over {found.tiles} tiles"
    return Gridded(
        nodes,
        found.grid,
        found.smoothing,
        found.tension,
        found.used,
        found.skipped + unplaced,
        remark,
    )

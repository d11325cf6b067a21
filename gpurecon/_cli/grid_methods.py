"""The three ways of ``gpurecon grid``: at once, streamed through an accumulator, and on Dask."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import click
import numpy as np

from .._common import checks
from .._device import CPU, Array
from .._files import Piece, Table
from .._scattered import (
    Accumulator,
    Grid,
    Spline,
    Values,
    describe_outcome,
    extent_of,
    grid_of,
    grid_with_spline,
    result,
)

_OVERHEAD = 8  # reading, joining and sorting a table take about this many times its size


class Gridded(NamedTuple):
    nodes: Array
    grid: Grid
    settings: dict[str, Any]
    """Those of the model, by the names of the options."""
    held_out: Any
    used: int
    skipped: int
    remarks: list[str]
    """On how it was solved."""
    spline: Spline | None = None

    @classmethod
    def of(cls, nodes: Array, spline: Spline, unplaced: int, *remarks: str) -> Self:
        """``unplaced`` rows of the table never reached the fit."""
        report = spline.report
        return cls(
            nodes,
            grid_of(spline),
            spline.settings,
            report.held_out,
            report.samples_used,
            report.samples_skipped + unplaced,
            [*describe_outcome(report), *remarks],
            spline,
        )


def keep_if_it_fits(table: Table, options: dict[str, Any]) -> bool:
    """Read the table into memory, if there is room to fit it there too."""
    room = min(CPU.free_bytes(), options.get("memory_limit", np.inf))
    return table.keep_up_to(room / _OVERHEAD)


def on_one_machine(table: Table, options: dict[str, Any], is_in_memory: bool) -> Gridded:
    """The options are those of `gpurecon.reconstruct`."""
    keywords = dict(options)
    max_distance = keywords.pop("max_distance", None)
    if not is_in_memory:
        if table.covariate_names or keywords.keys() & {"limits", "uncertainty"}:
            raise click.UsageError(
                "--covariates, --limits and --uncertainty need the whole table in memory: "
                "raise --memory-limit, or thin the table"
            )
        return _streamed(table, keywords, max_distance)
    whole = table.whole()
    shape = keywords.pop("shape", None)
    keywords["weights"] = whole.weights
    if whole.covariates is not None:  # the caller adds their effects
        keywords["covariates"] = (whole.covariates, 0)
    nodes, spline = grid_with_spline(
        whole.points, whole.values, shape, max_distance, keywords, keeps_samples=True
    )
    return Gridded.of(nodes, spline, whole.unplaced)


def _streamed(table: Table, keywords: dict[str, Any], max_distance: float | None) -> Gridded:
    if keywords.pop("loss", "squared") != "squared":
        raise click.UsageError("--loss huber on a table larger than memory needs --chunks")
    if not keywords.keys() & {"shape", "spacing"}:
        raise click.UsageError("the table is too large to hold, so give --shape or --spacing")
    radius = None if max_distance is None else checks.positive("max_distance", max_distance)
    if "bounds" not in keywords:
        keywords["bounds"] = _extent(table)
    progress = keywords.pop("progress")
    keywords.pop("knot_spacing", None)  # sums have a knot on every node
    total = Accumulator(**keywords)
    unplaced = 0
    for piece in _with_progress(table, progress):
        total.add(piece.points, piece.values, piece.weights)
        unplaced += piece.unplaced
    spline = total.fit(progress=progress)
    nodes = spline.grid()
    if radius is not None:
        far = np.ones(nodes.shape, bool)
        for points, values, weights, *_ in _with_progress(table, progress):
            grid = grid_of(spline).allowing_for(points.dtype)
            checked = Values.checked(CPU, values, len(points))
            far_from_piece = result.far_nodes(
                CPU, grid, CPU.asarray(points, float), weights, checked, radius
            )
            far &= far_from_piece.reshape(nodes.shape)
        nodes[far] = np.nan
    return Gridded.of(nodes, spline, unplaced, "the table was streamed")


def _extent(table: Table) -> Array:
    corners = []
    for piece in table.pieces():
        if len(piece.points):
            corners += [piece.points.min(axis=0), piece.points.max(axis=0)]
    return extent_of(np.array(corners))


def _with_progress(table: Table, progress: bool) -> Iterator[Piece]:
    from tqdm import tqdm

    with tqdm(
        desc="reading", unit=" rows", unit_scale=True, leave=False, disable=not progress
    ) as bar:
        for piece in table.pieces():
            yield piece
            bar.update(len(piece.points))


def in_chunks(table: Table, options: dict[str, Any], folder: Path) -> Gridded:
    """The table is parsed once into binary pieces in a folder, which the workers read."""
    import dask
    import dask.array as da

    from .._chunked import grid_in_chunks

    if table.covariate_names or options.keys() & {"limits", "uncertainty"}:
        raise click.UsageError(
            "--covariates, --limits and --uncertainty work only without --chunks"
        )

    def stored(name: str, array: Array) -> Any:
        path = folder / f"{name}.npy"
        np.save(path, array)
        return da.from_delayed(dask.delayed(np.load)(str(path)), array.shape, array.dtype)

    points, values, weights = [], [], []
    unplaced = 0
    for number, piece in enumerate(_with_progress(table, options["progress"])):
        points.append(stored(f"points-{number}", piece.points))
        values.append(stored(f"values-{number}", piece.values))
        if piece.weights is not None:
            weights.append(stored(f"weights-{number}", piece.weights))
        unplaced += piece.unplaced
    keywords: dict[str, Any] = options | {"weights": da.concatenate(weights) if weights else None}
    nodes, fitted, tiles = grid_in_chunks(
        da.concatenate(points), da.concatenate(values), **keywords
    )
    chosen, report = fitted.regularisation, fitted.report
    return Gridded(
        nodes,
        fitted.grid,
        chosen._asdict()
        | {name: getattr(fitted.options, name) for name in ("scale", "anisotropy", "loss")},
        [fitted.held_out_errors[column] for column in sorted(fitted.held_out_errors)] or None,
        report.samples_used,
        report.samples_skipped + unplaced,
        [f"{report.iterations} sweeps over {tiles} tiles", *report.remarks],
    )

"""The task graph of a two-level Schwarz iteration for the scattered fit.

A sweep corrects the coefficients by one global solve on a coarse grid, which carries information
across gaps of any width, and then by a solve on each overlapping tile, colour by colour. Each corrects
the residual of the exact equations, so the iteration ends at the single-machine fit.
"""

import collections
import operator
from typing import Any, NamedTuple

from .._backend import Array, Tick, checks
from .._scattered.fitter import UndeterminedSlope
from .._scattered.memory import effective_smoothing
from . import _huber, _tasks
from ._graphs import (
    Tasks,
    call,
    coefficients_over,
    computed,
    persisted,
    reduced,
    result_of,
    samples_around,
    sum_over,
    whole,
)
from ._setting import Setting
from ._tables import Survey
from ._tiling import Key

_CHOICE_MARGIN = 16  # cells around the tile that smoothing is chosen on


class Solved(NamedTuple):
    setting: Setting
    blocks: Tasks
    """The coefficients that each tile owns."""
    samples: int
    sweeps: int


class _Spread(NamedTuple):
    """The samples in the forms that a sweep needs, held by the workers."""

    tables: Tasks
    halos: Tasks
    """The further samples within each tile's reach."""
    sums: Any
    """On the coarse grid."""


def solve(setting: Setting, tables: Tasks, tick: Tick) -> Solved:
    """For each tile's own samples. Smoothing and tension are chosen unless the setting has them."""
    surveys = computed({key: call(Survey.of, table) for key, table in tables.items()})
    counts = {key: survey.samples for key, survey in surveys.items()}
    samples = sum(counts.values())
    if not samples:
        raise ValueError("no usable samples: all are NaN, of weight 0 or outside the bounds")
    if isinstance(setting.model.smoothing, str) and not setting.smoothing:
        setting = _with_choice(setting, tables, max(counts, key=counts.__getitem__))
    weight = sum(survey.weight for survey in surveys.values()) / samples
    least, largest = (
        min(s.least for s in surveys.values()),
        max(s.largest for s in surveys.values()),
    )
    span = largest - least + 1e-12 * max(abs(least), abs(largest)) + 1e-300
    grid, model = setting.fine, setting.model
    smoothing = effective_smoothing(
        grid, model, samples, setting.smoothing / weight, setting.tension
    )
    used = setting._replace(smoothing=smoothing * weight, negligible=0.03 * model.tol * span)
    used, blocks, sweeps = _iterate(
        _with_overlaps(used, tables), tables, counts, span, weight, tick
    )
    return Solved(used._replace(smoothing=setting.smoothing), blocks, samples, sweeps)


def _with_choice(setting: Setting, tables: Tasks, key: Key) -> Setting:
    cells = setting.tiling.widened(key, [_CHOICE_MARGIN] * len(key))
    around = samples_around(setting.tiling, tables, key, cells)
    smoothing, tension = result_of(call(_tasks.choose, whole(setting), cells, tables[key], around))
    return setting._replace(smoothing=smoothing, tension=tension)


def _with_overlaps(setting: Setting, tables: Tasks) -> Setting:
    shared = whole(setting)
    overlaps = {key: call(Setting.overlap_for, shared, key, table) for key, table in tables.items()}
    return setting._replace(tiling=setting.tiling._replace(overlaps=computed(overlaps)))


def _require_room(setting: Setting, key: Key, table: Array, halo: Array) -> None:
    setting.require_room(setting.tiling.reach(key), len(table) + len(halo))


def _spread(setting: Setting, tables: Tasks, counts: dict[Key, int]) -> tuple[Setting, _Spread]:
    """Also sets the plane."""
    tiling, shared = setting.tiling, whole(setting)
    halos = persisted(
        {key: samples_around(tiling, tables, key, tiling.reach(key)) for key in tables}
    )
    computed({key: call(_require_room, shared, key, tables[key], halos[key]) for key in tables})
    # Every task's sums cover the whole coarse grid, so tiles with few samples share a task.
    groups, before = collections.defaultdict(list), 0
    for key in filter(counts.get, tables):
        groups[before // setting.samples_per_sum].append(tables[key])
        before += counts[key]
    parts = [call(_tasks.coarse_sums, shared, *group) for group in groups.values()]
    (sums,) = persisted({(): reduced(_tasks.added_sums, parts)}).values()
    plane, fixed = result_of(call(_tasks.plane_of, shared, sums))
    if setting.model.order > 1 and setting.tension == 0 and not fixed:
        raise UndeterminedSlope(
            "the samples leave a slope undetermined: add samples, or use tension > 0 or order=1"
        )
    return setting._replace(plane=plane), _Spread(tables, halos, sums)


def _swept(setting: Setting, spread: _Spread, blocks: Tasks) -> Tasks:
    tiling, shared = setting.tiling, whole(setting)
    residuals = [
        call(
            _tasks.coarse_residual,
            shared,
            key,
            table,
            coefficients_over(tiling, blocks, tiling.core(key)),
        )
        for key, table in spread.tables.items()
    ]
    coarse = call(_tasks.coarse_correction, shared, spread.sums, reduced(operator.add, residuals))
    blocks = {
        key: call(_tasks.with_coarse_correction, shared, key, block, coarse)
        for key, block in blocks.items()
    }
    for colour in tiling.colours():
        changes = collections.defaultdict(list)
        for key in colour:
            coefficients = coefficients_over(tiling, blocks, tiling.reach(key))
            change = call(
                _tasks.tile_correction,
                shared,
                key,
                coefficients,
                spread.tables[key],
                spread.halos[key],
            )
            box = tiling.coefficients(tiling.reach(key))
            for owner in tiling.owners(box):
                changes[owner].append((box, change))
        for key, parts in changes.items():
            blocks[key] = sum_over(tiling.owned(key), [(tiling.owned(key), blocks[key]), *parts])
    return blocks


def _iterate(
    setting: Setting, tables: Tasks, counts: dict[Key, int], span: float, weight: float, tick: Tick
) -> tuple[Setting, Tasks, int]:
    model, (setting, spread) = setting.model, _spread(setting, tables, counts)
    blocks = {key: sum_over(setting.tiling.owned(key), []) for key in tables}
    moves: list[float] = []
    while len(moves) < model.max_iter:
        if moves and model.loss == "huber":
            reweighted = _huber.reweighted(setting, tables, blocks, span * weight**0.5)
            setting, spread = _spread(setting, reweighted, counts)
        shared, swept = whole(setting), persisted(_swept(setting, spread, blocks))
        moved = {key: call(_tasks.largest_move, shared, blocks[key], swept[key]) for key in tables}
        moves.append(max(computed(moved).values()) / span)
        blocks = swept
        rate = min(max(moves[-1] / (moves[-2] + 1e-300), 0.3), 0.95) if len(moves) > 1 else 0.9
        tick(error := moves[-1] * rate / (1 - rate))
        if error <= model.tol:
            break
    else:
        checks.warn_not_converged(
            f"the tiles still differ by about {error:.1e} of the range after {len(moves)} sweeps: "
            "raise max_iter, the chunks, the smoothing or the tension"
        )
    return setting, blocks, len(moves)

"""The levels of a fit before any exists: their precision, their form, and the memory they take."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._backend import Device, checks
from ..multigrid._layout import Layout
from ..multigrid._patches import PatchShape
from ..multigrid._transfer import coarsened, coarsening_plan
from .grid import Grid
from .model import Model
from .penalty import inner_diagonal, term_weights

# Single precision serves in the preconditioner while round-off in the data term stays well below
# the penalty, on levels that are large enough for it to matter.
_SINGLE_RATIO = 1e5
_SINGLE_NODES = 10_000

PATCH_RATIO = 8.0
"""Patches pay where the data's part of the diagonal is this many times the penalty's."""

# Up to this much is spent on stencils unasked. Beyond it they cost more to fill than they save.
_EASY_BYTES = 1.2e9
_EASY_BYTES_PER_NODE = 140


class Stage(NamedTuple):
    layout: Layout
    widths: tuple[int, ...]
    """Of its cells, in fine cells."""
    halved: tuple[int, ...]
    """The axes that the next stage halves."""
    stretched: bool
    """Whether an axis has run out of cells while the others were halved further."""


def stages_of(grid: Grid, model: Model) -> list[Stage]:
    layout, steps = Layout.of(grid.axes(model.degree)), (1.0,) * (3 - grid.ndim) + model.steps(grid)
    stages, widths = [], (1, 1, 1)
    for halved in [*coarsening_plan(layout, steps), ()]:
        sides, able = np.multiply(steps, widths), np.array([a.can_coarsen for a in layout.axes])
        spent = ~able & (np.array(layout.radius) > 0)
        stretched = able.any() and spent.any() and sides[able].min() > 1.5 * sides[spent].min()
        stages.append(Stage(layout, widths, halved, bool(stretched)))
        layout = coarsened(layout, halved)
        widths = tuple(2 * w if k in halved else w for k, w in enumerate(widths))  # type: ignore[assignment]
    return stages


def precisions(stages: list[Stage], weights: Any, heaviest_bin: float) -> list[np.dtype[Any]]:
    dtypes, single = [], True
    for layout, widths, _, stretched in stages:
        ratio = heaviest_bin * math.prod(widths) / inner_diagonal(weights, layout.radius, widths)
        single &= 1e-9 < ratio < _SINGLE_RATIO and not stretched and layout.nodes > _SINGLE_NODES
        dtypes.append(np.dtype(np.float32 if single else np.float64))
    return dtypes


def effective_smoothing(
    grid: Grid, model: Model, samples: int, smoothing: float, tension: float
) -> float:
    """Beyond the limits applied here the fit no longer changes, as far as double precision can tell."""
    unit = term_weights(model.steps(grid), model.order, tension)
    radius = (0,) * (3 - grid.ndim) + (model.degree,) * grid.ndim
    density = max(1.0, samples / math.prod(grid.shape))
    return min(max(smoothing, 1e-9 * density / inner_diagonal(unit, radius, (1, 1, 1))), 1e30)


def penalty_weights(
    grid: Grid, model: Model, samples: int, smoothing: float, tension: float
) -> Any:
    unit = term_weights(model.steps(grid), model.order, tension)
    return unit * effective_smoothing(grid, model, samples, smoothing, tension)


def channels_at_once(grid: Grid, samples: int) -> int:
    """Channels solved together read the stencil once, but each needs its own vectors."""
    most = 4096 if grid.ndim == 1 else 64
    return max(1, min(most, (1 << 28) // (64 * math.prod(grid.shape) + 24 * samples)))


class Job(NamedTuple):
    grid: Grid
    model: Model
    samples: int
    channels: int = 1
    itemsize: int = 8
    smoothing: float | None = None
    """In grid units; None while it is being searched for."""
    per_bin: float | None = None
    """Samples in a typical occupied bin, if known to differ from an even spread."""

    @property
    def is_crowded(self) -> bool:
        """Whether a stencil is cheaper to apply than the samples themselves."""
        return self.samples > 2 * math.prod(n + self.model.degree for n in self.grid.cells)


class Budget(NamedTuple):
    matrix_free: int
    """How many of the finest levels have no stencil."""
    needed: int
    patches: int
    """The further bytes that patches would take if the samples were spread evenly."""
    spare: float
    """The bytes that patches may take."""


def _patch_entries(stage: Stage, ndim: int, density: float, ratio: float, level: int) -> float:
    """For evenly spread samples, so many to a cell and with that ratio to the penalty's diagonal."""
    # The heaviest diagonal in a patch is some deviations above the mean, or that of one sample.
    excess = (
        0.48**ndim
        * ratio
        * (1 + min(3 / math.sqrt(density + 1e-30), 90 * math.sqrt(density)))
        / PATCH_RATIO
    )
    share = 0.0
    if stage.stretched or (excess > 1 and (level == 0 or density < 2 ** (3 - ndim))):
        share = 1.0
    elif excess > 1 and density < 2 ** (4 - ndim):  # where chance leaves the data uneven
        share = 0.2
    elif excess > 1 and max(stage.layout.size) < 12:  # most patches touch an edge
        share = 0.8
    shape = PatchShape.of(stage.layout)
    # Each colour is rounded up to whole tiles.
    return (
        (share * math.prod(shape.places) + (share > 0) * 4 * 3**ndim)
        * shape.unknowns
        * (shape.band + 1)
    )


def _bytes_needed(job: Job, stages: list[Stage], depth: int) -> tuple[float, float]:
    """At the peak, with so many matrix-free levels; and for patches."""
    grid, model, count = job.grid, job.model, job.samples
    searching, density = job.smoothing is None, count / math.prod(grid.cells)
    smoothing = 1.0 if job.smoothing is None else job.smoothing
    weights = penalty_weights(grid, model, count, smoothing, model.tension or 0)
    dtypes = precisions(stages, weights, heaviest_bin=4 * density + 8 * math.sqrt(density) + 3)
    together = min(job.channels, channels_at_once(grid, count))
    vector, sorted_samples = math.prod(stages[0].layout.vector_shape), 8.0 * count * (1 + grid.ndim)
    sample_rows = 6 if searching else 4 if model.loss == "huber" else 1

    # What is held throughout, and what the set-up and the solve each add to it.
    held = sorted_samples + 8 * count * together * sample_rows
    held += vector * (2 + job.channels * job.itemsize)  # bins and coefficients
    setting_up, solving, patches = 0.0, together * (32.0 * vector + 8 * count), 0.0
    for k, (stage, dtype) in enumerate(zip(stages, dtypes, strict=True)):
        size = math.prod(stage.layout.vector_shape) * dtype.itemsize
        solving += together * size * (3.75 + (k < depth))
        if k < depth:
            held += size + sorted_samples * (k > 0)
            continue
        entries = math.prod(stage.layout.stencil_shape)
        # A data term that is kept is in double precision, beside the level's own stencil.
        kept = searching or (job.is_crowded and k == 0)
        held += entries * (dtype.itemsize + 8 * kept)
        if k == depth:  # the first Galerkin product's intermediate stencils are the largest
            wide = 8 if kept else dtypes[min(k + 1, len(dtypes) - 1)].itemsize
            copied = wide > dtype.itemsize and not kept
            between = wide * (copied + (0.35, 0.6)[grid.ndim - 2]) - dtype.itemsize * kept
            setting_up = entries * max(between, 8 / 2**grid.ndim) + sorted_samples * (k > 0)
        if k < len(stages) - 1:
            local = density * math.prod(stage.widths)
            ratio = local / inner_diagonal(weights, stage.layout.radius, stage.widths)
            patches += _patch_entries(stage, grid.ndim, local, ratio, k) * dtype.itemsize
    peak = max(setting_up, solving)  # patches are factored once the set-up's stencils are gone
    return held + peak, max(0.0, solving + patches - peak)


def plan(device: Device, job: Job) -> Budget:
    """Choose which levels get a stencil. Nothing is checked: the need may exceed the memory."""
    grid, model = job.grid, job.model
    if grid.ndim == 1:
        together, taps = min(job.channels, channels_at_once(grid, job.samples)), len(model.pieces)
        each_cell = 4 * taps * (taps + 3) + together * 8 * (taps + 2) + job.channels * job.itemsize
        return Budget(0, int(grid.cells[0] * each_cell + job.samples * 16 * (1 + together)), 0, 0)
    stages, nodes = stages_of(grid, model), math.prod(grid.shape)
    # Samples can only be laid on a coarse level whose cells are all alike.
    deepest = 0
    while deepest < min(4, len(stages) - 2) and not any(
        a.widths for a in stages[deepest + 1].layout.axes
    ):
        deepest += 1
    option = functools.cache(functools.partial(_bytes_needed, job, stages))
    if sum(option(0)) < 1 << 24 and model.memory_limit is None:
        return Budget(0, int(option(0)[0]), int(option(0)[1]), 1 << 30)
    room = min(device.free_bytes(), model.memory_limit or math.inf) * 0.9
    easy = min(
        room, max(_EASY_BYTES, _EASY_BYTES_PER_NODE * nodes) + 64 * job.samples * job.is_crowded
    )
    if job.smoothing is not None:
        # Without patches, data that outweigh the penalty take many times the iterations.
        weights = penalty_weights(grid, model, job.samples, job.smoothing, model.tension or 0)
        per_bin = job.per_bin or 1 + 4 * job.samples / nodes
        diagonal = inner_diagonal(weights, stages[0].layout.radius, (1, 1, 1))
        easy = (
            room if job.is_crowded or per_bin * 0.48**grid.ndim > PATCH_RATIO * diagonal else easy
        )
    depths = range(deepest + 1)
    fitting = (k for limit in (easy, room) for k in depths if option(k)[0] <= limit)
    depth = next(fitting, None)
    depth = min(depths, key=option) if depth is None else depth
    needed, patches = option(depth)
    return Budget(depth, int(needed), int(max(0, min(patches, room - needed))), room - needed)


def require(device: Device, job: Job) -> None:
    """Raise MemoryError unless the job fits."""
    name = f"a fit of {job.samples:,} samples on {' x '.join(map(str, job.grid.shape))} nodes"
    remedy = "use fewer nodes, an Accumulator for very many samples, or gpurecon.distributed"
    # First a bound that takes no work, however absurd the grid.
    least = 40 * math.prod(job.grid.shape)
    needed = least if least > 1 << 42 else plan(device, job).needed
    if needed > (job.model.memory_limit or math.inf):
        raise MemoryError(
            f"{name} needs about {needed:,} bytes, above memory_limit: raise that, or {remedy}"
        )
    checks.require_memory(device, needed, name, remedy)

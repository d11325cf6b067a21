"""Jobs on host arrays that are too large for the GPU, passed through it one chunk after another.

`gpurecon._common.calls.within_memory` comes here. Chunks are halved until they fit.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback

from .._common import ForkSafeLock, Progress, Tick, checks, labels, meaning, ticker
from .._device import CPU, Array, Device, adopt, is_watched, result_dtype
from .._images import deconvolution, resizing
from .._scattered import PointSet, Values, driver, planning, result
from .deconvolution import deconvolve_in_blocks
from .gridding import DEFAULT_SWEEPS
from .resizing import resize_in_blocks
from .routing import RowChunks
from .source import TiledSource

T = TypeVar("T")

# The first chunks are sized by these bytes for each of their float32 pixels, which allow for overlaps.
_BYTES_TO_DECONVOLVE = 120
_BYTES_TO_RESIZE = 32
# A first tile aims at this share of the free memory: overlaps take more, and some tiles have more samples.
_SHARE_FOR_A_TILE = 0.25
_FEWEST_PIXELS = 1 << 12  # in a chunk: smaller ones would be all overlap
_MOST_HALVINGS = 6
_ROWS_IN_A_CHUNK = 1 << 20

_lock = ForkSafeLock()


@contextlib.contextmanager
def on_this_machine(gpu: Device) -> Iterator[None]:
    """Run Dask's tasks in this thread, whatever cluster is connected. One job at a time has the GPU."""
    with _lock, dask.config.set(scheduler="synchronous"), gpu:
        gpu.release_caches()
        yield


def _in_chunks_that_fit(gpu: Device, pixels: float, attempt: Callable[[int], T]) -> T:
    """Try chunks of so many pixels, and then ever smaller ones."""
    for _ in range(_MOST_HALVINGS):
        if pixels / 2 < _FEWEST_PIXELS:
            break
        with contextlib.suppress(MemoryError):
            return attempt(int(pixels))
        gpu.release_caches()
        pixels /= 2
    return attempt(max(int(pixels), _FEWEST_PIXELS))


def _ticker(progress: Progress, label: str) -> contextlib.AbstractContextManager[Tick]:
    """These jobs are long and were not asked for in chunks, so anyone who is watching gets a bar."""
    return ticker(progress or is_watched(), f"{label} in chunks")


def _stored(arrays: Sequence[Any], progress: Progress, label: str) -> list[Array]:
    """Compute Dask arrays into NumPy's, with no second copy. The ticks give the share that is left."""
    targets = [np.empty(own.shape, own.dtype) for own in arrays]
    with _ticker(progress, label) as tick:

        def after_a_task(_: Any, __: Any, graph: Any, state: Any, ___: Any) -> None:
            left = len(state["waiting"]) + len(state["ready"])
            tick(left / (left + len(state["finished"])))

        with Callback(posttask=after_a_task):
            da.store(list(arrays), targets, lock=False)
    return targets


def _chunks(shape: Sequence[int], pixels: int, fixed: dict[Any, int]) -> Any:
    """Return chunks of about so many pixels, with the ``fixed`` lengths on some axes."""
    wanted = tuple(fixed.get(axis, "auto") for axis in range(len(shape)))
    return da.core.normalize_chunks(wanted, tuple(shape), limit=pixels, dtype=np.dtype(np.uint8))


def deconvolved(
    gpu: Device,
    image: Any,
    psf: Any,
    options: deconvolution.DeconvolutionOptions,
    channel_axis: int | None,
    time_axis: int | None,
    progress: Progress,
    reports: bool,
) -> tuple[Array, deconvolution.DeconvolutionReport]:
    """Do the work of `gpurecon.deconvolve`."""
    array, origin = adopt("image", image)
    axes = deconvolution.Axes(array.shape, channel_axis, time_axis)

    def attempt(pixels: int) -> tuple[Array, deconvolution.DeconvolutionReport]:
        chunks = _chunks(array.shape, pixels, {axes.channel: 1, axes.time: 1})
        lazy, report = deconvolve_in_blocks(
            da.from_array(array, chunks, name=False),
            psf,
            options,
            axes.channel,
            axes.time,
            None,
            gpu.name,
        )
        masks = [report.defect_mask] if reports and options.find_defects else []
        restored, *masks = map(origin.deliver, _stored([lazy, *masks], progress, "deconvolve"))
        return labels.like(image, restored), dataclasses.replace(
            report, defect_mask=next(iter(masks), None)
        )

    return _in_chunks_that_fit(
        gpu, min(gpu.free_bytes() / _BYTES_TO_DECONVOLVE, array.size), attempt
    )


def resized(
    gpu: Device,
    image: Any,
    shape: Any,
    options: resizing.ResizeOptions,
    axes: Any,
    channel_axis: int | None,
) -> Array:
    """Do the work of `gpurecon.resize`."""
    if options.method == "nearest":
        # It only copies pixels, which the host does sooner than it could send them.
        return resizing.resize_with(image, shape, options, axes, channel_axis, "cpu")
    if labels.is_labelled(image) and meaning.is_on_nodes(image):
        raise ValueError("the grid's nodes would be taken for the centres of cells")
    array, origin = adopt("image", image)
    sizes = resizing.output_sizes(array.shape, shape, axes, channel_axis)
    new_shape = [sizes.get(axis, length) for axis, length in enumerate(array.shape)]
    itemsize = result_dtype(array.dtype).itemsize
    checks.require_memory(CPU, itemsize * math.prod(new_shape), "the result", "use a smaller shape")

    def attempt(pixels: int) -> Array:
        source = da.from_array(array, _chunks(array.shape, pixels, {}), name=False)
        chunks = _chunks(new_shape, pixels, {})
        lazy = resize_in_blocks(source, shape, options, axes, channel_axis, chunks, gpu.name)
        return labels.resized(image, origin.deliver(_stored([lazy], False, "resize")[0]), sizes)

    return _in_chunks_that_fit(gpu, gpu.free_bytes() / (_BYTES_TO_RESIZE * itemsize / 4), attempt)


def fitted(gpu: Device, held: PointSet, values: Values, progress: Progress) -> result.SplineData:
    """Fit samples that are on the host, and return the spline there."""
    grid, table = held.grid, values.table
    if grid.ndim == 1 or held.covariates is not None or set(grid.boundary) != {"free"}:
        raise ValueError("that needs two or three axes, free boundaries and no covariates")
    held.options.require_plain("in chunks", "leave that out")
    options = dataclasses.replace(held.options.with_a_knot_on_every_node(), max_iter=DEFAULT_SWEEPS)
    samples = RowChunks.checked(
        *(
            None if own is None else da.from_array(own, {0: _ROWS_IN_A_CHUNK}, name=False)
            for own in (held.points, table, held.weights)
        )
    )

    def attempt(nodes: int) -> result.SplineData:
        sides = [max(own) for own in _chunks(grid.shape, nodes, {})]
        source = TiledSource(
            grid,
            options,
            samples,
            table.shape[1],
            sides,
            gpu.name,
            table.dtype,
            None,
            is_overflow=True,
        )
        with _ticker(progress, "fit") as tick:
            found = driver.run_fit(source, tick)
        noise = {column: found.noise.get(column, math.nan) for column in range(table.shape[1])}
        coefficients = values.shaped(np.stack(source.coefficients, axis=-1))
        return result.SplineData.of(found._replace(noise=noise), coefficients)

    needed = planning.plan_memory(gpu, planning.Job.of(grid, options, len(table))).needed
    share = _SHARE_FOR_A_TILE * min(gpu.free_bytes() / needed, 1)
    return _in_chunks_that_fit(gpu, share * math.prod(grid.shape), attempt)

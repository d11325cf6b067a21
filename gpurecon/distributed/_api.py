"""The public functions on Dask collections."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from .._chunked import deconvolve_in_blocks, grid_in_chunks, resize_in_blocks
from .._common import Progress
from .._common.types import (
    Anisotropy,
    ArrayLike,
    Boundary,
    DeconvolutionMethod,
    DeviceName,
    Lengths,
    Limits,
    Loss,
    Noise,
    Poles,
    ResizeMethod,
    Sample,
    Sensor,
    Shape,
    Smoothing,
    Threshold,
)
from .._images import deconvolution, resizing

if TYPE_CHECKING:
    import dask.array
    import dask.dataframe

Collection: TypeAlias = (
    "dask.array.Array | dask.dataframe.DataFrame | dask.dataframe.Series | ArrayLike"
)


def reconstruct(
    points: Collection,
    values: Collection,
    shape: Shape | None = None,
    *,
    chunks: Shape,
    spacing: Lengths | None = None,
    bounds: ArrayLike | None = None,
    weights: Collection | None = None,
    smoothing: Smoothing = "auto",
    tension: float | None = None,
    stiffness: float | None = None,
    knot_spacing: Lengths | None = None,
    degree: int = 3,
    order: int | None = None,
    boundary: Literal["free"] = "free",
    scale: Lengths | None = None,
    anisotropy: Anisotropy | None = None,
    covariates: None = None,
    limits: None = None,
    uncertainty: Literal[False] = False,
    loss: Loss = "squared",
    max_distance: float | None = None,
    tol: float = 2e-4,
    max_iter: int | None = None,
    memory_limit: float | None = None,
    device: DeviceName = "auto",
    progress: Progress = False,
) -> dask.array.Array:
    """`gpurecon.reconstruct` for samples and grids that no one process can hold.

    The call returns once the tiles agree. The array's chunks stay on the workers, which can then
    write them themselves, for instance in ``to_zarr``.

    Parameters
    ----------
    points, values, weights : Dask arrays or data frames
        Points have 2 or 3 columns.
    chunks : int or sequence of int
        The nodes in a tile, and so in a chunk of the result.
    smoothing : float, "auto" or "gcv"
        "auto" chooses from a subset of all the samples, and "gcv" from up to three tiles that show
        more than a plane and noise.
    boundary : "free"
        Tiles have no other.
    covariates, limits, uncertainty
        Not offered in chunks. They need `gpurecon.fit`.
    tol : float
        The target for the largest error of a node, relative to the range of the values.
    max_iter : int, optional
        The most sweeps over the tiles, by default 50.
    memory_limit : float, optional
        For each task. By default, a share of the worker's own limit.
    shape, spacing, bounds, tension, stiffness, degree, order, scale, anisotropy, loss
        As for `gpurecon.fit`.
    knot_spacing : optional
        Accepted, so that a spline's settings can be passed. In chunks every node has a knot.
    max_distance, device, progress
        As for `gpurecon.reconstruct`.

    Returns
    -------
    dask.array.Array
        The values at the nodes, and then any channels.

    Raises
    ------
    ValueError
        As `gpurecon.fit` does.
    MemoryError
        Before the first sweep, if a tile would not fit a task.

    See Also
    --------
    gpurecon.Accumulator : Any number of samples on a grid that one machine can hold.

    Examples
    --------
    >>> import dask.array as da, gpurecon.distributed
    >>> points = da.random.default_rng(0).random((4000, 2), chunks=(1000, 2))
    >>> grid = gpurecon.distributed.reconstruct(
    ...     points, points.sum(axis=1), (65, 65), chunks=32, bounds=[(0, 1), (0, 1)], smoothing=1e-4
    ... )
    >>> grid.chunks[0], round(float(grid[32, 64]), 6)
    ((32, 32, 1), 1.5)
    """
    gridded = grid_in_chunks(
        points,
        values,
        shape,
        chunks=chunks,
        spacing=spacing,
        bounds=bounds,
        weights=weights,
        smoothing=smoothing,
        tension=tension,
        stiffness=stiffness,
        knot_spacing=knot_spacing,
        degree=degree,
        order=order,
        boundary=boundary,
        scale=scale,
        anisotropy=anisotropy,
        covariates=covariates,
        limits=limits,
        uncertainty=uncertainty,
        loss=loss,
        max_distance=max_distance,
        tol=tol,
        max_iter=max_iter,
        memory_limit=memory_limit,
        device=device,
        progress=progress,
    )
    return gridded.nodes


def deconvolve(
    image: Collection,
    psf: ArrayLike,
    *,
    method: DeconvolutionMethod = "auto",
    boundary: Boundary | None = None,
    regularization: float | None = None,
    iterations: int | None = None,
    noise: Noise = None,
    threshold: Threshold = "hard",
    levels: int = 1,
    limits: Limits | None = None,
    find_defects: bool = True,
    psf_background: float | Literal["auto"] = "auto",
    psf_width: float | Literal["auto"] = "auto",
    channel_axis: int | None = None,
    time_axis: int | None = None,
    full_output: bool = False,
    chunks: Any = None,
    device: DeviceName = "auto",
) -> Any:
    """`gpurecon.deconvolve` by overlapping blocks.

    What is left to be estimated is estimated once, during the call, on one part of the image
    that is not blank.

    Parameters
    ----------
    image : dask.array.Array
        With 1 to 3 axes besides the channels.
    chunks : optional
        Of the result, in any form that Dask takes; by default the image's.
    psf, method, boundary, regularization, iterations, noise, threshold, levels, limits
        As for `gpurecon.deconvolve`.
    find_defects, psf_background, psf_width, channel_axis, time_axis, full_output, device
        The same.

    Returns
    -------
    result : dask.array.Array
        Of the image's shape.
    report : object
        With ``full_output``. Its ``defect_mask`` is a Dask array too.

    Raises
    ------
    ValueError
        As `gpurecon.deconvolve` does.

    See Also
    --------
    gpurecon.deconvolve

    Examples
    --------
    >>> import dask.array as da, numpy as np, gpurecon.distributed
    >>> image = da.random.default_rng(0).random((128, 128), chunks=64)
    >>> gpurecon.distributed.deconvolve(image, np.ones((3, 3))).compute().shape
    (128, 128)
    """
    options = deconvolution.checked_options(
        method,
        boundary=boundary,
        regularization=regularization,
        iterations=iterations,
        noise=noise,
        threshold=threshold,
        levels=levels,
        limits=limits,
        find_defects=find_defects,
        psf_background=psf_background,
        psf_width=psf_width,
    )
    result, report = deconvolve_in_blocks(
        image, psf, options, channel_axis, time_axis, chunks, device
    )
    return (result, report) if full_output else result


def resize(
    image: Collection,
    shape: Shape,
    *,
    method: ResizeMethod = "quadratic",
    sensor: Sensor = "box",
    sample: Sample = "area",
    a: float = -1.0,
    poles: Poles | None = None,
    limits: Limits | None = None,
    axes: Shape | None = None,
    channel_axis: int | None = None,
    chunks: Any = None,
    device: DeviceName = "auto",
) -> dask.array.Array:
    """`gpurecon.resize`, one axis after another.

    The local models work on overlapping blocks. The others need whole lines, and get thin blocks of
    those; their poles are fitted once, during the call, on one part of the image
    that is not blank. Limits take two or three passes over the image during the call.

    Parameters
    ----------
    image : dask.array.Array
        Of any dimension.
    chunks : optional
        Of the result, in any form that Dask takes; by default the size of the image's.
    shape, method, sensor, sample, a, poles, limits, axes, channel_axis, device
        As for `gpurecon.resize`.

    Returns
    -------
    dask.array.Array
        With the new lengths on the axes that are resized.

    Raises
    ------
    ValueError
        As `gpurecon.resize` does.

    See Also
    --------
    gpurecon.resize

    Examples
    --------
    >>> import dask.array as da, gpurecon.distributed
    >>> gpurecon.distributed.resize(da.ones((100, 100), chunks=50), (70, 130)).chunks
    ((50, 20), (50, 50, 30))
    """
    options = resizing.ResizeOptions.checked(method, sensor, sample, a, poles, limits)
    return resize_in_blocks(image, shape, options, axes, channel_axis, chunks, device)

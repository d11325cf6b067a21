"""``gpurecon resize``, ``deconvolve`` and ``superresolve``."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from .._common import checks, labels, meaning, warn
from .._common.meaning import CHANNEL
from .._images import deconvolution, resizing
from . import cluster
from . import options as shared
from .options import ListOf
from .picture_job import EXISTING, PictureJob, picture_options, read_shifts

_deconvolution_options = shared.together(
    click.option("--method", type=click.Choice(list(deconvolution.METHODS))),
    click.option("--boundary", type=click.Choice(["free", "symmetric", "mirror", "periodic"])),
    click.option("--regularization", type=float, help="The beta of tikhonov and dual."),
    click.option("--iterations", type=int),
    click.option(
        "--noise",
        type=lambda value: value if value == "poisson" else float(value),
        metavar="DEVIATION|poisson",
        help="Gaussian noise of this deviation, or photon noise; found from the data by default.",
    ),
    shared.limits,
    click.option(
        "--psf-background",
        type=lambda value: value if value == "auto" else float(value),
        metavar="LEVEL|auto",
        help="Take this off a measured PSF; auto is the level of its edges. By default that is done "
        "if the edges are flat.",
    ),
    click.option(
        "--find-defects/--no-find-defects",
        default=None,
        help="Take hot pixels, bad lines and the like as missing; on by default.",
    ),
    click.option("--threshold", type=click.Choice(["hard", "soft"])),
    click.option("--levels", type=int, help="The depth of the wavelet packet."),
)


def _checked_options(job: PictureJob, psf_background: Any) -> deconvolution.DeconvolutionOptions:
    """Return the options. A background that was given is taken off when the PSF is read, and not again."""
    background = "auto" if psf_background is None else 0
    return deconvolution.checked_options(**job.method_options, psf_background=background)


@click.command()
@click.argument("image", type=EXISTING)
@click.option("--factor", type=ListOf(float), help="One, or one per axis.")
@click.option("--shape", type=ListOf(int), help="The new pixels on each axis.")
@click.option(
    "--method",
    type=click.Choice(
        ["quadratic", "two-piece", "sobolev", "min-norm", "least-squares", "nearest"]
    ),
    help="The model of the scene. Use nearest for labels.",
)
@click.option("--sensor", type=click.Choice(["box", "gaussian", "point"]))
@click.option("--sample", type=click.Choice(["area", "restored", "reconstructed"]))
@click.option("--a", type=float, help="The cubic-convolution parameter of the local models.")
@click.option(
    "--poles", type=ListOf(complex, unwrap=False), help="Of the Sobolev models; fitted by default."
)
@shared.limits
@cluster.options
@picture_options
def resize(image: Path, factor: Any, shape: Any, scheduler: str | None, **options: Any) -> None:
    """Resize a picture or volume, keeping its extent."""
    if (factor is None) == (shape is None):
        raise click.UsageError("give one of --factor and --shape")
    job = PictureJob([image], **options)
    checked = resizing.ResizeOptions.checked(**job.method_options)
    source = job.source
    if shape is None:
        factors = job.per_axis("--factor", factor)
        sizes = {
            dim: max(1, round(source.sizes[dim] * checks.positive("--factor", own)))
            for dim, own in factors.items()
        }
    else:
        sizes = job.per_axis("--shape", shape)
    # Time and series that keep their length are left alone, whatever the method.
    sizes = {dim: n for dim, n in sizes.items() if dim in job.space or n != source.sizes[dim]}
    axes, lengths = list(source.get_axis_num(list(sizes))), list(sizes.values())
    with cluster.connected(options["chunks"], scheduler):
        if options["chunks"] is None:
            result = resizing.resize_with(
                source, lengths, checked, axes, job.channel_axis, job.device
            )
        else:
            from .._chunked import resize_in_blocks

            if meaning.is_on_nodes(source):
                warn(
                    "with --chunks each node is taken for the centre of a cell, so the region changes"
                )
            chunks = tuple(job.dask_chunks.values())
            pixels = resize_in_blocks(
                source.data, lengths, checked, axes, job.channel_axis, chunks, job.device
            )
            result = labels.resized(source, pixels, axes)
        job.finish(result, method=checked.method)


@click.command()
@click.argument("image", type=EXISTING)
@click.option(
    "--psf",
    type=EXISTING,
    required=True,
    multiple=True,
    help="The blur: a picture, an array or a text matrix. Repeat it to give each channel its own.",
)
@click.option(
    "--psf-width",
    type=lambda value: value if value == "auto" else float(value),
    metavar="FACTOR|auto",
    help="Narrow the PSF by this factor; by default, only if it is too wide for the image.",
)
@_deconvolution_options
@cluster.options
@picture_options
def deconvolve(
    image: Path, psf: tuple[Path, ...], psf_background: Any, scheduler: str | None, **options: Any
) -> None:
    """Undo a known blur, in each channel and at each moment."""
    from .. import _files

    job = PictureJob([image], psf, **options)
    checked = _checked_options(job, psf_background)
    kernels = [own for path in psf for own in _files.read_psfs(path, job.source, psf_background)]
    blurred = [dim for dim in job.dims if dim in kernels[0].dims]
    if len(blurred) < len(job.space) and job.source.encoding.get("has_no_meaning"):
        raise ValueError(
            f"the PSF has {len(blurred)} axes, but the image has {len(job.space)} "
            "(for colour, give --channel-axis)"
        )
    if len(kernels) > 1 and len(kernels) != job.source.sizes.get(CHANNEL):
        raise ValueError(
            f"there are {len(kernels)} PSFs, but the image has {job.source.sizes.get(CHANNEL, 1)} channel(s)"
        )
    psfs = [kernel.values for kernel in kernels] if len(kernels) > 1 else kernels[0].values

    # Whatever the PSF does not span becomes one axis of moments, and the channels go last.
    source = job.source.transpose(..., *blurred, CHANNEL, missing_dims="ignore")
    kept_axes = source.ndim - len(blurred) - (job.channel_axis is not None)
    series = source.data.reshape(-1, *source.shape[kept_axes:])
    channel_axis = None if job.channel_axis is None else -1
    with cluster.connected(options["chunks"], scheduler):
        if options["chunks"] is None:
            pixels, report = deconvolution.deconvolve_with(
                series, psfs, checked, channel_axis, 0, job.device, shared.shows_progress()
            )
        else:
            from .._chunked import deconvolve_in_blocks

            chunks = (1, *(job.dask_chunks[dim] for dim in source.dims[kept_axes:]))
            pixels, report = deconvolve_in_blocks(
                series, psfs, checked, channel_axis, 0, chunks, job.device
            )
        result = labels.like(source, pixels.reshape(source.shape)).transpose(*job.source.dims)
        job.finish(result, **report.facts())


@click.command()
@click.argument("frames", type=EXISTING, nargs=-1, required=True)
@click.option("--factor", type=int, required=True)
@click.option(
    "--shifts",
    type=EXISTING,
    help="A row for each frame: y and x, or its 2 x 3 matrix row by row. Found by default.",
)
@click.option("--motion", type=click.Choice(["auto", "shift", "affine"]), default="auto")
@click.option("--psf", type=EXISTING, help="Optical blur, in pixels of the result.")
@_deconvolution_options
@picture_options
def superresolve(
    frames: tuple[Path, ...],
    factor: int,
    shifts: Path | None,
    motion: str,
    psf: Path | None,
    psf_background: Any,
    **options: Any,
) -> None:
    """Fuse shifted frames, given as one stack or as a file each, into one sharper picture."""
    from .. import _files

    job = PictureJob(list(frames), [shifts, psf], is_stack=True, **options)
    source = job.source
    if len(job.dims) == 2 and CHANNEL in source.dims and not source.encoding.get("is_colour", True):
        source = source.rename({CHANNEL: "frame"})  # the bands of one raster
    elif len(job.dims) != 3:
        raise ValueError(
            f"give a stack of frames or several pictures, not data of shape {job.source.shape}"
        )
    apart = [dim for dim in source.dims if dim != CHANNEL and dim not in job.space]
    source = job.source = source.transpose(*apart, ...)
    one_frame = source.isel({source.dims[0]: 0}, drop=True)
    one_frame.encoding = source.encoding
    kernels = _files.read_psfs(psf, one_frame, psf_background, zoom=factor) if psf else []
    result, report = deconvolution.superresolve_with(
        source,
        factor,
        _checked_options(job, psf_background),
        shifts=None if shifts is None else read_shifts(shifts),
        motion=motion,
        psf=[own.values for own in kernels]
        if len(kernels) > 1
        else kernels[0].values
        if kernels
        else None,
        channel_axis=source.get_axis_num(CHANNEL) if CHANNEL in source.dims else None,
        device=job.device,
        progress=shared.shows_progress(),
    )
    kind = "shifted" if report.shifts.ndim == 2 else "turned or zoomed, and shifted"
    shift = np.abs(report.shifts if report.shifts.ndim == 2 else report.shifts[..., -1]).max()
    job.finish(
        result, frames=f"{len(report.shifts)}, {kind} by up to {shift:.2f} pixels", **report.facts()
    )

"""``gpurecon inpaint``, ``resize``, ``deconvolve`` and ``superresolve``."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from .. import _images
from .._common import checks, labels
from .._images import deconvolution, resizing
from . import cluster
from . import options as shared
from .options import ListOf
from .picture_job import EXISTING, PictureJob, picture_options, read_grey, read_psf, read_shifts

_deconvolution_options = shared.together(
    click.option(
        "--method", type=click.Choice(["auto", "richardson-lucy", "tikhonov", "dual", "wavelet"])
    ),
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
    click.option("--threshold", type=click.Choice(["hard", "soft"])),
    click.option("--levels", type=int, help="The depth of the wavelet packet."),
)


def _grey_like(job: PictureJob, name: str, path: Path) -> Any:
    pixels = read_grey(path)
    if list(pixels.shape) != job.shape:
        raise ValueError(f"{name} has shape {pixels.shape}, but the image has {tuple(job.shape)}")
    return pixels


@click.command()
@click.argument("image", type=EXISTING)
@click.option("--mask", type=EXISTING, help="A picture that is not 0 where pixels are missing.")
@click.option("--missing", type=float, help="A value that marks missing pixels.")
@shared.spline_options
@shared.anisotropy
@shared.limits
@click.option(
    "--covariates",
    type=EXISTING,
    multiple=True,
    help="Another picture of the scene, which may have gaps too. Repeat it for several.",
)
@picture_options
def inpaint(
    image: Path,
    mask: Path | None,
    missing: float | None,
    covariates: tuple[Path, ...],
    **options: Any,
) -> None:
    """Fill the pixels that are NaN, fully transparent or masked."""
    job = PictureJob([image], **options)
    source = job.source
    channel_dims = [] if job.channel_axis is None else [source.dims[job.channel_axis]]
    holes = source.isnull()
    if missing is not None:
        holes = holes | (source == missing).all(channel_dims)
    if "alpha" in source.attrs:
        holes = holes | (source.isel(channel=-1, drop=True) == 0)
    if mask is not None:
        marked = _grey_like(job, "the mask", mask) != 0
        spatial_dims = [dim for dim in source.dims if dim not in channel_dims]
        holes = holes | type(source)(marked, dims=spatial_dims)
    holes = holes.transpose(*source.dims)
    guides = [_grey_like(job, f"the covariate {path}", path) for path in covariates]
    if missing is not None:
        guides = [np.where(guide == missing, np.nan, guide) for guide in guides]
    result = _images.inpaint(
        source,
        holes.values,
        covariates=np.stack(guides, axis=-1) if guides else None,
        channel_axis=job.channel_axis,
        device=job.device,
        progress=shared.shows_progress(),
        **job.method_options,
    )
    filled = int(holes.any(channel_dims).sum())
    job.finish(
        result,
        before=source.where(~holes),
        pixels=f"{np.prod(job.shape) - filled:,} known, {filled:,} filled",
        smoothing=job.method_options.get("smoothing", "none: known pixels are kept"),
    )


@click.command()
@click.argument("image", type=EXISTING)
@click.option("--factor", type=ListOf(float), help="One, or one per axis.")
@click.option("--shape", type=ListOf(int), help="The new pixels on each axis.")
@click.option(
    "--method",
    type=click.Choice(["quadratic", "two-piece", "sobolev", "min-norm", "least-squares"]),
)
@click.option("--sensor", type=click.Choice(["box", "gaussian", "point"]))
@click.option("--sample", type=click.Choice(["area", "restored", "reconstructed"]))
@click.option("--a", type=float, help="The cubic-convolution parameter of the local models.")
@click.option(
    "--poles", type=ListOf(complex, unwrap=False), help="Of the Sobolev models; fitted by default."
)
@cluster.options
@picture_options
def resize(image: Path, factor: Any, shape: Any, scheduler: str | None, **options: Any) -> None:
    """Resize a picture or volume, keeping its extent."""
    if (factor is None) == (shape is None):
        raise click.UsageError("give one of --factor and --shape")
    job = PictureJob([image], **options)
    checked = resizing.ResizeOptions.checked(**job.method_options)
    if shape is None:
        factors = [
            checks.positive("--factor", f)
            for f in checks.per_axis("--factor", factor, len(job.shape))
        ]
        shape = [max(1, round(length * f)) for length, f in zip(job.shape, factors, strict=True)]
    with cluster.connected(options["chunks"], scheduler):
        if options["chunks"] is None:
            result = resizing.resize_with(
                job.source, shape, checked, None, job.channel_axis, job.device
            )
        else:
            from .._chunked import resize_in_blocks

            device = shared.for_workers(job.device)
            pixels = resize_in_blocks(
                job.source.data, shape, checked, None, job.channel_axis, job.dask_chunks, device
            )
            spatial_axes = [axis for axis in range(pixels.ndim) if axis != job.channel_axis]
            result = labels.resized(job.source, pixels, spatial_axes)
        job.finish(result, method=checked.method)


@click.command()
@click.argument("image", type=EXISTING)
@click.option(
    "--psf", type=EXISTING, required=True, help="The blur: a picture, an array or a text matrix."
)
@_deconvolution_options
@cluster.options
@picture_options
def deconvolve(image: Path, psf: Path, scheduler: str | None, **options: Any) -> None:
    """Undo a known blur."""
    job = PictureJob([image], **options)
    kernel = read_psf(psf, len(job.shape))
    checked = deconvolution.DeconvolutionOptions.checked(**job.method_options)
    with cluster.connected(options["chunks"], scheduler):
        if options["chunks"] is None:
            result, found = deconvolution.deconvolve_with(
                job.source,
                kernel,
                checked,
                job.channel_axis,
                None,
                job.device,
                shared.shows_progress(),
            )
        else:
            from .._chunked import deconvolve_in_blocks

            device = shared.for_workers(job.device)
            pixels, found = deconvolve_in_blocks(
                job.source.data, kernel, checked, job.channel_axis, None, job.dask_chunks, device
            )
            result = labels.like(job.source, pixels)
        report = deconvolution.DeconvolutionReport.of(found, job.channel_axis is not None)
        job.finish(result, **report.facts())


@click.command()
@click.argument("frames", type=EXISTING, nargs=-1, required=True)
@click.option("--factor", type=int, required=True)
@click.option("--shifts", type=EXISTING, help="A row of y and x for each frame; found by default.")
@click.option("--psf", type=EXISTING, help="Optical blur, in pixels of the result.")
@_deconvolution_options
@picture_options
def superresolve(
    frames: tuple[Path, ...], factor: int, shifts: Path | None, psf: Path | None, **options: Any
) -> None:
    """Fuse shifted frames, given as one stack or as a file each, into one sharper picture."""
    job = PictureJob(list(frames), is_stack=True, **options)
    if len(job.shape) != 3:
        raise ValueError(
            f"give a stack of frames or several pictures, not data of shape {job.source.shape}"
        )
    result, report = deconvolution.superresolve_with(
        job.source,
        factor,
        deconvolution.DeconvolutionOptions.checked(**job.method_options),
        shifts=None if shifts is None else read_shifts(shifts),
        psf=None if psf is None else read_psf(psf, 2),
        channel_axis=job.channel_axis,
        device=job.device,
        progress=shared.shows_progress(),
    )
    frames_fact = f"{len(report.shifts)}, shifted by up to {np.abs(report.shifts).max():.2f} pixels"
    job.finish(result, frames=frames_fact, **report.facts())

"""``gpurecon inpaint``, ``resize``, ``deconvolve`` and ``superresolve``."""

import inspect
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np

import gpurecon

from .._backend import checks, labels
from .._deconvolution.api import deconvolve_and_report, superresolve_and_report
from . import cluster
from . import options as shared
from .options import ListOf

EXISTING = click.Path(exists=True, path_type=Path)


def _picture_options(command: Any) -> Any:
    for option in (
        shared.device,
        shared.plot(),
        click.option(
            "--dtype",
            type=click.Choice(["uint8", "uint16", "int16", "int32", "float32", "float64"]),
            help="Of the output; by default floating point, if the format allows.",
        ),
        click.option("--variable", help="Which one, in a NetCDF or Zarr file."),
        click.option("--channel-axis", type=int, help="For formats that do not mark colour."),
        shared.output,
    ):
        command = option(command)
    return command


def _deconvolution_options(command: Any) -> Any:
    for option in (
        click.option("--levels", type=int, help="The depth of the wavelet packet."),
        click.option("--threshold", type=click.Choice(["hard", "soft"])),
        click.option("--noise", type=float, help="Its standard deviation; estimated by default."),
        click.option("--iterations", type=int),
        click.option("--regularization", type=float, help="The beta of tikhonov and dual."),
        click.option("--boundary", type=click.Choice(["free", "symmetric", "periodic"])),
        click.option("--method", type=click.Choice(["auto", "tikhonov", "dual", "wavelet"])),
    ):
        command = option(command)
    return command


class _Job:
    """What the picture commands share: reading, checking the output early, writing and summing up."""

    def __init__(self, paths: list[Path], options: dict[str, Any], stack: bool = False) -> None:
        from .._files import pictures, writing

        self._start, self.output, self._plot = (
            time.perf_counter(),
            options.pop("output"),
            options.pop("plot"),
        )
        self._dtype, variable, marked = (
            options.pop(name) for name in ("dtype", "variable", "channel_axis")
        )
        writing.check_writable(self.output)
        lazily = options.get("chunks") is not None
        self.source = _stacked([pictures.read(path, lazily, variable) for path in paths], paths)
        if marked is not None:
            dim = self.source.dims[
                checks.axis_index(
                    "--channel-axis", marked + (marked >= 0 and len(paths) > 1), self.source.ndim
                )
            ]
            self.source = (
                self.source.rename({dim: pictures.CHANNEL})
                if dim != pictures.CHANNEL
                else self.source
            )
        dims = self.source.dims
        self.channel_axis = dims.index(pictures.CHANNEL) if pictures.CHANNEL in dims else None
        self.shape = [n for k, n in enumerate(self.source.shape) if k != self.channel_axis]
        writing.check_writable(
            self.output, len(self.shape) - stack, self.source.sizes.get(pictures.CHANNEL, 1)
        )
        writing.stored_type(self.output, self.source.dtype, self.source.dtype, self._dtype)
        self._shown = self.source[0] if stack else self.source
        self.options: dict[str, Any] = shared.given(options) | {"channel_axis": self.channel_axis}

    def for_call(self, function: Callable[..., Any], skip: int) -> dict[str, Any]:
        """The options, with the function's defaults for the rest of its keywords."""
        parameters = list(inspect.signature(function).parameters.values())[skip:]
        return {p.name: self.options.get(p.name, p.default) for p in parameters}

    def finish(self, result: Any, shown: Any = None, **facts: object) -> None:
        from .._files import writing
        from . import plots

        result.encoding = self.source.encoding
        dtype = writing.stored_type(self.output, result.dtype, self.source.dtype, self._dtype)
        before = self._shown if shown is None else shown
        with plots.saved(self._plot, lambda: plots.before_and_after(before, result)):
            writing.write(
                writing.converted(result, dtype).to_dataset(name=result.name or "value"),
                self.output,
            )
        shared.summarise(
            device=self.options["device"],
            input=f"{shared.by(self.source.shape)} {self.source.dtype}",
            **facts,
            wrote=f"{self.output}, {shared.by(result.shape)} {dtype}, "
            f"in {time.perf_counter() - self._start:.1f} s",
        )


def _stacked(frames: list[Any], paths: list[Path]) -> Any:
    import xarray

    for frame, path in zip(frames, paths, strict=True):
        if frame.shape != frames[0].shape:
            raise ValueError(
                f"{path} has shape {frame.shape}, but {paths[0]} has {frames[0].shape}"
            )
    return frames[0] if len(frames) == 1 else xarray.concat(frames, "frame", join="override")


def _plain(path: Path) -> Any:
    """A mask or a PSF: one channel, however it was saved."""
    from .._files import pictures

    picture = pictures.read(path)
    if pictures.CHANNEL not in picture.dims:
        return picture.values
    return (
        picture.isel({pictures.CHANNEL: slice(-1 if "alpha" in picture.attrs else None)})
        .mean(pictures.CHANNEL)
        .values
    )


def _psf(path: Path, ndim: int) -> Any:
    from .._files import matrices

    if path.suffix.lower() not in matrices.SUFFIXES:
        return _plain(path)
    numbers = matrices.read_matrix(path).numbers
    return numbers.ravel() if ndim == 1 and 1 in numbers.shape else numbers


def _shifts(path: Path) -> Any:
    from .._files import columns, matrices

    if path.suffix.lower() not in matrices.SUFFIXES:
        return _plain(path)
    numbers, names = matrices.read_matrix(path)
    axes = [columns.axis_of(re.sub(r"(?i)^d|shift", "", name)) for name in names]
    return numbers[:, ::-1] if axes == ["x", "y"] else numbers


def _chosen(found: list[Any]) -> dict[str, str]:
    facts = {"method": f"{found[0].method}, {found[0].boundary or 'free'} boundary"}
    for name in ("noise", "regularization", "iterations"):
        if numbers := [f"{getattr(s, name):.4g}" for s in found if getattr(s, name) is not None]:
            facts[name] = ", ".join(numbers)
    return facts


@click.command()
@click.argument("image", type=EXISTING)
@click.option("--mask", type=EXISTING, help="A picture that is not 0 where pixels are missing.")
@click.option("--missing", type=float, help="A value that marks missing pixels.")
@shared.spline_options
@_picture_options
def inpaint(image: Path, mask: Path | None, missing: float | None, **options: Any) -> None:
    """Fill the pixels that are NaN, fully transparent or masked."""
    job = _Job([image], options)
    source, channels = (
        job.source,
        [job.source.dims[job.channel_axis]] if job.channel_axis is not None else [],
    )
    holes = source.isnull()
    if missing is not None:
        holes = holes | (source == missing).all(channels)
    if "alpha" in source.attrs:
        holes = holes | (source.isel(channel=-1, drop=True) == 0)
    if mask is not None:
        marked = _plain(mask) != 0
        if list(marked.shape) != job.shape:
            raise ValueError(
                f"the mask has shape {marked.shape}, but the image has {tuple(job.shape)}"
            )
        holes = holes | type(source)(
            marked, dims=[dim for dim in source.dims if dim not in channels]
        )
    holes = holes.transpose(*source.dims)
    result, filled = (
        gpurecon.inpaint(source, holes.values, **job.options),
        int(holes.any(channels).sum()),
    )
    job.finish(
        result,
        source.where(~holes),
        pixels=f"{np.prod(job.shape) - filled:,} known, {filled:,} filled",
        smoothing=job.options.get("smoothing", "none: known pixels are kept"),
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
    "--poles", type=ListOf(complex, False), help="Of the Sobolev models; fitted by default."
)
@cluster.options
@_picture_options
def resize(image: Path, factor: Any, shape: Any, scheduler: str | None, **options: Any) -> None:
    """Resize a picture or volume, keeping its extent."""
    if (factor is None) == (shape is None):
        raise click.UsageError("give one of --factor and --shape")
    job = _Job([image], options)
    if shape is None:
        factors = checks.per_axis("--factor", factor, len(job.shape))
        shape = [
            max(1, round(n * checks.positive("--factor", f)))
            for n, f in zip(job.shape, factors, strict=True)
        ]
    with cluster.connected(options["chunks"], scheduler):
        if options["chunks"] is None:
            result = gpurecon.resize(job.source, shape, **job.for_call(gpurecon.resize, 2))
        else:
            from .. import distributed

            pixels = distributed.resize(
                job.source.data, shape, **job.for_call(distributed.resize, 2) | _chunked(job)
            )
            result = labels.resized(
                job.source, pixels, [k for k in range(pixels.ndim) if k != job.channel_axis]
            )
        job.finish(result, method=job.options.get("method", "quadratic"))


def _chunked(job: _Job) -> dict[str, Any]:
    """Sets the source's chunks, and returns them as an option."""
    sides = checks.per_axis("--chunks", job.options["chunks"], len(job.shape))
    if job.channel_axis is not None:
        sides.insert(job.channel_axis, -1)
    return {"chunks": tuple(sides), "device": shared.for_workers(job.options["device"])}


@click.command()
@click.argument("image", type=EXISTING)
@click.option(
    "--psf", type=EXISTING, required=True, help="The blur: a picture, an array or a text matrix."
)
@_deconvolution_options
@cluster.options
@_picture_options
def deconvolve(image: Path, psf: Path, scheduler: str | None, **options: Any) -> None:
    """Undo a known blur."""
    job = _Job([image], options)
    kernel = _psf(psf, len(job.shape))
    with cluster.connected(options["chunks"], scheduler):
        if options["chunks"] is None:
            pixels, found = deconvolve_and_report(
                job.source, kernel, **job.for_call(gpurecon.deconvolve, 2)
            )
        else:
            from ..distributed import _blocks

            pixels, found = _blocks.deconvolve_and_report(
                job.source.data, kernel, **job.for_call(_blocks.deconvolve, 2) | _chunked(job)
            )
        job.finish(labels.like(job.source, pixels), **_chosen(found))


@click.command()
@click.argument("frames", type=EXISTING, nargs=-1, required=True)
@click.option("--factor", type=int, required=True)
@click.option("--shifts", type=EXISTING, help="A row of y and x for each frame; found by default.")
@click.option("--psf", type=EXISTING, help="Optical blur, in pixels of the result.")
@_deconvolution_options
@_picture_options
def superresolve(
    frames: tuple[Path, ...], factor: int, shifts: Path | None, psf: Path | None, **options: Any
) -> None:
    """Fuse shifted frames, given as one stack or as a file each, into one sharper picture."""
    job = _Job(list(frames), options, stack=True)
    if len(job.shape) != 3:
        raise ValueError(
            f"give a stack of frames or several pictures, not data of shape {job.source.shape}"
        )
    given: dict[str, Any] = {"shifts": shifts and _shifts(shifts), "psf": psf and _psf(psf, 2)}
    result, found, moves = superresolve_and_report(
        job.source, factor, **job.for_call(gpurecon.superresolve, 2) | given
    )
    job.finish(
        result,
        frames=f"{len(moves)}, shifted by up to {np.abs(moves).max():.2f} pixels",
        **_chosen(found),
    )

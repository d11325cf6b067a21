"""``gpurecon inpaint``."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from .. import _images
from .._common import labels, meaning, warn
from .._common.meaning import CHANNEL
from .._device import result_dtype
from . import options as shared
from .picture_job import EXISTING, PictureJob, picture_options


def _laid_on(job: PictureJob, name: str, path: Path) -> Any:
    """Another picture's values, at every pixel and moment of the source."""
    from .. import _files

    values = _files.laid_on(job.source, _files.read_grey(path), name)
    lacking = {dim: job.source.sizes[dim] for dim in job.dims if dim not in values.dims}
    return values.expand_dims(lacking).transpose(*job.dims)


@click.command()
@click.argument("image", type=EXISTING)
@click.option("--mask", type=EXISTING, help="A picture that is not 0 where pixels are missing.")
@click.option("--missing", type=float, help="A value that marks missing pixels.")
@click.option("--across-time", is_flag=True, help="Fill from neighbouring moments too.")
@click.option(
    "--method",
    type=click.Choice(_images.inpainting.METHODS),
    help="patches continues texture. By default it is taken if it predicts held-out pixels better.",
)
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
    across_time: bool,
    **options: Any,
) -> None:
    """Fill the pixels that are NaN, nodata, fully transparent or masked."""
    job = PictureJob([image], [mask, *covariates], **options)
    if job.method_options.get("scale") == "geographic":
        job.method_options["scale"] = _geographic_scale(job)
    source = job.source
    plain = type(source)(source.values, dims=source.dims)  # nothing is to be aligned by coordinates
    holes = _holes_in(job, plain, mask, missing)
    guides = [_laid_on(job, f"the covariate {path}", path) for path in covariates]
    if missing is not None:
        guides = [guide.where(guide != missing) for guide in guides]
    times = [dim for dim in job.dims if meaning.role_of(source, dim) == meaning.TIME]
    together = job.space + times if across_time else job.space
    result = _filled(job, plain, holes, guides, [dim for dim in job.dims if dim not in together])

    channel_dims = [] if job.channel_axis is None else [CHANNEL]
    known = int((~holes.any(channel_dims)).sum())
    filled = int((holes & result.notnull()).any(channel_dims).sum())
    job.finish(
        labels.like(source, result.values),
        before=source.where(~holes.values),
        pixels=f"{known:,} known, {filled:,} filled",
        smoothing=job.method_options.get("smoothing", "none: known pixels are kept"),
    )


def _holes_in(job: PictureJob, image: Any, mask: Path | None, missing: float | None) -> Any:
    holes = image.isnull()
    if missing is not None:
        holes = holes | (image == missing).all([] if job.channel_axis is None else [CHANNEL])
    if "alpha" in job.source.attrs:
        holes = holes | (image.isel(channel=-1, drop=True) == 0)
    if mask is not None:
        holes = holes | (_laid_on(job, "the mask", mask).fillna(0) != 0)
    return holes.transpose(*image.dims)


def _filled(job: PictureJob, image: Any, holes: Any, guides: list[Any], apart: list[Any]) -> Any:
    """Each image along the axes ``apart`` by itself."""
    result = image.astype(result_dtype(image.dtype))
    left_empty = 0
    for index in np.ndindex(*(image.sizes[dim] for dim in apart)):
        place = dict(zip(apart, index, strict=True))
        part, own_holes = image.isel(place), holes.isel(place)
        if own_holes.all() and not holes.all():
            result[place] = np.nan
            left_empty += 1
            continue
        own_guides = [guide.isel(place).values for guide in guides]
        result[place] = _images.inpaint(
            part.values,
            own_holes.values,
            covariates=np.stack(own_guides, axis=-1) if guides else None,
            channel_axis=None if job.channel_axis is None else part.get_axis_num(CHANNEL),
            device=job.device,
            progress=shared.shows_progress(),
            **job.method_options,
        )
    if left_empty:
        warn(f"{left_empty} of the images have no known pixel, and stay empty: see --across-time")
    return result


def _geographic_scale(job: PictureJob) -> list[float]:
    """In pixels, which are what `inpaint` measures by."""
    source, by_role = job.source, meaning.dims_by_role(job.source)
    if (
        len(job.space) != 2
        or not meaning.is_a_map(source)
        or not meaning.is_in_degrees(source, by_role["y"])
    ):
        raise click.UsageError("--scale geographic needs a map in longitude and latitude")
    sizes = {dim: abs(meaning.step_of(source, dim) or 1) for dim in job.space}
    sizes[by_role["x"]] *= np.cos(np.radians(float(source[by_role["y"]].mean())))
    return [sizes[by_role["y"]] / sizes[dim] for dim in job.space]

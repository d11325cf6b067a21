"""``gpurecon fuse``."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from .._common import labels, meaning
from .._images import deconvolution
from . import options as shared
from .picture_job import EXISTING, PictureJob

_AXES = ("x", "y", "z")


@click.command()
@click.argument("stacks", type=EXISTING, nargs=-1, required=True)
@click.option(
    "--spacing", type=float, help="Of the cubic voxels; by default the finest step of a stack."
)
@click.option(
    "--like", type=EXISTING, help="A volume whose voxels the result takes, in place of that."
)
@click.option(
    "--align/--no-align",
    default=None,
    help="Look for small motions and gains against the first stack; on by default.",
)
@click.option("--regularization", type=float, help="The weight of smoothness; chosen by default.")
@shared.output
@shared.dtype
@shared.plot()
@shared.device
def fuse(stacks: tuple[Path, ...], like: Path | None, **options: Any) -> None:
    """Fuse stacks of thick slices, such as NIfTI files, into one sharp volume."""
    from .. import _files

    others = [*stacks[1:], like]
    job = PictureJob([stacks[0]], others, channel_axis=None, variable=None, series=None, **options)
    first = _volume(job.source, stacks[0])
    volumes = [first, *(_volume(_files.read_picture(path), path) for path in stacks[1:])]
    model = _volume(_files.read_picture(like), like) if like else first
    affines = [_affine(own, first) for own in volumes]
    voxels, affine, report = deconvolution.fuse(
        [own.values for own in volumes],
        affines,
        like=(model.shape, _affine(model, first)) if like else None,
        full_output=True,
        device=job.device,
        progress=shared.shows_progress(),
        **job.method_options,
    )
    # The result's axes are those of the model, so its positions follow from the model's.
    to_model = np.linalg.solve(_affine(model, first), affine)
    result = labels.like(model, voxels, dict.fromkeys(range(3), labels.at(None)))
    for k, dim in enumerate(_AXES):
        step = meaning.step_of(model, dim)
        indices = to_model[k, k] * np.arange(voxels.shape[k]) + to_model[k, 3]
        notes = meaning.notes_on(model, dim) | (
            {"spacing": step * to_model[k, k]} if len(indices) == 1 else {}
        )
        result = result.assign_coords({dim: (dim, model[dim].values[0] + step * indices, notes)})

    moves = [
        np.linalg.norm((found - given) @ np.r_[np.subtract(own.shape, 1) / 2, 1])
        for found, given, own in zip(report.affines, affines, volumes, strict=True)
    ]
    job.finish(
        result.transpose(*(dim for dim in job.source.dims if dim in _AXES)),
        stacks=f"{len(stacks)}, whose centres were moved by {', '.join(f'{own:.2g}' for own in moves)}",
        gains=", ".join(f"{own:.3f}" for own in report.gains),
        regularization=f"{report.regularization:.3g}",
        held_out_error=f"{report.held_out:.3g} RMS",
    )


def _volume(picture: Any, path: Path) -> Any:
    """Return a picture on the axes x, y and z, if it is one volume and knows where it lies."""
    picture = picture.squeeze(
        [dim for dim in picture.dims if dim not in _AXES and picture.sizes[dim] == 1]
    )
    if set(picture.dims) != set(_AXES):
        raise ValueError(f"{path} must hold one volume, but has the axes {dict(picture.sizes)}")
    if not all(meaning.step_of(picture, dim) for dim in _AXES):
        raise ValueError(
            f"{path} does not say where its voxels lie: use a format that does, such as NIfTI"
        )
    return picture.transpose(*_AXES)


def _affine(volume: Any, first: Any) -> Any:
    """Return a volume's affine in the unit of length of the first."""
    from .. import _files

    own, wanted = (
        meaning.metres_in(meaning.notes_on(each, "x").get("units")) for each in (volume, first)
    )
    factor = own / wanted if own and wanted else 1
    return np.diag([factor, factor, factor, 1]) @ _files.affine_of(volume)

"""What the picture commands share: reading, checking the output early, writing and summing up."""

import re
import time
from pathlib import Path
from typing import Any

import click

from .._common import checks, shape_text
from . import options as shared

EXISTING = click.Path(exists=True, path_type=Path)

picture_options = shared.together(
    shared.output,
    click.option("--channel-axis", type=int, help="For formats that do not mark colour."),
    click.option("--variable", help="Which one, in a NetCDF or Zarr file."),
    click.option(
        "--dtype",
        type=click.Choice(["uint8", "uint16", "int16", "int32", "float32", "float64"]),
        help="Of the output; by default floating point, if the format allows.",
    ),
    shared.plot(),
    shared.device,
)


class PictureJob:
    """One run of a command with `picture_options`. Several paths are the frames of a stack.

    Attributes
    ----------
    source : xarray.DataArray
    shape : list of int
        The source's, less its channels.
    method_options : dict
        The command's own options, as far as they were given.
    """

    def __init__(
        self,
        paths: list[Path],
        *,
        output: Path,
        channel_axis: int | None,
        variable: str | None,
        dtype: str | None,
        plot: Path | None,
        device: str,
        chunks: Any = None,
        is_stack: bool = False,
        **method_options: Any,
    ) -> None:
        from .. import _files

        self._start = time.perf_counter()
        self._output = output
        self._plot = plot
        self._dtype = dtype
        self._chunks = chunks
        self._is_stack = is_stack
        self.device = device
        self.method_options = shared.given(method_options)

        _files.check_writable(output)
        lazily = chunks is not None
        self.source = _stacked(
            [_files.read_picture(path, lazily, variable) for path in paths], paths
        )
        if channel_axis is not None:
            if channel_axis >= 0 and len(paths) > 1:  # it counts the axes of one file
                channel_axis += 1
            dim = self.source.dims[
                checks.axis_index("--channel-axis", channel_axis, self.source.ndim)
            ]
            if dim != _files.CHANNEL:
                self.source = self.source.rename({dim: _files.CHANNEL})
        dims = self.source.dims
        self.channel_axis = dims.index(_files.CHANNEL) if _files.CHANNEL in dims else None
        self.shape = [n for k, n in enumerate(self.source.shape) if k != self.channel_axis]

        output_axes = len(self.shape) - 1 if is_stack else len(self.shape)
        _files.check_writable(output, output_axes, self.source.sizes.get(_files.CHANNEL, 1))
        _files.stored_type(output, self.source.dtype, self.source.dtype, dtype)

    @property
    def dask_chunks(self) -> tuple[int, ...]:
        """``--chunks`` for every axis of the source, with the channels in one chunk."""
        sides = checks.per_axis("--chunks", self._chunks, len(self.shape))
        if self.channel_axis is not None:
            sides.insert(self.channel_axis, -1)
        return tuple(sides)

    def finish(self, result: Any, before: Any = None, **facts: object) -> None:
        """Write a labelled result, plot it beside the source or ``before``, and print the summary."""
        from .. import _files
        from . import plots

        if before is None:
            before = self.source[0] if self._is_stack else self.source
        result.encoding = self.source.encoding
        dtype = _files.stored_type(self._output, result.dtype, self.source.dtype, self._dtype)
        with plots.saved(self._plot, lambda: plots.before_and_after(before, result)):
            dataset = _files.converted(result, dtype).to_dataset(name=result.name or "value")
            _files.write(dataset, self._output)
        seconds = time.perf_counter() - self._start
        shared.summarise(
            device=self.device,
            input=f"{shape_text(self.source.shape)} {self.source.dtype}",
            **facts,
            wrote=f"{self._output}, {shape_text(result.shape)} {dtype}, in {seconds:.1f} s",
        )


def _stacked(frames: list[Any], paths: list[Path]) -> Any:
    import xarray

    for frame, path in zip(frames, paths, strict=True):
        if frame.shape != frames[0].shape:
            raise ValueError(
                f"{path} has shape {frame.shape}, but {paths[0]} has {frames[0].shape}"
            )
    return frames[0] if len(frames) == 1 else xarray.concat(frames, "frame", join="override")


def read_grey(path: Path) -> Any:
    """A mask or a PSF: one channel, however it was saved."""
    from .._files import CHANNEL, read_picture

    picture = read_picture(path)
    if CHANNEL not in picture.dims:
        return picture.values
    colours = picture.isel({CHANNEL: slice(-1)}) if "alpha" in picture.attrs else picture
    return colours.mean(CHANNEL).values


def read_psf(path: Path, ndim: int) -> Any:
    from .._files import is_text_matrix, read_matrix

    if not is_text_matrix(path):
        return read_grey(path)
    numbers = read_matrix(path).numbers
    return numbers.ravel() if ndim == 1 and 1 in numbers.shape else numbers


def read_shifts(path: Path) -> Any:
    """As y and x, unless a header such as "dx dy" says that the columns are the other way round."""
    from .._files import axis_of, is_text_matrix, read_matrix

    if not is_text_matrix(path):
        return read_grey(path)
    numbers, names = read_matrix(path)
    axes = [axis_of(re.sub(r"(?i)^d|shift", "", name)) for name in names]
    return numbers[:, ::-1] if axes == ["x", "y"] else numbers

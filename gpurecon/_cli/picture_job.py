"""What the picture commands share: reading, checking the output early, writing and summing up."""

import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from .._common import checks, meaning, shape_text
from .._common.meaning import CHANNEL
from . import options as shared

EXISTING = click.Path(exists=True, path_type=Path)

picture_options = shared.together(
    shared.output,
    click.option("--channel-axis", type=int, help="For formats that do not mark colour."),
    click.option(
        "--variable", help="Which one, in a NetCDF or Zarr file; or which level of OME-Zarr."
    ),
    click.option("--series", type=int, help="Which image, from 0, of a file that holds several."),
    shared.dtype,
    shared.plot(),
    shared.device,
)


class PictureJob:
    """One run of a command with `picture_options`. Several paths are the frames of a stack.

    Attributes
    ----------
    source : xarray.DataArray
    dims : list
        The source's, less its channels.
    space : list
        Those of them that are worked on unasked: the axes in space, or all if it has none.
    method_options : dict
        The command's own options, as far as they were given.
    """

    def __init__(
        self,
        paths: list[Path],
        other_inputs: Sequence[Path | None] = (),
        *,
        output: Path,
        channel_axis: int | None,
        variable: str | None,
        series: int | None,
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
        _files.check_distinct([output, plot], [*paths, *other_inputs])
        lazily = chunks is not None
        frames = [_files.read_picture(path, lazily, variable, series) for path in paths]
        self._encoding = frames[0].encoding
        self.source = _stacked(frames, paths)
        if channel_axis is not None:
            if channel_axis >= 0 and len(paths) > 1:  # it counts the axes of one file
                channel_axis += 1
            self._mark_channels(checks.axis_index("--channel-axis", channel_axis, self.source.ndim))
        self.source.encoding = self._encoding
        self.channel_axis = (
            self.source.get_axis_num(CHANNEL) if CHANNEL in self.source.dims else None
        )
        self.dims = [dim for dim in self.source.dims if dim != CHANNEL]
        self.space = meaning.dims_in_space(self.source) or self.dims

        # A photograph can take the one moment of a series.
        lasting = [
            dim for dim in self.dims[is_stack:] if dim in self.space or self.source.sizes[dim] > 1
        ]
        _files.check_writable(output, len(lasting), self.source.sizes.get(CHANNEL, 1))
        _files.stored_type(output, self.source.dtype, self._stored_dtype, dtype)

    def _mark_channels(self, axis: int) -> None:
        dims = list(self.source.dims)
        if dims[axis] == CHANNEL:
            return
        if CHANNEL in dims:
            raise ValueError(
                f"the file has its channels on axis {dims.index(CHANNEL)}: leave out --channel-axis"
            )
        names = {dims.pop(axis): CHANNEL}
        if (
            set(dims) | names.keys() <= {"z", "y", "x", "axis_0", "axis_1"}
            and not self.source.coords
        ):
            names |= dict(
                zip(reversed(dims), "xyz", strict=False)
            )  # they were only named by their order
        self.source = self.source.rename(names)

    @property
    def _stored_dtype(self) -> Any:
        """The file's, which NaN for its missing values may have widened."""
        return self._encoding.get("dtype", self.source.dtype)

    def per_axis(self, name: str, value: Any) -> dict[Any, Any]:
        """By axis, from one value for those in space, one for each of those, or one for every axis."""
        is_for_all = isinstance(value, list) and len(value) == len(self.dims)
        dims = self.dims if is_for_all else self.space
        return dict(zip(dims, checks.per_axis(name, value, len(dims)), strict=True))

    @property
    def dask_chunks(self) -> dict[Any, int]:
        """``--chunks`` by axis. The channels stay together, and moments come one at a time."""
        given = self.per_axis("--chunks", self._chunks)
        return {dim: given.get(dim, -1 if dim == CHANNEL else 1) for dim in self.source.dims}

    def finish(self, result: Any, before: Any = None, **facts: object) -> None:
        """Write a labelled result, plot it beside the source or ``before``, and print the summary."""
        from .. import _files
        from . import plots

        if before is None:
            before = self.source[0] if self._is_stack else self.source
        result.encoding = self._encoding
        dtype = _files.stored_type(self._output, result.dtype, self._stored_dtype, self._dtype)
        with plots.saved(self._plot, lambda: plots.before_and_after(before, result)):
            _files.write(result.to_dataset(name=result.name or "value"), self._output, dtype)
        seconds = time.perf_counter() - self._start
        axes = ", ".join(map(str, self.source.dims))
        shared.summarise(
            device=shared.device_name(self.device, self._chunks is not None),
            input=f"{shape_text(self.source.shape)} {self._stored_dtype} ({axes})",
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
    if len(frames) == 1:
        return frames[0]
    return xarray.concat(frames, "frame", join="override", coords="minimal", compat="override")


def read_shifts(path: Path) -> Any:
    """Read y and x, unless a header such as "dx dy" says otherwise; or six columns as affine motions."""
    from .._files import axis_of, is_text_matrix, read_grey, read_matrix

    if not is_text_matrix(path):
        return read_grey(path).values
    numbers, names = read_matrix(path)
    axes = [axis_of(re.sub(r"(?i)^d|shift", "", name)) for name in names]
    if numbers.shape[1] == 6:
        return numbers.reshape(-1, 2, 3)
    return numbers[:, ::-1] if axes == ["x", "y"] else numbers

"""Coordinates as people have them: a tuple of arrays, a meshgrid, dates and times."""

import datetime
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._common import checks
from .._device import Array, gather, on_torch_with_gradients
from .grid import Grid

_DAY = np.timedelta64(1, "D")
_NANOSECOND_YEARS = 290  # either side of 1970


class Clock(NamedTuple):
    """An axis of dates or durations. The fit measures it in days from ``first``."""

    first: Any
    last: Any

    def days(self, times: Array) -> Array:
        if times.dtype.kind != self.first.dtype.kind:
            raise TypeError(f"this axis holds {self.first.dtype}, not {times.dtype}")
        return (times - self.first) / _DAY

    def nodes(self, count: int) -> Array:
        """Evenly spaced, in whole numbers so that no date is a little off."""
        span = self.last - self.first
        whole, rest = divmod(int(span.astype(np.int64)), max(count - 1, 1))
        steps = np.arange(count)
        return self.first + (steps * whole + steps * rest // max(count - 1, 1)).astype(span.dtype)


Clocks = tuple[Clock | None, ...]
"""One for each axis, or none at all if no axis has times."""


def as_times(value: Any) -> Array | None:
    """NumPy's dates or durations, if that is what it holds. Time zones become UTC."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind is None and isinstance(value, list | tuple) and len(value):
        first = value[0]
    elif kind == "O" and np.size(value):
        first = np.asarray(value).flat[0]
    else:
        first = value
    if kind in ("m", "M") or isinstance(first, np.datetime64 | np.timedelta64):
        is_zoned = getattr(value, "dtype", None) is not None and getattr(value.dtype, "tz", None)
        times = value.to_numpy(f"M8[{value.dtype.unit}]") if is_zoned else np.asarray(value)
        return times if times.dtype.kind in "mM" else None
    if isinstance(first, datetime.date | datetime.timedelta):
        items = np.asarray(value, object)
        if all(isinstance(item, datetime.date | datetime.timedelta) for item in items.flat):
            return np.array([_as_numpy(item) for item in items.flat]).reshape(items.shape)
    return None


def _as_numpy(time: Any) -> Any:
    if hasattr(time, "to_numpy"):  # pandas's, which have nanoseconds
        return time.to_numpy()
    if isinstance(time, datetime.timedelta):
        return np.timedelta64(time)
    if getattr(time, "tzinfo", None):
        time = time.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(time)


def _columns_of(points: Any, is_a_table: bool) -> list[Any] | None:
    """An array for each axis; or None if the points are plain numbers in one array.

    ``is_a_table`` says that a tuple is to be read as rows, as it always was where that makes sense.
    """
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(points, pandas.DataFrame):
        has_times = any(dtype.kind in "mM" for dtype in points.dtypes)
        return [points.iloc[:, k] for k in range(points.shape[1])] if has_times else None
    if isinstance(points, tuple) and 1 <= len(points) <= 3:
        has_times = any(as_times(part) is not None for part in points)
        are_all_times = all(as_times(part) is not None and not _shape_of(part) for part in points)
        if (has_times and not are_all_times) or (not is_a_table and any(map(_shape_of, points))):
            return list(points)
    times = as_times(points)
    if times is None:
        return None
    return [times[:, 0] if times.ndim == 2 and times.shape[1] == 1 else times]


def _shape_of(array: Any) -> tuple[int, ...]:
    return tuple(array.shape) if hasattr(array, "shape") else np.shape(array)


def _common_shape(points: Any) -> tuple[int, ...] | None:
    """Of the parts of a short tuple, if all have the same."""
    if not isinstance(points, tuple) or len(points) > 3:
        return None
    shapes = set(map(_shape_of, points))
    return shapes.pop() if len(shapes) == 1 else None


def _stacked(columns: Sequence[Any]) -> Any:
    """Broadcast, with the axes last; as an array of the columns' own kind and device."""
    try:
        shape = np.broadcast_shapes(*map(_shape_of, columns))
    except ValueError:
        shapes = ", ".join(str(_shape_of(column)) for column in columns)
        raise ValueError(
            f"points holds coordinates of the shapes {shapes}, which do not broadcast"
        ) from None
    if tensors := on_torch_with_gradients(columns):
        return sys.modules["torch"].stack([tensor.expand(shape) for tensor in tensors], -1)
    device, origin, arrays = gather(
        None, **{f"points[{k}]": column for k, column in enumerate(columns)}
    )
    with device:
        return origin.deliver(
            device.xp.stack([device.xp.broadcast_to(a, shape) for a in arrays], -1)
        )


def _flattened(array: Any, shape: tuple[int, ...]) -> Any:
    """With one axis for the samples, if it starts with that shape."""
    if array is None or len(shape) == 1 or _shape_of(array)[: len(shape)] != shape:
        return array
    array = array if hasattr(array, "reshape") else np.asanyarray(array)
    return array.reshape(math.prod(shape), *array.shape[len(shape) :])


class Sampling(NamedTuple):
    """The arguments of a fit, with the points as a table of numbers."""

    points: Any
    values: Any
    keywords: dict[str, Any]
    clocks: Clocks = ()

    @classmethod
    def of(cls, points: Any, values: Any, keywords: Mapping[str, Any]) -> Self:
        """The values may be None, if they come later."""
        shape = _common_shape(points)
        is_a_table = shape is not None and len(shape) == 1 and shape[0] <= 3
        if is_a_table and values is not None:
            is_a_table = _shape_of(values)[:1] == (len(points),)
        columns = _columns_of(points, is_a_table)
        if columns is None:
            return cls(points, values, dict(keywords))

        times = [as_times(column) for column in columns]
        keywords = dict(keywords)
        clocks: Clocks = ()
        if any(own is not None for own in times):
            clocks = _settle_clocks(times, keywords)
            columns = [
                clock.days(own) if clock else column
                for clock, own, column in zip(clocks, times, columns, strict=True)
            ]
        table = _stacked(columns)
        sample_shape = tuple(table.shape[:-1])
        for name in {"weights", "covariates"} & keywords.keys():
            keywords[name] = _flattened(keywords[name], sample_shape)
        return cls(
            table.reshape(-1, len(columns)), _flattened(values, sample_shape), keywords, clocks
        )


def in_days(name: str, length: Any) -> Any:
    """A time difference as a number. Anything else stays as it is."""
    duration = as_times(length)
    if duration is None:
        return length
    if duration.dtype.kind != "m" or np.datetime_data(duration.dtype)[0] in ("Y", "M"):
        raise TypeError(f"{name} must be a time difference in weeks or less, not {length!r}")
    return duration / _DAY


def _settle_clocks(times: Sequence[Array], keywords: dict[str, Any]) -> Clocks:
    """The clock of each axis that has times. The keywords about lengths are turned into days."""
    ndim = len(times)

    def per_axis(name: str) -> list[Any]:
        value = keywords.get(name)
        if isinstance(value, np.ndarray) and value.dtype.kind == "m":
            value = list(value) if value.ndim else value[()]
        return (
            [value] * ndim
            if isinstance(value, np.timedelta64)
            else checks.per_axis(name, value, ndim)
        )

    bounds = keywords.get("bounds")
    if bounds is not None and ndim == 1 and len(bounds) == 2:
        bounds = [bounds]
    if bounds is not None and len(bounds) != ndim:
        raise ValueError(f"bounds must be a (low, high) pair for each of {ndim} axes")
    clocks: list[Clock | None] = []
    pairs = []
    for axis, (own, step) in enumerate(zip(times, per_axis("spacing"), strict=True)):
        given = None if bounds is None else bounds[axis]
        if own is None:
            if as_times(step) is not None:
                raise TypeError(
                    f"axis {axis} holds numbers, so its spacing must be one: give a spacing for each axis"
                )
            clocks.append(None)
            pairs.append(given)
            continue
        checks.reject("points" if ndim == 1 else f"points[{axis}]", np.isnat(own), "not a time")
        clock = clock_for(own, given)
        clocks.append(clock)
        pairs.append((0.0, float(clock.days(clock.last))))
    if bounds is not None:
        keywords["bounds"] = pairs
    for name in ("spacing", "scale"):
        if keywords.get(name) is not None:
            keywords[name] = [in_days(name, length) for length in per_axis(name)]
    return tuple(clocks)


def clock_for(times: Array, bounds: Any) -> Clock:
    if times.size == 0:
        raise ValueError("points is empty: there is nothing to fit")
    kind = times.dtype.kind
    if bounds is None:
        ends = np.array([times.min(), times.max()])
    else:
        parts = [np.datetime64(end) if isinstance(end, str) else as_times(end) for end in bounds]
        if len(parts) != 2 or any(part is None or part.dtype.kind != kind for part in parts):
            raise TypeError(
                f"the bounds of an axis of {times.dtype} must be two such times, not {bounds!r}"
            )
        ends = np.array(parts)
    years = np.abs(ends.astype(f"{kind}8[D]").astype(np.int64)).max() / 365
    first, last = ends.astype(f"{kind}8[{'ns' if 2 * years < _NANOSECOND_YEARS else 'us'}]")
    return Clock(first, last)


def clocks_on(clocks: Clocks, grid: Grid, spacing: Any) -> Clocks:
    """For the grid of a fit, whose upper bounds a ``spacing`` in days may have moved."""
    settled = []
    for axis, clock in enumerate(clocks):
        high = grid.bounds[axis][1]
        if clock and high != clock.days(clock.last):
            tick = np.ones((), (clock.last - clock.first).dtype)
            step = grid.steps[axis] if spacing is None else spacing[axis]
            whole_steps = round(high / step) * round(step * float(_DAY / tick))
            clock = clock._replace(last=clock.first + whole_steps * tick)
        settled.append(clock)
    return tuple(settled)


def node_positions(grid: Grid, clocks: Clocks) -> list[Array]:
    """On the host, as times where the axis has them."""
    positions = grid.node_positions()
    return [
        clock.nodes(len(nodes)) if clock else nodes
        for clock, nodes in zip(clocks or [None] * grid.ndim, positions, strict=True)
    ]


def places_of(points: Any, ndim: int, clocks: Clocks) -> Any:
    """Where a spline is to be evaluated, as numbers with the axes last."""
    shape = _common_shape(points)
    is_a_table = shape is not None and (ndim == 1 or (len(points), *shape)[-1] == ndim)
    columns = _columns_of(points, is_a_table)
    if columns is None:
        if any(clocks):
            raise TypeError(
                "this spline has an axis of times: pass times, or a tuple with an array for each axis"
            )
        return points
    if len(columns) != ndim:
        raise ValueError(f"points must hold {ndim} arrays of coordinates, not {len(columns)}")
    for axis, clock in enumerate(clocks or [None] * ndim):
        times = as_times(columns[axis])
        if (times is None) != (clock is None):
            raise TypeError(
                f"axis {axis} of this spline holds {'times' if clock else 'numbers'}, and the points do not"
            )
        if clock and times is not None:
            checks.reject("points", np.isnat(times), "not a time")
            columns[axis] = clock.days(times)
    return _stacked(columns)

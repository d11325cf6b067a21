"""Checks on points, values and weights, and the grouping of channels by what they lack."""

import math
from typing import NamedTuple, Self

import numpy as np

from .._backend import Array, Device, checks


def checked_points(device: Device, points: Array, ndim: int | None = None) -> Array:
    """Points as a float64 table with a column for each axis."""
    checks.require_real("points", points)
    axes = 1 if points.ndim == 1 else points.shape[-1] if points.ndim == 2 else 0
    if axes not in ((ndim,) if ndim else (1, 2, 3)):
        hint = "; transpose it" if points.ndim == 2 and points.shape[0] <= 3 else ""
        raise ValueError(
            f"points must have shape (samples, {ndim or 'axes'}){'' if ndim else ' with 1 to 3 axes'}"
            f", not {points.shape}{hint}"
        )
    checks.require_finite("points", points)
    return device.asarray(points, np.float64).reshape(-1, axes)


def checked_weights(device: Device, weights: Array, count: int) -> Array:
    if weights is None:
        return None
    checks.require_real("weights", weights)
    if weights.shape != (count,):
        raise ValueError(
            f"weights must have shape ({count},), like the points, not {weights.shape}"
        )
    checks.require_finite("weights", weights)
    checks.reject("weights", weights < 0, "negative")
    return device.asarray(weights, np.float64)


class Group(NamedTuple):
    """Columns of values that lack the same samples, and so share their set-up."""

    columns: Array
    missing: Array


class Values(NamedTuple):
    """Values as a real table with a row for each sample; a complex channel takes two columns."""

    table: Array
    channel_shape: tuple[int, ...]
    dtype: np.dtype
    groups: list[Group]
    """Those with the most samples first."""

    @classmethod
    def checked(cls, device: Device, values: Array, count: int) -> Self:
        if values.ndim == 0 or len(values) != count:
            raise ValueError(
                f"values must have one row for each of the {count} points, "
                f"but has shape {values.shape}"
            )
        if math.prod(values.shape[1:]) == 0:
            raise ValueError(f"values has no channels: its shape is {values.shape}")
        table, has_gaps = checks.floating(device, "values", values)
        table, dtype = table.reshape(count, math.prod(values.shape[1:])), table.dtype
        groups = (
            _groups(device, device.xp.isnan(table))
            if has_gaps
            else [Group(np.arange(table.shape[1]), None)]
        )
        if dtype.kind == "c":
            table = table.view(np.finfo(dtype).dtype)
            groups = [Group((2 * c[:, None] + (0, 1)).ravel(), missing) for c, missing in groups]
        return cls(table, values.shape[1:], dtype, groups)

    def shaped(self, columns: Array) -> Array:
        """An array whose last axis has this table's columns, with the caller's channels instead."""
        return columns.view(self.dtype).reshape(*columns.shape[:-1], *self.channel_shape)


def _groups(device: Device, absent: Array) -> list[Group]:
    left = np.arange(absent.shape[1])
    counts, groups = device.to_host(absent.sum(axis=0)), []
    left = left[np.argsort(counts, kind="stable")]
    while len(left):
        alike = left[counts[left] == counts[left[0]]]
        missing = device.asarray(absent[:, int(left[0])])
        same = (absent[:, device.asarray(alike)] == missing[:, None]).all(axis=0)
        columns = alike[device.to_host(same)]
        groups.append(Group(columns, missing if counts[left[0]] else None))
        left = left[~np.isin(left, columns)]
    return groups

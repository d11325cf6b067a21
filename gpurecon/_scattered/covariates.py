"""Checks on covariates, and their share of the model."""

from typing import Any

import numpy as np

from .._common import checks
from .._device import Array, Device, adopt, move


def checked_covariates(device: Device, covariates: Array, count: int) -> Array:
    """At the samples, as a float64 table with a column for each. NaN stays."""
    table = covariates[:, None] if covariates.ndim == 1 else covariates
    if table.ndim != 2 or len(table) != count or table.shape[1] == 0:
        raise ValueError(
            f"covariates must have shape ({count}, k), a row for each point, not {covariates.shape}"
        )
    return _in_double(device, table)


def covariates_like(device: Device, covariates: Any, shape: tuple[int, ...], count: int) -> Array:
    """For a result of that shape less its channels, so that they broadcast to (*shape, count)."""
    array, _ = adopt("covariates", covariates)
    wanted = (*shape, count)
    if array.ndim == 0 or (count == 1 and array.shape == shape):
        array = array[..., None]
    elif array.shape not in (wanted, (count,)):
        raise ValueError(f"covariates must have shape {wanted}, or be 0, not {array.shape}")
    return device.xp.broadcast_to(_in_double(device, move(array, device)), wanted)


def _in_double(device: Device, covariates: Array) -> Array:
    checks.require_real("covariates", covariates)
    converted, _ = checks.floating(device, "covariates", covariates)
    return device.asarray(converted, np.float64)


def with_effects(device: Device, values: Array, covariates: Array, effects: Array) -> Array:
    """``values + covariates @ effects`` in the values' type."""
    channels = (None,) * (effects.ndim - 1)
    total = values.astype(np.result_type(values.dtype, np.float64))
    for k, own in enumerate(device.asarray(effects)):
        total += covariates[(..., k, *channels)] * own
    return total.astype(values.dtype, copy=False)

"""`inpaint`: filling the missing pixels."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from .._common import Image, Progress, checks, labels, ticker
from .._common.types import (
    Anisotropy,
    ArrayLike,
    Boundaries,
    DeviceName,
    Lengths,
    Limits,
    Smoothing,
)
from .._device import Array, Device, Tape, count_true, gather, result_dtype
from .._scattered import Pullback, checked_covariates, with_effects
from .pixel_fit import PixelFit, pixel_grid

_NARROWEST_HOLE = 4  # pixels: across fewer, a thin plate does not overshoot
_EXPECTED_IN_A_BLOCK = 16  # known pixels: chance leaves one such block in ten million empty


def inpaint(
    image: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    channel_axis: int | None = None,
    smoothing: Smoothing | None = None,
    tension: float | None = None,
    degree: int = 3,
    order: int | None = None,
    boundary: Boundaries = "free",
    scale: Lengths | None = None,
    anisotropy: Anisotropy | None = None,
    covariates: ArrayLike | None = None,
    limits: Limits | None = None,
    tol: float = 1e-4,
    max_iter: int | None = None,
    device: DeviceName = None,
    progress: Progress = False,
) -> Array:
    """Fill the missing pixels of a signal, picture or volume with a smooth spline.

    Parameters
    ----------
    image : array
        With 1 to 3 axes besides the channels. NaN and masked pixels are missing.
    mask : array of bool, optional
        True where a pixel is missing too. Of the image's shape, with or without the channels.
    channel_axis : int, optional
        The axis of colours or other channels, if there is one.
    smoothing : float, "auto" or "gcv", optional
        In pixel units. If given, the known pixels are smoothed as well; if not, they are kept exactly.
    tension : float in [0, 1], optional
        It keeps wide holes from overshooting. If a picture or volume has such holes, and neither
        this nor the smoothing is given, it is chosen from the known pixels.
    covariates : array, shape (*image axes, k), optional
        Other pictures of the same scene, such as other days or a terrain model, with no axis for the
        image's channels. They are fitted jointly, as in `fit`. Their own gaps are inpainted first.
    limits : (low, high), optional
        As for `fit`. Known pixels that are kept may lie outside them.
    degree, order, boundary, scale, anisotropy, tol, max_iter, device, progress
        As for `fit`. The period of a periodic axis is its length.

    Returns
    -------
    array
        Of the image's shape, in floating point.

    Raises
    ------
    ValueError
        For bad arguments, or if a channel has no known pixel.

    See Also
    --------
    fit : Samples that do not lie on a grid.
    deconvolve : Fills missing pixels of a blurred image.

    Examples
    --------
    >>> import numpy as np, gpurecon
    >>> ramp = np.add.outer(np.arange(3.0), np.arange(4.0))
    >>> ramp[1, 1:3] = np.nan
    >>> gpurecon.inpaint(ramp)[1].round(6)
    array([1., 2., 3., 4.])
    """
    tape = Tape(image=image)
    tape.refuse(limits=checks.limits(limits), covariates=covariates is not None)
    (image,) = tape.inputs
    pullbacks: list[Pullback] | None = [] if tape else None
    target, origin, (array, holes, guides) = gather(
        device, image=image, mask=mask, covariates=covariates
    )
    with target, ticker(progress, "inpaint") as tick:
        xp = target.xp
        if holes is not None:
            in_floating_point = array.astype(result_dtype(array.dtype), copy=False)
            array = xp.where(_expanded(holes, array.shape, channel_axis), np.nan, in_floating_point)
        picture = Image.checked(target, array, channel_axis)
        table = picture.table
        missing = xp.isnan(table)
        if bool(missing.all(axis=0).any()):
            raise ValueError("image has no known pixel to fill the others from")

        # An axis of one pixel has no cell, and is left out of the fit.
        axes = [k for k, length in enumerate(picture.shape) if length > 1]
        keeps_known = smoothing is None
        if not axes or (keeps_known and not bool(missing.any())):
            filled = table.copy()
        else:

            def on_those_axes(name: str, value: Any) -> list[Any]:
                return [checks.per_axis(name, value, len(picture.shape))[k] for k in axes]

            pixel_fit = PixelFit.checked(
                len(axes),
                smoothing=smoothing,
                tension=tension,
                degree=degree,
                order=order,
                scale=None if scale is None else on_those_axes("scale", scale),
                anisotropy=anisotropy,
                limits=limits,
                tol=tol,
                max_iter=max_iter,
            )
            if guides is not None:
                guides = _without_gaps(target, guides, picture.shape, boundary, scale)
            shape = [picture.shape[k] for k in axes]
            if len(axes) > 1 and _has_wide_holes(missing.reshape(*shape, -1)):
                pixel_fit = pixel_fit.choosing_tension()
            rules = on_those_axes("boundary", boundary)
            bounds = [
                (0, n if rule == "periodic" else n - 1)
                for n, rule in zip(shape, rules, strict=True)
            ]
            (known,) = xp.nonzero(~missing.all(axis=1))
            points = _positions(target, known, shape)
            at_known = None if guides is None else guides[known]
            grid = pixel_grid(bounds, rules)
            spline = pixel_fit.spline(target, grid, points, table[known], tick, at_known, pullbacks)
            nodes = spline.grid(covariates=None if guides is None else 0)
            # A periodic axis has one node more than pixels.
            filled = nodes[tuple(slice(n) for n in shape)].reshape(table.shape)
            if guides is not None:
                filled = with_effects(target, filled, guides, spline.effects)
            if keeps_known:
                filled = xp.where(missing, filled, table)
        result = origin.deliver(picture.arranged(target, filled.reshape(picture.pixels.shape)))

    def backward(of_result: Array) -> dict[str, Array]:
        of_table = picture.channels_last(target, of_result).reshape(table.shape)
        if pullbacks:
            of_nodes = xp.zeros(nodes.shape, table.dtype)
            of_fit = xp.where(missing, of_table, 0) if keeps_known else of_table
            of_nodes[tuple(slice(n) for n in shape)] = of_fit.reshape(*shape, -1)
            of_table = of_table - of_fit
            of_table[known] += pullbacks[0](of_nodes, ()).values
        return {"image": picture.arranged(target, of_table.reshape(picture.pixels.shape))}

    return labels.like(image, tape.attach(result, target, backward))


def _without_gaps(
    device: Device, covariates: Array, shape: tuple[int, ...], boundary: Any, scale: Any
) -> Array:
    """As a table with a row for each pixel. One that has no known pixel becomes 0, and has no effect."""
    if covariates.shape == shape:
        covariates = covariates[..., None]
    if covariates.shape[:-1] != shape:
        wanted = ", ".join(map(str, shape))
        raise ValueError(f"covariates must have shape ({wanted}, k), not {covariates.shape}")
    pixels = math.prod(shape)
    table = checked_covariates(device, covariates.reshape(pixels, -1), pixels).copy()
    for column in table.T:  # each has gaps of its own, and so a tension of its own
        gaps = count_true(device, device.xp.isnan(column))
        if gaps == pixels:
            column[...] = 0
        elif gaps:
            column[...] = inpaint(column.reshape(shape), boundary=boundary, scale=scale).ravel()
    return table


def _has_wide_holes(missing: Array) -> bool:
    """Whether a block is empty that chance would not leave so. The last axis is the channels."""
    *shape, channels = missing.shape
    known_share = 1 - int(missing.sum()) / missing.size
    side = max(_NARROWEST_HOLE, math.ceil((_EXPECTED_IN_A_BLOCK / known_share) ** (1 / len(shape))))
    sides = [min(side, length) for length in shape]
    counts = [length // own for length, own in zip(shape, sides, strict=True)]
    whole_blocks = missing[tuple(slice(n * own) for n, own in zip(counts, sides, strict=True))]
    by_block = whole_blocks.reshape(*itertools.chain(*zip(counts, sides, strict=True)), channels)
    return bool(by_block.all(axis=tuple(range(1, 2 * len(shape), 2))).any())


def _positions(device: Device, flat_indices: Array, shape: list[int]) -> Array:
    """A float64 row of indices for each pixel."""
    points = device.xp.empty((len(flat_indices), len(shape)))
    for axis, length in enumerate(shape):
        points[:, axis] = flat_indices // math.prod(shape[axis + 1 :]) % length
    return points


def _expanded(mask: Array, shape: tuple[int, ...], channel_axis: int | None) -> Array:
    """The mask as booleans that broadcast against the image."""
    if mask.shape == shape:
        return mask != 0
    axis = checks.optional_axis("channel_axis", channel_axis, len(shape))
    if axis is None or mask.shape != shape[:axis] + shape[axis + 1 :]:
        raise ValueError(f"mask has shape {mask.shape}, which does not match the image's {shape}")
    return mask.reshape((*shape[:axis], 1, *shape[axis + 1 :])) != 0

"""`inpaint`: filling the missing pixels."""

from __future__ import annotations

import itertools
import math
from typing import Any, get_args

import numpy as np

from ..._common import Image, Progress, array_function, checks, labels, ticker
from ..._common.types import (
    Anisotropy,
    ArrayLike,
    Boundaries,
    DeviceName,
    InpaintingMethod,
    Lengths,
    Limits,
    Smoothing,
)
from ..._device import Array, Device, Tape, count_true, gather, result_dtype
from ..._scattered import Pullback, checked_covariates
from .choice import tested
from .holes import wide_parts
from .patch_fill import PatchFill
from .spline_fill import SplineFill
from .windows import mosaics_around

METHODS = get_args(InpaintingMethod)


@array_function
def inpaint(
    image: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    method: InpaintingMethod = "auto",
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
    """Fill the missing pixels of a signal, picture or volume.

    Parameters
    ----------
    image : array
        With 1 to 3 axes besides the channels. NaN and masked pixels are missing.
    mask : array of bool, optional
        True where a pixel is missing too. Of the image's shape, with or without the channels.
    method : {"auto", "spline", "patches"}
        "spline" is the smoothest fill. "patches" starts from that and continues texture, in a picture
        or volume. "auto" takes the patches if they predict held-out pixels clearly better. It keeps to
        the spline if a gradient is wanted, or if ``smoothing``, ``tension``, ``order``, ``covariates``
        or another ``degree`` is given.
    channel_axis : int, optional
        The axis of colours or other channels, if there is one.
    smoothing : float, "auto" or "gcv", optional
        In pixel units. If given, the known pixels are smoothed as well; if not, they are kept exactly.
    tension : float in [0, 1], optional
        It keeps wide holes from overshooting. If there are such holes, and neither this nor the
        smoothing is given, the fill has both chosen from the known pixels.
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

    References
    ----------
    O. G. Guleryuz, "Nonlinear approximation based image recovery using adaptive sparse reconstructions
    and iterated denoising", IEEE Transactions on Image Processing 15 (2006).

    Examples
    --------
    >>> import numpy as np, gpurecon
    >>> ramp = np.add.outer(np.arange(3.0), np.arange(4.0))
    >>> ramp[1, 1:3] = np.nan
    >>> gpurecon.inpaint(ramp)[1].round(6)
    array([1., 2., 3., 4.])
    """
    method = checks.choice("method", method, METHODS)
    tape = Tape(image=image)
    tape.refuse(
        limits=checks.limits(limits),
        covariates=covariates is not None,
        the_method_of_patches=method == "patches",
    )
    keeps_known = smoothing is None
    if method == "patches" and not (keeps_known and covariates is None):
        raise ValueError("smoothing and covariates belong to method 'spline', not 'patches'")
    shapes_the_spline = degree != 3 or any(
        own is not None for own in (smoothing, tension, order, covariates)
    )
    if method == "auto" and (tape or shapes_the_spline):
        method = "spline"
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
        # An axis of one pixel has no cell, and is left out of the fit.
        axes = [k for k, length in enumerate(picture.shape) if length > 1]
        pixels = picture.pixels.reshape(*(picture.shape[k] for k in axes), -1)
        gaps = xp.isnan(pixels)
        if bool(gaps.all(axis=tuple(range(len(axes)))).any()):
            raise ValueError("image has no known pixel to fill the others from")
        if method == "patches" and len(axes) < 2:
            raise ValueError(f"method 'patches' needs a picture or volume, not shape {array.shape}")

        def on_those_axes(name: str, value: Any) -> list[Any]:
            return [checks.per_axis(name, value, len(picture.shape))[k] for k in axes]

        keywords = {
            "smoothing": smoothing,
            "tension": tension,
            "degree": degree,
            "order": order,
            "scale": None if scale is None else on_those_axes("scale", scale),
            "anisotropy": anisotropy,
            "limits": limits,
            "tol": tol,
            "max_iter": max_iter,
        }
        fill = SplineFill(target, keywords, on_those_axes("boundary", boundary), tick)
        if not axes or (keeps_known and not count_true(target, gaps)):
            filled = pixels.copy()
        else:
            if count_true(target, wide_parts(target, gaps)):
                fill = fill.for_wide_holes()
            if keeps_known and guides is None and not tape:
                filled = _filled(fill, pixels, gaps, method if len(axes) > 1 else "spline")
            else:
                if guides is not None:
                    guides = _without_gaps(target, guides, picture.shape, boundary, scale)
                filled, _ = fill.fitted(pixels, guides, pullbacks)
                filled = xp.where(gaps, filled, pixels) if keeps_known else filled
        result = origin.deliver(picture.arranged(target, filled.reshape(picture.pixels.shape)))

    def backward(of_result: Array) -> dict[str, Array]:
        of_pixels = picture.channels_last(target, of_result).reshape(pixels.shape)
        if pullbacks:
            of_fit = xp.where(gaps, of_pixels, 0) if keeps_known else of_pixels
            of_pixels = of_pixels - of_fit + fill.pulled_back(pixels, pullbacks[0], of_fit)
        return {"image": picture.arranged(target, of_pixels.reshape(picture.pixels.shape))}

    return labels.like(image, tape.attach(result, target, backward))


def _filled(fill: SplineFill, pixels: Array, gaps: Array, method: str) -> Array:
    """Return a picture with its gaps filled and its known pixels kept, window by window if that pays."""
    device, xp = fill.device, fill.device.xp
    wraps = [rule == "periodic" for rule in fill.rules]
    mosaics = None if any(wraps) else mosaics_around(device, gaps)
    parts = [own.cut_from(pixels) for own in mosaics] if mosaics else [pixels]
    part_gaps = [xp.isnan(part) for part in parts]
    for k, own_gaps in enumerate(part_gaps):
        values, spline = fill.fitted(parts[k])
        fill = fill.repeating(spline)
        parts[k] = xp.where(own_gaps, values, parts[k])
    del values, spline

    fitted_pixels = sum(part[..., 0].size for part in parts)
    verdict = None if method == "spline" else tested(fill, pixels, gaps, fitted_pixels)
    if verdict and (verdict.are_better or method == "patches"):
        for part, own_gaps in zip(parts, part_gaps, strict=True):
            patches = PatchFill(device, part, own_gaps, verdict.errors, wraps, fill.limits)
            for threshold in itertools.islice(patches.steps(), verdict.steps):
                fill.tick(threshold)
            values = patches.pixels.clip(*fill.limits) if fill.limits else patches.pixels
            xp.copyto(part, values, where=own_gaps)
    if not mosaics:
        return parts[0]
    result = pixels.copy()
    for mosaic, part in zip(mosaics, parts, strict=True):
        mosaic.paste(part, result)
    return result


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
            picture = column.reshape(shape)
            column[...] = inpaint(picture, method="spline", boundary=boundary, scale=scale).ravel()
    return table


def _expanded(mask: Array, shape: tuple[int, ...], channel_axis: int | None) -> Array:
    """The mask as booleans that broadcast against the image."""
    if mask.shape == shape:
        return mask != 0
    axis = checks.optional_axis("channel_axis", channel_axis, len(shape))
    if axis is None or mask.shape != shape[:axis] + shape[axis + 1 :]:
        raise ValueError(f"mask has shape {mask.shape}, which does not match the image's {shape}")
    return mask.reshape((*shape[:axis], 1, *shape[axis + 1 :])) != 0

"""`deconvolve`, `superresolve` and `register`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._common import Image, Progress, as_real, checks, labels, ticker
from ..._common.types import ArrayLike, Boundary, DeconvolutionMethod, DeviceName, Threshold
from ..._device import Array, Device, gather, host_parameter
from .frames import fuse
from .interlace import solve_on_lattice
from .methods import deconvolve_channel
from .options import DeconvolutionOptions, Restored
from .registration import find_shifts
from .scene import standardised
from .spectra import checked_psf


def deconvolve(
    image: ArrayLike,
    psf: ArrayLike,
    *,
    method: DeconvolutionMethod = "auto",
    boundary: Boundary | None = None,
    regularization: float | None = None,
    iterations: int | None = None,
    noise: float | None = None,
    threshold: Threshold = "hard",
    levels: int = 1,
    channel_axis: int | None = None,
    device: DeviceName = None,
    progress: Progress = False,
) -> Array:
    """Undo a known blur in a signal, picture or volume.

    Parameters
    ----------
    image : array
        With 1 to 3 axes besides the channels. For "auto", NaN is a missing pixel, and is filled in.
    psf : array
        The convolution kernel, centred on index ``n // 2`` of each axis. It is normalised to sum 1.
    method : {"auto", "tikhonov", "dual", "wavelet"}
        "auto" is the best, and takes any PSF. "dual" is Algorithm 2 of Chan et al. (Algorithm 1 at
        ``regularization=0``) and "wavelet" their Algorithm 3; both need a short, separable PSF.
    boundary : {"free", "symmetric", "periodic"}, optional
        What lies beyond the edge. "free" assumes nothing, and is for "auto" only. "symmetric",
        or "mirror", needs a symmetric PSF: with any other, "auto" warns and takes "free". By default,
        the first of these that applies.
    regularization : float, optional
        The β of "tikhonov" and "dual"; chosen from the data by default.
    iterations : int, optional
        The steps of "wavelet", chosen from the data by default, or of "auto".
    noise : float, optional
        The standard deviation of the noise; estimated by default, for each channel, allowing for an
        imperfect PSF. Raise it for a smoother result.
    threshold : {"hard", "soft"}
        How "wavelet" shrinks its coefficients.
    levels : int
        The depth J of the wavelet packet, for "wavelet".
    channel_axis : int, optional
        The axis of colours or other channels, if there is one.
    device, progress
        As for `fit`.

    Returns
    -------
    array
        Of the image's shape, and not shifted.

    Raises
    ------
    ValueError
        For bad arguments, or a PSF, a boundary or missing pixels that the method cannot handle.
    MemoryError
        Before the work starts, if it would not fit.

    See Also
    --------
    superresolve : Several shifted frames.
    gpurecon.distributed.deconvolve : An image that is too large for one machine.

    References
    ----------
    R. H. Chan, T. F. Chan, L. Shen and Z. Shen, "Wavelet algorithms for high-resolution image
    reconstruction".

    Examples
    --------
    >>> import numpy as np, gpurecon
    >>> from scipy.ndimage import uniform_filter
    >>> scene = np.kron(np.random.default_rng(0).random((8, 8)), np.ones((8, 8)))
    >>> blurred = uniform_filter(scene, 5)
    >>> sharp = gpurecon.deconvolve(blurred, np.ones((5, 5)))
    >>> bool(np.std(sharp - scene) < 0.2 * np.std(blurred - scene))
    True
    """
    options = DeconvolutionOptions.checked(
        method, boundary, regularization, iterations, noise, threshold, levels
    )
    result, _ = deconvolve_with(image, psf, options, channel_axis, device, progress)
    return result


def deconvolve_with(
    image: Any,
    psf: Any,
    options: DeconvolutionOptions,
    channel_axis: int | None = None,
    device: str | None = None,
    progress: Progress = False,
) -> tuple[Array, list[DeconvolutionOptions]]:
    """`deconvolve`, and the options that it came to for each real channel."""
    target, origin, (array,) = gather(device, image=image)
    with target, ticker(progress, "deconvolve") as tick:
        picture = Image.checked(target, array, channel_axis)
        # An axis of one pixel is left out, and the PSF summed along it; but one axis has to remain.
        ndim = len(picture.shape)
        flat_axes = tuple(k for k, length in enumerate(picture.shape) if length == 1)[: ndim - 1]
        shape = [length for k, length in enumerate(picture.shape) if k not in flat_axes]
        kernel = checked_psf(psf, ndim).sum(axis=flat_axes)
        settled = options.for_psf(kernel)

        def one_channel(data: Array) -> Restored:
            return deconvolve_channel(target, data.reshape(shape), kernel, settled, tick)

        pixels, found = _by_channel(target, picture.pixels, one_channel)
        result = origin.deliver(picture.arranged(target, pixels.reshape(picture.pixels.shape)))
    return labels.like(image, result), found


def _by_channel(
    device: Device, pixels: Array, restore: Callable[[Array], Restored]
) -> tuple[Array, list[DeconvolutionOptions]]:
    """Restore each real channel of an array that has them last."""
    parts = as_real(pixels)
    restored = [restore(device.asarray(parts[..., k])) for k in range(parts.shape[-1])]
    found = [channel.options for channel in restored]
    if len(restored) == 1:
        return restored[0].pixels[..., None], found
    return device.xp.stack([channel.pixels for channel in restored], axis=-1).view(
        pixels.dtype
    ), found


def superresolve(
    frames: ArrayLike | Sequence[ArrayLike],
    factor: int,
    *,
    shifts: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    method: DeconvolutionMethod = "auto",
    boundary: Boundary | None = None,
    regularization: float | None = None,
    iterations: int | None = None,
    noise: float | None = None,
    threshold: Threshold = "hard",
    levels: int = 1,
    channel_axis: int | None = None,
    device: DeviceName = None,
    progress: Progress = False,
) -> Array:
    """One sharp picture from several shifted, coarse frames.

    Pixel (i, j) of a frame with shift (sy, sx) averages the scene over
    ``[i + sy, i + sy + 1) × [j + sx, j + sx + 1)``, in frame pixels. Result pixel (u, v) covers
    ``[u, u + 1) × [v, v + 1)`` over ``factor``.

    Parameters
    ----------
    frames : array, shape (n, H, W)
        For "auto", NaN is a missing pixel, and frames that fit badly are weighted down.
    factor : int
        How many pixels of the result span one of a frame.
    shifts : array, shape (n, 2), optional
        Found by `register` by default. Sensor k of a regular K × K array has shift
        ``(k + (1 − K) / 2) / K``.
    psf : array, optional
        Optical blur, in result pixels.
    method : {"auto", "tikhonov", "dual", "wavelet"}
        "auto" takes any shifts, and always has a free boundary. The others need shifts on such an
        array, of which some may be missing.
    channel_axis : int, optional
        An axis of ``frames`` other than the first.
    boundary, regularization, iterations, noise, threshold, levels, device, progress
        As for `deconvolve`.

    Returns
    -------
    array, shape (factor · H, factor · W)
        With the channels where a frame had them.

    Raises
    ------
    ValueError
        For bad arguments, or shifts that the method cannot handle.
    MemoryError
        Before the work starts, if it would not fit.

    See Also
    --------
    register : Finds the shifts.
    deconvolve : One blurred image.

    Examples
    --------
    >>> import numpy as np, gpurecon
    >>> scene = np.kron(np.random.default_rng(0).random((14, 14)), np.ones((5, 5)))
    >>> shifts = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])
    >>> frames = [scene[y:y + 64, x:x + 64].reshape(32, 2, 32, 2).mean((1, 3)) for y, x in shifts]
    >>> sharp = gpurecon.superresolve(frames, 2, shifts=shifts / 2)
    >>> bool(np.std(sharp - scene[:64, :64]) < 0.02)
    True
    """
    options = DeconvolutionOptions.checked(
        method, boundary, regularization, iterations, noise, threshold, levels
    )
    result, _, _ = superresolve_with(
        frames, factor, options, shifts, psf, channel_axis, device, progress
    )
    return result


def superresolve_with(
    frames: Any,
    factor: int,
    options: DeconvolutionOptions,
    shifts: Any = None,
    psf: Any = None,
    channel_axis: int | None = None,
    device: str | None = None,
    progress: Progress = False,
) -> tuple[Array, list[DeconvolutionOptions], Array]:
    """`superresolve`, the options that it came to for each real channel, and the shifts."""
    factor = checks.integer("factor", factor, 1)
    if options.method == "auto" and options.boundary not in (None, "free"):
        raise ValueError(
            f"boundary={options.boundary!r} needs method 'tikhonov', 'dual' or 'wavelet' here"
        )
    target, origin, (array,) = gather(device, frames=frames)
    with target, ticker(progress, "superresolve") as tick:
        stack = _checked_frames(target, array, channel_axis, frame_axes=(2,))
        optics = np.ones((1, 1)) if psf is None else checked_psf(psf, 2)
        moves = (
            _shifts_of(target, stack, 0) if shifts is None else _checked_shifts(shifts, stack.shape)
        )
        method = fuse if options.method == "auto" else solve_on_lattice

        def one_channel(data: Array) -> Restored:
            return method(target, data, factor, moves, optics, options, tick)

        pixels, found = _by_channel(target, stack.pixels, one_channel)
        # The result lacks the frames' first axis.
        picture = Image(pixels, None if stack.channel_axis is None else stack.channel_axis - 1)
        result = origin.deliver(picture.arranged(target, pixels))
    if labels.is_labelled(frames):
        first_frame = frames.isel({frames.dims[0]: 0}, drop=True)
        axes = [axis for axis in range(result.ndim) if axis != picture.channel_axis]
        result = labels.resized(first_frame, result, axes)
    return result, found, moves


def _checked_frames(
    device: Device, array: Array, channel_axis: int | None, frame_axes: tuple[int, ...]
) -> Image:
    """A stack of frames that have one of those numbers of axes."""
    stack = Image.checked(device, array, channel_axis, "frames", most_axes=max(array.ndim, 1))
    if len(stack.shape) - 1 not in frame_axes or stack.channel_axis == 0:
        form = "(n, H, W)" if frame_axes == (2,) else "(n, ...) with 1 to 3 further axes"
        raise ValueError(f"frames must have shape {form}, besides channel_axis, not {array.shape}")
    return stack


def _checked_shifts(shifts: Any, shape: tuple[int, ...]) -> Array:
    moves = host_parameter("shifts", shifts)
    checks.require_real("shifts", moves)
    if moves.shape != (shape[0], 2):
        raise ValueError(
            f"shifts must have shape ({shape[0]}, 2), a row for each frame, not {moves.shape}"
        )
    checks.require_finite("shifts", moves)
    checks.reject("shifts", np.abs(moves) >= shape[1:], "so large that the frame misses the result")
    return moves.astype(float)


def _shifts_of(device: Device, stack: Image, reference: int) -> Array:
    grey, units = standardised(device, as_real(stack.pixels).mean(axis=-1))
    if units.deviation == 0 or len(grey) == 1:
        return np.zeros((len(grey), grey.ndim - 1))
    return find_shifts(device, grey, reference)


def register(
    frames: ArrayLike | Sequence[ArrayLike],
    *,
    reference: int = 0,
    channel_axis: int | None = None,
    device: DeviceName = None,
) -> Array:
    """Find the shift of each frame to a fraction of a pixel, even if the frames are aliased.

    Parameters
    ----------
    frames : array, shape (n, ...)
        Signals, pictures or volumes of at least 8 pixels a side, which overlap by two thirds or more
        on each axis. NaN is a missing pixel.
    reference : int
        The frame whose shift is 0.
    channel_axis : int, optional
        The axis of colours or other channels, if there is one.
    device : str, optional
        As for `fit`.

    Returns
    -------
    array, shape (n, axes)
        In float64, as `superresolve` takes them: pixel i of a frame with shift s shows what the
        reference shows at i + s.

    Raises
    ------
    ValueError
        If the frames are too small.

    Warns
    -----
    ConvergenceWarning
        If a frame does not match the reference under any shift.

    See Also
    --------
    superresolve

    Examples
    --------
    >>> import numpy as np, gpurecon
    >>> x = np.arange(64.0)
    >>> bumps = [np.exp(-(((x + shift - 30) / 4) ** 2)) for shift in (0, 2.25)]
    >>> gpurecon.register(bumps).round(2)
    array([[0.  ],
           [2.25]])
    """
    target, origin, (array,) = gather(device, frames=frames)
    with target:
        stack = _checked_frames(target, array, channel_axis, frame_axes=(1, 2, 3))
        reference = checks.axis_index("reference", reference, stack.shape[0])
        return origin.deliver(_shifts_of(target, stack, reference))

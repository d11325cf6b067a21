"""`deconvolve`, `superresolve` and `register`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backend import Array, Device, Progress, checks, gather, host_parameter, labels, ticker
from .._backend.images import Image
from .frames import fuse
from .interlace import solve_on_lattice
from .methods import Restored, Settings, deconvolve_channel
from .registration import find_shifts
from .scene import standardised
from .spectra import checked_psf


def deconvolve(
    image: Array,
    psf: Array,
    *,
    method: str = "auto",
    boundary: str | None = None,
    regularization: float | None = None,
    iterations: int | None = None,
    noise: float | None = None,
    threshold: str = "hard",
    levels: int = 1,
    channel_axis: int | None = None,
    device: str | None = None,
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
        What lies beyond the edge. "free" assumes nothing, and is for "auto" only. For the other
        methods "symmetric" needs a symmetric PSF. By default, the first of these that applies.
    regularization : float, optional
        The β of "tikhonov" and "dual"; chosen from the data by default.
    iterations : int, optional
        The steps of "wavelet", chosen from the data by default, or of "auto".
    noise : float, optional
        The standard deviation of the noise; estimated by default, for each channel, allowing for an
        imperfect PSF. Raise it for a smoother result.
    threshold : {"hard", "soft"}
        For "wavelet".
    levels : int
        The depth J of the wavelet packet, for "wavelet".
    channel_axis : int, optional
    device, progress
        As for `fit`.

    Returns
    -------
    array
        Of the image's shape, and not shifted.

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
    return labels.like(image, deconvolve_and_report(**locals())[0])


def deconvolve_and_report(
    image: Array,
    psf: Array,
    *,
    channel_axis: int | None,
    device: str | None,
    progress: Progress,
    **options: Any,
) -> tuple[Array, list[Settings]]:
    """`deconvolve`, and the settings that it came to for each real channel."""
    target, home, (array,) = gather(device, image=image)
    with target, ticker(progress, "deconvolve") as tick:
        picture = Image.checked(target, array, channel_axis)
        kernel = checked_psf(psf, len(picture.shape))
        single = tuple(k for k, n in enumerate(picture.shape) if n == 1)[: len(picture.shape) - 1]
        kernel = kernel.sum(axis=single)
        settings = Settings.checked(**options).for_psf(kernel)
        shape = [n for k, n in enumerate(picture.shape) if k not in single]
        pixels, found = _by_channel(
            target,
            picture.pixels,
            lambda data: deconvolve_channel(target, data.reshape(shape), kernel, settings, tick),
        )
        return home.deliver(picture.arranged(target, pixels.reshape(picture.pixels.shape))), found


def _by_channel(
    device: Device, pixels: Array, restore: Callable[[Array], Restored]
) -> tuple[Array, list[Settings]]:
    parts = pixels.view(np.finfo(pixels.dtype).dtype)
    results, settings = zip(
        *(restore(device.asarray(parts[..., k])) for k in range(parts.shape[-1])), strict=True
    )
    if len(results) == 1:
        return results[0][..., None], list(settings)
    return device.xp.stack(results, axis=-1).view(pixels.dtype), list(settings)


def superresolve(
    frames: Array,
    factor: int,
    *,
    shifts: Array = None,
    psf: Array = None,
    method: str = "auto",
    boundary: str | None = None,
    regularization: float | None = None,
    iterations: int | None = None,
    noise: float | None = None,
    threshold: str = "hard",
    levels: int = 1,
    channel_axis: int | None = None,
    device: str | None = None,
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
    return superresolve_and_report(**locals())[0]


def superresolve_and_report(
    frames: Array,
    factor: int,
    *,
    shifts: Array,
    psf: Array,
    channel_axis: int | None,
    device: str | None,
    progress: Progress,
    **options: Any,
) -> tuple[Array, list[Settings], Array]:
    """`superresolve`, its settings for each real channel, and the shifts."""
    factor, settings = checks.integer("factor", factor, 1), Settings.checked(**options)
    if settings.method == "auto" and settings.boundary not in (None, "free"):
        raise ValueError(
            f"boundary={settings.boundary!r} needs method 'tikhonov', 'dual' or 'wavelet' here"
        )
    target, home, (array,) = gather(device, frames=frames)
    with target, ticker(progress, "superresolve") as tick:
        stack = _checked_frames(target, array, channel_axis, (2,))
        optics = np.ones((1, 1)) if psf is None else checked_psf(psf, 2)
        moves = (
            _shifts_of(target, stack, 0) if shifts is None else _checked_shifts(shifts, stack.shape)
        )
        solve = fuse if settings.method == "auto" else solve_on_lattice
        pixels, found = _by_channel(
            target,
            stack.pixels,
            lambda data: solve(target, data, factor, moves, optics, settings, tick),
        )
        layout = stack._replace(channel_axis=stack.channel_axis and stack.channel_axis - 1)
        result = home.deliver(layout.arranged(target, pixels))
    if labels.is_labelled(frames):
        axes = [k for k in range(result.ndim) if k != layout.channel_axis]
        result = labels.resized(frames.isel({frames.dims[0]: 0}, drop=True), result, axes)
    return result, found, moves


def _checked_frames(
    device: Device, array: Array, channel_axis: int | None, ndims: tuple[int, ...]
) -> Image:
    stack = Image.checked(device, array, channel_axis, "frames", most=max(array.ndim, 1))
    if len(stack.shape) - 1 not in ndims or stack.channel_axis == 0:
        form = "(n, H, W)" if ndims == (2,) else "(n, ...) with 1 to 3 further axes"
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
    parts = stack.pixels.view(np.finfo(stack.pixels.dtype).dtype)
    grey, _, deviation = standardised(device, parts.mean(axis=-1))
    if deviation == 0 or len(grey) == 1:
        return np.zeros((len(grey), grey.ndim - 1))
    return find_shifts(device, grey, reference)


def register(
    frames: Array, *, reference: int = 0, channel_axis: int | None = None, device: str | None = None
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
    device : str, optional
        As for `fit`.

    Returns
    -------
    array, shape (n, axes)
        In float64, as `superresolve` takes them: pixel i of a frame with shift s shows what the
        reference shows at i + s.

    Examples
    --------
    >>> import numpy as np, gpurecon
    >>> x = np.arange(64.0)
    >>> bumps = [np.exp(-(((x + shift - 30) / 4) ** 2)) for shift in (0, 2.25)]
    >>> gpurecon.register(bumps).round(2)
    array([[0.  ],
           [2.25]])
    """
    target, home, (array,) = gather(device, frames=frames)
    with target:
        stack = _checked_frames(target, array, channel_axis, (1, 2, 3))
        return home.deliver(
            _shifts_of(target, stack, checks.axis_index("reference", reference, stack.shape[0]))
        )

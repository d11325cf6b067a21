"""`deconvolve`, `superresolve` and `register`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from ..._common import Progress, array_function, checks, untraced
from ..._common.types import (
    ArrayLike,
    Boundary,
    DeconvolutionMethod,
    DeviceName,
    Limits,
    Noise,
    Threshold,
)
from ..._device import Array, gather
from .frame_jobs import checked_frames, motions_of, superresolve_with
from .jobs import deconvolve_with
from .methods import checked_options


@untraced
def deconvolve(
    image: ArrayLike,
    psf: ArrayLike,
    *,
    method: DeconvolutionMethod = "auto",
    boundary: Boundary | None = None,
    regularization: float | None = None,
    iterations: int | None = None,
    noise: Noise = None,
    threshold: Threshold = "hard",
    levels: int = 1,
    limits: Limits | None = None,
    find_defects: bool = True,
    psf_background: float | Literal["auto"] = "auto",
    psf_width: float | Literal["auto"] = "auto",
    channel_axis: int | None = None,
    time_axis: int | None = None,
    full_output: bool = False,
    device: DeviceName = None,
    progress: Progress = False,
) -> Array:
    """Undo a known blur in a signal, picture or volume.

    Parameters
    ----------
    image : array
        With 1 to 3 axes in space. For "auto" and "richardson-lucy", NaN is a missing pixel, and is
        filled in.
    psf : array
        The convolution kernel, centred on index ``n // 2`` of each axis. It is normalised to sum 1.
        For a kernel to each channel, pass a list of them, or an array with a channel axis where the
        image has it.
    method : {"auto", "richardson-lucy", "tikhonov", "dual", "wavelet"}
        "auto" is the best, and takes any PSF. "richardson-lucy" is the classic iteration for counts.
        "dual" is Algorithm 2 of Chan et al. (Algorithm 1 at ``regularization=0``) and "wavelet" their
        Algorithm 3; both need a short, separable PSF.
    boundary : {"free", "symmetric", "periodic"}, optional
        What lies beyond the edge. "free" assumes nothing, and is for the first two methods only.
        "symmetric", or "mirror", needs a symmetric PSF: with any other, those two warn and take
        "free". By default, the first of these that applies; but counts are taken as periodic along
        an axis whose two ends join without a seam.
    regularization : float, optional
        The β of "tikhonov" and "dual"; chosen from the data by default.
    iterations : int, optional
        The steps of "auto", "richardson-lucy" or "wavelet"; chosen from the data by default.
    noise : float or "poisson", optional
        The standard deviation of Gaussian noise; raise it for a smoother result. "poisson" says that
        values are photon counts times a gain, plus an offset and read noise, all of which are estimated.
        The result then stays above the offset. By default a held-out test decides for each channel.
    threshold : {"hard", "soft"}
        How "wavelet" shrinks its coefficients.
    levels : int
        The depth J of the wavelet packet, for "wavelet".
    limits : (low, high), optional
        The result stays within them; either may be None. The first two methods use them in every step,
        and the others clip their result.
    find_defects : bool
        Whether "auto" takes hot and dead pixels, cosmic rays, bad rows and columns, blank padding and
        saturated pixels as missing.
    psf_background : float or "auto"
        The level to take off the PSF. "auto" takes off that of a recorded bead, whose rim is flat.
    psf_width : float or "auto"
        A factor from 0.5 to 1 on the PSF's width. With "auto", the default method narrows a PSF that is
        too wide for the image.
    channel_axis : int, optional
        The axis of colours or other channels, if there is one.
    time_axis : int, optional
        The axis of a time series. All its moments are restored with the same settings.
    full_output : bool
        Whether to return a report too.
    device, progress
        As for `fit`.

    Returns
    -------
    result : array
        Of the image's shape, in its units, and not shifted.
    report : object
        With ``full_output``. It has the ``noise``, its ``correlation``, the ``iterations``,
        ``regularization``, ``boundary``, ``psf_width`` and ``psf_background`` that were used, and for
        counts the ``gain``, ``offset`` and ``read_noise``. With a channel axis, each is a tuple. It also
        has the number of ``defects``, and their ``defect_mask``.

    Warns
    -----
    UserWarning
        If the PSF had to be narrowed, or the result predicts held-out data worse than the image does.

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

    W. H. Richardson, "Bayesian-based iterative method of image restoration", 1972; and L. B. Lucy,
    "An iterative technique for the rectification of observed distributions", 1974.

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
    options = checked_options(
        method,
        boundary=boundary,
        regularization=regularization,
        iterations=iterations,
        noise=noise,
        threshold=threshold,
        levels=levels,
        limits=limits,
        find_defects=find_defects,
        psf_background=psf_background,
        psf_width=psf_width,
    )
    result, report = deconvolve_with(
        image, psf, options, channel_axis, time_axis, device, progress, full_output
    )
    return (result, report) if full_output else result


@untraced
def superresolve(
    frames: ArrayLike | Sequence[ArrayLike],
    factor: int | Sequence[int],
    *,
    shifts: ArrayLike | None = None,
    motion: Literal["auto", "shift", "affine"] = "auto",
    psf: ArrayLike | None = None,
    method: DeconvolutionMethod = "auto",
    boundary: Boundary | None = None,
    regularization: float | None = None,
    iterations: int | None = None,
    noise: Noise = None,
    threshold: Threshold = "hard",
    levels: int = 1,
    limits: Limits | None = None,
    find_defects: bool = True,
    psf_background: float | Literal["auto"] = "auto",
    channel_axis: int | None = None,
    full_output: bool = False,
    device: DeviceName = None,
    progress: Progress = False,
) -> Array:
    """Make one sharp image from several coarse frames that have moved against each other.

    Pixel (i, j) of a frame with shift (sy, sx) averages the scene over
    ``[i + sy, i + sy + 1) × [j + sx, j + sx + 1)``, in frame pixels. Result pixel (u, v) covers
    ``[u, u + 1) × [v, v + 1)`` over ``factor``.

    Parameters
    ----------
    frames : array, shape (n, H, W) or (n, Z, H, W)
        For "auto", NaN is a missing pixel, and frames that fit badly are weighted down.
    factor : int, or one for each axis
        How many pixels of the result span one of a frame.
    shifts : array, shape (n, d) or (n, d, d + 1), optional
        Shifts or affine motions, as `register` returns them; found by default. Sensor k of a regular
        K × K array has shift ``(k + (1 − K) / 2) / K``.
    motion : {"auto", "shift", "affine"}
        What to find. "auto" takes affine motions only if they clearly explain the frames better.
    psf : array, optional
        Optical blur, in result pixels.
    method : {"auto", "richardson-lucy", "tikhonov", "dual", "wavelet"}
        The first two take any motions, and always have a free boundary. The others need shifts on such
        an array, of which some may be missing.
    find_defects : bool
        Whether "auto" takes pixels that disagree with the other frames as missing, such as those of
        moving things. That needs three frames or more.
    psf_background
        As for `deconvolve`.
    channel_axis : int, optional
        An axis of ``frames`` other than the first.
    boundary, regularization, iterations, noise, threshold, levels, limits, full_output, device, progress
        As for `deconvolve`.

    Returns
    -------
    result : array
        ``factor`` times as long as a frame on each axis, with the channels where a frame had them.
    report : object
        With ``full_output``: as for `deconvolve`, and with the ``shifts``.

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
    options = checked_options(
        method,
        boundary=boundary,
        regularization=regularization,
        iterations=iterations,
        noise=noise,
        threshold=threshold,
        levels=levels,
        limits=limits,
        find_defects=find_defects,
        psf_background=psf_background,
    )
    result, report = superresolve_with(
        frames, factor, options, shifts, motion, psf, channel_axis, device=device, progress=progress
    )
    return (result, report) if full_output else result


@array_function
def register(
    frames: ArrayLike | Sequence[ArrayLike],
    *,
    reference: int = 0,
    motion: Literal["shift", "affine"] = "shift",
    channel_axis: int | None = None,
    device: DeviceName = None,
) -> Array:
    """Find the motion of each frame to a fraction of a pixel, even if the frames are aliased.

    The frames may differ in gain and offset, and have outliers such as hot pixels and moving things.

    Parameters
    ----------
    frames : array, shape (n, ...)
        Signals, pictures or volumes of at least 8 pixels a side, which overlap by two thirds or more
        on each axis. NaN is a missing pixel.
    reference : int
        The frame that does not move.
    motion : {"shift", "affine"}
        "affine" also finds turns of up to about ten degrees, zooms and shears.
    channel_axis : int, optional
        The axis of colours or other channels, if there is one.
    device : str, optional
        As for `fit`.

    Returns
    -------
    array, shape (n, d) or, for "affine", (n, d, d + 1)
        In float64, as `superresolve` takes them: pixel i of a frame with shift s shows what the
        reference shows at i + s. Under a matrix M it shows what the reference does at ``M @ [*i, 1]``.

    Raises
    ------
    ValueError
        If the frames are too small.

    Warns
    -----
    ConvergenceWarning
        If a frame does not match the reference under any such motion.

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
    motion = checks.choice("motion", motion, ("shift", "affine"))
    target, origin, (array,) = gather(device, frames=frames)
    with target:
        stack = checked_frames(target, array, channel_axis, frame_axes=(1, 2, 3))
        reference = checks.axis_index("reference", reference, stack.shape[0])
        motions = motions_of(target, stack, reference, motion)
        return origin.deliver(motions.shifts.copy() if motion == "shift" else motions.matrices)

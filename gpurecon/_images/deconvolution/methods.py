"""The choice among the methods, for one real channel of one image."""

from dataclasses import replace

from ..._common import Tick, checks
from ..._device import Array, Device
from . import banks, noise, photons, pixels
from .direct import solve_directly
from .glimpses import ToHost, busiest_window
from .options import DeconvolutionOptions, Restored
from .restoration import restore
from .scene import standardised
from .spectra import Psf
from .wavelet import threshold_iteration

_WIENER_STEPS = 10  # the first settles the interior, and the others the borders
_ARRAYS_FOR_A_TRANSFORM = 5  # the spectra of the data, the PSF, its dual, the pilot and a trial


def deconvolve_channel(
    device: Device, data: Array, psf: Psf, options: DeconvolutionOptions, tick: Tick
) -> Restored:
    """The options have been through `with_noise_model`."""
    if options.counting:
        return Restored(_from_counts(device, data, psf, options, options.counting, tick), options)
    if options.is_general:
        return _best_estimate(device, data, psf, options, tick)
    require_complete(device, data, options)
    pilot = None
    if options.estimates_something:
        is_linear = options.method != "wavelet"  # like the method that it stands in for
        pilot, found = _best_estimate(device, data, psf, options.for_pilot(), tick, is_linear)
        options = replace(options, noise=found.noise)
    return published_method(device, data, psf, options, pilot, tick)


def with_noise_model(
    device: Device, image: Array, psf: Array, options: DeconvolutionOptions, to_host: ToHost
) -> DeconvolutionOptions:
    """Options that have the settings for photon counts, or else say that the noise is Gaussian.

    The image is an array of the device, or a lazy one of which ``to_host`` computes small parts.
    """
    request = options.photon_request
    if request is None or options.counting:
        return options
    place = busiest_window(image, to_host)
    window = device.asarray(image[place] if device.owns(image) else to_host(image[place]))
    settings = photons.recognise(device, window, window.ndim, psf, request)
    if settings is None:
        return replace(options, noise_model="gaussian")
    if options.boundary is None:
        wraps = photons.wrapping_axes(image, to_host)
    else:
        wraps = (options.boundary == "periodic",) * image.ndim
    window_wraps = [w and a == b for w, a, b in zip(wraps, window.shape, image.shape, strict=True)]
    settings, score = photons.settle(device, window, psf, window_wraps, settings, request)
    if options.boundary is None and window.shape == image.shape and not all(wraps):
        # An object that the edge cuts leaves a seam even where its light wraps round.
        everywhere = (True,) * image.ndim
        other, other_score = photons.settle(device, window, psf, everywhere, settings, request)
        if other_score < score:
            settings, wraps = other, everywhere
    return replace(options.counting_with(settings), wraps=wraps)


def _from_counts(
    device: Device,
    data: Array,
    psf: Psf,
    options: DeconvolutionOptions,
    settings: photons.Settings,
    tick: Tick,
) -> Array:
    if options.boundary != "symmetric":
        return photons.restore(
            device, data, psf, options.wraps or [False] * data.ndim, settings, tick
        )
    # Under mirroring a symmetric blur continues the data, and twice their length is a period.
    margins = [
        min(2 * width, length) for width, length in zip(psf.taps.shape, data.shape, strict=True)
    ]
    wraps = [2 * margin >= length for margin, length in zip(margins, data.shape, strict=True)]
    before = [0 if wrap else margin for wrap, margin in zip(wraps, margins, strict=True)]
    after = [n if wrap else m for wrap, m, n in zip(wraps, margins, data.shape, strict=True)]
    mirrored = pixels.extended(device, data, before, after, mirror=True)
    result = photons.restore(device, mirrored, psf, wraps, settings, tick)
    return device.asarray(result[pixels.window_at(before, data.shape)])


def require_complete(device: Device, data: Array, options: DeconvolutionOptions) -> None:
    if bool(device.xp.isnan(data).any()):
        raise ValueError(
            f"method={options.method!r} cannot handle missing pixels: use method='auto'"
        )


def published_method(
    device: Device, data: Array, psf: Psf, options: DeconvolutionOptions, pilot: Array, tick: Tick
) -> Restored:
    """The paper picks its parameters by the distance to the true image; here a pilot stands in."""
    flat = data.ravel()
    if options.estimates_something and bool((flat == flat[0]).all()):
        return Restored(data.copy(), options)
    filter_banks = None if options.method == "tikhonov" else banks.banks_for(psf.taps)
    mirror = options.boundary == "symmetric"
    if filter_banks and options.method == "wavelet":
        arrays = 8 + 2 * data.ndim + 2 * options.levels  # two buffers for each axis and level
        checks.require_memory(
            device, arrays * data.nbytes, "the wavelet iteration", "crop the data"
        )
        result, steps = threshold_iteration(
            device,
            data,
            filter_banks,
            mirror=mirror,
            soft=options.threshold == "soft",
            levels=options.levels,
            steps=options.iterations,
            pilot=pilot,
            tick=tick,
        )
        return Restored(result, replace(options, iterations=steps or None))
    checks.require_memory(
        device, _ARRAYS_FOR_A_TRANSFORM * data.nbytes, "the transform", "crop the data"
    )
    result, beta = solve_directly(
        device, data, psf, filter_banks, mirror, options.regularization, pilot
    )
    return Restored(result, replace(options, regularization=beta))


def _best_estimate(
    device: Device,
    data: Array,
    psf: Psf,
    options: DeconvolutionOptions,
    tick: Tick,
    is_linear: bool = False,
) -> Restored:
    """By the default method or, if ``is_linear``, by the much cheaper Wiener filter."""
    image, units = standardised(device, data)
    if units.deviation == 0:
        return Restored(
            device.xp.full(data.shape, units.mean, data.dtype), replace(options, noise=0.0)
        )
    is_complete = not bool(device.xp.isnan(image).any())
    law = None
    if is_linear or (is_complete and options.noise is None):
        law = noise.fit_power_law(device, image, psf.taps)
    scene, window, estimate = pixels.scene_of(device, image, psf, options.boundary or "free")
    del image

    if options.noise is not None:
        level = max(options.noise / units.deviation, noise.LEAST_NOISE)
    else:
        level = law.noise if law else noise.noise_from_misfit(scene, estimate)
    if law and is_linear:
        spectrum = scene.to_spectrum(estimate)
        scene.improve(
            spectrum, law.prior(scene, level), towards_zero=True, most_steps=_WIENER_STEPS
        )
        estimate = scene.to_pixels(spectrum)
    else:
        restore(scene, estimate, level, options.iterations, units.standard(options.limits), tick)
    del scene
    return Restored(
        units.restored(estimate[window], data.dtype),
        replace(options, noise=level * units.deviation),
    )

"""The choice among the methods, for one real channel of one image."""

from dataclasses import replace

from ..._common import Tick, checks
from ..._device import Array, Device
from . import banks, noise, pixels
from .direct import solve_directly
from .options import DeconvolutionOptions, Restored
from .restoration import restore
from .scene import standardised
from .wavelet import threshold_iteration

_WIENER_STEPS = 10  # the first settles the interior, and the others the borders
_ARRAYS_FOR_A_TRANSFORM = 5  # the spectra of the data, the PSF, its dual, the pilot and a trial


def deconvolve_channel(
    device: Device, data: Array, psf: Array, options: DeconvolutionOptions, tick: Tick
) -> Restored:
    if options.method == "auto":
        return _best_estimate(device, data, psf, options, tick)
    require_complete(device, data, options)
    pilot = None
    if options.estimates_something:
        for_pilot = replace(options, boundary="free", iterations=None)
        is_linear = options.method != "wavelet"  # like the method that it stands in for
        pilot, found = _best_estimate(device, data, psf, for_pilot, tick, is_linear)
        options = replace(options, noise=found.noise)
    return published_method(device, data, psf, options, pilot, tick)


def require_complete(device: Device, data: Array, options: DeconvolutionOptions) -> None:
    if bool(device.xp.isnan(data).any()):
        raise ValueError(
            f"method={options.method!r} cannot handle missing pixels: use method='auto'"
        )


def published_method(
    device: Device, data: Array, psf: Array, options: DeconvolutionOptions, pilot: Array, tick: Tick
) -> Restored:
    """The paper picks its parameters by the distance to the true image; here a pilot stands in."""
    flat = data.ravel()
    if options.estimates_something and bool((flat == flat[0]).all()):
        return Restored(data.copy(), options)
    filter_banks = None if options.method == "tikhonov" else banks.banks_for(psf)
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
    psf: Array,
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
        law = noise.fit_power_law(device, image, psf)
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
        restore(scene, estimate, level, options.iterations, tick)
    del scene
    return Restored(
        units.restored(estimate[window], data.dtype),
        replace(options, noise=level * units.deviation),
    )

"""The options of a deconvolution, and the choice among its methods for one real channel."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from .._backend import Array, Device, Tick, checks
from . import banks, noise, pixels, spectra
from .direct import solve_directly
from .restoration import restore
from .scene import standardised
from .wavelet import threshold_iteration

METHODS = ("auto", "tikhonov", "dual", "wavelet")


@dataclass(frozen=True)
class Settings:
    method: str
    boundary: str | None
    regularization: float | None
    iterations: int | None
    noise: float | None
    threshold: str = "hard"
    levels: int = 1

    @classmethod
    def checked(
        cls,
        *,
        method: Any,
        boundary: Any,
        regularization: Any,
        iterations: Any,
        noise: Any,
        threshold: Any,
        levels: Any,
    ) -> Self:
        method = checks.choice("method", method, METHODS)
        boundary = checks.choice("boundary", boundary, (None, "periodic", "symmetric", "free"))
        if boundary == "free" and method != "auto":
            raise ValueError(f"method={method!r} has no free boundary: use method='auto'")
        for name, is_set, users in (
            ("regularization", regularization is not None, ("tikhonov", "dual")),
            ("iterations", iterations is not None, ("wavelet", "auto")),
            ("threshold", threshold != "hard", ("wavelet",)),
            ("levels", levels != 1, ("wavelet",)),
        ):
            if is_set and method not in users:
                raise ValueError(
                    f"{name} belongs to method {' or '.join(map(repr, users))}, not {method!r}"
                )
        most = 1 if method == "dual" else float("inf")
        return cls(
            method,
            boundary,
            None
            if regularization is None
            else checks.number("regularization", regularization, 0, most),
            None if iterations is None else checks.integer("iterations", iterations, 1),
            None if noise is None else checks.number("noise", noise, 0),
            checks.choice("threshold", threshold, ("hard", "soft")),
            checks.integer("levels", levels, 1, 16),
        )

    @property
    def needs_pilot(self) -> bool:
        return (self.iterations if self.method == "wavelet" else self.regularization) is None

    def for_psf(self, psf: Array) -> Self:
        """With the boundary settled, once it is clear that the method can handle the PSF."""
        if self.method == "auto":
            return replace(self, boundary=self.boundary or "free")
        if self.method != "tikhonov" and banks.banks_for(psf) is None:
            raise ValueError(
                f"method={self.method!r} needs a separable, non-negative PSF of at most "
                f"{banks.LONGEST} taps on each axis: use method='auto' or 'tikhonov'"
            )
        symmetric = spectra.is_symmetric(psf)
        if self.boundary == "symmetric" and not symmetric:
            raise ValueError(
                f"method={self.method!r} with boundary='symmetric' needs a PSF that is symmetric about "
                "its centre on each axis: use method='auto', or boundary='periodic'"
            )
        return replace(self, boundary=self.boundary or ("symmetric" if symmetric else "periodic"))


class Restored(NamedTuple):
    pixels: Array
    settings: Settings
    """With whatever was estimated filled in."""


def deconvolve_channel(
    device: Device, data: Array, psf: Array, settings: Settings, tick: Tick
) -> Restored:
    if settings.method == "auto":
        return _best_estimate(device, data, psf, settings, tick)
    if bool(device.xp.isnan(data).any()):
        raise ValueError(
            f"method={settings.method!r} cannot handle missing pixels: use method='auto'"
        )
    pilot = None
    if settings.needs_pilot:
        free = replace(settings, boundary="free", iterations=None)
        pilot, found = _best_estimate(
            device, data, psf, free, tick, linear=settings.method != "wavelet"
        )
        settings = replace(settings, noise=found.noise)
    return published_method(device, data, psf, settings, pilot, tick)


def published_method(
    device: Device, data: Array, psf: Array, settings: Settings, pilot: Array, tick: Tick
) -> Restored:
    """The paper picks its parameters by the distance to the true image; here a pilot stands in."""
    flat = data.ravel()
    if settings.needs_pilot and bool((flat == flat[0]).all()):
        return Restored(data.copy(), settings)
    bank = None if settings.method == "tikhonov" else banks.banks_for(psf)
    mirror = settings.boundary == "symmetric"
    if bank and settings.method == "wavelet":
        needed = (8 + 2 * data.ndim + 2 * settings.levels) * data.nbytes
        checks.require_memory(device, needed, "the wavelet iteration", "crop the data")
        result, steps = threshold_iteration(
            device,
            data,
            bank,
            mirror,
            settings.threshold == "soft",
            settings.levels,
            settings.iterations,
            pilot,
            tick,
        )
        return Restored(result, replace(settings, iterations=steps or None))
    checks.require_memory(device, 5 * data.nbytes, "the transform", "crop the data")
    result, beta = solve_directly(device, data, psf, bank, mirror, settings.regularization, pilot)
    return Restored(result, replace(settings, regularization=beta))


def _best_estimate(
    device: Device, data: Array, psf: Array, settings: Settings, tick: Tick, linear: bool = False
) -> Restored:
    """By the default method or, if ``linear``, by the much cheaper Wiener filter."""
    image, mean, deviation = standardised(device, data)
    if deviation == 0:
        return Restored(device.xp.full(data.shape, mean, data.dtype), replace(settings, noise=0.0))
    complete, law = not bool(device.xp.isnan(image).any()), None
    if linear or (complete and settings.noise is None):
        law = noise.fit_power_law(device, image, psf)
    scene, window, *estimates = pixels.scene_of(device, image, psf, settings.boundary or "free")
    del image
    if settings.noise is not None:
        level = max(settings.noise / deviation, noise.LEAST_NOISE)
    else:
        level = law.noise if law else noise.noise_from_misfit(scene, estimates[0])
    if law and linear:
        spectrum = scene.to_spectrum(estimates.pop())
        scene.improve(spectrum, law.prior(scene, level), towards_zero=True, tolerance=1e-4, most=10)
        result = scene.to_pixels(spectrum)
    else:
        result = restore(scene, estimates, level, settings.iterations, tick)
    del scene
    return Restored(
        rescaled(result[window], data.dtype, mean, deviation),
        replace(settings, noise=level * deviation),
    )


def rescaled(standard: Array, dtype: Any, mean: float, deviation: float) -> Array:
    result = standard.astype(dtype, order="C")
    result *= deviation
    result += mean
    return result

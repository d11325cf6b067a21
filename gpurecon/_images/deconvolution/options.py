"""The options of a deconvolution, checked once and then passed as one object."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from ..._common import checks, warn
from ..._device import Array
from . import banks, photons, spectra

_DEEPEST_PACKET = 16
_METHODS = ("auto", "richardson-lucy", "tikhonov", "dual", "wavelet")


@dataclass(frozen=True)
class DeconvolutionOptions:
    """As for `gpurecon.deconvolve`. None is what is still to be estimated."""

    method: str
    boundary: str | None
    regularization: float | None
    iterations: int | None
    noise: float | None
    threshold: str
    levels: int
    limits: tuple[float, float] | None
    noise_model: str | None
    """ "poisson", "gaussian", or None while that is open."""
    counting: photons.Settings | None = None
    """Once the data have been taken for photon counts."""
    wraps: tuple[bool, ...] | None = None
    """For photon counts: which axes are periodic."""

    @classmethod
    def checked(
        cls,
        method: Any = "auto",
        boundary: Any = None,
        regularization: Any = None,
        iterations: Any = None,
        noise: Any = None,
        threshold: Any = "hard",
        levels: Any = 1,
        limits: Any = None,
    ) -> Self:
        method = checks.choice("method", method, _METHODS)
        if boundary is not None:
            rule = checks.boundary_rule(boundary)
            boundary = "symmetric" if rule == "mirror" else rule
        is_general = method in _METHODS[:2]
        if boundary == "free" and not is_general:
            raise ValueError(f"method={method!r} has no free boundary: use method='auto'")
        noise_model = None if noise is None else "gaussian"
        if isinstance(noise, str) and noise == "poisson":
            noise, noise_model = None, "poisson"
        elif noise is not None:
            noise = _checked_deviation(noise)
        if noise_model == "poisson" and not is_general:
            raise ValueError(
                f"noise='poisson' needs method 'auto' or 'richardson-lucy', not {method!r}"
            )
        if noise_model == "gaussian" and method == "richardson-lucy":
            raise ValueError(
                "method='richardson-lucy' is for counts: noise must be None or 'poisson'"
            )
        for name, is_set, users in (
            ("regularization", regularization is not None, ("tikhonov", "dual")),
            ("iterations", iterations is not None, ("wavelet", "auto", "richardson-lucy")),
            ("threshold", threshold != "hard", ("wavelet",)),
            ("levels", levels != 1, ("wavelet",)),
        ):
            if is_set and method not in users:
                raise ValueError(
                    f"{name} belongs to method {' or '.join(map(repr, users))}, not {method!r}"
                )
        if regularization is not None:
            largest = 1 if method == "dual" else math.inf
            regularization = checks.number("regularization", regularization, 0, largest)
        return cls(
            method,
            boundary,
            regularization,
            None if iterations is None else checks.integer("iterations", iterations, 1),
            noise,
            checks.choice("threshold", threshold, ("hard", "soft")),
            checks.integer("levels", levels, 1, _DEEPEST_PACKET),
            checks.limits(limits),
            noise_model,
        )

    @property
    def is_general(self) -> bool:
        """Whether the method takes any PSF, free borders and missing pixels."""
        return self.method in _METHODS[:2]

    @property
    def photon_request(self) -> photons.Request | None:
        """None if the data are not to be taken for photon counts."""
        if not self.is_general or self.noise_model == "gaussian":
            return None
        is_classic = self.method == "richardson-lucy"
        return photons.Request(
            is_classic, self.noise_model == "poisson", self.iterations, self.limits
        )

    def counting_with(self, settings: photons.Settings) -> Self:
        steps = settings.schedule.steps
        return replace(self, noise_model="poisson", counting=settings, iterations=steps)

    def for_dtype(self, dtype: Any) -> Self:
        if dtype.kind != "c":
            return self
        if self.noise_model == "poisson" or self.method == "richardson-lucy" or self.limits:
            raise TypeError("photon counts and limits need real data, not complex")
        return replace(self, noise_model="gaussian")

    def for_pilot(self) -> Self:
        """Of the estimate that stands in for the truth when a published method is tuned."""
        return replace(self, boundary="free", iterations=None, limits=None)

    @property
    def estimates_something(self) -> bool:
        """Whether the one parameter that the method needs has been left to the data."""
        if self.is_general:
            return self.noise is None and self.counting is None
        if self.method == "wavelet":
            return self.iterations is None
        return self.regularization is None

    def for_psf(self, psf: Array) -> Self:
        """With the boundary settled, once it is clear that the method can handle the PSF."""
        is_symmetric = spectra.is_symmetric(psf)
        cannot_mirror = self.boundary == "symmetric" and not is_symmetric
        if self.is_general:
            if cannot_mirror:
                warn(
                    "boundary='symmetric' needs a PSF that is symmetric about its centre on each axis, "
                    "so boundary='free' is used, which assumes nothing beyond the edge"
                )
            return replace(self, boundary="free" if cannot_mirror else self.boundary)
        if self.method != "tikhonov" and banks.banks_for(psf) is None:
            raise ValueError(
                f"method={self.method!r} needs a separable, non-negative PSF of at most "
                f"{banks.LONGEST} taps on each axis: use method='auto' or 'tikhonov'"
            )
        if cannot_mirror:
            raise ValueError(
                f"method={self.method!r} with boundary='symmetric' needs a PSF that is symmetric about "
                "its centre on each axis: use method='auto', or boundary='periodic'"
            )
        return replace(
            self, boundary=self.boundary or ("symmetric" if is_symmetric else "periodic")
        )


def _checked_deviation(noise: Any) -> float:
    try:
        float(noise)
    except (TypeError, ValueError):
        raise ValueError(
            f"noise must be a standard deviation or 'poisson', not {noise!r}"
        ) from None
    return checks.number("noise", noise, 0)


class Restored(NamedTuple):
    """One real channel."""

    pixels: Array
    options: DeconvolutionOptions
    """With whatever was estimated filled in."""

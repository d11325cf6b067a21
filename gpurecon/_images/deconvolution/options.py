"""The options of a deconvolution, checked once and then passed as one object."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from ..._common import checks, warn
from ..._device import Array
from . import banks, spectra

_DEEPEST_PACKET = 16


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
    ) -> Self:
        method = checks.choice("method", method, ("auto", "tikhonov", "dual", "wavelet"))
        if boundary is not None:
            rule = checks.boundary_rule(boundary)
            boundary = "symmetric" if rule == "mirror" else rule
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
        if regularization is not None:
            largest = 1 if method == "dual" else math.inf
            regularization = checks.number("regularization", regularization, 0, largest)
        return cls(
            method,
            boundary,
            regularization,
            None if iterations is None else checks.integer("iterations", iterations, 1),
            None if noise is None else checks.number("noise", noise, 0),
            checks.choice("threshold", threshold, ("hard", "soft")),
            checks.integer("levels", levels, 1, _DEEPEST_PACKET),
        )

    @property
    def estimates_something(self) -> bool:
        """Whether the one parameter that the method needs has been left to the data."""
        if self.method == "auto":
            return self.noise is None
        if self.method == "wavelet":
            return self.iterations is None
        return self.regularization is None

    def for_psf(self, psf: Array) -> Self:
        """With the boundary settled, once it is clear that the method can handle the PSF."""
        is_symmetric = spectra.is_symmetric(psf)
        cannot_mirror = self.boundary == "symmetric" and not is_symmetric
        if self.method == "auto":
            if cannot_mirror:
                warn(
                    "boundary='symmetric' needs a PSF that is symmetric about its centre on each axis, "
                    "so boundary='free' is used, which assumes nothing beyond the edge"
                )
            return replace(self, boundary="free" if cannot_mirror else self.boundary or "free")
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


class Restored(NamedTuple):
    """One real channel."""

    pixels: Array
    options: DeconvolutionOptions
    """With whatever was estimated filled in."""

"""The options of a deconvolution, checked once and then passed as one object."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from ..._common import checks

_DEEPEST_PACKET = 16
_PSF_WIDTHS = (0.5, 1.0)


@dataclass(frozen=True)
class DeconvolutionOptions:
    """The options of `gpurecon.deconvolve`. None is what is left to the data."""

    method: str
    boundary: str | None
    regularization: float | None
    iterations: int | None
    noise: float | None
    noise_kind: str | None
    """Either "poisson" or "gaussian"."""
    threshold: str
    levels: int
    limits: tuple[float, float] | None
    find_defects: bool
    psf_background: float | None
    psf_width: float | None

    @classmethod
    def of(
        cls,
        method: str = "auto",
        boundary: Any = None,
        regularization: Any = None,
        iterations: Any = None,
        noise: Any = None,
        threshold: Any = "hard",
        levels: Any = 1,
        limits: Any = None,
        find_defects: Any = True,
        psf_background: Any = "auto",
        psf_width: Any = "auto",
    ) -> Self:
        """Check each option on its own. `methods.checked_options` checks them against the method too."""
        if boundary is not None:
            rule = checks.boundary_rule(boundary)
            boundary = "symmetric" if rule == "mirror" else rule
        noise_kind = None if noise is None else "gaussian"
        if isinstance(noise, str) and noise == "poisson":
            noise, noise_kind = None, "poisson"
        elif noise is not None:
            noise = _checked_deviation(noise)
        if regularization is not None:
            regularization = checks.number("regularization", regularization, 0, math.inf)
        return cls(
            method,
            boundary,
            regularization,
            None if iterations is None else checks.integer("iterations", iterations, 1),
            noise,
            noise_kind,
            checks.choice("threshold", threshold, ("hard", "soft")),
            checks.integer("levels", levels, 1, _DEEPEST_PACKET),
            checks.limits(limits),
            bool(checks.choice("find_defects", find_defects, (True, False))),
            _number_or_auto("psf_background", psf_background, -math.inf, math.inf),
            _number_or_auto("psf_width", psf_width, *_PSF_WIDTHS),
        )

    def for_dtype(self, dtype: Any) -> Self:
        """Return the options for an image of that type."""
        if dtype.kind != "c":
            return self
        if self.noise_kind == "poisson" or self.limits:
            raise TypeError("photon counts and limits need real data, not complex")
        return replace(self, noise_kind="gaussian")

    def trusting(self) -> Self:
        """Return options that take the image and the PSF as they are."""
        return replace(self, find_defects=False, psf_width=self.psf_width or 1.0)


def _number_or_auto(name: str, value: Any, low: float, high: float) -> float | None:
    if isinstance(value, str):
        if value != "auto":
            raise ValueError(f"{name} must be a number or 'auto', not {value!r}")
        return None
    return checks.number(name, value, low, high)


def _checked_deviation(noise: Any) -> float:
    try:
        float(noise)
    except (TypeError, ValueError):
        raise ValueError(
            f"noise must be a standard deviation or 'poisson', not {noise!r}"
        ) from None
    return checks.number("noise", noise, 0)

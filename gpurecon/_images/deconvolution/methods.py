"""The table of methods, and the check of the options against it."""

from typing import Any, NamedTuple

from ..._common import checks
from .chan import PublishedMethod
from .gaussian import PatchShrinkage
from .options import DeconvolutionOptions
from .photons import PhotonCounting, RichardsonLucy
from .protocol import Method


class Entry(NamedTuple):
    """What a name of ``method=`` stands for."""

    candidates: tuple[type[Method], ...]
    """If several suit an image, a held-out test decides. A tie goes to the first."""
    parameters: tuple[str, ...]
    """The options that only some methods take."""
    noise_kinds: tuple[str, ...]
    is_general: bool
    """Whether it takes any PSF and motion, free borders and missing pixels."""
    mends: bool = False
    """Whether it looks for defects and for too wide a PSF."""


_EITHER, _GAUSSIAN, _POISSON = ("gaussian", "poisson"), ("gaussian",), ("poisson",)

METHODS = {
    "auto": Entry((PatchShrinkage, PhotonCounting), ("iterations",), _EITHER, True, mends=True),
    "richardson-lucy": Entry((RichardsonLucy,), ("iterations",), _POISSON, True),
    "tikhonov": Entry((PublishedMethod,), ("regularization",), _GAUSSIAN, False),
    "dual": Entry((PublishedMethod,), ("regularization",), _GAUSSIAN, False),
    "wavelet": Entry((PublishedMethod,), ("iterations", "threshold", "levels"), _GAUSSIAN, False),
}


def checked_options(method: Any = "auto", **given: Any) -> DeconvolutionOptions:
    """Return the options of `gpurecon.deconvolve`, or raise ValueError if they do not suit the method."""
    method = checks.choice("method", method, tuple(METHODS))
    entry, options = METHODS[method], DeconvolutionOptions.of(method, **given)
    if options.boundary == "free" and not entry.is_general:
        raise ValueError(f"method={method!r} has no free boundary: use method='auto'")
    if options.noise_kind == "poisson" and "poisson" not in entry.noise_kinds:
        users = _names(name for name, own in METHODS.items() if "poisson" in own.noise_kinds)
        raise ValueError(f"noise='poisson' needs method {users}, not {method!r}")
    if options.noise_kind == "gaussian" and "gaussian" not in entry.noise_kinds:
        raise ValueError(f"method={method!r} is for counts: noise must be None or 'poisson'")
    defaults = DeconvolutionOptions.of()
    for parameter in dict.fromkeys(name for own in METHODS.values() for name in own.parameters):
        is_set = getattr(options, parameter) != getattr(defaults, parameter)
        if is_set and parameter not in entry.parameters:
            users = _names(name for name, own in METHODS.items() if parameter in own.parameters)
            raise ValueError(f"{parameter} belongs to method {users}, not {method!r}")
    return options if entry.mends else options.trusting()


def _names(methods: Any) -> str:
    return " or ".join(map(repr, methods))

"""What a deconvolution came to."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from ..._device import Array
from . import tuned
from .options import DeconvolutionOptions


@dataclass(frozen=True, repr=False)
class DeconvolutionReport:
    """The values that `deconvolve` or `superresolve` used. Printing it lists them.

    With a ``channel_axis`` or complex data, each but ``method`` and ``shifts`` is a tuple with an entry
    for every real channel. What the method has no use for is None.

    Attributes
    ----------
    method : str
    boundary : str
        For photon counts whose axes differ, one rule for each, joined by commas.
    noise : float or "poisson"
        The standard deviation of Gaussian noise, or that the data were taken for photon counts.
    gain, offset, read_noise : float
        Of the camera, in the units of the image: a pixel is ``offset + gain · photons + read noise``.
    iterations : int
    regularization : float
    shifts : array, shape (n, 2)
        Of the frames, on the host.
    """

    method: str
    boundary: Any
    noise: Any
    gain: Any
    offset: Any
    read_noise: Any
    iterations: Any
    regularization: Any
    shifts: Array = None

    @classmethod
    def of(
        cls, found: Sequence[DeconvolutionOptions], has_channels: bool, shifts: Array = None
    ) -> Self:
        rows = [_values_of(options) for options in found]
        columns = zip(*rows, strict=True) if has_channels or len(rows) > 1 else rows[0]
        return cls(found[0].method, *columns, shifts=shifts)  # type: ignore[misc]

    def facts(self) -> dict[str, str]:
        """As text, without what is None and without the shifts."""
        facts = {}
        for field in fields(self)[:-1]:
            value = getattr(self, field.name)
            entries = value if isinstance(value, tuple) else (value,)
            texts = [
                f"{entry:.4g}" if isinstance(entry, float) else str(entry) for entry in entries
            ]
            if any(entry is not None for entry in entries):
                facts[field.name] = texts[0] if len(set(texts)) == 1 else "; ".join(texts)
        return facts

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {fact}" for name, fact in self.facts().items())


def _values_of(options: DeconvolutionOptions) -> tuple[Any, ...]:
    """The report's fields from ``boundary`` to ``regularization``."""
    boundary = options.boundary or "free"
    if options.boundary is None and options.wraps and any(options.wraps):
        rules = ["periodic" if wraps else "free" for wraps in options.wraps]
        boundary = "periodic" if all(options.wraps) else ", ".join(rules)
    if options.counting:
        return boundary, "poisson", *options.counting.camera, options.iterations, None
    steps = options.iterations or (tuned.STEPS if options.method == "auto" else None)
    return boundary, options.noise, None, None, None, steps, options.regularization

"""What a deconvolution came to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

from ..._device import Array
from .protocol import Facts


class ChannelFacts(NamedTuple):
    """What the report says of one real channel."""

    of_method: Facts
    psf_width: float
    psf_background: float


@dataclass(frozen=True, repr=False)
class DeconvolutionReport:
    """The values that `deconvolve` or `superresolve` used. Printing it lists them.

    With a ``channel_axis`` or complex data, each from ``boundary`` to ``psf_background`` is a tuple with
    an entry for every real channel. What the method has no use for is None.

    Attributes
    ----------
    method : str
    boundary : str
        For photon counts whose axes differ, one rule for each, joined by commas.
    noise : float or "poisson"
        The standard deviation of Gaussian noise, or that the data were restored as photon counts.
    gain, offset, read_noise : float
        Of the camera, in the units of the image: a pixel is ``offset + gain · photons + read noise``.
    correlation : tuple of float
        Between the noise of neighbouring pixels, along each axis. Where it is not 0, the other figures
        of the noise are those before the image was interpolated.
    iterations : int
    regularization : float
    psf_width : float
        The factor by which the PSF was narrowed, or 1.
    psf_background : float
        The level that was taken off the PSF, or 0.
    shifts : array, shape (n, d) or (n, d, d + 1)
        The frames' shifts or affine motions, on the host.
    defect_mask : array of bool
        Of the input's shape: the pixels that were not believed. None if none were looked for.
    defects : int
        How many those are.
    """

    method: str
    boundary: Any
    noise: Any
    gain: Any
    offset: Any
    read_noise: Any
    correlation: Any
    iterations: Any
    regularization: Any
    psf_width: Any
    psf_background: Any
    shifts: Array = None
    defect_mask: Array = field(default=None, compare=False)

    @classmethod
    def of(
        cls, method: str, channels: Sequence[ChannelFacts], has_channels: bool, **arrays: Array
    ) -> Self:
        """Gather the facts of the real channels."""
        rows = [(*own.of_method, *own[1:]) for own in channels]
        columns = zip(*rows, strict=True) if has_channels or len(rows) > 1 else rows[0]
        return cls(method, *columns, **arrays)

    @property
    def defects(self) -> int | None:
        """The number of pixels in `defect_mask`. For a Dask array, asking for it takes a pass."""
        return None if self.defect_mask is None else int(self.defect_mask.sum())

    def facts(self) -> dict[str, str]:
        """Return the values as text, without the arrays and whatever says nothing."""
        facts = {}
        is_by_channel = isinstance(self.boundary, tuple)
        for name in [own.name for own in fields(self)[:-2]] + ["defects"]:
            value = getattr(self, name)
            entries = value if is_by_channel and isinstance(value, tuple) else (value,)
            texts = list(map(_as_text, entries))
            if set(texts) - {"None", _SAYS_NOTHING.get(name)}:
                facts[name] = texts[0] if len(set(texts)) == 1 else "; ".join(texts)
        return facts

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {fact}" for name, fact in self.facts().items())


_SAYS_NOTHING = {"correlation": "0", "psf_width": "1", "psf_background": "0", "defects": "0"}


def _as_text(entry: Any) -> str:
    if isinstance(entry, tuple):
        return ", ".join(f"{own:.2f}" for own in entry) if any(entry) else "0"
    return f"{entry:.4g}" if isinstance(entry, float) else str(entry)

"""What a method of deconvolution has to offer. `methods.METHODS` lists those that do."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, Self

from ..._common import Tick
from ..._device import Array, Device
from .evidence import Evidence
from .frames import Burst
from .options import DeconvolutionOptions
from .spectra import Psf


class Facts(NamedTuple):
    """What a method puts in the report. What it has no use for is None."""

    boundary: str
    noise: float | str | None = None
    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None
    correlation: tuple[float, ...] | None = None
    iterations: int | None = None
    regularization: float | None = None


class Restored(NamedTuple):
    """One real channel, and its method with all that was estimated on the way."""

    pixels: Array
    method: "Method"


class Rehearsal(NamedTuple):
    """A small periodic image on which methods are compared."""

    device: Device
    counts: Array
    """In float32, on the scale where their variance is their mean."""
    psf: Psf
    mean_variance: float
    """Of the part before its edges were faded."""


class Method(Protocol):
    """A way to restore one real channel, with its settings. These hold for any block or moment."""

    @classmethod
    def proposed(cls, evidence: Evidence, options: DeconvolutionOptions) -> Self | None:
        """Return the method with its cheap settings, or None if it does not suit the options or the PSF."""

    @property
    def ceiling(self) -> float:
        """The value from which it takes pixels as saturated by itself, or infinity."""

    def rehearse(self, rehearsal: Rehearsal) -> Iterator[Array]:
        """Yield its result after each step that it could stop at. Only a method with rivals is asked."""

    def settled(self, evidence: Evidence) -> Self:
        """Return it with the settings that take longer to find."""

    @property
    def is_settled(self) -> bool:
        """Whether `restore` has nothing more to estimate."""

    def restore(self, device: Device, data: Array, psf: Psf, tick: Tick) -> Restored:
        """Deconvolve an image, in which NaN is a missing pixel."""

    def fuse(self, burst: Burst, tick: Tick) -> Restored:
        """Make one image from several frames."""

    def for_blocks(self, is_split: Sequence[bool]) -> tuple[Self, tuple[bool, ...]]:
        """Return it for blocks that are cut along some axes, and the axes whose margins must wrap round."""

    def facts(self) -> Facts:
        """Return its settings, for the report."""

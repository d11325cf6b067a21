"""The options of a resize, checked once and then passed as one object."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from ..._common import checks
from .exponential import CUBIC, Poles, sobolev_model
from .local import local_model
from .models import SceneModel

LOCAL_METHODS = ("quadratic", "two-piece")
_SOBOLEV_METHODS = ("sobolev", "min-norm")
_DEFAULT_A = -1.0


class ResizeOptions(NamedTuple):
    """As for `gpurecon.resize`."""

    method: str
    sensor: str
    sample: str
    a: float
    poles: Any
    """As given: `checked_poles` needs the number of axes."""
    limits: tuple[float, float] | None

    @classmethod
    def checked(
        cls,
        method: Any = "quadratic",
        sensor: Any = "box",
        sample: Any = "area",
        a: Any = _DEFAULT_A,
        poles: Any = None,
        limits: Any = None,
        allowed_samples: Sequence[str] = ("area", "restored", "reconstructed"),
    ) -> Self:
        method = checks.choice(
            "method", method, (*LOCAL_METHODS, *_SOBOLEV_METHODS, "least-squares", "nearest")
        )
        if poles is not None and method not in _SOBOLEV_METHODS:
            raise ValueError(f"poles belong to method 'sobolev' or 'min-norm', not {method!r}")
        a = checks.number("a", a)
        if a != _DEFAULT_A and method not in LOCAL_METHODS:
            raise ValueError(f"a belongs to method 'quadratic' or 'two-piece', not {method!r}")
        sensors = ("box", "point") if method in _SOBOLEV_METHODS else ("box", "gaussian", "point")
        sensor = checks.choice(f"sensor for method {method!r}", sensor, sensors)
        sample = checks.choice("sample", sample, allowed_samples)
        return cls(method, sensor, sample, a, poles, checks.limits(limits))

    def check_type(self, dtype: Any) -> None:
        """Raise TypeError if an image of that type cannot be held to the limits."""
        if self.limits and dtype.kind == "c":
            raise TypeError(f"limits need a real image, not {dtype}")

    @property
    def keeps_the_mean(self) -> bool:
        """Whether the output pixels share all of the scene among them."""
        return self.sample == "area" and self.sensor != "point"

    @property
    def is_local(self) -> bool:
        """Whether the pixels themselves are the scene's coefficients, so that nothing is solved."""
        return self.method in LOCAL_METHODS

    @property
    def has_poles(self) -> bool:
        return self.method in _SOBOLEV_METHODS

    def changes(self, pixels: int, outputs: int) -> bool:
        """Whether an axis needs work. At the same size, the same sensor sees the same pixels."""
        return outputs != pixels or self.sample == "restored"

    def output_width(self, pixels: int, outputs: int) -> float:
        """Of the sensor that takes the output, in input pixels."""
        return {"area": pixels / outputs, "restored": 0.0, "reconstructed": 1.0}[self.sample]

    def model(self, poles: Poles | None) -> SceneModel:
        """Along an axis with those poles, if the method has any."""
        if self.is_local:
            return local_model(self.method, self.sensor, self.a)
        if self.method == "least-squares":
            return sobolev_model(CUBIC, "point")
        assert poles is not None
        return sobolev_model(poles, self.sensor)

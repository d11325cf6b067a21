"""The types of the public interface's arguments."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy.typing

if TYPE_CHECKING:
    import scipy.interpolate


class DLPackArray(Protocol):
    """An array of CuPy, PyTorch or any other library that speaks DLPack."""

    def __dlpack_device__(self) -> tuple[Any, int]: ...


ArrayLike: TypeAlias = numpy.typing.ArrayLike | DLPackArray
"""An array on any device, or whatever NumPy can make one of. Results come back as its type."""

DeviceName: TypeAlias = Literal["cpu", "cuda", "auto"] | str | None
"""Where to compute; also "cuda:1" and so on. None is where the data are."""

Shape: TypeAlias = int | Sequence[int]
"""One count for all axes, or one for each."""

Lengths: TypeAlias = float | Sequence[float]
"""One length for all axes, or one for each."""

Anisotropy: TypeAlias = Literal["auto"] | tuple[float, float] | numpy.typing.ArrayLike
"""A symmetric matrix or, in 2-D, a ratio and an angle."""

Limits: TypeAlias = tuple[float | None, float | None] | Sequence[float | None]
"""The lowest and highest value of a result. None leaves that side open."""

Smoothing: TypeAlias = float | Literal["auto", "gcv"]
Uncertainty: TypeAlias = bool | Literal["calibrated"]
Loss: TypeAlias = Literal["squared", "huber"]
Boundary: TypeAlias = Literal["free", "mirror", "symmetric", "periodic"]
Boundaries: TypeAlias = Boundary | Sequence[Boundary]
Basis: TypeAlias = "Literal['omoms'] | scipy.interpolate.PPoly | scipy.interpolate.BSpline"

DeconvolutionMethod: TypeAlias = Literal["auto", "richardson-lucy", "tikhonov", "dual", "wavelet"]
Noise: TypeAlias = float | Literal["poisson"] | None
Threshold: TypeAlias = Literal["hard", "soft"]

InpaintingMethod: TypeAlias = Literal["auto", "spline", "patches"]
InterpolationMethod: TypeAlias = Literal["quadratic", "two-piece", "sobolev", "nearest"]
ResizeMethod: TypeAlias = InterpolationMethod | Literal["min-norm", "least-squares"]
Sensor: TypeAlias = Literal["box", "gaussian", "point"]
PointSample: TypeAlias = Literal["reconstructed", "restored"]
Sample: TypeAlias = Literal["area"] | PointSample
Poles: TypeAlias = int | Sequence[complex] | Sequence[Sequence[complex]]

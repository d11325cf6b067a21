"""What the algorithms see of a CPU or a GPU."""

import abc
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from . import catalogue
from .signatures import Kernel, Parameter, Variant

Array: TypeAlias = Any
"""A NumPy or CuPy array; as a public result, an array of the input's type. The libraries share no
static type."""

Program: TypeAlias = Callable[[], None]
"""Runs a fixed list of launches."""

_C_TYPES = {dtype: name for name, dtype in catalogue.DTYPES.items()}


class Launch(NamedTuple):
    """A kernel call whose arguments have been checked. It keeps its arrays alive."""

    kernel: Kernel
    variant: Variant
    extent: tuple[int, int, int]  # rows, columns, phases
    arguments: list[Any]


class Device(abc.ABC):
    """An array namespace and a kernel launcher. Work happens inside ``with device:``."""

    name: str
    xp: Any
    scratch_bytes: int
    """A good size for a temporary that is filled and read piece by piece."""
    is_massively_parallel: bool
    """Whether it pays to cut a serial job into pieces, although that triples the arithmetic."""

    fft_work_areas = 0
    """How many arrays of the input's size the library keeps for a transform and its inverse."""

    @property
    @abc.abstractmethod
    def rows_at_once(self) -> int:
        """How many rows of long, serial work a launch needs to keep the device busy."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:  # noqa: B027
        pass

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Device) and (other.name, other.xp) == (self.name, self.xp)

    def __hash__(self) -> int:
        return hash(self.name)

    @abc.abstractmethod
    def owns(self, array: Array) -> bool:
        """Whether this device's kernels can take the array."""

    @abc.abstractmethod
    def describe(self) -> str:
        """One line for ``gpurecon info``."""

    @abc.abstractmethod
    def to_host(self, array: Array) -> Array: ...

    @abc.abstractmethod
    def free_bytes(self) -> int: ...

    def release_caches(self) -> None:  # noqa: B027
        """Give back the memory that libraries keep for later calls."""

    @abc.abstractmethod
    def program(self, launches: Iterable[Launch], is_repeated: bool = False) -> Program:
        """Prepare launches to be run in order, any number of times, with no further checks.

        ``is_repeated`` promises that it will be run more than once.
        """

    @abc.abstractmethod
    def fft(self, name: str, x: Array, **options: Any) -> Array:
        """The transform of that name in `scipy.fft`, as a contiguous array."""

    def fft_planes(self, planes: Array, used_rows: slice, is_inverse: bool) -> None:
        """Fourier transform each plane of a contiguous complex volume, in place.

        In space, only some rows are in use: the others are zero before, or of no interest afterwards.
        """
        at_once = max(
            self.scratch_bytes // planes[0].nbytes, 1
        )  # the library may need as much again
        for start in range(0, len(planes), at_once):
            group = planes[start : start + at_once]
            result = self.fft(
                "ifftn" if is_inverse else "fftn", group, axes=(1, 2), overwrite_x=True
            )
            if result is not group:
                group[...] = result

    def asarray(self, array: Array, dtype: Any = None) -> Array:
        """A host array, or one of this device, as a C-contiguous array here."""
        return self.xp.asarray(array, dtype=dtype, order="C")

    def asarrays(self, *arrays: Array) -> list[Array]:
        """Small host arrays of float64 or int64, in one transfer."""
        joined = self.asarray(np.concatenate([np.ravel(a).view(np.int64) for a in arrays]))
        ends = np.cumsum([a.size for a in arrays]).tolist()
        return [
            joined[end - a.size : end].view(a.dtype).reshape(a.shape)
            for a, end in zip(arrays, ends, strict=True)
        ]

    def run(self, name: str, rows: int, columns: int, phases: int = 1, /, **arguments: Any) -> None:
        """Launch a kernel once, with arguments as for `bind`."""
        self.program([self.bind(name, rows, columns, phases, **arguments)])()

    def bind(
        self, name: str, rows: int, columns: int, phases: int = 1, /, **arguments: Any
    ) -> Launch:
        """Check a call against the kernel's signature.

        ``kernels/core/common.h`` says what rows, columns and phases are. A team has one column.
        Type parameters follow from the arrays; integer template parameters are passed by name.
        A record is any hashable that has the record's fields as attributes. None is a null pointer.
        """
        kernel = catalogue.kernels()[name]
        chosen = {key: str(arguments.pop(key)) for key in kernel.template if key in arguments}
        if arguments.keys() != {p.name for p in kernel.parameters}:
            expected = ", ".join(p.name for p in kernel.parameters)
            raise TypeError(f"kernel {name} takes {expected}; got {', '.join(arguments)}")
        values = []
        for parameter in kernel.parameters:
            value = arguments[parameter.name]
            if not parameter.is_array:
                value = _by_value(parameter.type, value)
            elif value is not None:
                fault = self._array_fault(value, parameter, kernel, chosen)
                if fault:
                    raise TypeError(f"argument {parameter.name} of kernel {name} {fault}")
            values.append(value)
        variant = tuple(chosen.get(key, "?") for key in kernel.template)
        if variant not in kernel.variants:
            raise TypeError(f"kernel {name} has no variant {variant}")
        return Launch(kernel, variant, (int(rows), int(columns), int(phases)), values)

    def _array_fault(
        self, array: Array, parameter: Parameter, kernel: Kernel, chosen: dict[str, str]
    ) -> str | None:
        """What is wrong with an array as that parameter, if anything."""
        if not self.owns(array):
            return f"is not an array on {self.name}"
        if not array.flags.c_contiguous:
            return "is not contiguous"
        if not (parameter.is_const or getattr(array.flags, "writeable", True)):
            return "is read-only"
        found = _C_TYPES.get(array.dtype) or str(array.dtype)
        wanted = parameter.type
        if wanted in kernel.template:  # the first array of a template type settles that type
            wanted = chosen.setdefault(wanted, found)
        return None if found == wanted else f"must hold {wanted}, not {found}"


def _by_value(c_type: str, value: Any) -> Any:
    if c_type == "Index":
        return np.int64(operator.index(value))
    if c_type == "double":
        return np.float64(value)
    return _record(c_type, value)


@functools.lru_cache(maxsize=1024, typed=True)
def _record(c_type: str, value: Any) -> Any:
    # An array of one element, because CuPy 13 takes no structured scalar; and of plain bytes, because
    # CuPy would inspect the fields at every launch.
    dtype = catalogue.records()[c_type]
    fields = tuple(getattr(value, field) for field in dtype.names or ())
    return np.array([fields], dtype).view(f"V{dtype.itemsize}")

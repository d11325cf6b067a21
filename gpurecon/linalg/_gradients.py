"""Gradients of banded solves.

For ``A x = b`` and the gradient g with respect to x, that for b is ``y = A⁻ᴴ g``, and that for the entry
(i, j) of A is ``−yᵢ conj(xⱼ)``.
"""

from collections.abc import Callable, Sequence
from typing import Any

from .._device import Array, Device, Tape, adopt, move
from ._call import Call


class Adjoint:
    """The two solutions, each with an axis of right-hand sides. The sign is taken once, with x."""

    def __init__(self, device: Device, minus_x: Array, y: Array) -> None:
        self.xp = device.xp
        self.minus_x = minus_x
        self.y = y

    def diagonal(self, offset: int, left: Array = None, right: Array = None) -> Array:
        """Of ``left rightᴴ``, by default the gradient for A: the entries (j + offset, j), in order."""
        left, right = (self.y, self.minus_x) if left is None else (left, right)
        size = left.shape[-2]
        count = max(size - abs(offset), 0)
        rows = left[..., max(offset, 0) :, :][..., :count, :]
        columns = right[..., max(-offset, 0) :, :][..., :count, :]
        products = rows * (columns.conj() if columns.dtype.kind == "c" else columns)
        return products[..., 0] if products.shape[-1] == 1 else products.sum(axis=-1)

    def bands(self, offsets: Sequence[int], diagonal: Callable[[int], Array]) -> Array:
        """In SciPy's storage, where each entry stays in its column."""
        *batch, size, _ = self.y.shape
        bands = self.xp.zeros((*batch, len(offsets), size), self.y.dtype)
        for row, offset in enumerate(offsets):
            bands[..., row, _columns_of(offset, size)] = diagonal(offset)
        return bands


def _columns_of(offset: int, size: int) -> slice:
    return slice(max(-offset, 0), max(size - max(offset, 0), 0))


def attached(
    tape: Tape,
    call: Call,
    result: Any,
    solve_adjoint: Callable[[Array], Array],
    of_the_matrix: Callable[[Adjoint], dict[str, Array]],
) -> Any:
    if not tape:
        return result
    is_vector = call.array("b", 1).ndim == 1
    minus_x = None
    if tape.wanted != {"b"}:  # a copy in any case: the caller may change the result in place
        with call.device:
            x = move(adopt("the solution", result)[0], call.device)
            minus_x = -(x[..., None] if is_vector else x)

    def backward(gradient: Array) -> dict[str, Array]:
        y = solve_adjoint(gradient[..., None] if is_vector else gradient)
        found = {"b": y[..., 0] if is_vector else y}
        if minus_x is not None:
            found |= of_the_matrix(Adjoint(call.device, minus_x, y))
        return found

    return tape.attach(result, call.device, backward)


def offsets_of_triangle(rows: int, lower: bool) -> range:
    return range(rows) if lower else range(1 - rows, 1)


def conjugate_transpose(device: Device, bands: Array, upper: int) -> Array:
    """Of general bands that have so many diagonals above the main one."""
    rows, size = bands.shape[-2:]
    result = device.xp.zeros_like(bands)
    for row in range(rows):
        offset = row - upper
        result[..., rows - 1 - row, _columns_of(-offset, size)] = bands[
            ..., row, _columns_of(offset, size)
        ].conj()
    return result


def of_hermitian(adjoint: Adjoint, rows: int, lower: bool) -> Array:
    """Each entry off the diagonal stands for its mirror image too."""

    def diagonal(offset: int) -> Array:
        own = adjoint.diagonal(offset)
        return own + adjoint.diagonal(-offset).conj() if offset else own.real

    return adjoint.bands(offsets_of_triangle(rows, lower), diagonal)


def of_factor(adjoint: Adjoint, factor: Array, lower: bool) -> Array:
    """For ``A = L Lᴴ`` it is ``−y (Lᴴx)ᴴ − x (Lᴴy)ᴴ``; for ``A = UᴴU``, ``−(U x) yᴴ − (U y) xᴴ``."""
    offsets, size = offsets_of_triangle(factor.shape[-2], lower), factor.shape[-1]

    def times_upper(vectors: Array) -> Array:
        product = adjoint.xp.zeros_like(vectors)
        for row, offset in enumerate(offsets):
            entries = factor[..., row, _columns_of(offset, size), None]
            distance = abs(offset)
            product[..., : max(size - distance, 0), :] += (
                entries.conj() if lower else entries
            ) * vectors[..., distance:, :]
        return product

    minus_x, y = adjoint.minus_x, adjoint.y
    pairs = [(y, times_upper(minus_x)), (minus_x, times_upper(y))]
    pairs = pairs if lower else [pair[::-1] for pair in pairs]

    def diagonal(offset: int) -> Array:
        return adjoint.diagonal(offset, *pairs[0]) + adjoint.diagonal(offset, *pairs[1])

    return adjoint.bands(offsets, diagonal)

"""`fuse`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...._common import Progress, array_function, checks, ticker
from ...._common.types import ArrayLike, DeviceName
from ...._device import Array, Device, count_true, gather, result_dtype
from ..arrays import Units, standardised
from .alignment import Alignment, estimated
from .choice import chosen
from .geometry import Stack, VoxelGrid, checked_affine, steps_of
from .problem import Problem

_MOST_STEPS = 30
_TOLERANCE = 1e-4  # of the squared residual of the first guess


class FusionReport(NamedTuple):
    """What `fuse` found.

    Attributes
    ----------
    affines : array, shape (n, 4, 4)
        Those of the stacks, corrected for their motions against the first.
    gains : array, shape (n,)
        The brightness of each stack over that of the first.
    regularization : float
    held_out : float
        The RMS error at voxels that were hidden from a fit to a part of the volume.
    """

    affines: Array
    gains: Array
    regularization: float
    held_out: float


@array_function
def fuse(
    stacks: Sequence[ArrayLike],
    affines: Sequence[ArrayLike] | ArrayLike,
    *,
    spacing: float | None = None,
    like: tuple[Sequence[int], ArrayLike] | None = None,
    align: bool = True,
    regularization: float | None = None,
    full_output: bool = False,
    device: DeviceName = None,
    progress: Progress = False,
) -> tuple[Any, ...]:
    """Make one sharp volume from stacks of thick slices, which may be shifted, orthogonal or oblique.

    Each voxel of a stack is taken for the mean of the scene over its box. The result fits those means by
    least squares, with a penalty on its curvature.

    Parameters
    ----------
    stacks : sequence of arrays
        Real volumes of any shapes. NaN is a missing voxel.
    affines : sequence of arrays, shape (4, 4)
        For each stack, the matrix from voxel indices to positions, as in NIfTI.
    spacing : float, optional
        The result has cubic voxels this wide, along the axes of the first stack and over its extent.
        By default it is the finest step of any stack.
    like : (shape, affine), optional
        The result's grid, in place of that. Where no stack reaches, the result goes on smoothly.
    align : bool
        Whether to look for small rigid motions and for gains, against the first stack. They are used
        only if they help to predict held-out voxels.
    regularization : float, optional
        The weight of the squared Laplacian, in voxels of the result, over the number of data for each
        of those. By default it is chosen on held-out voxels.
    full_output : bool
        Whether to return a report too.
    device, progress
        As for `fit`.

    Returns
    -------
    volume : array
        In floating point, with the brightness of the first stack.
    affine : NumPy array, shape (4, 4)
    report : object
        With ``full_output``. It has the corrected ``affines``, the ``gains``, the ``regularization``,
        and the RMS error at voxels that were ``held_out``.

    Raises
    ------
    ValueError
        For bad arguments, or a stack that lies wholly outside the result.
    MemoryError
        Before the work starts, if it would not fit.

    See Also
    --------
    superresolve : Frames of one shape, with an optical blur.

    Examples
    --------
    >>> import numpy as np, gpurecon
    >>> z, y, x = np.indices((12, 12, 12))
    >>> scene = np.sin(z) + np.sin(y)
    >>> stacks = [scene.reshape(4, 3, 12, 12).mean(1), scene.reshape(12, 4, 3, 12).mean(2)]
    >>> affines = np.array([np.diag([3.0, 1, 1, 1]), np.diag([1.0, 3, 1, 1])])
    >>> affines[0, 0, 3] = affines[1, 1, 3] = 1  # the centre of the first slice
    >>> volume, affine = gpurecon.fuse(stacks, affines)
    >>> bool(np.std(volume - scene) < 0.1)
    True
    """
    matrices = _checked_affines(stacks, affines)
    if like is not None and spacing is not None:
        raise ValueError("give spacing or like, not both")
    if regularization is not None:
        regularization = checks.positive("regularization", regularization)
    named = {f"stacks[{k}]": own for k, own in enumerate(stacks)}
    target, origin, arrays = gather(device, **named)
    with target, ticker(progress, "fuse") as tick:
        voxels, units = _standardised(target, dict(zip(named, arrays, strict=True)))
        placed = list(map(Stack, voxels, matrices))
        if like is None:
            finest = min(steps_of(own).min() for own in matrices)
            grid = placed[0].grid.with_spacing(
                checks.positive("spacing", finest if spacing is None else spacing)
            )
        else:
            grid = VoxelGrid.checked(like)
        for name, own in zip(named, placed, strict=True):
            if not count_true(target, ~target.xp.isnan(own.near(grid).voxels)):
                raise ValueError(f"{name} has no known voxel inside the result: check its affine")
        Problem.margins_if_there_is_room(target, placed, grid)

        zero = -units.mean / (units.deviation or 1)
        alignments = [Alignment.none(len(placed))]
        if align and len(placed) > 1 and units.deviation:
            alignments += estimated(target, placed, zero)
        choice = chosen(target, placed, grid, alignments, regularization, zero, tick)
        problem = Problem(target, choice.alignment.applied_to(placed, zero), grid)
        del placed, voxels
        scene = problem.solve(choice.regularization, _MOST_STEPS, _TOLERANCE, tick)
        dtype = np.result_type(*(result_dtype(own.dtype) for own in arrays))
        volume = origin.deliver(units.restored(scene[problem.window], dtype))
    motions, gains = choice.alignment
    report = FusionReport(
        motions @ matrices, gains, choice.regularization, choice.error * units.deviation
    )
    return (volume, grid.affine, report) if full_output else (volume, grid.affine)


def _checked_affines(stacks: Any, affines: Any) -> list[Array]:
    if not (hasattr(stacks, "__len__") and hasattr(affines, "__len__")):
        raise TypeError("stacks and affines must be lists, with an entry for each stack")
    if not 0 < len(stacks) == len(affines):
        raise ValueError(
            f"there must be at least one stack, and an affine for each; not {len(stacks)} and {len(affines)}"
        )
    return [checked_affine(f"affines[{k}]", own) for k, own in enumerate(affines)]


def _standardised(device: Device, named: dict[str, Array]) -> tuple[list[Array], Units]:
    """Return the stacks in common units."""
    for name, array in named.items():
        checks.require_real(name, array)
        if array.ndim != 3 or array.size == 0:
            raise ValueError(
                f"{name} must be a volume, with three axes, but has shape {array.shape}"
            )
    flat = [checks.floating(device, name, array)[0].ravel() for name, array in named.items()]
    joined, units = standardised(device, device.xp.concatenate(flat))
    parts = device.xp.split(joined, np.cumsum([own.size for own in flat])[:-1].tolist())
    return [part.reshape(own.shape) for part, own in zip(parts, named.values(), strict=True)], units

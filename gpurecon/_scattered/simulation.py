"""`simulate`: draws from the posterior."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, Unpack

import numpy as np

from .._common import array_function, as_real, checks, ticker
from .._common.types import ArrayLike, Shape
from .._device import Array
from .coordinates import Sampling
from .options import FitKeywords
from .posterior import Calibration, RandomNumbers, SolvedColumns, draws_on_nodes
from .problem import Problem, split_covariates
from .spline import Spline


@array_function
def simulate(
    points: ArrayLike,
    values: ArrayLike,
    shape: Shape | None = None,
    *,
    draws: int,
    seed: int | np.random.Generator | None = None,
    **options: Unpack[FitKeywords],
) -> Array:
    """Random fields that agree with the samples: draws from the posterior of `fit`.

    Their mean is the fit, and their deviation is `Spline.std`. Unlike the fit, each is as rough as
    the field itself. Use them for the uncertainty of a volume, a contour or a maximum.

    Parameters
    ----------
    points : array, shape (samples, axes) or (samples,)
        Column k is the position on axis k of the result.
    values : array, shape (samples, ...)
        Trailing axes are channels, which are drawn independently.
    shape : int or sequence of int, optional
        The nodes on each axis.
    draws : int
        How many. Each costs about one solve.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same draws, on any device. By default they are new each time.
    **options
        Any keywords of `fit`. ``covariates`` is a pair, as in `reconstruct`, and their effects are
        held at the estimate. With ``limits``, draws around the limited fit are clipped to them.

    Returns
    -------
    array, shape (draws, *shape, *channels)

    Raises
    ------
    ValueError, MemoryError
        As `fit` does.

    See Also
    --------
    Spline.std : The deviation alone, with no sampling noise to speak of.

    Examples
    --------
    >>> import numpy as np, gpurecon
    >>> rng = np.random.default_rng(0)
    >>> points = rng.random((200, 2))
    >>> values = np.sin(6 * points[:, 0]) + rng.normal(0, 0.1, 200)
    >>> fields = gpurecon.simulate(points, values, (20, 20), draws=50, seed=1)
    >>> share_above_half = (fields > 0.5).mean(axis=(1, 2))
    >>> bool(0 < share_above_half.std() < 0.03)
    True
    """
    count = checks.integer("draws", draws, 1)
    first_seed = int(np.random.default_rng(seed).integers(1 << 62))
    keywords, at_nodes = split_covariates(options)
    problem = Problem.checked(Sampling.of(points, values, keywords), shape, at_nodes)
    for_draws = dataclasses.replace(problem.points.options, uncertainty=False, is_for_draws=True)
    samples = problem.points.on(problem.points.grid, for_draws)
    device, table = problem.points.device, problem.values.table
    needed = count * math.prod(problem.points.grid.shape) * table[0].nbytes
    checks.require_memory(device, needed, f"{count:,} draws", "ask for fewer at a time")
    random = RandomNumbers(device, first_seed, is_gaussian=True)
    fields: Any = None

    with device, ticker(problem.progress, "simulate") as tick:

        def draw(solved: SolvedColumns) -> None:
            nonlocal fields
            term, system, fit_options, columns, grid = solved
            if fields is None:  # a default grid is settled only now
                fields = device.xp.empty((count, *grid.shape, table.shape[1]), table.dtype)
            for column in columns.tolist():
                own = fields[..., column]
                draws_on_nodes(term, system, fit_options, solved.knots, random, own, tick)

        data, fitted = samples.fit_in_full(problem.values, tick, draw)
        parts = 2 if problem.values.dtype.kind == "c" else 1
        fields *= device.asarray(np.repeat(data.details.noise, parts) / math.sqrt(parts))
        if calibration := Calibration.of(fitted, np.arange(table.shape[1])):
            local = calibration.on_lattice(
                device, data.grid, 1, device.asarray(np.array(calibration.typical))
            )
            by_column = [calibration.by_column.get(column, 1.0) for column in range(table.shape[1])]
            fields *= device.xp.sqrt(local[..., None] * device.asarray(np.array(by_column)))
        mean = Spline(data, problem.on_the_device).grid(covariates=at_nodes)
        fields += as_real(mean.reshape(*data.grid.shape, -1))
        if data.details.limits:
            device.xp.clip(fields, *data.details.limits, out=fields)
        return problem.origin.deliver(problem.values.shaped(fields))

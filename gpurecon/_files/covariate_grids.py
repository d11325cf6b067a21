"""Covariates at the nodes of a grid, from rasters of them."""

from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from .._scattered import Grid
from . import columns
from .formats import format_of
from .pictures import read_picture
from .tables import Table

_ROUNDING = 1e-3  # of a step: how far beyond a raster's last position a node may lie


class CovariateGrid(NamedTuple):
    path: Path
    raster: xr.DataArray
    """With its axes in the table's order."""

    @classmethod
    def read(cls, path: Path, table: Table) -> Self:
        if format_of(path) not in (".nc", ".zarr", ".npy"):
            raise ValueError(
                f"{path}: a covariate's grid must be .nc or .zarr, or .npy on the nodes"
            )
        raster = read_picture(path)
        if raster.ndim != len(table.axis_names):
            raise ValueError(
                f"{path} has {raster.ndim} axes, but the table has {len(table.axis_names)}"
            )
        by_role = {columns.axis_of(str(dim)): dim for dim in raster.dims}
        wanted = [columns.axis_of(name) for name in table.axis_names]
        if None not in wanted and set(wanted) == by_role.keys() and format_of(path) != ".npy":
            raster = raster.transpose(*(by_role[role] for role in wanted))
        return cls(path, raster)

    def on(self, grid: Grid) -> Any:
        """Interpolated linearly if it has coordinates, and NaN beyond those."""
        raster = self.raster.astype(float)
        if not all(dim in raster.coords for dim in raster.dims):
            if raster.shape != grid.shape:
                raise ValueError(
                    f"{self.path} has no coordinates, so it needs the grid's shape {grid.shape}, "
                    f"not {raster.shape}"
                )
            return raster.values
        for dim, nodes in zip(raster.dims, grid.node_positions(), strict=True):
            positions = raster[dim].values
            if positions.dtype.kind == "M":  # a table's dates are days since 1970
                positions = (positions - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
            inside = np.clip(nodes, positions.min(), positions.max())
            is_near = abs(inside - nodes) <= _ROUNDING * np.ptp(positions) / len(positions)
            if not is_near.any():
                raise ValueError(f"{self.path} does not overlap the grid along {dim}")
            raster = raster.assign_coords({dim: positions}).interp(
                {dim: np.where(is_near, inside, nodes)}
            )
        return raster.values

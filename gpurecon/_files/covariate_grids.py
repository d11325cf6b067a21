"""Covariates at the nodes of a grid, from rasters of them."""

from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from .._common import meaning
from .._scattered import Grid
from .arrays.gdal import TURN
from .pictures import read_picture
from .tables import Table

_ROUNDING = 1e-3  # of a step: how far beyond a raster's last position a node may lie


class CovariateGrid(NamedTuple):
    path: Path
    raster: xr.DataArray
    """With its axes in the table's order."""

    @classmethod
    def read(cls, path: Path, table: Table) -> Self:
        raster = read_picture(path)
        if meaning.notes_on(raster, "y").get("positive") == "down" or TURN in raster.attrs:
            raise ValueError(
                f"{path} has no unrotated place on the map, so it cannot be laid on the grid"
            )
        if raster.ndim != len(table.axis_names):
            raise ValueError(
                f"{path} has {raster.ndim} axes, but the table has {len(table.axis_names)}"
            )
        by_role = meaning.dims_by_role(raster)
        wanted = "zyx"[-raster.ndim :]
        if set(wanted) == by_role.keys():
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
            positions, wanted = self._along(dim, nodes)
            raster = raster.assign_coords({dim: positions}).interp({dim: wanted})
        return raster.values

    def at(self, points: Any) -> Any:
        """The same at scattered points."""
        raster = self.raster.astype(float)
        if not all(dim in raster.coords for dim in raster.dims):
            raise ValueError(f"{self.path} has no coordinates, so it has no values at points")
        along = {
            dim: self._along(dim, column) for dim, column in zip(raster.dims, points.T, strict=True)
        }
        raster = raster.assign_coords({dim: positions for dim, (positions, _) in along.items()})
        return raster.interp(
            {dim: xr.DataArray(wanted) for dim, (_, wanted) in along.items()}
        ).values

    def _along(self, dim: Any, wanted: Any) -> tuple[Any, Any]:
        """The raster's positions in the table's terms, and the wanted ones drawn in from its outer cells."""
        raster = self.raster
        positions = raster[dim].values
        if " since " in meaning.notes_on(raster, dim).get("units", ""):
            positions = xr.decode_cf(xr.Dataset(coords={dim: raster[dim].variable}))[dim].values
        if positions.dtype.kind == "M":  # a table's dates are days since 1970
            positions = (positions - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
        if meaning.role_of(raster, dim) == "x" and meaning.is_in_degrees(raster, dim):
            middle = positions.mean()
            wanted = np.where(
                abs(wanted - middle) > 180, (wanted - middle + 180) % 360 + middle - 180, wanted
            )
        step = np.ptp(positions) / max(len(positions) - 1, 1)
        reach = _ROUNDING + (0.5 if raster.attrs.get("node_offset") == 1 else 0)
        inside = np.clip(wanted, positions.min(), positions.max())
        is_near = abs(inside - wanted) <= reach * step
        if len(wanted) and not is_near.any():
            raise ValueError(f"{self.path} does not overlap the grid along {dim}")
        return positions, np.where(is_near, inside, wanted)

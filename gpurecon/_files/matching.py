"""Laying a mask, a covariate or a PSF on an image by what their axes mean."""

from typing import Any

import numpy as np
import xarray as xr

from .._common import meaning, shape_text
from .._common.meaning import CHANNEL
from .arrays import crs, nifti
from .arrays.labelling import by_roles

_SAME_PLACE = 0.25  # of a step


def _says_nothing(array: xr.DataArray) -> bool:
    return bool(array.encoding.get("has_no_meaning"))


def with_axes_of(image: xr.DataArray, other: xr.DataArray, name: str) -> xr.DataArray:
    """The other array under the image's names for the same axes, and running the same way.

    It has no channels, and may lack the image's moments and series. If either came with no meaning,
    the axes are paired from the last on.
    """
    own = [dim for dim in image.dims if dim != CHANNEL]
    if _says_nothing(image) or _says_nothing(other):
        in_space = meaning.dims_in_space(image)
        dims = in_space if other.ndim == len(in_space) else own
        if other.ndim != len(dims):
            raise ValueError(
                f"{name} has shape {other.shape}, but the image has {tuple(image.sizes[dim] for dim in own)}"
            )
        return xr.DataArray(other.values, dims=dims)

    is_a_map = meaning.is_a_map(other)
    dims_by_role = meaning.dims_by_role(image)
    other = by_roles(other)
    other = other.squeeze(
        [role for role in other.dims if role not in dims_by_role and other.sizes[role] == 1],
        drop=True,
    )
    # A plain stack does not say whether its planes are depths or moments.
    spare = [role for role in dims_by_role if role not in other.dims and role != CHANNEL]
    if "z" in other.dims and "z" not in dims_by_role and spare:
        other = other.drop_vars("z", errors="ignore").rename(z=spare[0])
    if not set(other.dims) <= dims_by_role.keys():
        raise ValueError(f"{name} has the axes {other.dims}, but the image has {image.dims}")
    if nifti.TO_SPACE in image.attrs and nifti.TO_SPACE in other.attrs:
        other = _turned_like(by_roles(image), other)
    elif meaning.is_a_map(image):
        # A picture of a map has north at the top.
        steps = {
            role: meaning.step_of(other, role) if is_a_map else usual
            for role, usual in (("x", 1), ("y", -1))
        }
        opposed = [
            role
            for role, step in steps.items()
            if role in other.dims
            and (step or 0) * (meaning.step_of(image, dims_by_role[role]) or 0) < 0
        ]
        other = other.isel(dict.fromkeys(opposed, slice(None, None, -1)))
    elif is_a_map and (meaning.step_of(other, "y") or 0) > 0:
        other = other.isel(y=slice(None, None, -1))
    renamed = other.rename(
        {role: dims_by_role[str(role)] for role in other.dims if role != dims_by_role[str(role)]}
    )
    return renamed.transpose(*(dim for dim in image.dims if dim in renamed.dims))


def _turned_like(image: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    """Two NIfTI volumes may store the same space in different orders and directions."""
    turn = np.linalg.solve(nifti.affine_of(image), nifti.affine_of(other))[:3, :3]
    onto = np.abs(turn).argmax(axis=0)
    if len(set(onto)) < 3 or not set("xyz") <= set(other.dims):
        return other
    opposed = ["xyz"[k] for k in range(3) if turn[onto[k], k] < 0]
    flipped = other.isel(dict.fromkeys(opposed, slice(None, None, -1)))
    # Its own affine has to follow its axes to their new names.
    to_space = np.reshape(other.attrs[nifti.TO_SPACE], (4, 4))[:, [*np.argsort(onto), 3]]
    renamed = flipped.rename({"xyz"[k]: "xyz"[onto[k]] for k in range(3)})
    return renamed.assign_attrs({nifti.TO_SPACE: to_space.ravel()})


def laid_on(image: xr.DataArray, other: xr.DataArray, name: str) -> xr.DataArray:
    """The values of a mask or a covariate at the image's pixels. It may cover more than the image."""
    are_maps = meaning.is_a_map(image) and meaning.is_a_map(other)
    if are_maps and meaning.crs_name(image) and meaning.crs_name(other):
        own, theirs = crs.crs_of(image), crs.crs_of(other)
        if (
            own
            and theirs
            and not own.equals(theirs, ignore_axis_order=True)
            and own.to_epsg(25) != theirs.to_epsg(25)
        ):
            raise ValueError(
                f"{name} is in {theirs.name}, but the image in {own.name}: warp it first"
            )
    other = with_axes_of(image, other, name)
    for dim in other.dims:
        are_alike = meaning.notes_on(image, dim).get("units") == meaning.notes_on(other, dim).get(
            "units"
        )
        role = meaning.role_of(image, dim)
        is_a_place = (are_maps and role in ("x", "y", meaning.SPACE)) or (
            are_alike and role in ("z", meaning.TIME) and are_maps
        )
        if is_a_place and meaning.step_of(image, dim) and meaning.step_of(other, dim):
            other = other.isel({dim: _places_of(image, other, dim, name)})
    if any(other.sizes[dim] != image.sizes[dim] for dim in other.dims):
        expected = shape_text(image.sizes[dim] for dim in other.dims)
        raise ValueError(
            f"{name} has shape {shape_text(other.shape)}, but the image has {expected}"
        )
    if nifti.TO_SPACE in image.attrs and nifti.TO_SPACE in other.attrs:
        to_index = np.linalg.solve(
            nifti.affine_of(by_roles(image)), nifti.affine_of(by_roles(other))
        )
        says_where = not np.allclose(np.abs(nifti.affine_of(by_roles(other))[:3]), np.eye(4)[:3])
        if says_where and np.abs(to_index - np.eye(4)).max() > _SAME_PLACE:
            raise ValueError(f"{name} does not lie where the image does: their affines differ")
    return xr.DataArray(other.values, dims=other.dims)


def _places_of(image: xr.DataArray, other: xr.DataArray, dim: Any, name: str) -> Any:
    """For each of the image's positions, the index of the same one in the other array."""
    wanted, positions = image[dim].values.astype(float), other[dim].values.astype(float)
    slack = _SAME_PLACE * abs(meaning.step_of(image, dim) or 0)
    if meaning.role_of(image, dim) == "x" and meaning.is_in_degrees(image, dim):
        west = positions.min() - slack
        wanted = np.where(
            (wanted < west) | (wanted > positions.max() + slack),
            west + (wanted - west) % 360,
            wanted,
        )
    order = np.argsort(positions)
    nearest = order[np.rint(np.interp(wanted, positions[order], np.arange(len(order)))).astype(int)]
    if np.abs(positions[nearest] - wanted).max() > slack:
        raise ValueError(
            f"{name} does not lie on the image's pixels: along {dim} it has {len(positions)} from "
            f"{positions.min():g} to {positions.max():g}, and the image {len(wanted)} from "
            f"{wanted.min():g} to {wanted.max():g}"
        )
    return nearest

"""Warps, holes and stacks, each beside what one would use otherwise."""

import numpy as np
import pytest
from scipy import ndimage

import gpurecon

from . import thick_slices

TURN = np.array([[0.96, -0.28], [0.28, 0.96]])
WARPS = {
    "deskew": ((64, 200, 200), np.array([[1, 0, 0], [0, 1, 0], [1.7, 0, 1]]), (64, 200, 310)),
    "turn": ((1500, 1500), TURN, (1500, 1500)),
    "turn and shrink": ((1500, 1500), 0.4 * TURN, (600, 600)),
}


@pytest.mark.parametrize("tool", ["gpurecon", "scipy"])
@pytest.mark.parametrize("name", WARPS)
def test_affine_warp(benchmark, name, tool):
    (shape, matrix, output), benchmark.group = WARPS[name], f"warp, {name}"
    image = np.random.default_rng(0).random(shape, np.float32)
    places = np.tensordot(matrix, np.indices(shape), 1)
    calls = {
        "gpurecon": lambda: gpurecon.warp(image, places, output),
        "scipy": lambda: ndimage.affine_transform(
            image, np.linalg.inv(matrix), output_shape=output
        ),
    }
    benchmark.pedantic(calls[tool], rounds=3)


@pytest.mark.parametrize("options", [{}, {"smoothing": 1e-3}], ids=["windows", "whole"])
def test_nine_missing_pixels(benchmark, options):
    rng, benchmark.group = np.random.default_rng(0), "inpaint, nine pixels of 2000²"
    image = ndimage.gaussian_filter(rng.normal(size=(2000, 2000)), 3).astype(np.float32)
    image[tuple(rng.integers(0, 2000, (2, 9)))] = np.nan
    benchmark.pedantic(gpurecon.inpaint, (image,), options)


@pytest.mark.parametrize("tool", ["gpurecon", "scipy"])
def test_fuse(benchmark, tool):
    rng, benchmark.group = np.random.default_rng(0), "fuse, 128³"
    stacks, affines = thick_slices.orthogonal_stacks(rng, thick_slices.brain(rng, 128))
    calls = {
        "gpurecon": lambda: gpurecon.fuse(stacks, affines),
        "scipy": lambda: thick_slices.averaged(stacks, affines, (128,) * 3),
    }
    benchmark.pedantic(calls[tool])

"""The time of a forward and a backward pass together, over that of the forward alone."""

import time

import numpy as np
import pytest

import gpurecon


def jobs(rng):
    """Each a function and its arrays, all of which get gradients."""
    points, image = rng.random((200_000, 2)), rng.random((512, 512))
    few, holes = rng.random((20_000, 3)), rng.random(image.shape) < 0.5
    places = np.indices(image.shape) * 0.9 + rng.random((2, 512, 512))
    lines, bands = rng.random((2000, 500)), rng.random((4, 2000, 1000))
    return {
        "reconstruct, 2-D": (
            lambda p, v, w: gpurecon.reconstruct(p, v, 400, weights=w),
            [points, np.sin(9 * points[:, 0]) + rng.normal(0, 0.1, len(points)), 1 + points[:, 0]],
        ),
        "reconstruct, 3-D": (
            lambda p, v: gpurecon.reconstruct(p, v, 50),
            [few, np.sin(9 * few[:, 0]) * np.cos(7 * few[:, 1]) + rng.normal(0, 0.1, len(few))],
        ),
        "reconstruct, 3-D, exact samples, smoothing given": (
            lambda p, v: gpurecon.reconstruct(p, v, 50, smoothing=1e-3),
            [few, np.sin(9 * few[:, 0])],
        ),
        "inpaint": (lambda image: gpurecon.inpaint(image, holes, method="spline"), [image]),
        "warp": (gpurecon.warp, [image, places]),
        "resample": (
            lambda v, p: gpurecon.resample(v, p, 200, smoothing=1e-6),
            [lines, lines[::-1].copy()],
        ),
        "resize": (lambda image: gpurecon.resize(image, 2048), [image]),
        "interpolate, image only": (lambda image: gpurecon.interpolate(image, places), [image]),
        "interpolate": (gpurecon.interpolate, [image, places]),
        "solve_tridiagonal": (
            gpurecon.linalg.solve_tridiagonal,
            [bands[0, :, 1:].copy(), 3 + bands[1], bands[2, :, 1:].copy(), bands[3, ..., None]],
        ),
    }


@pytest.mark.parametrize("name", list(jobs(np.random.default_rng(0))))
def test_backward_pass(benchmark, name):
    torch = pytest.importorskip("torch")
    function, arrays = jobs(np.random.default_rng(0))[name]
    plain = [torch.tensor(array) for array in arrays]
    tracked = [tensor.clone().requires_grad_() for tensor in plain]
    pull = torch.rand_like(function(*plain))
    forward = []
    for _ in range(3):
        start = time.perf_counter()
        function(*plain)
        forward.append(time.perf_counter() - start)
    benchmark.group = "gradients"
    benchmark.pedantic(lambda: torch.autograd.grad(function(*tracked), tracked, pull), rounds=3)
    benchmark.extra_info.update(name=name, forward=min(forward))

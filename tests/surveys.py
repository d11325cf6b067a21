"""Synthetic sample patterns on [0, n] in each axis, and a field to sample."""

import numpy as np


def field(points):
    """Detail at several scales, for points in cells."""
    x, y, z = (points[:, k % points.shape[1]] for k in range(3))
    return np.sin(x / 9 + np.cos(y / 13)) * np.cos(z / 11) + 0.3 * np.sin(x / 2.5) * np.sin(y / 3)


def pattern(kind, n, ndim=2, seed=0):
    rng = np.random.default_rng(seed)
    if kind == "pixels":
        return np.argwhere(rng.random((n + 1,) * ndim) < 0.3).astype(float)
    if kind in ("tracks", "holes"):
        start, end = rng.uniform(0, n, (2, 12, 1, ndim))
        if kind == "holes":
            end = start + rng.normal(0, 0.15 * n, start.shape)
            start[..., 0], end[..., 0] = 0, n
        points = (start + (end - start) * np.linspace(-0.5, 1.5, 8 * n)[:, None]).reshape(-1, ndim)
        return points[((points >= 0) & (points <= n)).all(axis=1)]
    if kind == "corner":
        return rng.uniform(0, n / 8, (n**ndim // 50, ndim))
    return rng.uniform(0, n, (int({"sparse": 0.01, "even": 1, "dense": 4}[kind] * n**ndim), ndim))


def survey(kind, n, ndim=2, noise=0.05, seed=0):
    """Points, values, and the options for a grid of unit steps."""
    points = pattern(kind, n, ndim, seed)
    values = field(points) + np.random.default_rng(seed + 1).normal(0, noise, len(points))
    return points, values, {"shape": (n + 1,) * ndim, "bounds": [(0, n)] * ndim}

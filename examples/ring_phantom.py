"""A ring seen only along radial lines, after Arigovindan et al., figure 12."""

import numpy as np

import gpurecon

from . import gallery, rms, save


def ring(y, x):
    return 255.0 * (abs(np.hypot(y, x) - 70) < 25)


def rebuild():
    """The true ring, the samples, and the fits of degree 1 and 3."""
    angles = np.sort(np.random.default_rng(0).uniform(0, np.pi, 24))[:, None]
    radii = np.arange(-128.0, 129)
    points = np.stack([radii * np.sin(angles), radii * np.cos(angles)], -1).reshape(-1, 2)
    grid = {"spacing": 1, "bounds": [(-128, 128)] * 2, "smoothing": 0.1}
    fits = [gpurecon.reconstruct(points, ring(*points.T), degree=n, **grid) for n in (1, 3)]
    return ring(*np.mgrid[-128:129, -128:129]), points, fits


def main():
    truth, points, (linear, cubic) = rebuild()
    seen = np.full(truth.shape, 128.0)
    seen[tuple(np.rint(points + 128).astype(int).T)] = ring(*points.T)
    pictures = {"samples": seen}
    pictures[f"linear: RMS {rms(linear - truth):.1f}"] = linear
    pictures[f"cubic: RMS {rms(cubic - truth):.1f}"] = cubic
    save(gallery(pictures, 3), "ring-phantom.jpg")


if __name__ == "__main__":
    main()

"""The tutorial's pictures, and what smoothing, tension and anisotropy each do."""

import numpy as np
from matplotlib.figure import Figure

import gpurecon

from . import save


def landscape(y, x):
    """A diagonal ridge, and a hill."""
    ridge = 60 * np.exp(-(((y - 0.6 * x - 1) / 1.2) ** 2))
    return ridge + 40 * np.exp(-((y - 8) ** 2 + (x - 2) ** 2) / 3)


def knobs():
    rng = np.random.default_rng(1)
    y, x = rng.uniform(0, 10, (2, 250))
    noisy = landscape(y, x) + rng.normal(0, 6, 250)
    cliff = np.where(x < 3.5, 60.0, 0.0)
    beside_a_gap = (x < 4.2) | (x > 9)
    ripples = 30 + 30 * np.sin(1.2 * (y - x))
    rows = {
        "smoothing": [((y, x), noisy, {"smoothing": s, "tension": 0}) for s in (1e-4, "auto", 3)],
        "tension": [
            (
                (y[beside_a_gap], x[beside_a_gap]),
                cliff[beside_a_gap],
                {"tension": t, "smoothing": 1e-3},
            )
            for t in (0, 0.05, 0.9)
        ],
        "anisotropy": [
            ((y[:90], x[:90]), ripples[:90], {"anisotropy": a}) for a in (None, (2, 45), "auto")
        ],
    }
    figure = Figure((11, 10), layout="constrained")
    for panels, (name, fits) in zip(figure.subplots(3, 3), rows.items(), strict=True):
        for panel, (points, values, options) in zip(panels, fits, strict=True):
            nodes = gpurecon.reconstruct(points, values, 101, bounds=[(0, 10)] * 2, **options)
            image = panel.imshow(nodes, origin="lower", extent=(0, 10, 0, 10), vmin=-25, vmax=75)
            panel.plot(*points[::-1], "k.", markersize=2)
            panel.set(title=f"{name}={options[name]!r}", xticks=[], yticks=[])
        figure.colorbar(image, ax=panels, extend="both", shrink=0.8)
    return figure


def main():
    rng = np.random.default_rng(0)
    y, x = rng.uniform(0, 10, (2, 400))
    is_land = np.hypot(y - 10, x - 10) > 4.5
    y, x = y[is_land], x[is_land]
    height = landscape(y, x) + rng.normal(0, 3, len(x))
    spline = gpurecon.fit((y, x), height, spacing=0.1, bounds=[(0, 10)] * 2, uncertainty=True)
    save(spline.plot(), "tutorial-map.png")

    points = rng.uniform(-1, 1, (20_000, 3))
    shell = np.exp(-(((np.linalg.norm(points, axis=1) - 0.6) / 0.15) ** 2))
    volume = gpurecon.fit(points, shell + rng.normal(0, 0.1, len(points)), (41, 41, 41))
    save(volume.plot(), "tutorial-volume.png")
    save(knobs(), "knobs.png")


if __name__ == "__main__":
    main()

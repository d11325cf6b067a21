"""``gpurecon demo``."""

import time
from pathlib import Path
from typing import Any

import click
import numpy as np

from .. import fit
from .._common import shape_text
from . import options as shared


@click.command()
@click.option(
    "--fraction",
    type=click.FloatRange(0.001, 1),
    default=0.1,
    show_default=True,
    help="The share of the terrain to sample.",
)
@shared.plot("gpurecon-demo.png")
@shared.device
def demo(fraction: float, plot: Path, device: str) -> None:
    """Sample real terrain at random, rebuild it with no tuning, and save a figure."""
    from matplotlib import cbook

    from . import plots

    sample: Any = cbook.get_sample_data("jacksboro_fault_dem.npz")
    terrain = sample["elevation"].astype(float)
    kept = np.random.default_rng(0).random(terrain.shape) < fraction
    start = time.perf_counter()
    spline = fit(
        np.argwhere(kept),
        terrain[kept],
        terrain.shape,
        bounds=[(0, n - 1) for n in terrain.shape],
        device=device,
        progress=shared.shows_progress(),
    )
    rebuilt = spline.grid()
    seconds = time.perf_counter() - start
    error = float(np.sqrt(np.mean((rebuilt - terrain) ** 2)))
    with plots.saved(plot, lambda: _figure(terrain, kept, rebuilt, error)):
        shared.summarise(
            device=spline.report.device,
            terrain=f"Jacksboro fault, {shape_text(terrain.shape)} nodes, "
            f"{terrain.min():.0f} to {terrain.max():.0f} m",
            samples=f"{spline.report.samples_used:,} ({fraction:.1%})",
            smoothing=f"{spline.smoothing:.3g}, tension {spline.tension:.3g} (chosen from the samples)",
            RMS_error=f"{error:.2f} m",
            time=f"{seconds:.2f} s",
            figure=plot,
        )


def _figure(terrain: Any, kept: Any, rebuilt: Any, error: float) -> Any:
    from . import plots

    figure, axes = plots.panels(3, size=(4.2, 3.7))
    style = {"cmap": "terrain", "vmin": terrain.min(), "vmax": terrain.max()}
    rows, columns = np.nonzero(kept)
    axes[0].imshow(np.full(terrain.shape, np.nan))
    axes[0].scatter(columns, rows, s=2, c=terrain[kept], linewidths=0, **style)
    axes[1].imshow(rebuilt, **style)
    figure.colorbar(axes[2].imshow(terrain, **style), label="elevation (m)", shrink=0.8)
    titles = (f"{kept.sum():,} samples", f"Rebuilt: RMS error {error:.1f} m", "True terrain")
    for axis, title in zip(axes, titles, strict=True):
        axis.set(title=title, xticks=[], yticks=[])
    return figure

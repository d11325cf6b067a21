"""Runnable examples. Each saves its figure: ``python -m examples.NAME [FOLDER]``."""

import os
import sys
from pathlib import Path

import numpy as np
import skimage.data
import skimage.io
from matplotlib.figure import Figure


def data_file(name):
    """The path of that file in GPURECON_DATA, or None."""
    folder = os.environ.get("GPURECON_DATA")
    return Path(folder) / name if folder and (Path(folder) / name).exists() else None


def picture(name):
    """A classic test picture from GPURECON_DATA, or else scikit-image's cameraman."""
    path = data_file(f"images/{name}.png")
    return (skimage.io.imread(path) if path else skimage.data.camera()).astype(float)


def rms(array):
    return float(np.sqrt(np.nanmean(np.square(array))))


def gallery(pictures, columns, size=3.0, limits=(0, 255)):
    rows = -(-len(pictures) // columns)
    figure = Figure((size * columns, 1.08 * size * rows), layout="constrained")
    for k, (title, pixels) in enumerate(pictures.items()):
        axes = figure.add_subplot(rows, columns, k + 1, xticks=[], yticks=[])
        shown = np.clip(pixels / limits[1], 0, 1) if pixels.ndim == 3 else pixels
        axes.imshow(shown, cmap="gray", vmin=limits[0], vmax=limits[1])
        axes.set_title(title, fontsize=10)
    return figure


def save(figure, name):
    path = Path(sys.argv[1] if len(sys.argv) > 1 else ".") / name
    figure.savefig(path, dpi=90)
    print(f"saved {path}")

"""A volume from a tracked freehand ultrasound sweep. Needs GPURECON_DATA."""

import numpy as np
from matplotlib.figure import Figure

import gpurecon

from . import data_file, save


def main():
    sweep = np.load(data_file("frames/ultrasound-spine.npz"))
    rows, columns = np.mgrid[60:360:3, 200:620:3].reshape(2, -1)  # inside the image
    pixels = np.stack([columns, rows, 0 * rows, 1 + 0 * rows])
    x, y, z = (sweep["image_to_reference"] @ pixels)[:, :3].swapaxes(0, 1)  # in mm, for each frame
    echo = sweep["frames"][:, rows, columns]
    volume = gpurecon.reconstruct((z, y, x), echo, spacing=0.5, max_distance=2)

    figure = Figure((12, 4.4), layout="constrained")
    for axis, panel in enumerate(figure.subplots(1, 3)):
        section = volume.take(volume.shape[axis] * 2 // 3, axis)
        height, width = 0.5 * np.array(section.shape)
        panel.imshow(
            section, cmap="gray", vmin=0, vmax=255, origin="lower", extent=(0, width, 0, height)
        )
        up, across = "zyx".replace("zyx"[axis], "")
        panel.set(xlabel=f"{across}, mm", ylabel=f"{up}, mm", facecolor="lightsteelblue")
    save(figure, "ultrasound-volume.jpg")


if __name__ == "__main__":
    main()

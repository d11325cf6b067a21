"""A colour picture mapped on a cylinder, after Arigovindan et al., figure 11."""

import numpy as np
import skimage.data

import gpurecon

from . import gallery, save


def main():
    image = skimage.data.astronaut()
    rows, columns = np.indices(image.shape[:2]) / 511
    angle = (columns - 0.5) * np.pi
    coordinates = [15 + 230 * rows + 40 * np.cos(angle), 150 + 120 * np.sin(angle)]
    warped = gpurecon.warp(image, coordinates, (300, 300), channel_axis=-1, fill=255)
    save(gallery({"source": image, "on a cylinder": warped}, 2, size=4), "cylinder.jpg")


if __name__ == "__main__":
    main()

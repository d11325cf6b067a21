"""The separable warp of Condat and Montanvert, figure 7, beside backward mapping."""

import numpy as np
from scipy import fft, ndimage

import gpurecon

from . import gallery, picture, rms, save

UNIT = np.arange(512) / 511
MAPS = (511 * (0.5 * UNIT**2 + 0.5 * UNIT), 511 * (2.2 * UNIT - 3.6 * UNIT**2 + 2.4 * UNIT**3))


def inverse(positions, nodes):
    return np.interp(nodes, positions, np.arange(512))


def both_ways(image):
    source = np.meshgrid(*(inverse(m, np.arange(512)) for m in MAPS), indexing="ij")
    return gpurecon.warp(image, MAPS), ndimage.map_coordinates(image, source, mode="mirror")


def aliasing(image):
    """The RMS distance of each method from an alias-free warp, where the map shrinks most.

    That warp is sampled three times as finely and cut off at the output's Nyquist frequency.
    """
    fine = (np.arange(1536) - 1) / 3
    source = np.meshgrid(*(inverse(m, fine) for m in MAPS), indexing="ij")
    spectrum = fft.dctn(ndimage.map_coordinates(image, source, mode="mirror"), norm="forward")
    ideal = fft.idctn(spectrum[:512, :512], norm="forward")
    return [rms((warped - ideal)[8:-8, 210:302]) for warped in both_ways(image)]


def main():
    image = picture("barbara")
    pictures = {"source": image}
    methods = zip(("forward", "backward"), both_ways(image), aliasing(image), strict=True)
    for name, warped, error in methods:
        print(f"{name}: aliasing {error:.2f} grey levels RMS")
        pictures[f"{name}: aliasing {error:.2f}"] = warped
    save(gallery(pictures, 3, size=4.5), "separable-warp.jpg")


if __name__ == "__main__":
    main()

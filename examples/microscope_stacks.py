"""A real widefield bead and two confocal stacks, in all three sections. Needs GPURECON_DATA."""

import numpy as np
import tifffile
from matplotlib.figure import Figure
from scipy import ndimage

import gpurecon

from . import data_file, save


def centred(psf):
    """A measured PSF, with its background off and its peak in the middle."""
    kernel = np.maximum(psf - np.median(psf[psf > 0]), 0)
    peak = np.unravel_index(ndimage.gaussian_filter(kernel, 1).argmax(), kernel.shape)
    reach = np.minimum(peak, np.subtract(kernel.shape, 1) - peak)
    return kernel[tuple(slice(p - r, p + r + 1) for p, r in zip(peak, reach, strict=True))]


def main():
    epfl = np.load(data_file("blurred/epfl-bars-bead.npz"))
    confocal_psf = centred(tifffile.imread(data_file("blurred/confocal-psf.tif")))
    stacks = {  # with the height of a voxel over its width
        "widefield bead": (epfl["bead_data"], epfl["bead_psf"], 2.5),
        "confocal beads": (
            tifffile.imread(data_file("blurred/confocal-beads.tif")),
            confocal_psf,
            5.7,
        ),
        "confocal lines": (
            tifffile.imread(data_file("blurred/confocal-lines.tif")),
            confocal_psf,
            5.7,
        ),
    }
    figure = Figure((15, 8), layout="constrained")
    panels = figure.subplots(3, 6, subplot_kw={"xticks": [], "yticks": []})
    for pair, (name, (stack, psf, height)) in enumerate(stacks.items()):
        sharp, report = gpurecon.deconvolve(stack, psf, full_output=True)
        print(name, report, sep="\n")
        z, y, x = np.unravel_index(
            ndimage.gaussian_filter(sharp, (1.5, 4, 4)).argmax(), stack.shape
        )
        for column, (title, volume) in enumerate(
            {name: stack, "deconvolved": sharp}.items(), 2 * pair
        ):
            sections = {"xy": volume[z], "xz": volume[:, y], "yz": volume[:, :, x]}
            for panel, (plane, section) in zip(panels[:, column], sections.items(), strict=True):
                panel.imshow(section, cmap="magma", aspect=1 if plane == "xy" else height)
                panel.set_title(f"{title}, {plane}", fontsize=10)
    save(figure, "microscope-stacks.png")


if __name__ == "__main__":
    main()

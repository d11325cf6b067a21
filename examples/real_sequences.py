"""Real frames and a real confocal stack, with no shifts or noise level given. Needs GPURECON_DATA."""

import os
from pathlib import Path

import numpy as np
import tifffile

import gpurecon

from . import gallery, save


def main():
    data = Path(os.environ["GPURECON_DATA"])
    before, after = {}, {}

    for name in ("text", "disk", "eia"):
        frames = tifffile.imread(data / "frames" / f"mdsp-{name}.tif")
        before[f"{name}: one frame"] = frames[1]
        after[f"{name}: {len(frames)} frames"] = gpurecon.superresolve(frames, 4)
    stack = tifffile.imread(data / "blurred" / "confocal-lines.tif")
    sharp = gpurecon.deconvolve(stack, tifffile.imread(data / "blurred" / "confocal-psf.tif"))
    for pictures, title, volume in ((before, "confocal", stack), (after, "deconvolved", sharp)):
        plane = volume[volume.std(axis=(1, 2)).argmax()].astype(float)
        pictures[title] = 255 * (plane - plane.min()) / np.ptp(plane)
    save(gallery(before | after, 4, size=3.6), "real-sequences.jpg")


if __name__ == "__main__":
    main()

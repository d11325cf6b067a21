"""Real frames, with no shifts or noise level given. Needs GPURECON_DATA."""

import os
from pathlib import Path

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
    save(gallery(before | after, 3, size=3.6), "real-sequences.jpg")


if __name__ == "__main__":
    main()

"""A texture with half of its pixels missing, and with lost blocks, by the spline and by default."""

import numpy as np

import gpurecon

from . import gallery, picture, rms, save


def main():
    image, rng = picture("barbara")[280:440, 340:500], np.random.default_rng(0)
    masks = {
        "half missing": rng.random(image.shape) < 0.5,
        "lost blocks": np.kron(rng.random((20, 20)) < 0.12, np.ones((8, 8), bool)),
    }
    pictures = {}
    for name, missing in masks.items():
        pictures[name] = np.where(missing, 0, image)
        for method in ("spline", "auto"):
            filled = gpurecon.inpaint(image, missing, method=method)
            pictures[f"{method}: {20 * np.log10(255 / rms(filled - image)):.1f} dB"] = filled
    save(gallery(pictures, 3), "texture.jpg")


if __name__ == "__main__":
    main()

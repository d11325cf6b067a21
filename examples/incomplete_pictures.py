"""Pictures from some of their pixels, after Arigovindan et al., figures 3 to 10."""

import numpy as np
import skimage.data
from scipy import ndimage

import gpurecon

from . import gallery, rms, save


def main():
    image = skimage.data.camera()[40:297, 130:387].astype(float)
    strength = abs(ndimage.gaussian_laplace(image, 1))
    choices = {
        "random": np.random.default_rng(0).random(image.shape) < 0.3,
        "high Laplacian": strength >= np.quantile(strength, 0.7),
    }
    pictures = {}
    for name, kept in choices.items():
        pictures[f"30 %, {name}"] = np.where(kept, image, np.nan)
        for label, options in {
            "linear": {"degree": 1},
            "cubic": {},
            "cubic, tension 0.5": {"tension": 0.5},
        }.items():
            filled = gpurecon.inpaint(image, ~kept, method="spline", **options)
            pictures[f"{label}: RMS {rms(filled - image):.2f}"] = filled
            print(f"{name}, {label}: RMS error {rms(filled - image):.2f}")

    kept = choices["random"]
    plan = gpurecon.Plan(np.argwhere(kept), image.shape, smoothing=0.01)
    for level, spline in list(enumerate(plan.pyramid(image[kept], 4)))[2:]:
        pictures[f"cubic, step {2**level}"] = spline.grid(image.shape)
    rows, columns = np.indices(image.shape)
    tower = (rows > 70) & (rows < 165) & (columns > 205) & (columns < 240)
    pictures["object masked"] = np.where(tower, np.nan, image)
    pictures["object removed"] = gpurecon.inpaint(image, tower, tension=0.5)
    save(gallery(pictures, 4), "incomplete-pictures.jpg")


if __name__ == "__main__":
    main()

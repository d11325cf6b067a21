"""`inpaint` beside scikit-image and OpenCV: ``python -m bench.inpainting``. Needs GPURECON_DATA.

OpenCV's frequency-selective reconstruction (FSR) is in ``opencv-contrib-python-headless``. It is left out
unless that is installed in place of the plain package.
"""

import time

import cv2
import numpy as np
import skimage.data
from skimage.restoration import inpaint_biharmonic

import gpurecon
from examples import picture


def by_fsr(image, missing):
    """With the fast profile: the "best" one does worse on scattered pixels, and takes 20 times as long."""
    result = np.empty(image.shape, "u1")
    known = (~missing).astype("u1")
    cv2.xphoto.inpaint(image.astype("u1") * known, known, result, cv2.xphoto.INPAINT_FSR_FAST)
    return result


METHODS = {
    "Default": gpurecon.inpaint,
    '`"spline"`': lambda image, missing: gpurecon.inpaint(image, missing, method="spline"),
    "Biharmonic": inpaint_biharmonic,
    **({"FSR": by_fsr} if hasattr(cv2, "xphoto") else {}),
}


def jobs(rng):
    """A name, a picture and its mask."""
    middle = np.s_[160:352, 160:352]
    lost_blocks = np.kron(rng.random((24, 24)) < 0.1, np.ones((8, 8), bool))
    yield "Barbara's middle, a tenth lost in blocks of 8²", picture("barbara")[middle], lost_blocks
    for name, image in {
        "Boat's middle": picture("boat")[middle],
        "The middle of scikit-image's gravel": skimage.data.gravel()[middle],
        "All of Barbara": picture("barbara"),
    }.items():
        yield f"{name}, half missing", image.astype(float), rng.random(image.shape) < 0.5


def main():
    print(f"| Picture | {' | '.join(METHODS)} |\n|---|" + "---|" * len(METHODS))
    gpurecon.inpaint([[0, np.nan], [1, 2]])  # so that no import is timed
    for name, image, missing in jobs(np.random.default_rng(7)):
        cells = []
        for method in METHODS.values():
            start = time.perf_counter()
            filled = method(np.where(missing, 0, image), missing)
            seconds = time.perf_counter() - start
            psnr = 10 * np.log10(255**2 / np.mean((filled - image) ** 2))
            cells.append(f"{psnr:.1f} dB, {float(f'{seconds:.2g}'):g} s")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

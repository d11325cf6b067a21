"""Rerun the published experiments: ``python -m bench.paper_tables``."""

import functools
import os
from pathlib import Path

import numpy as np
import skimage.color
import skimage.data
from scipy import ndimage, signal
from skimage.io import imread

import gpurecon
from examples import picture
from gpurecon._device import CPU
from gpurecon._images.deconvolution.chan import banks, wavelet

# Chan et al., tables of the Boat picture: sensors, boundary, SNR, and the PSNR of each method.
PUBLISHED = [
    (2, "periodic", 30, (30.00, 32.31, 32.34)),
    (2, "periodic", 40, (30.39, 32.67, 32.53)),
    (2, "symmetric", 30, (32.55, 33.82, 34.48)),
    (2, "symmetric", 40, (33.88, 34.80, 35.23)),
    (4, "periodic", 30, (25.09, 26.45, 26.58)),
    (4, "periodic", 40, (25.13, 26.47, 26.59)),
    (4, "symmetric", 30, (29.49, 29.70, 30.11)),
    (4, "symmetric", 40, (30.17, 30.30, 30.56)),
]
METHODS = ("tikhonov", "dual", "wavelet")


def psnr(estimate, truth):
    return float(10 * np.log10(255**2 / np.mean((estimate - truth) ** 2)))


def experiment(scene, factor, snr):
    """The observed picture, the PSF and the truth. The SNR is a plain ratio, not decibels."""
    psf = banks.outer([banks.sensor_mask(factor)] * 2)
    blurred = ndimage.convolve(scene, psf)[2:-2, 2:-2]
    noise = np.random.default_rng(0).normal(0, blurred.std() / snr, blurred.shape)
    return blurred + noise, psf, scene[2:-2, 2:-2]


def best_of(solve, truth):
    from scipy.optimize import minimize_scalar

    return -minimize_scalar(lambda e: -psnr(solve(np.exp(e)), truth), bounds=(-9, 0)).fun


def tuned_with_truth(observed, psf, truth, method, boundary):
    """The PSNR under the paper's protocol, which looks at the true picture."""
    if method == "wavelet":
        result, _ = wavelet.threshold_iteration(
            CPU, observed, banks.banks_for(psf), boundary == "symmetric", False, 1, None, truth, id
        )
        return psnr(result, truth)
    options = {"method": method, "boundary": boundary}
    return best_of(
        lambda beta: gpurecon.deconvolve(observed, psf, regularization=beta, **options), truth
    )


def boat_table():
    crop = picture("boat")[108:368, 108:368]
    print("| sensors | boundary | SNR | Tikhonov | Algorithm 2 | Algorithm 3 | default |")
    print("|---|---|---|---|---|---|---|")
    for factor, boundary, snr, published in PUBLISHED:
        observed, psf, truth = experiment(crop, factor, snr)
        cells = [
            f"{tuned_with_truth(observed, psf, truth, method, boundary):.2f} / "
            f"{psnr(gpurecon.deconvolve(observed, psf, method=method, boundary=boundary), truth):.2f}"
            f" / {theirs:.2f}"
            for method, theirs in zip(METHODS, published, strict=True)
        ]
        default = psnr(gpurecon.deconvolve(observed, psf), truth)
        print(f"| {factor} × {factor} | {boundary} | {snr} | {' | '.join(cells)} | {default:.2f} |")

    sensors = np.array([(i, j) for i in range(4) for j in range(4) if (i + j) % 2 == 0])
    frames, shifts = [observed[i::4, j::4] for i, j in sensors], (sensors - 1.5) / 4
    cells = []
    for method, theirs in zip(METHODS, (27.44, 27.82, 28.03), strict=True):

        def solve(method=method, **options):
            return gpurecon.superresolve(frames, 4, shifts=shifts, method=method, **options)

        if method == "wavelet":
            best = max(psnr(solve(iterations=n), truth) for n in (200, 350))
        else:
            best = best_of(lambda beta, solve=solve: solve(regularization=beta), truth)
        cells.append(f"{best:.2f} / {psnr(solve(), truth):.2f} / {theirs:.2f}")
    default = psnr(gpurecon.superresolve(frames, 4, shifts=shifts), truth)
    print(f"| 8 of 4 × 4 | symmetric | 40 | {' | '.join(cells)} | {default:.2f} |")


def shake_gains(data):
    """In dB over Richardson-Lucy stopped with the truth, on the photographs of Levin et al."""
    gains, inner = [], np.s_[15:-15, 15:-15]
    for scene, shake, offset in (
        (1, 4, (-1.5, 3.2)),
        (2, 5, (0.2, -1.8)),
        (3, 7, (-2, 2.2)),
        (4, 6, (-4.2, 4.2)),
    ):
        blurred, psf, sharp = (
            imread(data / "blurred" / f"levin-{name}.png").astype(float)
            for name in (f"im{scene}-kernel{shake}-blurred", f"kernel{shake}", f"im{scene}-sharp")
        )
        truth, psf = ndimage.shift(sharp, offset, mode="nearest")[inner], psf / psf.sum()
        padded = np.pad(blurred, 30, "symmetric")
        estimate, rival = padded.copy(), 0
        for _ in range(100):
            ratio = padded / signal.fftconvolve(estimate, psf, "same")
            estimate *= signal.fftconvolve(ratio, psf[::-1, ::-1], "same")
            rival = max(rival, psnr(estimate[45:-45, 45:-45], truth))
        gains.append(psnr(gpurecon.deconvolve(blurred, psf)[inner], truth) - rival)
    return gains


def pictures():
    named = {name: picture(name) for name in ("boat", "barbara")}
    return named | {
        name: getattr(skimage.data, name)().astype(float)
        for name in ("camera", "brick", "grass", "gravel")
    }


def default_against_algorithm_3():
    """On pictures that had no part in setting the default's constants."""
    scenes = [
        picture("boat"),
        skimage.data.camera(),
        255 * skimage.color.rgb2gray(skimage.data.astronaut()),
    ]
    gains = []
    for scene in scenes:
        for factor, snr in ((2, 30), (2, 40), (4, 30), (4, 40)):
            observed, psf, truth = experiment(
                gpurecon.resize(scene.astype(float), 260), factor, snr
            )
            rival = tuned_with_truth(observed, psf, truth, "wavelet", "symmetric")
            gains.append(psnr(gpurecon.deconvolve(observed, psf), truth) - rival)
    print(
        f"default over Algorithm 3: mean {np.mean(gains):.2f} dB, from {min(gains):.2f} to {max(gains):.2f}"
    )


def scaling_table():
    """Table 1 of Kirshner et al.: from every third pixel to every second, less a tenth at each edge."""
    scenes = pictures()
    print(f"| method | {' | '.join(scenes)} |\n|{'---|' * (len(scenes) + 1)}")
    methods = {
        "cubic spline: SNR, dB": {"method": "sobolev", "poles": (0, 0)},
        "`min-norm`: gain": {"method": "min-norm"},
        "`sobolev`: gain": {"method": "sobolev"},
    }
    baseline = 0
    for label, options in methods.items():
        scores = []
        for scene in scenes.values():
            # With centred grids the finer one falls between pixels, so the truth is interpolated.
            enlarged = gpurecon.resize(scene[1:504:3, 1:504:3], 252, sensor="point", **options)
            centres = np.arange(252) * 2 + 0.5
            truth = ndimage.map_coordinates(
                scene, np.meshgrid(centres, centres, indexing="ij"), order=5
            )
            error, truth = (a[25:-25, 25:-25] for a in (enlarged - truth, truth))
            scores.append(10 * np.log10(np.mean(truth**2) / np.mean(error**2)))
        print(f"| {label} | {' | '.join(f'{s:.2f}' for s in np.array(scores) - baseline)} |")
        baseline = baseline if np.any(baseline) else np.array(scores)


def enlargement_table():
    """Mean PSNR over the pictures, after box reduction by 2, 3 and 4."""
    import cv2

    methods = {
        "OpenCV cubic": lambda a: cv2.resize(a, (504, 504), interpolation=cv2.INTER_CUBIC),
        "OpenCV Lanczos4": lambda a: cv2.resize(a, (504, 504), interpolation=cv2.INTER_LANCZOS4),
        "SciPy `zoom`": lambda a: ndimage.zoom(a, 504 / len(a), grid_mode=True, mode="reflect"),
    }
    for name in ("quadratic", "two-piece", "sobolev", "least-squares"):
        methods[f"`{name}`"] = functools.partial(gpurecon.resize, shape=504, method=name)
    scenes = [scene[:504, :504] for scene in pictures().values()]
    print("| method | × 2 | × 3 | × 4 |\n|---|---|---|---|")
    for label, enlarge in methods.items():
        means = [
            np.mean(
                [psnr(enlarge(s.reshape(504 // k, k, -1, k).mean(axis=(1, 3))), s) for s in scenes]
            )
            for k in (2, 3, 4)
        ]
        print(f"| {label} | {' | '.join(f'{mean:.2f}' for mean in means)} |")


if __name__ == "__main__":
    folder = Path(os.environ["GPURECON_DATA"])
    scaling_table()
    enlargement_table()
    print("default over Richardson-Lucy, dB:", np.round(shake_gains(folder), 2))
    default_against_algorithm_3()
    boat_table()

"""Simulated microscope volumes against Richardson-Lucy: ``python -m bench.fluorescence``.

With ``--cropped`` the scenes go on beyond the volume; otherwise the blur is periodic. The constants
were set on the bars, and on these kinds of scene with other seeds.
"""

import itertools
import sys

import numpy as np
import scipy.fft
from scipy import ndimage

import gpurecon
from examples import data_file

SHAPE = (32, 64, 64)
MOST_CLASSIC_STEPS = 300
# The peak count, the gain, the offset and the read noise.
CAMERAS = [(10, 1, 0, 0), (30, 0.6, 100, 1.2), (100, 2.3, 0, 0), (1000, 0.25, 0, 0)]


def epfl(name):
    return np.load(data_file("blurred/epfl-bars-bead.npz"))[name]


def shells(rng, shape):
    places = np.moveaxis(np.indices(shape), 0, -1)
    volume = np.zeros(shape)
    for _ in range(max(np.prod(shape) // 16_000, 1)):
        radii = rng.uniform(3, 9) * rng.uniform(0.7, 1.3, 3)
        distance = np.linalg.norm((places - rng.uniform(0, shape)) / radii, axis=-1)
        volume += rng.uniform(0.3, 1) * np.exp(-0.5 * ((distance - 1) * radii.mean() / 0.6) ** 2)
    return volume


def filaments(rng, shape):
    volume = np.zeros(shape)
    along = np.linspace(-1, 1, 400)[:, None]
    for _ in range(max(np.prod(shape) // 9000, 1)):
        slope, bend = rng.normal(0, [[6, 25, 25], [3, 8, 8]])
        path = rng.uniform(0, shape) + along * slope + along**2 * bend
        np.add.at(volume, tuple((path.astype(int) % shape).T), rng.uniform(0.4, 1))
    return ndimage.gaussian_filter(volume, 0.6, mode="wrap")


def puncta(rng, shape):
    volume = np.zeros(shape)
    count = max(np.prod(shape) // 900, 1)
    volume[tuple(rng.integers(0, shape, (count, 3)).T)] = rng.lognormal(0, 0.5, count)
    return ndimage.gaussian_filter(volume, 0.7, mode="wrap")


def tissue(rng, shape):
    """Packed cells of varied brightness, with bright walls and a grain."""
    from scipy.spatial import KDTree

    centres = rng.uniform(0, shape, (max(np.prod(shape) // 1500, 2), 3))
    distances, cells = KDTree(centres, boxsize=shape).query(
        np.moveaxis(np.indices(shape), 0, -1), 2
    )
    walls = np.exp(-((distances[..., 1] - distances[..., 0]) ** 2) / 2)
    grain = ndimage.gaussian_filter(rng.normal(size=shape), 1.2, mode="wrap")
    return (
        rng.uniform(0.1, 1, len(centres))[cells[..., 0]] * np.exp(0.3 * grain / grain.std()) + walls
    )


def widefield_psf(shape=(25, 41, 41), aperture=0.22, defocus=2.2):
    """From a round pupil. The aperture is in cycles a pixel; the defocus in radians a plane, at its rim."""
    frequencies = np.fft.fftfreq(128)
    squares = (frequencies[:, None] ** 2 + frequencies**2) / aperture**2
    planes = (np.arange(shape[0]) - shape[0] // 2)[:, None, None]
    field = scipy.fft.ifft2((squares <= 1) * np.exp(0.5j * defocus * planes * squares))
    intensity = np.fft.fftshift(abs(field) ** 2, (1, 2))
    return intensity[:, *(slice(64 - n // 2, 64 - n // 2 + n) for n in shape[1:])]


def confocal_psf():
    return widefield_psf((13, 15, 15), aperture=0.16, defocus=1.6) ** 2


def convolver(psf, shape):
    """Periodic convolution, and its adjoint."""
    kernel = np.zeros(shape, np.float32)
    places = [
        (np.arange(width) - width // 2) % n for width, n in zip(psf.shape, shape, strict=True)
    ]
    np.add.at(kernel, np.ix_(*places), psf / psf.sum())
    response = scipy.fft.rfftn(kernel)
    return (
        lambda x, h=h: scipy.fft.irfftn(scipy.fft.rfftn(x) * h, shape)
        for h in (response, response.conj())
    )


def snr(result, truth):
    return float(10 * np.log10(np.sum(truth**2) / np.sum((result - truth) ** 2)))


def richardson_lucy(counts, psf, is_periodic=True):
    """Yield the estimate after each step. With open borders it estimates the margins too."""
    margins = [(0, 0) if is_periodic else (width // 2,) * 2 for width in psf.shape]
    seen = np.pad(np.ones(counts.shape, np.float32), margins)
    padded = np.pad(np.maximum(counts, 0).astype(np.float32), margins)
    blur, back = convolver(psf, seen.shape)
    sensitivity = np.maximum(back(seen), 1e-4)
    estimate = np.full_like(seen, counts.mean())
    for _ in range(MOST_CLASSIC_STEPS):
        estimate *= np.maximum(back(padded / np.maximum(blur(estimate), 1e-5)), 0) / sensitivity
        estimate += 1e-12  # denormal numbers are slow
        yield estimate[seen > 0].reshape(counts.shape)


def best_score(scores):
    """The highest of those of an iteration, which is followed until it is well past that."""
    so_far = []
    for step, score in enumerate(scores):
        so_far.append(score)
        if step > 1.3 * np.argmax(so_far) + 5:
            break
    return max(so_far)


def best_richardson_lucy(counts, psf, truth, is_periodic=True):
    """The SNR at its best step."""
    return best_score(snr(own, truth) for own in richardson_lucy(counts, psf, is_periodic))


def photographed(scene, psf, camera, rng, window=...):
    """The image and its truth, of a window of a periodic scene."""
    peak, gain, offset, read_noise = camera
    blur, _ = convolver(psf, scene.shape)
    light = np.maximum(blur(scene.astype(np.float32)), 0)[window]
    scale = peak / light.max()
    image = offset + gain * rng.poisson(scale * light) + rng.normal(0, read_noise, light.shape)
    return image.astype(np.float32), (gain * scale * scene[window]).astype(np.float32)


def compared(scene, psf, camera, rng, window=...):
    """The default's SNR and its gain over the rival, who is told the offset; its total; and its report."""
    image, truth = photographed(scene, psf, camera, rng, window)
    result, report = gpurecon.deconvolve(image, psf, full_output=True)
    offset = camera[2]
    ours = snr(result - offset, truth)
    rival = best_richardson_lucy(image - offset, psf, truth, window is ...)
    return ours, ours - rival, (result - offset).sum(dtype=float) / truth.sum(dtype=float), report


def cases(is_cropped):
    """A name, a scene, a PSF and a window."""
    psfs = {"widefield": widefield_psf(), "confocal": confocal_psf()}
    if not is_cropped:
        yield "bars, their PSF", epfl("bars_truth"), epfl("bars_psf"), ...
    for make, (name, psf) in itertools.product((shells, filaments, puncta, tissue), psfs.items()):
        margins = [width // 2 if is_cropped else 0 for width in psf.shape]
        shape = tuple(np.add(SHAPE, np.multiply(2, margins)).tolist())
        window = tuple(slice(m, m + n) for m, n in zip(margins, SHAPE, strict=True))
        scene = make(np.random.default_rng(17), shape)
        yield f"{make.__name__}, {name}", scene, psf, window if is_cropped else ...


def table(is_cropped):
    gains, totals = [], []
    print(
        "| Scene | "
        + " | ".join(f"Peak {camera[0]}" for camera in CAMERAS)
        + " |\n|---|"
        + "---|" * len(CAMERAS)
    )
    for name, scene, psf, window in cases(is_cropped):
        rng = np.random.default_rng(18)
        rows = [compared(scene, psf, camera, rng, window) for camera in CAMERAS]
        cells = [f"{ours:.1f} ({gain:+.1f}), {report.iterations}" for ours, gain, _, report in rows]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        gains += [row[1] for row in rows]
        totals += [abs(row[2] - 1) for row in rows]
    print(
        f"\nmean gain {np.mean(gains):+.2f} dB, median {np.median(gains):+.2f}, worst {min(gains):+.2f}"
    )
    print(
        f"total intensity off by {np.median(totals):.2%} in the median, {max(totals):.2%} at worst"
    )


if __name__ == "__main__":
    table(is_cropped="--cropped" in sys.argv)

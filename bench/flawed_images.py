"""Random deconvolution jobs with the flaws of real cameras: ``python -m bench.flawed_images [FIRST LAST]``.

Each seed draws a scene, a PSF, a light level, and up to two flaws. The rival is Richardson-Lucy, stopped
with the truth. It is told the offset and the true PSF, and gets the image without its defects.
The constants were set on seeds 0 to 200.
"""

import dataclasses
import sys
import warnings
from typing import NamedTuple

import numpy as np
import skimage.color
import skimage.data
from scipy import ndimage, signal

import gpurecon

from . import fluorescence

MOST_LOSS = 1.0  # dB under the input, with no warning
PHOTOGRAPHS = ("camera", "astronaut", "coins", "brick", "text", "coffee", "chelsea", "moon")


def photograph(rng, shape):
    picture = getattr(skimage.data, rng.choice(PHOTOGRAPHS))()
    picture = skimage.color.rgb2gray(picture) if picture.ndim == 3 else picture / 255
    picture = np.pad(picture, 30, "symmetric")
    top, left = (rng.integers(n - side) for n, side in zip(picture.shape, shape, strict=True))
    return picture[top : top + shape[0], left : left + shape[1]]


def nuclei(rng, shape):
    """Blobs with a grain, on a faint background."""
    coarse, fine = (ndimage.gaussian_filter(rng.normal(size=shape), width) for width in (4.5, 1.3))
    inside = coarse > 0.7 * coarse.std()
    return 0.03 + ndimage.gaussian_filter(inside * np.exp(0.35 * fine / fine.std()), 0.5)


def stars(rng, shape):
    """Points whose brightness spans a few decades, on a sky."""
    scene, count = np.zeros(shape), round(np.prod(shape) / rng.uniform(60, 600))
    scene[tuple(rng.integers(0, shape, (count, len(shape))).T)] = 10 ** rng.uniform(-2, 0, count)
    return ndimage.gaussian_filter(scene, rng.uniform(0.55, 0.9)) + 10 ** rng.uniform(-4.5, -2.5)


def gaussian_psf(deviations):
    psf = 1.0
    for deviation in deviations:
        places = np.arange(-round(4 * deviation), round(4 * deviation) + 1)
        psf = np.multiply.outer(psf, np.exp(-0.5 * (places / deviation) ** 2))
    return psf


def disc_psf(radius):
    side = 2 * int(radius) + 3
    places = (np.arange(8 * side) + 0.5) / 8 - side / 2
    return (np.hypot(places[:, None], places) < radius).reshape(side, 8, side, 8).mean((1, 3))


def shake_psf(path):
    rows, columns = (path - path.mean(axis=0)).T
    edges = np.arange(-12.5, 13)
    return ndimage.gaussian_filter(np.histogram2d(rows, columns, [edges, edges])[0], 0.5)


def optics(rng, ndim, is_photograph):
    """A name, and a function from a factor on the width to a PSF."""
    if ndim == 3:
        deviations = rng.uniform([1.4, 1.1], [2.4, 1.8])[[0, 1, 1]]
        kinds = {
            "Gaussian": lambda k: gaussian_psf(k * deviations),
            "confocal": lambda k: fluorescence.widefield_psf((13, 15, 15), 0.16 / k, 1.6 / k) ** 2,
            "widefield": lambda k: fluorescence.widefield_psf((15, 25, 25), 0.22 / k, 2.2 / k),
        }
    else:
        width = rng.uniform(1, 2.2)
        path = 0.002 * rng.normal(size=(300, 2)).cumsum(axis=0).cumsum(axis=0)
        kinds = {
            "Gaussian": lambda k: gaussian_psf([k * width] * 2),
            "Airy": lambda k: fluorescence.widefield_psf((1, 25, 25), 0.22 / width / k)[0],
        }
        if is_photograph:
            kinds["disc"] = lambda k: disc_psf(1.8 * width * k)
            kinds["shake"] = lambda k: shake_psf(k * path * 5 * width / np.ptp(path))
    name = rng.choice(list(kinds))
    return name, lambda k: kinds[name](k) / kinds[name](k).sum()


@dataclasses.dataclass
class Job:
    """``clean`` is the image without its defects; ``scored`` is where the truth can be known."""

    name: str
    truth: np.ndarray
    clean: np.ndarray
    image: np.ndarray
    true_psf: np.ndarray
    psf: np.ndarray
    offset: float
    scored: np.ndarray

    def change_all(self, change):
        self.truth, self.clean, self.image = map(change, (self.truth, self.clean, self.image))

    def psnr(self, result):
        errors = (result - self.truth)[self.scored]
        return float(20 * np.log10(np.ptp(self.truth) / np.sqrt(np.mean(errors**2))))


def resampled(job, rng, psf_of):
    shift = rng.uniform(0.2, 0.5, job.image.ndim)
    job.change_all(lambda array: ndimage.shift(array, shift, order=1, mode="nearest"))


def wide_psf(job, rng, psf_of):
    job.psf = psf_of(1.25)


def bead(job, rng, psf_of):
    light = np.pad(job.psf, 4) * rng.uniform(2000, 8000) / job.psf.max()
    job.psf = 100 + rng.poisson(np.maximum(light, 0)) + rng.normal(0, 2, light.shape)


def sky_subtracted(job, rng, psf_of):
    sky = np.quantile(job.clean, 0.4)
    job.change_all(lambda array: array - sky)
    job.offset -= sky


def clipped(job, rng, psf_of):
    floor = np.quantile(job.clean, rng.uniform(0.1, 0.5))
    job.image = np.maximum(job.image, floor)
    job.truth = np.maximum(job.truth, floor)


def saturated(job, rng, psf_of):
    ceiling = np.quantile(job.clean, rng.uniform(0.985, 0.998))
    job.image = np.minimum(job.image, ceiling)
    job.scored &= ~ndimage.binary_dilation(job.clean >= ceiling, iterations=2)


def hot_pixels(job, rng, psf_of):
    rows, columns = rng.integers(0, job.image.shape[-2:], (6, 2)).T
    job.image[..., rows, columns] += np.ptp(job.clean) * 10 ** rng.uniform(-0.5, 1, 6)


def bad_line(job, rng, psf_of):
    lines = job.image.swapaxes(-1, rng.choice([-1, -2]))
    lines[..., rng.integers(lines.shape[-1])] = rng.choice([0, job.clean.max()])


def cosmic_rays(job, rng, psf_of):
    starts = rng.uniform(0, job.image.shape, (6, 1, job.image.ndim))
    turns = np.exp(2j * np.pi * rng.random((6, 1))) * np.arange(5)
    tracks = starts + 0 * turns.real[..., None]
    tracks[..., -2:] += np.stack([turns.real, turns.imag], axis=-1)
    places = tracks.astype(int).reshape(-1, job.image.ndim) % job.image.shape
    job.image[tuple(places.T)] += np.ptp(job.clean) * rng.uniform(0.5, 3, len(places))


# In the order in which they befall an image.
FLAWS = [
    *(wide_psf, bead, resampled, sky_subtracted, clipped),
    *(saturated, hot_pixels, bad_line, cosmic_rays),
]
SCENES = {
    2: [photograph, photograph, nuclei, stars],
    3: [
        nuclei,
        fluorescence.shells,
        fluorescence.filaments,
        fluorescence.puncta,
        fluorescence.tissue,
    ],
}


def job_of(seed, flaws=None):
    """With the flaws that the seed draws, unless they are given."""
    rng = np.random.default_rng(seed)
    shape = (24, 52, 52) if rng.random() < 0.4 else (144, 144)
    make = rng.choice(SCENES[len(shape)])
    blur, psf_of = optics(rng, len(shape), make is photograph)
    psf = psf_of(1)
    scene = make(rng, tuple(np.add(shape, psf.shape) - 1))
    light = np.maximum(signal.fftconvolve(scene, psf, "valid"), 0)
    truth = scene[tuple(slice(w // 2, w // 2 + n) for w, n in zip(psf.shape, shape, strict=True))]

    if make is photograph and rng.random() < 0.7:
        noise = 10 ** rng.uniform(-0.3, 0.8)
        camera, offset = f"noise {noise:.1f}", 0.0
        truth, image = 255 * truth, 255 * light + rng.normal(0, noise, shape)
    else:
        peak = 10 ** rng.uniform(1.3, 6 if make is stars else 4)
        gain, offset, read_noise = (
            (1, 0, 0) if rng.random() < 0.4 else (rng.uniform(0.5, 4), 100, 2)
        )
        camera, photons = f"peak {peak:.0f}, gain {gain:.2g}", peak / light.max()
        image = offset + gain * rng.poisson(photons * light) + rng.normal(0, read_noise, shape)
        truth = offset + gain * photons * truth

    drawn = sorted(rng.choice(len(FLAWS), rng.choice([0, 1, 1, 2, 2]), replace=False))
    flaws = [FLAWS[k] for k in drawn] if flaws is None else flaws
    words = [f"{len(shape)}-D {make.__name__}", blur, camera, *(flaw.__name__ for flaw in flaws)]
    job = Job(", ".join(words), truth, image, image.copy(), psf, psf, offset, np.ones(shape, bool))
    for flaw in flaws:
        flaw(job, rng, psf_of)
    return job


def rival_psnr(job):
    estimates = fluorescence.richardson_lucy(
        job.clean - job.offset, job.true_psf, is_periodic=False
    )
    return fluorescence.best_score(job.psnr(job.offset + estimate) for estimate in estimates)


class Outcome(NamedTuple):
    seed: int
    name: str
    over_input: float
    over_rival: float
    warning: str

    @property
    def fails(self):
        return self.over_input < -MOST_LOSS and not self.warning


def outcome(seed):
    job = job_of(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = job.psnr(gpurecon.deconvolve(job.image, job.psf))
    warning = str(caught[0].message) if caught else ""
    return Outcome(seed, job.name, ours - job.psnr(job.image), ours - rival_psnr(job), warning)


def summarise(outcomes):
    for own in outcomes:
        if own.over_input < -MOST_LOSS:
            print(f"{own.seed}: {own.name}: {own.over_input:+.1f} dB. {own.warning}")
    low, median = np.quantile([own.over_rival for own in outcomes], [0.1, 0.5])
    print(
        f"{len(outcomes)} jobs. Over the rival: median {median:+.2f} dB, lowest tenth {low:+.2f}. "
        f"{sum(own.fails for own in outcomes)} fail, and "
        f"{sum(bool(own.warning) for own in outcomes)} warn."
    )


if __name__ == "__main__":
    summarise([outcome(seed) for seed in range(*map(int, sys.argv[1:] or (200, 400)))])

"""Vary each measured constant, and print what it trades: ``python -m bench.tuning [NAME ...]``.

A row has the figures at half the constant, at the constant itself, and at twice it, unless other
values are listed here. The real surveys and the photographs of Levin et al. need GPURECON_DATA.
"""

import functools
import itertools
import sys
import timeit
import warnings
from unittest import mock

import numpy as np
import skimage.data

import gpurecon
from examples import data_file, rms
from gpurecon._images.deconvolution import tuned as deconvolution
from gpurecon._scattered import tuned as scattered
from tests.surveys import field, survey

from . import (
    datasets,
    error_maps,
    flawed_bursts,
    flawed_images,
    fluorescence,
    paper_tables,
    surveys,
    sweep,
    workloads,
)
from .measure import peak_bytes


def seconds_to_fit():
    """Seconds: even 2-D, tracks, even 3-D, drill holes"""
    for kind, cells, ndim in [
        ("even", 400, 2),
        ("tracks", 400, 2),
        ("even", 40, 3),
        ("holes", 32, 3),
    ]:
        points, values, grid = survey(kind, cells, ndim)
        fit = functools.partial(gpurecon.fit, points, values, smoothing=0.01, **grid)
        yield min(timeit.repeat(fit, number=1, repeat=3))


def seconds_matrix_free():
    """Seconds: even samples, a tenth and a hundredth of them, and drill holes, on 51³ nodes"""
    for kind, step, smoothing in [
        ("even", 2, 0.5),
        ("even", 10, 2e-3),
        ("even", 100, 5e-4),
        ("holes", 1, 0.02),
    ]:
        points, values, grid = survey(kind, 50, 3)
        options = grid | {"smoothing": smoothing}
        fit = functools.partial(gpurecon.fit, points[::step], values[::step], **options)
        yield min(timeit.repeat(fit, number=1, repeat=2))


def seconds_and_error_with_knots():
    """Seconds and RMS error: the default fit to 200,000 samples of a smooth field on 75³ nodes"""
    points, values = workloads.volume_samples(75, 200_000)
    start = timeit.default_timer()
    nodes = gpurecon.reconstruct(points, values, 75, bounds=[(0, 74)] * 3)
    yield timeit.default_timer() - start
    yield rms(nodes - workloads.waves(workloads.nodes_of(nodes.shape)))


def held_out_error():
    """Error over the best peer's on 60 random jobs, in the mean and at worst; RMS of Heaton, Baja, Rio"""
    ratios = [sweep.outcome(seed).ratio for seed in range(60)]
    yield from (np.exp(np.log(ratios).mean()), max(ratios))
    for load in (datasets.heaton, datasets.baja, datasets.rio) if data_file("scattered") else ():
        yield surveys.by_default(load())


def sweep_outcomes():
    """Of 100 random jobs: how many warn, and the worst error of the others over the best peer's"""
    outcomes = [sweep.outcome(seed) for seed in range(100)]
    yield sum(own.warning is not None for own in outcomes)
    yield max(own.ratio for own in outcomes if own.warning is None)


def cross_validated_error():
    """RMS error near synthetic tracks"""
    points, values, grid = survey("tracks", 200)
    nearby = np.clip(points + np.random.default_rng(0).normal(0, 2, points.shape), 0, 200)
    yield rms(gpurecon.fit(points, values, smoothing="gcv", **grid)(nearby) - field(nearby))


def seconds_when_rotated():
    """Seconds: tracks at 2, 3 and 4 to 1 on the diagonal"""
    points, values, grid = survey("tracks", 400)
    for ratio in (2, 3, 4):
        options = grid | {"smoothing": 0.1, "anisotropy": (ratio, 45)}
        yield timeit.timeit(functools.partial(gpurecon.fit, points, values, **options), number=1)


def iterations_when_rotated():
    """Iterations: a tenth of the nodes of 31³ as samples, at 1.5, 2, 3 and 4 to 1 on a diagonal"""
    points, values, grid = survey("even", 30, 3)
    for ratio in (1.5, 2, 3, 4):
        matrix = np.eye(3) + (ratio - 1) * np.outer([1, 1, 0], [1, 1, 0]) / 2
        spline = gpurecon.fit(points[::10], values[::10], smoothing=0.1, anisotropy=matrix, **grid)
        yield spline.report.iterations


def deviation_error():
    """Seconds, and the RMS relative error of the error map: dense samples, then sparse exact ones"""
    for name in ("Dense", "Sparse and nearly exact"):
        seconds, at_nodes, _, _ = error_maps.errors_of(*error_maps.layouts()[name])
        yield from (seconds, at_nodes)


def estimate_over_peak():
    """Estimated over real memory: 2-D at smoothing 1 and 0.001, then 3-D at 1 and 0.01"""
    for cells, ndim, smoothing in [(300, 2, 1), (200, 2, 1e-3), (40, 3, 1), (24, 3, 1e-2)]:
        points, values, grid = survey("even", cells, ndim)
        fit = functools.partial(gpurecon.fit, points, values, smoothing=smoothing, **grid)
        estimate = gpurecon.estimate_memory(len(points), grid["shape"], smoothing=smoothing)
        yield estimate / peak_bytes(fit)[1]


def restored_psnr():
    """Mean PSNR in dB of four pictures under two blurs, at a signal-to-noise ratio of 30 and 1000"""
    scenes = [
        paper_tables.pictures()[name][128:384, 128:384]
        for name in ("barbara", "brick", "grass", "camera")
    ]
    for snr in (30, 1000):
        trials = [
            paper_tables.experiment(scene, factor, snr) for scene in scenes for factor in (2, 4)
        ]
        yield np.mean(
            [
                paper_tables.psnr(gpurecon.deconvolve(seen, psf), truth)
                for seen, psf, truth in trials
            ]
        )


def gain_on_real_shake():
    """Mean gain in dB over Richardson-Lucy, on the photographs of Levin et al."""
    if folder := data_file(""):
        yield np.mean(paper_tables.shake_gains(folder))


def photon_snr():
    """Mean SNR in dB of shells and puncta under two PSFs, at a peak of 10 and of 1000 counts"""
    makers = (fluorescence.shells, fluorescence.puncta)
    psfs = (fluorescence.widefield_psf(), fluorescence.confocal_psf())
    for peak in (10, 1000):
        rng, ratios = np.random.default_rng(0), []
        for make, psf in itertools.product(makers, psfs):
            image, truth = fluorescence.photographed(
                make(rng, (24, 48, 48)), psf, (peak, 1, 0, 0), rng
            )
            ratios.append(fluorescence.snr(gpurecon.deconvolve(image, psf, boundary="free"), truth))
        yield np.mean(ratios)


def flawed_outcomes():
    """Of 60 flawed images: dB over the rival in the mean and at the lowest tenth, failures, warnings"""
    outcomes = [flawed_images.outcome(seed) for seed in range(60)]
    gains = [own.over_rival for own in outcomes]
    yield from (np.mean(gains), np.quantile(gains, 0.1))
    yield sum(own.fails for own in outcomes)
    yield sum(bool(own.warning) for own in outcomes)


def seconds_and_error_on_a_large_picture():
    """Seconds and RMS error: the default on a photograph of 2048² pixels"""
    workload = workloads.deblur()
    start = timeit.default_timer()
    result = workload.ours(*workload.arrays)
    yield timeit.default_timer() - start
    yield workload.error(result)


def flawed_burst_psnr():
    """PSNR in dB from eight frames: shifted, turned, with a hot pixel, and with a moving thing"""
    with warnings.catch_warnings(action="ignore"):
        yield from flawed_bursts.scores().values()


def shifted_frames():
    """Twelve frames of pixels six times as large, their shifts in those pixels, and the scene at 3 ×."""
    rng, scene = np.random.default_rng(0), skimage.data.camera().astype(float)

    def view(y, x, pixel):
        pixels = scene[60 + y : 348 + y, 140 + x : 428 + x]
        return pixels.reshape(288 // pixel, pixel, -1, pixel).mean(axis=(1, 3))

    shifts = np.r_[[[0, 0]], rng.integers(-9, 9, (11, 2))]
    frames = np.array([view(y, x, 6) for y, x in shifts]) + rng.normal(0, 1, (12, 48, 48))
    return frames, shifts / 6, view(0, 0, 2)


def superresolved_psnr():
    """PSNR in dB from twelve frames: all good, and with one twice as noisy and one brighter"""
    frames, _, truth = shifted_frames()
    yield paper_tables.psnr(gpurecon.superresolve(frames, 3), truth)
    frames[3] += np.random.default_rng(1).normal(0, 3**0.5, frames[3].shape)
    frames[5] += 10
    yield paper_tables.psnr(gpurecon.superresolve(frames, 3), truth)


def registration_error():
    """RMS error of the shifts of aliased frames, in pixels"""
    frames, shifts, _ = shifted_frames()
    yield rms(gpurecon.register(frames) - shifts)


FIGURES = {
    scattered: {
        seconds_to_fit: "PATCH_RATIO PATCH_EVENNESS SINGLE_PRECISION_RATIO",
        seconds_matrix_free: "CHEBYSHEV_DEGREES DEGREE_POWER SHARPENING MOST_POOLED_SHARE "
        "FEWEST_MATRIX_FREE_NODES MOST_MATRIX_FREE_DENSITY MOST_MATRIX_FREE_RATIO END_WEIGHT_POWER",
        seconds_and_error_with_knots: "FEWEST_NODES_FOR_SPREAD_KNOTS FEW_KNOTS KNOT_COST",
        seconds_when_rotated: "SKEW_FOR_PATCHES",
        iterations_when_rotated: "MOST_MATRIX_FREE_SKEW",
        held_out_error: "SUBSET_SIZE GROUP_SIZE GROUPS POOLING_ERROR LEAST_NUGGET PRIOR LEAST_PLATE "
        "LONGEST_PLATE SETTLED_GAIN EVIDENCE METRIC_PER_PASS SAME_FRAME MOST_PASSES "
        "MOST_STRETCH MOST_SKEW TARGETS WIDEST_GAP NEIGHBOURS OPENING_ANGLE LEAF_SIDE "
        "FEWEST_BLOCKS POOLED_SHARE TRACK_SPACING SHARED_EVIDENCE MARGIN CLEAR_MARGIN "
        "GAIN_FOR_LESS_SMOOTHING NEGLIGIBLE_GAIN CROWDING CROWDING_COST MOST_UNSUITED "
        "PREDICTABLE CALIBRATION_TARGETS LEAST_DAMPING FEWEST_CELLS MOST_REFINEMENT "
        "MOST_REFINED_NODES PILOT_NODES ",
        sweep_outcomes: "MOST_OVERSHOOT TIGHTENINGS MOST_LOST LOST_OVER_NOISE ",
        cross_validated_error: "FILLS_THE_SPACE",
        deviation_error: "DEVIATION_ERROR FEWEST_DRAWS MOST_DRAWS DRAW_TOL",
        estimate_over_peak: "CYCLE_VECTORS GALERKIN_SCRATCH PATCHED_SHARE_BY_CHANCE PATCHED_SHARE_AT_EDGES",
    },
    deconvolution: {
        restored_psnr: "STEPS FIRST_THRESHOLD LAST_THRESHOLD PULL FIRST_LEAST_PULL LAST_LEAST_PULL",
        gain_on_real_shake: "LEAK_AS_NOISE MOST_LEAK",
        superresolved_psnr: "FRAME_SMOOTHING USUAL_FRAME_MISFIT",
        photon_snr: "PHOTON_RATE MOST_DAMPING DAMPING_COUNTS DAMPING_POWER LEAST_SENSITIVITY "
        "NOISE_THRESHOLD BRIGHT_THRESHOLD LEAST_SCORED_POWER TRUSTED_MISFIT STEP_PRICE "
        "STEPS_PER_DECADE_OF_SPARSITY MOST_PHOTON_STEPS",
        registration_error: "REGISTRATION_BLUR",
        seconds_and_error_on_a_large_picture: "FINE_STEPS SHARE_FOR_EVERY_SOLVE MOST_STEPS_PER_SOLVE",
        flawed_outcomes: "SPECTRUM_EVIDENCE STOP_BAND SHARE_IN_STOP_BAND "
        "DEFECT_DEVIATIONS SHARPNESS_MARGIN LEAST_SHARPNESS "
        "WIDTH_ERRORS WIDTH_DOUBT WIDTH_EVIDENCE TESTED_PIXELS "
        "CHALLENGERS_MARGIN MARGIN_IN_EVEN_NOISE MOST_HELD_OUT_RISE",
        flawed_burst_psnr: "OUTLIER_MEDIANS LEAST_OUTLIER OUTLIER_RATIOS INTERPOLATION_AS_NOISE "
        "REGISTRATION_TOLERANCE REGISTRATION_SLACK AFFINE_GAIN",
    },
}

OTHER_VALUES = {
    "SINGLE_PRECISION_RATIO": (1e3, 1e7),
    "SKEW_FOR_PATCHES": (0.5, 0.9),
    "CHEBYSHEV_DEGREES": ((1, 4), (3, 12)),
    "SHARPENING": ({1: 0.0, 2: 0.0, 3: 0.0}, {1: 0.0, 2: 0.1, 3: 0.15}),
    "SUBSET_SIZE": (1 << 15, 1 << 16),
    "GROUP_SIZE": (16, 24),
    "NEIGHBOURS": ({1: 7, 2: 15, 3: 23}, {1: 31, 2: 31, 3: 31}),
    "SAME_FRAME": (1.3, 3.0),
    "WIDEST_GAP": (0.8, 1.0),
    "MOST_UNSUITED": (1.02, 1.2),
    "FILLS_THE_SPACE": (0.55, 0.8),
    "PATCHED_SHARE_AT_EDGES": (0.4, 1.0),
    "CHALLENGERS_MARGIN": (1.1, 1.6),
    "MOST_HELD_OUT_RISE": (1.0, 1.3),
    "OUTLIER_RATIOS": ((4.0, 4.0), (1.5, 2.5, 8.0, 8.0)),
    "USUAL_FRAME_MISFIT": (1.0, 2.4),
}


def scaled(constant, factor):
    if isinstance(constant, dict):
        return {key: scaled(value, factor) for key, value in constant.items()}
    return type(constant)(constant * factor)


def vary(module, name, figure):
    constant = getattr(module, name)
    lower, higher = OTHER_VALUES.get(name) or (scaled(constant, 0.5), scaled(constant, 2))
    print(f"{name}. {figure.__doc__}")
    for value in (lower, constant, higher):
        with mock.patch.object(module, name, value):
            cells = "".join(f"{result:10.4g}" for result in figure())
        print(f"  {value!s:>20}{cells}", flush=True)


if __name__ == "__main__":
    for module, figures in FIGURES.items():
        for figure, names in figures.items():
            for name in names.split():
                if name in sys.argv[1:] or len(sys.argv) == 1:
                    vary(module, name, figure)

"""Frames that turn, fade, and hold things that the others do not."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage

import gpurecon
from bench import flawed_bursts as bursts
from gpurecon._device import CPU
from gpurecon._images.deconvolution.frames import Frames, Motions
from gpurecon._images.deconvolution.frames.sensors import FrameLayout

from .reference import rms


def corner_error(found, matrices, shape):
    return np.abs(Motions(found).corners(shape) - Motions(matrices).corners(shape)).max()


def sensor_for(shape, factors, matrices):
    layout = FrameLayout.of(shape, factors, Motions(matrices), (1,) * len(shape))
    return layout, Frames.of(CPU, np.zeros((len(matrices), *shape), np.float32), layout)


@given(
    st.lists(st.tuples(st.integers(2, 7), st.integers(1, 4)), min_size=2, max_size=3),
    st.integers(0, 99),
)
def test_a_sensor_has_its_adjoint_and_sees_a_ramp_where_it_lies(axes, seed):
    rng, (shape, factors) = np.random.default_rng(seed), zip(*axes, strict=True)
    matrices = np.eye(len(shape), len(shape) + 1) + rng.normal(
        0, 0.06, (3, len(shape), len(shape) + 1)
    )
    layout, sensor = sensor_for(shape, factors, matrices)
    scene, values = (rng.random(own, np.float32) for own in (layout.shape, sensor.data.shape))
    seen = -sensor.misfit(scene, with_data=False)
    assert np.vdot(sensor.spread(values, scene.copy()), scene) == pytest.approx(
        np.vdot(seen, values), 1e-4
    )

    indices = np.r_[np.indices(shape), np.ones((1, *shape))]
    for axis, ramp in enumerate(np.indices(layout.shape, np.float32)):
        centres = np.tensordot(layout.to_scene[:, axis], indices, 1)
        assert_allclose(-sensor.misfit(ramp, with_data=False), centres, atol=0.12)


def test_the_affine_sensor_agrees_with_the_shifted_one(rng):
    matrices = Motions.of_shifts(rng.uniform(-1, 1, (4, 2))).matrices
    layout, shifted = sensor_for((6, 9), (3, 3), matrices)
    affine = Frames.of(CPU, shifted.data, layout._replace(is_shifted_only=False))
    scene = rng.random(layout.shape, np.float32)
    assert_allclose(affine.misfit(scene), shifted.misfit(scene), atol=1e-5)


def test_register_finds_turns_and_zooms(backend, rng):
    matrices = bursts.motions(rng, 4, 64, degrees=4, zoom=0.03)
    found = backend.call(gpurecon.register, bursts.burst(rng, matrices, 64)[0], motion="affine")
    assert corner_error(found, matrices, (64, 64)) < 0.08


def test_register_finds_the_shear_of_a_volume(backend, rng):
    volume = ndimage.gaussian_filter(rng.normal(size=(26, 26, 26)), 1.5)
    matrix = np.eye(3, 4) + rng.normal(0, 0.015, (3, 4))
    moved = ndimage.affine_transform(volume, matrix, mode="reflect")
    found = backend.call(gpurecon.register, np.array([volume, moved]), motion="affine")
    assert corner_error(found[1:], matrix[None], volume.shape) < 0.1


def test_register_ignores_gain_and_outliers(backend, rng):
    matrices = bursts.motions(rng, 6, 64)
    frames = bursts.burst(rng, matrices, 64)[0] * np.geomspace(1, 0.25, 6)[:, None, None] + 30
    frames = bursts.with_a_hot_pixel(bursts.with_a_moving_thing(frames))
    assert_allclose(backend.call(gpurecon.register, frames), matrices[..., 2], atol=0.03)


@pytest.mark.parametrize(("degrees", "shape"), [(0, (8, 2)), (0.6, (8, 2, 3))])
def test_the_simplest_motion_that_explains_the_frames_is_taken(rng, degrees, shape):
    frames, truth = bursts.burst(rng, bursts.motions(rng, 8, 64, degrees), 64)
    result, report = gpurecon.superresolve(frames, 2, full_output=True)
    assert report.shifts.shape == shape
    assert bursts.score(result, truth) > bursts.score(gpurecon.resize(frames[0], 128), truth) + 5
    assert_allclose(gpurecon.superresolve(frames, 2, shifts=report.shifts), result)


@pytest.mark.parametrize("spoil", [bursts.with_a_hot_pixel, bursts.with_a_moving_thing])
def test_pixels_that_disagree_with_the_other_frames_are_rejected(backend, rng, spoil):
    clean, truth = bursts.burst(rng, bursts.motions(rng, 8, 56), 56)
    frames = spoil(clean)
    result, report = gpurecon.superresolve(backend.put(frames), 2, full_output=True)
    assert backend.get(report.defect_mask)[abs(frames - clean) > 100].mean() > 0.98
    assert report.defects < (frames != clean).sum() + 0.01 * frames.size
    assert (
        bursts.score(backend.get(result), truth)
        > bursts.score(gpurecon.superresolve(clean, 2), truth) - 1
    )


def test_the_command_takes_and_finds_affine_motions(cli, rng):
    matrices = bursts.motions(rng, 5, 40, degrees=2)
    np.save("frames.npy", bursts.burst(rng, matrices, 40)[0])
    np.savetxt("motions.txt", matrices.reshape(5, 6))
    job = ("superresolve", "frames.npy", "--factor", 2)
    assert "turned" in cli(*job, "--motion", "affine", "-o", "found.npy")
    cli(*job, "--shifts", "motions.txt", "-o", "given.npy")
    assert rms(np.load("found.npy") - np.load("given.npy")) < 1.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"motion": "rigid"}, "motion must be"),
        ({"shifts": np.zeros((3, 2, 3))}, "zooms more than"),
        ({"shifts": np.zeros((3, 3, 3))}, "a matrix for each"),
        ({"factor": (2, 2, 2)}, "one for each of the frames' 2 axes"),
        ({"method": "dual", "shifts": [[[1, 0.1, 0], [0, 1, 0]]] * 3}, "'auto'"),
    ],
)
def test_bad_motions_are_named(rng, changes, message):
    with pytest.raises(ValueError, match=message):
        gpurecon.superresolve(**{"frames": rng.random((3, 12, 12)), "factor": 2} | changes)

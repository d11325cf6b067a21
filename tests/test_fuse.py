"""`fuse` and its command; and `superresolve` on volumes."""

import itertools

import nibabel
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage, sparse

import gpurecon
from bench.thick_slices import averaged, brain, orthogonal_stacks, rigid, scanned, stack_affine
from gpurecon._device import CPU
from gpurecon._images.deconvolution.stacks.geometry import Stack, VoxelGrid
from gpurecon._images.deconvolution.stacks.problem import Problem, StackSensor

from .reference import rms

SIDE = 32
TRUTH = brain(np.random.default_rng(1), SIDE)


def gain_in_db(volume, stacks, affines):
    return 20 * np.log10(rms(averaged(stacks, affines, TRUTH.shape) - TRUTH) / rms(volume - TRUTH))


@given(st.integers(0, 999))
def test_the_sensor_is_adjoint_and_sees_a_plane_at_each_centre(seed):
    rng = np.random.default_rng(seed)
    affine = rigid(rng.normal(0, 40, 3), rng.normal(0, 2, 3), 14) @ np.diag(
        [*rng.uniform(0.7, 3, 3), 1]
    )
    grid = VoxelGrid((14, 15, 16), np.eye(4))
    stack = Stack(np.zeros((9, 8, 7), "f4"), affine)
    sensor = StackSensor(CPU, [stack], grid)
    scene, values = rng.random(grid.shape, "f4"), rng.random(sensor.data.shape, "f4")
    assert_allclose(
        -sensor.misfit(scene) @ values, (sensor.spread(values) * scene).sum(), rtol=1e-4
    )

    near = stack.near(grid)
    centres = (
        near.affine[:3, :3] @ np.indices(near.voxels.shape).reshape(3, -1) + near.affine[:3, 3:]
    )
    inner = np.all(abs(centres - 7) < 3, axis=0)
    seen = -sensor.misfit(np.indices(grid.shape, "f4")[1])
    assert_allclose(seen[inner], centres[1, inner], atol=0.15)


def test_the_fit_solves_its_normal_equations(rng):
    grid = VoxelGrid((4, 6, 3), np.eye(4))
    stacks = [
        Stack(rng.normal(size=(2, 6, 3)).astype("f4"), stack_affine(0, 2)),
        Stack(rng.normal(size=(4, 2, 3)).astype("f4"), stack_affine(1, 3)),
    ]
    problem = Problem(CPU, stacks, grid)
    scene = problem.solve(0.1, 500, 1e-12)

    places = np.arange(scene.size).reshape(scene.shape)
    inside = sparse.eye_array(scene.size, format="csr")[places[problem.window].ravel()]
    means = [np.kron(np.eye(2), np.full((1, k), 1 / k)) for k in (2, 3)]
    a = (
        np.r_[np.kron(means[0], np.eye(18)), np.kron(np.eye(4), np.kron(means[1], np.eye(3)))]
        @ inside
    )
    data = np.concatenate([own.voxels.ravel() for own in stacks])
    bending = ndimage.laplace(ndimage.laplace(scene, mode="wrap"), mode="wrap") + 1e-5 * scene
    assert_allclose(
        a.T @ (data - a @ scene.ravel()), 0.1 * (1 / 2 + 1 / 3) * bending.ravel(), atol=1e-4
    )


def test_orthogonal_stacks(backend, rng):
    stacks, affines = orthogonal_stacks(rng, TRUTH)
    volume, affine = gpurecon.fuse([backend.put(own.astype("f4")) for own in stacks], affines)
    assert_allclose(affine, np.eye(4), atol=1e-12)
    assert volume.dtype == "f4"
    assert gain_in_db(backend.get(volume), stacks, affines) > 5


def test_oblique_and_flipped_stacks_with_gaps(rng):
    affines = [rigid(15 * k * rng.normal(size=3), 0, SIDE) @ stack_affine(k, 4) for k in range(3)]
    stacks = [scanned(rng, TRUTH, own) for own in affines]
    given_stacks, given_affines = [own.copy() for own in stacks], list(affines)
    given_stacks[1][rng.random(stacks[1].shape) < 0.1] = np.nan
    given_stacks[2] = stacks[2][::-1].transpose(2, 0, 1)
    given_affines[2] = affines[2] @ [[0, -1, 0, SIDE - 1], [0, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1]]
    assert gain_in_db(gpurecon.fuse(given_stacks, given_affines)[0], stacks, affines) > 5


def test_motions_and_gains_are_found(rng):
    stacks, affines = orthogonal_stacks(rng, TRUTH)
    moved = [
        rigid(2 * k * rng.normal(size=3) / 2, k * rng.normal(size=3), SIDE) @ own
        for k, own in enumerate(affines)
    ]
    gains = [1, 1.25, 0.85]
    spoiled = [gain * scanned(rng, TRUTH, own) for gain, own in zip(gains, moved, strict=True)]
    volume, _, report = gpurecon.fuse(spoiled, affines, full_output=True)
    assert_allclose(report.gains, gains, rtol=0.02)
    corners = np.array(list(itertools.product(*[(4, SIDE - 4)] * 3, [1]))).T
    assert abs(report.affines @ np.linalg.inv(moved) @ corners - corners).max() < 0.4
    assert gain_in_db(volume, stacks, affines) > 4.5
    assert gain_in_db(gpurecon.fuse(spoiled, affines, align=False)[0], stacks, affines) < 0


def test_the_regularisation_follows_the_noise_and_can_be_passed_back(rng):
    reports = []
    for noise in (1, 10):
        stacks, affines = orthogonal_stacks(rng, TRUTH, noise=noise)
        volume, _, report = gpurecon.fuse(stacks, affines, full_output=True)
        others = [
            gpurecon.fuse(stacks, affines, regularization=factor * report.regularization)[0]
            for factor in (1, 0.1, 10)
        ]
        assert_allclose(others[0], volume, atol=0.3 * noise)
        assert rms(volume - TRUTH) < 1.05 * min(rms(own - TRUTH) for own in others)
        assert noise < report.held_out < noise + 2
        reports.append(report)
    assert reports[1].regularization > 5 * reports[0].regularization


def test_the_grid_of_the_result(rng):
    world = rigid([20, -30, 50], [100, -40, 7], 0) @ np.diag([0.8, 0.8, 0.8, 1])
    stacks, affines = orthogonal_stacks(rng, TRUTH)
    placed = [world @ own for own in affines]
    volume, affine = gpurecon.fuse(stacks, placed, spacing=1.6)
    assert_allclose(
        affine, world @ stack_affine(0, 2) @ stack_affine(1, 2) @ stack_affine(2, 2), atol=1e-9
    )
    assert rms(volume - TRUTH.reshape(16, 2, 16, 2, 16, 2).mean((1, 3, 5))) < 0.08 * TRUTH.std()

    partly_beyond = world @ rigid(0, [10, 0, 20], 0)
    volume, affine = gpurecon.fuse(stacks, placed, like=((12, 32, 40), partly_beyond))
    assert_allclose(affine, partly_beyond)
    assert rms(volume[..., :12] - TRUTH[10:22, :, 20:]) < 3
    assert abs(volume).max() < 2 * TRUTH.max()


def test_plain_stacks_and_progress():
    ticks = []
    volume, _ = gpurecon.fuse([np.full((2, 3, 1), 7, "u1")] * 2, [stack_affine(0, 3)] * 2)
    assert_allclose(volume, np.full((6, 3, 1), 7))
    gpurecon.fuse(
        [TRUTH[::4, :9, :9]], [stack_affine(0, 4)], progress=lambda *own: ticks.append(own)
    )
    assert len(ticks) > 2


@pytest.mark.parametrize(
    ("stacks", "affines", "options", "error", "message"),
    [
        ([], [], {}, ValueError, "at least one stack"),
        ([TRUTH], [np.eye(4)] * 2, {}, ValueError, "an affine for each"),
        ([TRUTH], None, {}, TypeError, "must be lists"),
        ([TRUTH[0]], [np.eye(4)], {}, ValueError, r"stacks\[0\] must be a volume"),
        ([TRUTH * 1j], [np.eye(4)], {}, TypeError, "must be real"),
        ([TRUTH + np.inf], [np.eye(4)], {}, ValueError, "infinite"),
        (
            [TRUTH, TRUTH * np.nan],
            [np.eye(4)] * 2,
            {},
            ValueError,
            r"stacks\[1\] has no known voxel",
        ),
        ([TRUTH] * 2, [np.eye(4), rigid(0, 99, 0)], {}, ValueError, "check its affine"),
        ([TRUTH], [np.eye(3)], {}, ValueError, r"must have shape \(4, 4\)"),
        ([TRUTH], [rigid(0, 5, 0).T], {}, ValueError, "must end in the row"),
        ([TRUTH], [np.diag([1, 0, 1, 1])], {}, ValueError, "singular"),
        ([TRUTH], [np.eye(4)], {"spacing": 0}, ValueError, "spacing must be positive"),
        ([TRUTH], [np.eye(4)], {"spacing": 1e-4}, MemoryError, "wider spacing"),
        ([TRUTH], [np.eye(4)], {"like": np.eye(4)}, ValueError, "must be a pair"),
        ([TRUTH], [np.eye(4)], {"like": (3, np.eye(4)), "spacing": 1}, ValueError, "not both"),
        ([TRUTH], [np.eye(4)], {"regularization": -1}, ValueError, "must be positive"),
    ],
)
def test_bad_input(stacks, affines, options, error, message):
    with pytest.raises(error, match=message):
        gpurecon.fuse(stacks, affines, **options)


def test_the_command_puts_the_volume_where_nibabel_has_the_stacks(cli, rng):
    world = rigid([10, 25, -5], [-60, 30, 12], 0) @ np.diag([-0.9, 0.9, 0.9, 1])
    stacks, affines = orthogonal_stacks(rng, TRUTH)
    names = [f"{k}.nii.gz" for k in range(3)]
    for stack, affine, name, (unit, size) in zip(
        stacks, affines, names, [("mm", 1), ("mm", 1), ("micron", 1000)], strict=True
    ):
        image = nibabel.Nifti1Image(
            stack[..., None].astype("f4"), np.diag([size] * 3 + [1]) @ world @ affine
        )
        image.header.set_xyzt_units(unit)
        nibabel.save(image, name)
    assert "held out error" in cli("fuse", *names, "-o", "out.nii", "--plot", "figure.png")
    result = nibabel.load("out.nii")
    assert_allclose(result.affine, world, atol=1e-4)
    assert gain_in_db(result.get_fdata(), stacks, affines) > 5

    swapped = world @ rigid(0, 8, 0) @ np.eye(4)[[1, 2, 0, 3]]
    nibabel.save(nibabel.Nifti1Image(np.zeros((9, 10, 1), "u1"), swapped), "like.nii")
    cli("fuse", *names, "-o", "part.nii", "--like", "like.nii", "--no-align")
    part = nibabel.load("part.nii")
    assert_allclose(part.affine, swapped, atol=1e-4)
    assert rms(part.get_fdata() - TRUTH[8:18, 8:9, 8:17].transpose(2, 0, 1)) < 4

    np.save("plain.npy", TRUTH)
    assert "where its voxels lie" in cli.fails("fuse", names[0], "plain.npy", "-o", "out.nii")
    assert "would destroy" in cli.fails("fuse", *names, "-o", names[2])


def test_superresolve_takes_a_factor_for_each_axis(rng):
    scene = brain(rng, 28)
    stacks = np.array([scene[k : k + 24].reshape(8, 3, 28, 28).mean(1) for k in range(3)])
    shifts = [(k / 3, 0, 0) for k in range(3)]
    volume = gpurecon.superresolve(
        stacks + rng.normal(0, 1, stacks.shape), (3, 1, 1), shifts=shifts
    )
    zoomed = ndimage.zoom(stacks[0], (3, 1, 1), mode="nearest", grid_mode=True)
    assert rms((volume - scene[:24])[3:]) < 0.5 * rms((zoomed - scene[:24])[3:])

"""`fuse` against resampling and averaging with SciPy: ``python -m bench.thick_slices``."""

import time

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

import gpurecon


def brain(rng, side):
    """A ball of winding grey and white matter, with fluid between."""
    field = ndimage.gaussian_filter(
        rng.normal(size=(side,) * 3).astype("f4"), 2.5 * (side / 40) ** 0.5
    )
    matter = np.select([abs(field) < 0.25 * field.std(), field > 0], [25, 70], 110)
    squares = sum(own**2 for own in np.ogrid[(slice(-1, 1, side * 1j),) * 3])
    return ndimage.gaussian_filter(matter * (squares < 0.85).astype("f4"), 0.75)


def stack_affine(axis, thickness):
    """Of slices across one axis of a volume with unit voxels."""
    affine = np.eye(4)
    affine[axis, [axis, 3]] = thickness, (thickness - 1) / 2
    return affine


def rigid(degrees, shift, side):
    """A turn about the centre of a cube, and a shift."""
    motion, centre = np.eye(4), np.full(3, max(side - 1, 0) / 2)
    motion[:3, :3] = Rotation.from_rotvec(degrees * np.ones(3), degrees=True).as_matrix()
    motion[:3, 3] = centre - motion[:3, :3] @ centre + shift
    return motion


def scanned(rng, scene, affine, noise=1.0):
    """Average a cubic spline through the scene across each slice."""
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    shape, points = np.rint(scene.shape / steps).astype(int), round(steps.max())
    across = affine[:3, steps.argmax()]
    coefficients = ndimage.spline_filter(scene, output="f4", mode="nearest")
    layers = (
        ndimage.affine_transform(
            coefficients,
            affine[:3, :3],
            affine[:3, 3] + depth * across,
            shape,
            mode="nearest",
            prefilter=False,
        )
        for depth in (np.arange(points) + 0.5) / points - 0.5
    )
    return sum(layers) / points + rng.normal(0, noise, shape).astype("f4")


def orthogonal_stacks(rng, scene, thickness=4, noise=1.0):
    affines = [stack_affine(axis, thickness) for axis in range(3)]
    return [scanned(rng, scene, own, noise) for own in affines], affines


def averaged(stacks, affines, shape, order=3):
    resampled = (
        ndimage.affine_transform(
            stack, np.linalg.inv(affine), output_shape=shape, order=order, mode="nearest"
        )
        for stack, affine in zip(stacks, affines, strict=True)
    )
    return sum(resampled) / len(stacks)


def compare(name, scene, stacks, affines):
    cells = []
    for method in (
        lambda: averaged(stacks, affines, scene.shape, order=1),
        lambda: averaged(stacks, affines, scene.shape),
        lambda: gpurecon.fuse(stacks, affines)[0],
    ):
        start = time.perf_counter()
        volume = method()
        seconds = time.perf_counter() - start
        cells.append(
            f"{20 * np.log10(np.ptp(scene) / np.std(volume - scene)):.1f} dB, {seconds:.2g} s"
        )
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main():
    print("| Stacks | Linear | Cubic | `fuse` |\n|---|---|---|---|")
    rng = np.random.default_rng(5)
    scene = brain(rng, 64)
    stacks, affines = orthogonal_stacks(rng, scene)
    compare("Orthogonal", scene, stacks, affines)
    compare("The same with noise of 5", scene, *orthogonal_stacks(rng, scene, noise=5))
    shifted = [rigid(0, [4 * k / 3, 0, 0], 0) @ affines[0] for k in range(3)]
    compare(
        "Parallel, a third of a slice apart",
        scene,
        [scanned(rng, scene, own) for own in shifted],
        shifted,
    )
    oblique = [rigid([15 * k, -10 * k, 0], 0, 64) @ own for k, own in enumerate(affines)]
    compare("Oblique", scene, [scanned(rng, scene, own) for own in oblique], oblique)
    moved = [
        (1 + 0.1 * k) * scanned(rng, scene, rigid([k, -k, 0], [0, k / 2, -k / 2], 64) @ own)
        for k, own in enumerate(affines)
    ]
    compare("Moved by up to 3° and 1.4 voxels, with gains to 1.2", scene, moved, affines)
    scene = brain(rng, 256)
    compare("Orthogonal, 256 × 256 × 48 to 256³", scene, *orthogonal_stacks(rng, scene, 256 / 48))


if __name__ == "__main__":
    main()

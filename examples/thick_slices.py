"""Three simulated stacks of a head that has moved between them, averaged and fused."""

import numpy as np

import gpurecon
from bench.thick_slices import averaged, brain, rigid, scanned, stack_affine

from . import gallery, save

SIDE = 100


def main():
    rng = np.random.default_rng(0)
    scene = brain(rng, SIDE)
    affines = [stack_affine(axis, 5) for axis in range(3)]
    stacks = [
        (1 + 0.1 * k) * scanned(rng, scene, rigid([k, -k, 0], [0, k / 2, -k / 2], SIDE) @ affine)
        for k, affine in enumerate(affines)
    ]
    volume, _, report = gpurecon.fuse(stacks, affines, full_output=True)
    print(f"gains {report.gains.round(3)}, held-out error {report.held_out:.2f}")
    volumes = {
        "one stack": stacks[0].repeat(5, axis=0),
        "resampled and averaged": averaged(stacks, affines, scene.shape),
        "fused": volume,
        "truth": scene,
    }
    sections = {name: own[:, SIDE // 2] for name, own in volumes.items()}
    save(gallery(sections, 4, limits=(0, 130)), "thick-slices.jpg")


if __name__ == "__main__":
    main()

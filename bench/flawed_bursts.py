"""Bursts with the flaws of a hand-held camera: ``python -m bench.flawed_bursts``."""

import numpy as np
import skimage.data
from scipy import ndimage

import gpurecon

from .paper_tables import psnr

FINE = 4  # pixels of the scene to one of a frame


def motions(rng, count, side, degrees=0.0, zoom=0.0):
    """Matrices from each frame's indices to the first one's, about the middle of the frames."""
    turns = np.exp(1j * np.radians(degrees) * rng.uniform(-1, 1, count))
    turns *= 1 + zoom * rng.uniform(-1, 1, count)
    linear = np.array([[turns.real, -turns.imag], [turns.imag, turns.real]]).transpose(2, 0, 1)
    middle = np.full(2, (side - 1) / 2)
    matrices = np.dstack([linear, middle - linear @ middle + rng.uniform(-2, 2, (count, 2))])
    matrices[0] = np.eye(2, 3)
    return matrices


def burst(rng, matrices, side, noise=1.0):
    """Frames of the camera man, and the truth at twice their size."""
    scene = skimage.data.camera().astype(float)
    centres = (np.indices((FINE * side,) * 2) + 0.5) / FINE - 0.5
    places = np.tensordot(matrices[..., :2], centres, 1) + matrices[..., 2, None, None]
    views = np.array([ndimage.map_coordinates(scene, FINE * own + 100.5) for own in places])
    frames = views.reshape(-1, side, FINE, side, FINE).mean((2, 4))
    truth = views[0].reshape(2 * side, FINE // 2, 2 * side, FINE // 2).mean((1, 3))
    return frames + rng.normal(0, noise, frames.shape), truth


def with_a_hot_pixel(frames):
    frames = frames.copy()
    frames[:, 21, 30] = 1000
    return frames


def with_a_moving_thing(frames):
    frames = frames.copy()
    for k in range(1, len(frames)):
        frames[k, 20:30, 6 * k : 6 * k + 7] = 255
    return frames


def score(result, truth):
    return psnr(result[8:-8, 8:-8], truth[8:-8, 8:-8])


def scores(side=72):
    rng = np.random.default_rng(0)
    shifted, truth = burst(rng, motions(rng, 8, side), side)
    bursts = {
        "shifted": shifted,
        "turned by up to 1°": burst(rng, motions(rng, 8, side, degrees=1), side)[0],
        "a hot pixel": with_a_hot_pixel(shifted),
        "a moving thing": with_a_moving_thing(shifted),
    }
    found = {name: score(gpurecon.superresolve(own, 2), truth) for name, own in bursts.items()}
    return found | {"one frame, enlarged": score(gpurecon.resize(shifted[0], 2 * side), truth)}


if __name__ == "__main__":
    for name, own in scores().items():
        print(f"{name}: {own:.1f} dB")

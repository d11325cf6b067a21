"""The frequency response and the Park-Schowengerdt error of each local filter."""

import numpy as np
from matplotlib.figure import Figure

import gpurecon

from . import save

STEP = 1 / 128
TIMES = np.arange(-20 + STEP / 2, 20, STEP)


def response(h, frequencies):
    return np.cos(2 * np.pi * frequencies[:, None] * TIMES) @ h(TIMES) * STEP


def blur_error(h, frequencies):
    """The mean square error, over all phases, in reproducing a wave of unit power."""
    waves = (h(TIMES) * np.exp(-2j * np.pi * frequencies[:, None] * TIMES)).reshape(
        len(frequencies), 40, -1
    )
    return np.mean(abs(1 - waves.sum(axis=1)) ** 2, axis=1)


def impulse_response(**options):
    return lambda t: gpurecon.interpolate(np.eye(61)[30], [30 + t], **options)


FILTERS = {
    "QRsR": impulse_response(sample="restored"),
    "QRR": impulse_response(),
    "QRsG": impulse_response(sensor="gaussian", sample="restored"),
    "QRG": impulse_response(sensor="gaussian"),
    "two-piece, restored": impulse_response(method="two-piece", sample="restored"),
    "two-piece, reconstructed": impulse_response(method="two-piece"),
}
CLASSICS = {
    "linear": lambda t: np.maximum(1 - abs(t), 0),
    "cubic convolution": impulse_response(a=0),  # the same filter
    "cubic spline": impulse_response(method="sobolev", sensor="point", poles=(0, 0)),
}


def main():
    figure = Figure((11, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    wide, band = np.linspace(0, 2, 200), np.linspace(0.02, 0.5, 100)
    for name, h in (FILTERS | CLASSICS).items():
        style = "--" if name in CLASSICS else "-"
        left.plot(wide, abs(response(h, wide)), style, label=name, linewidth=1.2)
        right.semilogy(band, blur_error(h, band), style, linewidth=1.2)
    left.set(xlabel="cycles per pixel", title="Frequency response, A = -1")
    right.set(xlabel="cycles per pixel", title="Park-Schowengerdt error", ylim=(1e-7, 1))
    left.legend()
    save(figure, "filter-responses.png")


if __name__ == "__main__":
    main()

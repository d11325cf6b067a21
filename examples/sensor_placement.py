"""Learn where to put 200 sensors, by gradient descent through `reconstruct`. Needs PyTorch."""

import numpy as np
import torch
from matplotlib.figure import Figure

import gpurecon

from . import save

SENSORS, STEPS, SIDE = 200, 120, 48
NODES = torch.cartesian_prod(*[torch.linspace(0, 1, SIDE, dtype=torch.float64)] * 2)


def random_fields(rng, count):
    """A function of points, with a channel for each field. All are calm but along one wavy front."""
    shift, height, phase = torch.tensor(rng.normal(size=(3, count)))

    def fields(points):
        y, x = points[:, :1], points[:, 1:]
        front = 0.5 + 0.18 * torch.sin(6 * x) + 0.03 * shift
        return (1 + 0.2 * height) * torch.tanh((y - front) / 0.04) + 0.3 * torch.sin(3 * x + phase)

    return fields


def error(sensors, fields):
    """Of the maps that are rebuilt from the sensors' readings."""
    maps = gpurecon.reconstruct(sensors, fields(sensors), SIDE, bounds=[(0, 1)] * 2, smoothing=1e-5)
    return (maps.reshape(len(NODES), -1) - fields(NODES)).square().mean().sqrt()


def main():
    rng = np.random.default_rng(0)
    sensors = torch.tensor(rng.random((SENSORS, 2)), requires_grad=True)
    first = sensors.detach().clone()
    optimiser = torch.optim.Adam([sensors], lr=0.01)
    for _ in range(STEPS):
        optimiser.zero_grad()
        error(sensors, random_fields(rng, 4)).backward()
        optimiser.step()
        sensors.data.clamp_(0, 1)

    unseen = random_fields(rng, 32)
    figure = Figure((9, 4.6), layout="constrained")
    layouts = {"random": first, "learnt": sensors.detach()}
    for panel, (name, places) in zip(figure.subplots(1, 2), layouts.items(), strict=True):
        panel.imshow(
            unseen(NODES)[:, 0].reshape(SIDE, SIDE),
            origin="lower",
            extent=(0, 1, 0, 1),
            cmap="coolwarm",
        )
        panel.plot(places[:, 1], places[:, 0], "k.")
        panel.set(
            title=f"{name}: RMS error {error(places, unseen):.3f} on new fields",
            xticks=[],
            yticks=[],
        )
    save(figure, "sensor-placement.png")


if __name__ == "__main__":
    main()

"""Estimates of GPU times from the kernels' traffic: ``python -m bench.gpu_model``. Needs no GPU."""

import itertools
from unittest import mock

from gpurecon._device import cpu

from .workloads import WORKLOADS

BANDWIDTHS, EFFICIENCY, LAUNCH_SECONDS = (320e9, 1555e9), 0.6, 10e-6


def operands(launch):
    pairs = zip(launch.kernel.parameters, launch.arguments, strict=True)
    arrays = [value for parameter, value in pairs if parameter.is_array and value is not None]
    return launch.kernel.name, {id(array): array.nbytes for array in arrays}


def traffic(function):
    """Bytes and launches. The colours of one sweep pass over their operands once between them."""
    totals, original = [0, 0], cpu._Program.__call__

    def counted(program):
        for _, group in itertools.groupby(map(operands, program._launches), lambda pair: pair[0]):
            totals[0] += sum({k: n for _, sizes in group for k, n in sizes.items()}.values())
        totals[1] += sum(launch.extent[2] for launch in program._launches)
        original(program)

    with mock.patch.object(cpu._Program, "__call__", counted):
        function()
    return totals


if __name__ == "__main__":
    for name in ("pixels 256²", "dense-2d", "tracks", "dense-3d", "resize to 4096²"):
        job = WORKLOADS[name][0]()
        moved, launches = traffic(lambda job=job: job.ours(*job.arrays))
        times = [moved / (EFFICIENCY * rate) + launches * LAUNCH_SECONDS for rate in BANDWIDTHS]
        cells = " | ".join(f"{1e3 * seconds:.1f} ms" for seconds in times)
        print(f"| {name} | {moved / 1e9:.2g} GB | {launches} | {cells} |")

"""``gpurecon info``."""

import platform
from importlib import metadata

import click

from .. import __version__
from .._device import CPU, Device, kernels, open_gpu
from . import options as shared
from . import self_check


@click.command()
@click.option("--check", is_flag=True, help="Run every kernel on the GPU against the CPU.")
def info(check: bool) -> None:
    """Show the versions and devices in use."""
    device: Device | None
    try:
        device = open_gpu()
        gpu = device.describe()
    except RuntimeError as error:
        device = None
        gpu = str(error)
    variants = sum(len(kernel.variants) for kernel in kernels().values())
    shared.summarise(
        gpurecon=__version__,
        Python=f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        libraries=", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy")),
        kernels=f"{len(kernels())}, in {variants} variants",
        CPU=CPU.describe(),
        GPU=gpu,
    )
    if not check:
        return
    failed = 0
    for job, outcome, passed in self_check.run(device):
        click.echo(f"{'ok' if passed else 'FAILED':<7}{job:<28}{outcome}")
        failed += not passed
    if failed:
        raise RuntimeError(f"{failed} check(s) failed: please paste this output into a bug report")

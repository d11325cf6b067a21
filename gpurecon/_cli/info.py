"""``gpurecon info``."""

import platform
from importlib import metadata

import click

from .. import __version__
from .._backend import CPU, catalogue, cpu, cuda
from . import options as shared


@click.command()
def info() -> None:
    """Show the versions and devices in use."""
    try:
        gpu = cuda.open_device().describe()
    except RuntimeError as error:
        gpu = str(error)
    library, kernels = cpu.library(), catalogue.kernels().values()
    shared.summarise(
        gpurecon=__version__,
        Python=f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        libraries=", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy")),
        kernels=f"{len(kernels)}, in {sum(len(kernel.variants) for kernel in kernels)} variants",
        CPU=f"{library.instruction_set}, {library.threads} threads, "
        f"{CPU.free_bytes() / 1e9:.1f} GB free",
        GPU=gpu,
    )

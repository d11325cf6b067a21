"""``gpurecon info``."""

import platform
from importlib import metadata
from pathlib import Path

import click

from .. import __version__
from .._common import replacing
from .._device import CPU, Device, kernels, open_gpu
from . import options as shared
from . import self_check, timings


@click.command()
@click.option("--check", is_flag=True, help="Run every kernel on the GPU against the CPU.")
@click.option(
    "--report",
    type=click.Path(path_type=Path, dir_okay=False),
    callback=shared.writable,
    help="Also time some jobs on both, and write it all to this file, to send in.",
)
def info(check: bool, report: Path | None) -> None:
    """Show the versions and devices in use."""
    device: Device | None
    try:
        device = open_gpu()
        gpu = device.describe()
    except RuntimeError as error:
        device = None
        gpu = str(error)
    variants = sum(len(kernel.variants) for kernel in kernels().values())
    facts = {
        "gpurecon": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "libraries": ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy")),
        "kernels": f"{len(kernels())}, in {variants} variants",
        "CPU": CPU.describe(),
        "GPU": gpu,
    }
    shared.summarise(**facts)
    if not (check or report):
        return
    lines = [*(f"    {name}: {fact}" for name, fact in facts.items()), ""]
    failed = 0
    for job, outcome, passed in self_check.run(device):
        verdict = f"{'ok' if passed else 'FAILED':<7}{job:<28}{outcome}"
        click.echo(verdict)
        lines.append(f"    {verdict}")
        failed += not passed
    if report:
        lines.append("")
        for line in timings.table(device):
            click.echo(line)
            lines.append(line)
        with replacing(report) as draft:
            draft.write_text("\n".join([*lines, ""]), encoding="utf-8")
    if failed:
        raise RuntimeError(f"{failed} check(s) failed: please paste this output into a bug report")

"""The group of commands, and the one place where errors become messages."""

import signal
import threading
import warnings
from collections.abc import Sequence

import click

from .. import ConvergenceWarning, __version__
from .demo import demo
from .grid import grid
from .info import info
from .pictures import deconvolve, inpaint, resize, superresolve


@click.group(
    commands=[grid, inpaint, resize, deconvolve, superresolve, demo, info],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="gpurecon")
def gpurecon() -> None:
    """Reconstruct signals, images and volumes from imperfect samples, on CUDA or the CPU."""


def _say(kind: str, message: object) -> None:
    click.echo(f"gpurecon: {kind}: {' '.join(str(message).split())}", err=True)


def run(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit status."""
    if threading.current_thread() is threading.main_thread():
        # So that a terminated run removes its half-written file, as an interrupted one does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ConvergenceWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return gpurecon.main(arguments, "gpurecon", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 2
    except click.ClickException as error:
        _say("error", error.format_message())
        return 2
    except click.Abort:
        _say("error", "interrupted")
        return 130
    except (ArithmeticError, MemoryError, OSError, RuntimeError, TypeError, ValueError) as error:
        _say("error", error)
        return 1

"""The group of commands, and the one place where errors become messages."""

import signal
import threading
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

import click

from .. import __version__
from .demo import demo
from .fuse_command import fuse
from .grid_command import grid
from .info import info
from .inpaint_command import inpaint
from .picture_commands import deconvolve, resize, superresolve

# The exit status.
_FAILED = 1
_BAD_USAGE = 2
_INTERRUPTED = 128 + signal.SIGINT

# What the library raises for bad input or a lack of resources, with a message that names the cause.
_EXPECTED_ERRORS = (ArithmeticError, MemoryError, OSError, RuntimeError, TypeError, ValueError)


def _remember_traceback(context: click.Context, _: Any, is_given: bool) -> None:
    if is_given:
        context.ensure_object(set).add("traceback")


_traceback_option = click.option(
    "--traceback",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_remember_traceback,
    help="On an error, show where it arose, for a bug report.",
)
_COMMANDS = [grid, inpaint, resize, deconvolve, superresolve, fuse, demo, info]


@click.group(
    commands=[_traceback_option(command) for command in _COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="gpurecon")
@_traceback_option
def gpurecon() -> None:
    """Reconstruct signals, images and volumes from imperfect samples, on CUDA or the CPU."""


def _say(kind: str, message: object) -> None:
    on_one_line = " ".join(str(message).split())
    click.echo(f"gpurecon: {kind}: {on_one_line}", err=True)


def run(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit status."""
    if threading.current_thread() is threading.main_thread():
        # So that a terminated run removes its half-written file, as an interrupted one does.
        # Windows never sends the first, but sends the second for Ctrl-Break or a closed console.
        for name in {"SIGTERM", "SIGBREAK"} & vars(signal).keys():
            signal.signal(getattr(signal, name), signal.default_int_handler)
    flags: set[str] = set()
    try:
        # They wait for the end, so that a run that fails says only why.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            status = gpurecon.main(arguments, "gpurecon", standalone_mode=False, obj=flags) or 0
        for message in dict.fromkeys(str(warning.message) for warning in caught):
            _say("warning", message)
        return status
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return _BAD_USAGE
    except click.ClickException as error:
        _say("error", error.format_message())
        return _BAD_USAGE
    except click.Abort:
        _say("error", "interrupted")
        return _INTERRUPTED
    except _EXPECTED_ERRORS as error:
        if "traceback" in flags:
            click.echo(traceback.format_exc(), err=True, nl=False)
        _say("error", error)
        return _FAILED

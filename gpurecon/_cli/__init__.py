"""The ``gpurecon`` command."""

import io
import signal
import sys

__all__ = ["main"]


def main() -> None:
    # A pipe on Windows has a narrow code page, which must not fail a job over a column's name.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from .app import run

        status = run(sys.argv[1:])
    except ModuleNotFoundError as error:
        extra = "distributed" if error.name in ("dask", "distributed") else "cli"
        sys.exit(f"gpurecon: error: {error}; install gpurecon with its '{extra}' extra")
    except KeyboardInterrupt:  # while the libraries were loading
        print("gpurecon: error: interrupted", file=sys.stderr)
        status = 128 + signal.SIGINT
    sys.exit(status)

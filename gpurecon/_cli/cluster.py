"""``--chunks`` and ``--scheduler``."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import click

from .options import ListOf, together

_CONNECT_SECONDS = 10

options = together(
    click.option(
        "--chunks",
        type=ListOf(int),
        help="Work in chunks of this many nodes or pixels a side, with Dask.",
    ),
    click.option(
        "--scheduler",
        metavar="ADDRESS",
        help="Of a Dask scheduler; by default --chunks starts a local cluster.",
    ),
)


@contextlib.contextmanager
def connected(chunks: Any, scheduler: str | None) -> Iterator[None]:
    """With Dask's scheduler set, if there are chunks."""
    if chunks is None:
        if scheduler:
            raise click.UsageError("--scheduler needs --chunks")
        yield
        return
    import dask
    from distributed import Client, LocalCluster

    with contextlib.ExitStack() as stack:
        if scheduler in ("threads", "synchronous"):
            stack.enter_context(dask.config.set(scheduler=scheduler))
        else:
            # The kernels have threads of their own, so a worker runs one task at a time.
            address = scheduler or stack.enter_context(
                LocalCluster(
                    n_workers=2,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    silence_logs=logging.CRITICAL,
                )
            )
            stack.enter_context(Client(address, timeout=_CONNECT_SECONDS))
        yield

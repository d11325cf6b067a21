"""The ``progress=`` argument of iterative functions."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

Callback: TypeAlias = Callable[[int, float], object]
"""Gets the number of the iteration, from 1 on, and the estimated error."""

Progress: TypeAlias = bool | Callback | None
"""As the caller gives it: True shows a bar."""

Tick: TypeAlias = Callable[[float], None]
"""What an algorithm calls after each iteration, with the estimated error."""


def ignore(error: float) -> None:
    """The tick of a job that nobody watches."""


@contextlib.contextmanager
def ticker(progress: Progress, label: str) -> Iterator[Tick]:
    """Yield a function to call after each iteration with the estimated error."""
    if not progress:
        yield ignore
    elif callable(progress):
        done = 0

        def call(error: float) -> None:
            nonlocal done
            done += 1
            progress(done, error)

        yield call
    elif isinstance(progress, bool | np.bool_):
        from tqdm.auto import tqdm

        with tqdm(desc=label, unit=" iterations", leave=False) as bar:

            def show(error: float) -> None:
                bar.set_postfix_str(f"error {error:.1e}", refresh=False)
                bar.update()

            yield show
    else:
        raise TypeError(f"progress must be True, False or a callable, not {progress!r}")

"""Writing a file so that a failure leaves the old one as it was, and nothing else."""

import contextlib
import errno
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

_FULL_BYTES = 1 << 20  # with less than this free, a failed write is put down to the disk
_ATTEMPTS = 20
_PAUSE = 0.1  # seconds


@contextlib.contextmanager
def scratch_beside(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary folder beside a file. If the disk fills up, the error says so."""
    parent = Path(os.path.realpath(path)).parent
    if not parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {parent}")
    folder = None
    try:
        folder = Path(tempfile.mkdtemp(dir=parent, prefix=".gpurecon-"))
        yield folder
    except BaseException as error:
        # Libraries report a full disk in many ways, and some not as an OSError.
        says_so = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        is_full = says_so or (
            isinstance(error, OSError | RuntimeError)
            and shutil.disk_usage(parent).free < _FULL_BYTES
        )
        if folder is not None:
            _remove_for_good(folder)
            time.sleep(_PAUSE)  # a thread that was about to write makes the folder anew
            _remove_for_good(folder)
        if is_full:
            raise OSError(f"cannot write {path}: the disk is full") from error
        raise
    _remove_for_good(folder)


def _remove_for_good(folder: Path) -> None:
    """After a failure, other threads may still write into it. On Windows, a file in it may still be open."""
    for _ in range(_ATTEMPTS):
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return
        time.sleep(_PAUSE)


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while any program has either open, as a virus scanner does for a moment."""
    for attempts_left in reversed(range(_ATTEMPTS if sys.platform == "win32" else 1)):
        try:
            os.replace(source, target)
            return
        except PermissionError as error:
            if not attempts_left:
                raise PermissionError(
                    f"cannot replace {target}: it is read-only, or open in another program"
                ) from error
            time.sleep(_PAUSE)


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path of the same name beside the target, and rename it to the target on success.

    Other files that were written beside it, such as a ``.prj``, come along.
    """
    target = Path(os.path.realpath(path))
    with scratch_beside(path) as folder:
        draft = folder / Path(path).name
        yield draft
        for companion in set(folder.iterdir()) - {draft}:
            _replace(companion, target.with_name(companion.name))
        if target.is_file():
            shutil.copymode(target, draft)
        if not (target.is_dir() and draft.is_dir()):
            _replace(draft, target)
            return
        # A folder, such as a Zarr store, cannot be replaced in one step.
        old = folder / ".old"
        try:
            _replace(target, old)
            _replace(draft, target)
        finally:
            if not target.exists():
                os.replace(old, target)

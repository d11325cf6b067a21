"""Writing a file so that a failure leaves the old one as it was, and nothing else."""

import contextlib
import errno
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

_FULL_BYTES = 1 << 20  # with less than this free, a failed write is put down to the disk
_REMOVALS = 20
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
        if is_full:
            raise OSError(f"cannot write {path}: the disk is full") from error
        raise
    shutil.rmtree(folder)


def _remove_for_good(folder: Path) -> None:
    """After a failure, the other threads of Zarr or Dask may still be writing into it."""
    for _ in range(_REMOVALS):
        shutil.rmtree(folder, ignore_errors=True)
        time.sleep(_PAUSE)
        if not folder.exists():
            return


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
            os.replace(companion, target.with_name(companion.name))
        if target.is_file():
            shutil.copymode(target, draft)
        if not (target.is_dir() and draft.is_dir()):
            os.replace(draft, target)
            return
        # A folder, such as a Zarr store, cannot be replaced in one step.
        old = folder / ".old"
        try:
            os.replace(target, old)
            os.replace(draft, target)
        finally:
            if not target.exists():
                os.replace(old, target)

"""Writing a file so that a failure leaves the old one as it was."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path of the same name beside the target, and rename it to the target on success."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".gpurecon-") as folder:
        draft = Path(folder) / Path(path).name
        yield draft
        if target.is_file():
            shutil.copymode(target, draft)
        if not (target.is_dir() and draft.is_dir()):
            os.replace(draft, target)
            return
        # A folder, such as a Zarr store, cannot be replaced in one step.
        old = Path(folder) / ".old"
        try:
            os.replace(target, old)
            os.replace(draft, target)
        finally:
            if not target.exists():
                os.replace(old, target)

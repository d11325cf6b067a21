"""`load`."""

import os

from .result import storage
from .spline import Spline


def load(path: str | os.PathLike[str]) -> Spline:
    """Read a spline that `Spline.save` wrote, into host memory.

    Parameters
    ----------
    path : str or path-like
        A file of any format version up to this release's.

    Returns
    -------
    Spline

    Raises
    ------
    ValueError
        If the file is damaged, is not a saved spline, or is from a newer gpurecon.

    See Also
    --------
    Spline.save

    Examples
    --------
    >>> import tempfile, numpy as np, gpurecon
    >>> points = np.random.default_rng(0).random((200, 2))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gpurecon.fit(points, points[:, 0], (9, 9)).save(f"{folder}/spline.npz")
    ...     gpurecon.load(f"{folder}/spline.npz").shape
    (9, 9)
    """
    return Spline(storage.read(path))

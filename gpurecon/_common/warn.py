"""Warnings, which point at the line that called the library."""

import os
import sys
import warnings

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it reached its tolerance.

    Examples
    --------
    >>> import warnings, gpurecon
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", gpurecon.ConvergenceWarning)
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first frame outside the package, however deep the cause sits."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)

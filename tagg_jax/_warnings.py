"""The two warnings that the package raises."""

import sys
import warnings
from pathlib import Path


class DataWarning(UserWarning):
    """Input was adjusted, for example by leaving out a partial window."""


class FitWarning(UserWarning):
    """An estimate failed, lies on a boundary or is not identified."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package and the wrappers around its methods."""
    package, frame, level = str(Path(__file__).parent), sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__", "").startswith(("equinox", "jaxtyping"))
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

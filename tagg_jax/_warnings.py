"""The two warnings that the package raises."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path


class DataWarning(UserWarning):
    """Input was adjusted, for example by leaving out a partial window."""


class FitWarning(UserWarning):
    """An estimate failed, lies on a boundary or is not identified."""


_silenced = ContextVar[tuple[type[Warning], ...]]("silenced", default=())


@contextlib.contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Raise none of these warnings within a block, in this thread alone.

    `warnings.catch_warnings` changes the filters of every thread, and two at once leave them so.
    """
    token = _silenced.set(_silenced.get() + categories)
    try:
        yield
    finally:
        _silenced.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package and the wrappers around its methods."""
    if issubclass(category, _silenced.get()):
        return
    package, frame, level = str(Path(__file__).parent), sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__", "").startswith(("equinox", "jaxtyping"))
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

"""Which code is this package's, and a name for that code."""

import functools
import hashlib
import os
from pathlib import Path
from types import FunctionType

_FILES = sorted(map(Path.as_posix, Path(__file__).parent.rglob("*.py")))


def is_packaged(thing: type | FunctionType) -> bool:
    """Whether a class or a function is this package's, and not its user's."""
    return thing.__module__.partition(".")[0] == __package__


def _stamps() -> tuple[tuple[str, int, int], ...]:
    """The source files that exist, with their sizes and the times of their last change."""
    found = ((path, os.stat(path)) for path in _FILES if os.path.exists(path))
    return tuple((path, about.st_size, about.st_mtime_ns) for path, about in found)


@functools.cache
def _source(stamps: tuple[tuple[str, int, int], ...]) -> str:
    source = hashlib.sha256()
    for path, *_ in stamps:
        source.update(Path(path).read_text("utf-8").encode())
    return source.hexdigest()[:12]


_LOADED = _source(_stamps())


def release() -> str:
    """A name for this package's source and the version of JAX.

    Modules load on first use. So if the files have changed since the package was imported, as in
    an upgrade, the process may run some of each version, and the name has both.
    """
    from jax import __version__

    sources = " and ".join(dict.fromkeys((_LOADED, _source(_stamps()))))
    return f"tagg_jax {sources}, jax {__version__}"

"""Exact maximum likelihood for time series seen through temporal aggregation.

The public names are listed in `__init__.pyi`. They load on first use, so a script pays only for
what it calls.
"""

import lazy_loader as _lazy

# `_release` hashes the source as it is now, before any upgrade can replace it.
from . import _precision, _release  # noqa: F401

_load, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version  # It takes longer to import than this package.

        return version("tagg-jax")
    return _load(name)


_precision.enable_x64()

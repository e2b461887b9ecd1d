"""The `tagg` command. Importing it loads neither JAX nor pandas."""

from ._main import main

__all__ = ["main"]

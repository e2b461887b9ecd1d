"""The entry point: a mistake becomes one line on standard error and an exit code."""

import contextlib
import gc
import io
import os
import sys
from collections.abc import Sequence

import click

from ._commands import tagg
from ._messages import one_line


def main(args: Sequence[str] | None = None) -> int:
    """Run `tagg` and return its exit code: 1 for unusable input, 2 for a malformed command."""
    if args is None:
        # The process is ours. Imports and tracing make lasting objects, which are slow to sweep.
        gc.set_threshold(100_000, 20, 100)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return tagg.main(args, "tagg", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2
    except click.ClickException as error:
        problem, code = " ".join(error.format_message().split()), error.exit_code
    except click.Abort:
        problem, code = "interrupted", 130
    except Exception as error:
        if os.environ.get("TAGG_TRACEBACK"):
            raise
        problem, code = one_line(_describe(error)), 1
    with contextlib.suppress(OSError):
        click.echo(f"tagg: error: {problem}", err=True)
    return code


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "out of memory; try fewer series at a time"
    if isinstance(error, ValueError | TypeError | OSError | ImportError | RuntimeError):
        return str(error)
    return f"unexpected {type(error).__name__}: {error} (set TAGG_TRACEBACK=1 to see where)"

"""What goes to standard error: notes, warnings and progress."""

import contextlib
import re
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import click

from .._warnings import DataWarning, FitWarning, warn

_FLAGS = {"columns": "column", "fixed": "fix"} | {
    name: name.replace("_", "-")
    for name in (
        *("time", "series", "sheet", "header", "encoding", "delimiter", "decimal", "date_order"),
        *("missing", "empty_rows", "to", "how", "every", "stamp", "unit", "log", "tolerance"),
        *("init", "starts", "max_steps", "cov", "method", "positive", "period", "noise", "trend"),
    )
}
_KEYWORD = re.compile(rf"(?<![\w'/-])({'|'.join(_FLAGS)})=(?:'([^']*)'|True)?")


def one_line(text: str) -> str:
    """A message of the library on one line, with its keywords spelled as options."""

    def option(found: re.Match[str]) -> str:
        value = found[2] or ""
        shown = value if re.fullmatch(r"[\w-]*", value) else f"'{value}'"
        return f"--{_FLAGS[found[1]]} {shown}".strip()

    return printable(" ".join(_KEYWORD.sub(option, text).split()))


def printable(text: str) -> str:
    """Text without the control characters that a file could use to garble a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def note(text: str) -> None:
    """Report something that was assumed or left out."""
    warn(text, DataWarning)


class Console:
    """Holds notes back until the work is under way, so that a mistake is the only line shown."""

    def __init__(self, o: Any) -> None:
        self.quiet, self.verbose = o.quiet, o.verbose
        self.progress = False if o.quiet else o.progress
        self.held: list[str] = []

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Collect warnings, and show them if the block succeeds."""

        def hold(message: Any, category: type[Warning], *_: Any) -> None:
            if not (self.quiet and category is DataWarning):
                kind = "note" if category is DataWarning else "warning"
                self.held.append(f"tagg: {kind}: {one_line(str(message))}")

        with warnings.catch_warnings():
            for category in (DataWarning, FitWarning):
                warnings.simplefilter("always", category)
            warnings.showwarning = hold  # type: ignore[assignment]
            try:
                yield
                self.flush()
            finally:
                if self.verbose:
                    self.flush()

    def flush(self) -> None:
        """Show the notes so far."""
        for line in dict.fromkeys(self.held):
            click.echo(line, err=True)
        self.held.clear()

    def status(self, text: str) -> None:
        """Say what is being done: on a terminal, or if asked."""
        if self.verbose or (sys.stderr.isatty() if self.progress is None else self.progress):
            self.flush()
            click.echo(f"tagg: {text}", err=True)

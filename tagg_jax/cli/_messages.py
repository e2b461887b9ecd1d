"""What goes to standard error: notes, warnings and progress."""

import contextlib
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import click

from .._warnings import DataWarning, FitWarning, warn

# The library's messages name Python's keywords. These are the options that they become.
_FLAGS = {"columns": "column", "fixed": "fix"} | {
    name: name.replace("_", "-")
    for name in (
        *("time", "series", "sheet", "header", "encoding", "delimiter", "decimal", "date_order"),
        *("missing", "empty_rows", "to", "how", "every", "stamp", "unit", "log", "tolerance"),
        *("init", "starts", "max_steps", "cov", "method", "positive", "period", "noise", "trend"),
        "outliers",
        *("criterion", "link", "regimes", "depth", "reps", "shortest_cycle"),
    )
}
_KEYWORD = re.compile(
    rf"(?<![\w'/-])({'|'.join(_FLAGS)})=(?:'([^']*)'|(\d+(?:\.\d+)?(?:e[-+]\d+)?)|True)?"
)
# Advice that only a Python caller could follow, and what the command says instead.
_TERMS = {
    r"give from_pandas a pandas CustomBusinessDay as to=": "leave out --to",
    r"\. To say which they are, use a pandas .*": "",
    r"\. Use tz_convert to put them in": ". Write them in",
    r"use tz_localize": "write both in one way",
    r"; give frequencies='all' for those too": "",
    r"load it yourself and call fit_many": "use the library from Python",
    r"inclusive=True": "--inclusive",
    r"inclusive=False": "--exclusive",
    r"; give windows=True for both": "",
    r"name them in windows=": "name them with --from-column and --to-column",
    r"log='auto' keeps": "--log auto keeps",
    r"Pass the whole history(, or append new rows with update)?": "Give the earlier files too",
    r"give init=": "give more starts=",
    r"see model= with reps=": "give --order, such as 1,0,0",
    r"; see bootstrap\(\)": "",
    r"(?<=, where )uncertain_params": "--uncertain-params",
    r"see rho_min=": "--rho sets it",
    r"\bshortest_cycle must": "--shortest-cycle must",
    r"a period in seasonal must": "--season must",
    r"seasonal\[(.*?)\] must": r"the harmonics of --season \1 must",
    r"set it to NaN": "leave its cell empty",
    r"switching_variance=False": "--same-variance",
    r"leave out k=0": "leave 0 out of --lengths",
    r"use mean_change_lr": "give --test lr",
    r"If they are lags, start later, as Sampled.driven_by does": "To start later, give --from",
    r"\b(?:exog|z) column \d+ \((.*?)\)(?= )": r"the column \1 of exog",
    r"is nan in row \d+ \((.*?)\)": r"has no value for \1",
    r"\bz must": "exog must",
    r"(?<![\w'/.-])exog(?![\w'/]|[.-]\w)": "the table of --exog",
}


def one_line(text: str) -> str:
    """A message of the library on one line, in the command's terms."""

    def option(found: re.Match[str]) -> str:
        value = found[2] or found[3] or ""
        shown = value if found[3] or re.fullmatch(r"[\w-]*", value) else f"'{value}'"
        return f"--{_FLAGS[found[1]]} {shown}".strip()

    for pattern, term in _TERMS.items():
        text = re.sub(pattern, term, text)
    text = " ".join(_KEYWORD.sub(option, text).split())
    context = click.get_current_context(silent=True)
    if context and context.command.name == "disaggregate":
        text = re.sub(r"--exog\b", "--indicators", text.replace("--exog-", "--indicator-"))
    return printable(text)


def about_regressors(text: str) -> str:
    """A message of the reader about the file of regressors, which has options of its own."""
    return re.sub(r"--(time|series|sheet|header|column)\b", r"--exog-\1", one_line(text))


def printable(text: str) -> str:
    """Text without the control characters that a file could use to garble a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def note(text: str) -> None:
    """Report something that was assumed or left out."""
    warn(text, DataWarning)


class _WarningRouter:
    """Gives each command its own warnings, whatever other threads do.

    Python has one `showwarning` and one list of filters. `catch_warnings` puts back what it found,
    which undoes, or makes lasting, what another thread has set since.
    """

    def __init__(self) -> None:
        self.listener = ContextVar[Callable[..., None] | None]("listener", default=None)
        self.lock, self.count, self.others = threading.Lock(), 0, warnings.showwarning

    def match(self, _: str) -> bool:
        """As a filter's pattern for messages, this makes it apply within a command alone."""
        return self.listener.get() is not None

    def __call__(self, *warning: Any) -> None:
        (self.listener.get() or self.others)(*warning)

    @contextlib.contextmanager
    def connected(self, listener: Callable[..., None]) -> Iterator[None]:
        rules = [("always", self, category, None, 0) for category in (DataWarning, FitWarning)]
        filters: Any = warnings.filters
        with self.lock:
            if warnings.showwarning is not self:
                self.others, warnings.showwarning = warnings.showwarning, self
            self.count += 1
            filters[:0] = rules
            # Else a warning that Python has shown once would not reach the filters again.
            warnings._filters_mutated()  # type: ignore[attr-defined]
        token = self.listener.set(listener)
        try:
            yield
        finally:
            self.listener.reset(token)
            with self.lock:
                self.count -= 1
                for rule in rules:
                    with contextlib.suppress(ValueError):
                        filters.remove(rule)
                if not self.count and warnings.showwarning is self:
                    warnings.showwarning = self.others


_ROUTER = _WarningRouter()


class Console:
    """Holds notes back until the results are ready, so that a mistake is the only line shown."""

    def __init__(self, *, quiet: bool, verbose: bool, progress: bool | None) -> None:
        self.quiet, self.verbose = quiet, verbose
        self.progress = False if quiet else progress
        self.held: list[str] = []
        self.heard: list[str] = []

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Collect warnings, and show them if the block succeeds."""

        def hold(message: Warning | str, category: type[Warning], *_: Any) -> None:
            self.heard.append(one_line(str(message)))
            if not (self.quiet and category is DataWarning):
                kind = "note" if category is DataWarning else "warning"
                self.held.append(f"tagg: {kind}: {self.heard[-1]}")

        with _ROUTER.connected(hold):
            try:
                yield
                self.flush()
            except ValueError as error:
                # Which command runs, and so what its options are called, is known only in here.
                error.args = (one_line(str(error)),) if type(error) is ValueError else error.args
                raise
            finally:
                if self.verbose:
                    self.flush()

    def announce(self, text: str) -> None:
        """Say what was read, ahead of every note."""
        if not self.quiet:
            self.held.insert(0, f"tagg: read {printable(text)}")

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

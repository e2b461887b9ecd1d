"""Results as text, JSON, tables and pictures. A file appears whole or not at all."""

import importlib.util
import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, Union

import click
import numpy as np
import pandas as pd

from .._files import atomic_write
from ._arguments import Writing
from ._describe import spelled
from ._messages import Console, note, printable
from ._tables import plain_dates, readable, without_rounding_error, write_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SUFFIXES = {
    "output": (".csv", ".tsv", ".xlsx", ".parquet"),
    "plot": (".png", ".svg", ".pdf"),
    "save": (),
}


Value: TypeAlias = (
    str
    | float
    | np.generic
    | np.ndarray
    | pd.Period
    | Sequence["Value"]
    | Mapping[str, "Value"]
    | None
)
"""What `jsonable` converts."""

Record = dict[str, Value]
"""One object of the JSON output."""

Drawn = Union["Axes", Sequence["Axes"]]
"""The axes of a figure."""


class Report(NamedTuple):
    """What a command found. Each form is made only if it is asked for."""

    summary: Callable[[], str]
    table: pd.DataFrame
    """What `-o` writes. Without `-o` it is printed below the summary, if `shown`."""
    records: Callable[[], list[Record]]
    draw: Callable[[], Drawn]
    """Draws a figure and returns its axes."""
    shown: bool = False
    failure: str | None = None
    """Why there is no result at all."""
    save: Callable[[str], None] | None = None


def check_targets(o: Writing) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace an input."""
    if o.json and o.output == "-":
        raise ValueError("--json and -o - both write to standard output; give one")
    read = [path for name in ("files", "old") for path in getattr(o, name, ())]
    read += [getattr(o, name, None) for name in ("exog", "load", "totals", "identities")]
    taken = {os.path.realpath(path): "an input" for path in read if path}
    for option, suffixes in _SUFFIXES.items():
        path = getattr(o, option)
        if path is None or (path == "-" and option == "output"):
            continue
        target = Path(os.path.realpath(path))
        if target.exists() and not target.is_file():
            raise ValueError(f"cannot write {path}: it is a folder or a device")
        if suffixes and Path(path).suffix.lower() not in suffixes:
            raise ValueError(f"--{option} must end in {' or '.join(suffixes)}; got {path!r}")
        if not target.parent.is_dir():
            raise ValueError(f"cannot write {path}: the folder {target.parent} does not exist")
        if not all(os.access(one, os.W_OK) for one in (target, target.parent) if one.exists()):
            raise ValueError(f"cannot write {path}: permission denied")
        if str(target) in taken:
            raise ValueError(f"--{option} {path} would replace {taken[str(target)]}")
        taken[str(target)] = f"the file of --{option}"
    if o.plot and importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: install it, or tagg-jax with its 'plot' extra")


def _figure(axes: Drawn) -> "Figure":
    return np.array(axes, object).flat[0].figure


def _write_plot(report: Report, path: str) -> None:
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    figure = _figure(report.draw())
    try:
        with atomic_write(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)
    finally:
        plt.close(figure)


def first_usable(names: list[str], usable: np.ndarray) -> int:
    """The series that a picture of one series shows."""
    at = int(np.argmax(usable))
    if len(names) > 1:
        note(f"the plot shows {names[at]!r}; choose another series with --only")
    return at


def titled(axes: Drawn, title: str) -> Drawn:
    """The axes, with a title on their figure. Dollar signs in it do not start a formula."""
    _figure(axes).suptitle(title, parse_math=False)
    return axes


def jsonable(value: Any) -> Any:
    """Plain lists, objects, numbers and text. JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, pd.Period):
        return spelled(pd.PeriodIndex([value]))[0]
    if hasattr(value, "tolist"):
        return jsonable(value.tolist())
    return None if pd.isna(value) else str(value)


def rows_by_series(table: pd.DataFrame) -> dict[str, list[Record]]:
    """The rows of a long table, for each name in its column `series`."""
    groups: dict[str, list[Record]] = {}
    for row in plain_dates(without_rounding_error(table), stamps=True).to_dict("records"):
        groups.setdefault(row.pop("series"), []).append(row)
    return groups


def print_json(records: list[Record]) -> None:
    """A list with one object on each line."""
    lines = [json.dumps(jsonable(one), allow_nan=False) for one in records]
    click.echo("[\n" + ",\n".join(lines) + "\n]")


def deliver(report: Report, o: Writing, console: Console) -> None:
    """Write the files first, so that they do not depend on anyone reading what is printed."""
    try:
        if not report.failure:
            if o.save and report.save:
                report.save(o.save)
            if o.output not in (None, "-"):
                write_table(report.table, o.output)
            if o.plot:
                _write_plot(report, o.plot)
    except OSError as error:
        raise OSError(f"an output could not be written: {error.strerror or error}") from error
    if not report.failure:
        console.flush()
    if o.json:
        print_json(report.records())
    if report.failure:
        raise ValueError(report.failure)
    if o.output == "-":
        write_table(report.table, o.output)
    elif not o.json:
        table = [readable(report.table)] if report.shown and not o.output else []
        click.echo(printable("\n\n".join([report.summary(), *table])))

"""Results as text, JSON, tables and pictures. A file appears whole or not at all."""

import importlib.util
import json
import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
import pandas as pd

from .._files import atomic_write
from ..tables._times import DATE
from ._messages import note, printable

_SUFFIXES = {"output": (".csv", ".tsv", ".parquet"), "plot": (".png", ".svg", ".pdf"), "save": ()}
_LOOKS_TYPED = re.compile(
    r"(?is)\s*[-=+@\t\r\uff1d].*|[$(]?[\d.,:/ -]*\d(?:e\d+)?[%)]?|true|false|" + DATE
)


class Report(NamedTuple):
    """What a command found. Each form is made only if it is asked for."""

    summary: Callable[[], str]
    table: pd.DataFrame
    """What `-o` writes. Without `-o` it is printed below the summary, if `shown`."""
    records: Callable[[], list[Any]]
    draw: Callable[[], Any]
    """Draws a figure and returns its axes."""
    shown: bool = False
    failure: str | None = None
    """Why there is no result at all."""
    save: Callable[[str], None] | None = None


def check_targets(o: Any) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace an input."""
    if o.json and o.output == "-":
        raise ValueError("--json and -o - both write to standard output; give one")
    read = [*getattr(o, "files", ()), getattr(o, "exog", None)]
    taken = {os.path.realpath(path): "an input" for path in read if path}
    for option, suffixes in _SUFFIXES.items():
        path = getattr(o, option, None)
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


def as_text(name: Any) -> Any:
    """A name that a spreadsheet would take for a formula, number or date, with an apostrophe."""
    return f"'{name}" if isinstance(name, str) and _LOOKS_TYPED.fullmatch(name) else name


def _plain_dates(table: Any, *, stamps: bool) -> Any:
    """Periods, and perhaps time stamps, as text that other programs can read."""
    kinds = (pd.PeriodDtype, pd.DatetimeTZDtype, np.dtypes.DateTime64DType)[: 3 if stamps else 1]
    dated = [name for name in table if isinstance(table[name].dtype, kinds)]
    texts = {name: table[name].astype(str).where(table[name].notna()) for name in dated}
    return table.assign(**texts)


def write_table(table: Any, path: str) -> None:
    """Write CSV, TSV or Parquet, by the ending of `path`."""
    suffix = Path(path).suffix.lower()
    if suffix == ".parquet":
        with atomic_write(path) as file:
            _plain_dates(table, stamps=False).to_parquet(file, index=False)
        return
    for column in {"series", "variable"} & set(table):
        safe = {name: as_text(name) for name in table[column].unique()}
        table = table.assign(**{column: table[column].map(safe)})
    text = table.to_csv(index=False, sep="\t" if suffix == ".tsv" else ",", lineterminator="\n")
    if path == "-":
        click.echo(text.encode(), nl=False)
        return
    with atomic_write(path) as file:
        # Without a byte-order mark Excel reads UTF-8 as a Windows code page.
        file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _write_plot(report: Report, path: str) -> None:
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    figure = np.ravel(report.draw())[0].figure
    try:
        with atomic_write(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)
    finally:
        plt.close(figure)


def first_usable(names: list[str], usable: Any) -> int:
    """The series that a picture of one series shows."""
    at = int(np.argmax(usable))
    if len(names) > 1:
        note(f"the plot shows {names[at]!r}; choose another series with --only")
    return at


def titled(axes: Any, title: str) -> Any:
    """The axes, with a title on their figure. Dollar signs in it do not start a formula."""
    np.ravel(axes)[0].figure.suptitle(title, parse_math=False)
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
    if hasattr(value, "tolist"):
        return jsonable(value.tolist())
    return None if pd.isna(value) else str(value)


def rows_by_series(table: Any) -> dict[str, list[dict[str, Any]]]:
    """The rows of a long table, for each name in its column `series`."""
    groups: dict[str, list[dict[str, Any]]] = {}
    for row in _plain_dates(table, stamps=True).to_dict("records"):
        groups.setdefault(row.pop("series"), []).append(row)
    return groups


def readable(table: Any) -> str:
    """Aligned columns: text to the left and numbers to the right."""
    from ..display._summary import text_table

    def cell(value: Any) -> str:
        if pd.isna(value):
            return "-"
        if not isinstance(value, float):
            return str(value)
        return f"{value:.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:#.6g}"

    rows = _plain_dates(table, stamps=True).itertuples(index=False)
    return "\n".join(text_table(list(map(str, table)), [list(map(cell, row)) for row in rows]))


def deliver(report: Report, o: Any) -> None:
    """Write the files first, so that they do not depend on anyone reading what is printed."""
    try:
        if not report.failure:
            if getattr(o, "save", None) and report.save:
                report.save(o.save)
            if o.output:
                write_table(report.table, o.output)
            if o.plot:
                _write_plot(report, o.plot)
    except OSError as error:
        raise OSError(f"an output could not be written: {error.strerror or error}") from error
    if o.json:
        lines = [json.dumps(jsonable(one), allow_nan=False) for one in report.records()]
        click.echo("[\n" + ",\n".join(lines) + "\n]")
    if report.failure:
        raise ValueError(report.failure)
    if not o.json and o.output != "-":
        table = [readable(report.table)] if report.shown and not o.output else []
        click.echo(printable("\n\n".join([report.summary(), *table])))

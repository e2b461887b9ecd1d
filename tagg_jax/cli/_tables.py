"""Tables of results as files and as text."""

import re
from pathlib import Path
from typing import IO, Any

import click
import numpy as np
import pandas as pd

from .._files import atomic_write
from .._typing import Name
from ..display._text import text_table
from ..tables._times import DATE
from ._describe import spelled
from ._messages import printable

_LOOKS_TYPED = re.compile(
    r"(?is)\s*[-=+@\t\r\uff1d].*|[$(]?[\d.,:/ -]*\d(?:e\d+)?[%)]?|true|false|" + DATE
)
_SHEET_ROWS = 1_048_576
"""The most that Excel opens."""
_ROUNDING = 1e-6
"""A standard error below this share of a path's spread is rounding error in a zero variance."""


def as_text(name: Name) -> Name:
    """A name that a spreadsheet would take for a formula, number or date, with an apostrophe."""
    return f"'{name}" if isinstance(name, str) and _LOOKS_TYPED.fullmatch(name) else name


def plain_dates(table: pd.DataFrame, *, stamps: bool) -> pd.DataFrame:
    """Periods, and perhaps time stamps, as text that other programs can read."""
    kinds = (pd.PeriodDtype, pd.DatetimeTZDtype, np.dtypes.DateTime64DType)[: 3 if stamps else 1]
    dated = [name for name in table if isinstance(table[name].dtype, kinds)]
    texts = {
        name: spelled(pd.Index(table[name])).where(table[name].notna().to_numpy()) for name in dated
    }
    return table.assign(**texts)


def without_rounding_error(table: pd.DataFrame) -> pd.DataFrame:
    """A table of paths for printing: a known value has 12 digits, and a standard error of 0."""
    pairs = [(name, f"{name}_se") for name in table if f"{name}_se" in table]
    pairs += [("mean", "se")] * ({"mean", "se"} <= set(table))
    if "series" not in table or not {"date", "period"} & set(table) or "pvalue" in table:
        return table
    table, paths = table.copy(), [table[name] for name in ("series", "variable") if name in table]
    for name, error in pairs:
        values, se = table[name], table[error].replace(np.inf, np.nan)
        spread = np.fmax(values.groupby(paths).transform("std"), se.groupby(paths).transform("max"))
        known = (se <= _ROUNDING * spread).to_numpy()
        # Beside the spread, 1e-14 is an observed zero.
        exact = values.to_numpy()[known]
        snapped = np.where(abs(exact) < 1e-12 * np.asarray(spread)[known], 0.0, exact)
        shown = [float(f"{value:.12g}") for value in snapped]
        for column in [name, *({"lower", "upper"} & set(table) if name == "mean" else ())]:
            table.loc[known, column] = shown
        table.loc[known, error] = 0.0
    return table


def readable(table: pd.DataFrame) -> str:
    """Aligned columns: text to the left and numbers to the right."""

    def cell(value: Any) -> str:
        if pd.isna(value):
            return "-"
        if not isinstance(value, float):
            return str(value)
        return f"{value:.0f}" if not value or 1e5 <= abs(value) < 1e15 else f"{value:#.6g}"

    rows = plain_dates(without_rounding_error(table), stamps=True).itertuples(index=False)
    return "\n".join(text_table(list(map(str, table)), [list(map(cell, row)) for row in rows]))


def _write_workbook(table: pd.DataFrame, file: IO[bytes]) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("tagg")
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        if pd.isna(value) or value == "":
            return None
        # Excel has no time zones, and its dates are wrong before March 1900.
        if isinstance(value, pd.Timestamp) and value.tz is None and value.year > 1900:
            return value.to_pydatetime(warn=False)
        if isinstance(value, int):
            return value
        # Left to itself, openpyxl makes a formula of "=x" and keeps 16 digits of a number.
        number = isinstance(value, float) and np.isfinite(value)
        made = WriteOnlyCell(sheet, printable(str(value)))
        made.data_type = "n" if number else "s"
        if not number:
            made.number_format = "@"
        return made

    for row in (table.columns, *plain_dates(table, stamps=False).itertuples(index=False)):
        sheet.append(list(map(cell, row)))
    book.save(file)


def write_table(table: pd.DataFrame, path: str) -> None:
    """Write CSV, TSV, xlsx or Parquet, by the ending of `path`; `-` prints CSV."""
    suffix = Path(path).suffix.lower()
    if suffix == ".xlsx" and len(table) >= _SHEET_ROWS:
        raise ValueError(f"{len(table):,} rows do not fit a sheet; write .csv or .parquet instead")
    if suffix in (".parquet", ".xlsx"):
        with atomic_write(path) as file:
            if suffix == ".xlsx":
                _write_workbook(table, file)
            else:
                plain_dates(table, stamps=False).to_parquet(file, index=False)
        return
    table = plain_dates(without_rounding_error(table) if path == "-" else table, stamps=False)
    for column in {"series", "variable"} & set(table):
        safe = {name: as_text(name) for name in table[column].unique()}
        table = table.assign(**{column: table[column].map(safe.get)})
    text = table.to_csv(index=False, sep="\t" if suffix == ".tsv" else ",", lineterminator="\n")
    if path == "-":
        click.echo(text.encode(), nl=False)
        return
    with atomic_write(path) as file:
        # Without a byte-order mark Excel reads UTF-8 as a Windows code page.
        file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))

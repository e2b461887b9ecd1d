"""Long frames, which hold many series one below the other."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from .._warnings import DataWarning, warn
from ._aggregated import Aggregated
from ._frames import as_dates, as_pandas, is_dated, is_pandas

if TYPE_CHECKING:
    import pandas as pd


def _timed(table: "pd.DataFrame") -> "tuple[pd.DataFrame, bool]":
    """The frame with its times as the index, and whether it has any."""
    from ._text import as_times, is_text, looks_dated

    if not is_dated(table.index):
        dated = [name for name, column in table.items() if name == "ds" or looks_dated(column)]
        table = table.set_index("ds" if "ds" in dated else dated[0]) if dated else table
    index = table.index
    # Unnamed numbers only count the rows, and start again in each frame that was concatenated.
    counts = index.nlevels == 1 and index.name is not None and not is_text(index)
    if is_dated(index) or counts or index.name == "ds" or looks_dated(index):
        return table.set_axis(as_times(index)), True
    return table, False


def _split(
    table: "pd.DataFrame", labels: "pd.Index | pd.Series"
) -> "dict[Hashable, pd.Series | Aggregated]":
    """A series for each label. Beside a column `y`, other columns are its regressors."""
    from ._text import lookalikes

    if labels.isna().any():
        raise ValueError(f"the column {labels.name!r}, which names the series, has empty cells")
    table, timed = _timed(table)
    if table.shape[1] != 1 and "y" not in table:
        raise ValueError(
            f"a long frame needs one column of values, or one named 'y' beside its regressors; "
            f"beside {labels.name!r} it has {list(table.columns)}"
        )
    found, shuffled = {}, False
    for name, rows in table.groupby(labels.to_numpy(), sort=False):
        if timed and not is_dated(rows.index) and (rows.index.has_duplicates or rows.index.hasnans):
            raise ValueError(
                f"the times in {rows.index.name!r} are repeated or missing for the series {name!r}"
            )
        shuffled |= not timed and rows.index.is_unique and not rows.index.is_monotonic_increasing
        rows = rows.sort_index(kind="stable") if timed else rows
        if not (is_dated(rows.index) or rows.index.name == "ds"):
            rows = rows.reset_index(drop=True)
        if rows.shape[1] == 1:
            found[name] = rows.iloc[:, 0]
        else:
            # Rows after the last value hold regressors for forecasts.
            last = rows["y"].notna().to_numpy().nonzero()[0].max(initial=0)
            found[name] = Aggregated(rows["y"].iloc[: last + 1], exog=rows.drop(columns="y"))
    if shuffled and table.index.dtype.kind in "iuf":
        warn(
            "the frame has no times, so its rows are taken as they come, though its index is out "
            "of order; if that holds the times, name it 'ds'",
            DataWarning,
        )
    if remark := lookalikes(found):
        warn(remark, DataWarning)
    return found


def from_long(data: Any) -> Any:
    """A long frame as a dict of its series; anything else as it is.

    A frame is long if it has a column `unique_id`, one column of text, or an index of two levels.
    """
    table = as_pandas(data)
    if not is_pandas(table):
        return data
    from ._text import is_text, looks_dated

    if table.index.nlevels == 2:
        levels = [as_dates(table.index.get_level_values(i)) for i in (0, 1)]
        dated = [is_dated(one) or one.name == "ds" or looks_dated(one) for one in levels]
        if dated[1] or (dated[0] and is_text(levels[1])) or levels[0].name == "unique_id":
            times = int(dated[1] or not dated[0])
            frame = table if is_pandas(table, "DataFrame") else table.to_frame("y")
            return _split(frame.set_axis(levels[times]), table.index.get_level_values(1 - times))
    if not is_pandas(table, "DataFrame"):
        return table
    columns = dict(table.items())
    if "unique_id" in table:
        return _split(table.drop(columns="unique_id"), columns["unique_id"])
    text = [name for name, column in table.items() if is_text(column)]
    if not is_dated(table.index):
        text = [name for name in text if name != "ds" and not looks_dated(columns[name])]
    if len(text) == 1 and table.shape[1] > 1:
        labels = columns[text[0]]
        # In a frame of a single month no name repeats, but the date does.
        rest, timed = _timed(table.drop(columns=text[0])) if labels.is_unique else (table, False)
        repeats = not labels.is_unique or (
            timed and is_dated(rest.index) and rest.index.has_duplicates
        )
        if repeats and all(isinstance(label, str) for label in labels.dropna()):
            return _split(table.drop(columns=text[0]), labels)
    return table

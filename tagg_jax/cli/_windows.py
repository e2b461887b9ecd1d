"""Files whose rows each have a first and a last date, as bills do."""

import numpy as np
import pandas as pd

from ..data._zones import start_times
from ._arguments import Reading
from ._describe import spelled
from ._span import bound, edges

_DAY = np.timedelta64(1, "D")


def holds_windows(frame: pd.DataFrame) -> bool:
    """Whether the reader gave a row for each window, and not the series side by side."""
    return "ends" in frame.attrs


def tidy_windows(o: Reading, frame: pd.DataFrame) -> pd.DataFrame:
    """The reader's rows as `series`, `start`, `end` and `value`, between `--from` and `--until`."""
    (start, end), key = frame.attrs["ends"], frame.attrs["series"]
    values = [name for name in frame if name not in (key, start, end)]
    parts = []
    for name in values:
        series = name if key is None else frame[key] + f"/{name}" * (len(values) > 1)
        columns = {"series": series, "start": frame[start], "end": frame[end], "value": frame[name]}
        parts.append(pd.DataFrame(columns))
    rows = pd.concat(parts)
    first, last = edges(pd.Index(rows["start"]))[0], edges(pd.Index(rows["end"]))[1]
    kept = np.ones(len(rows), bool)
    if o.start:
        kept &= first >= bound(o.start, "--from", first)
    if o.until:
        limit = bound(o.until, "--until", last)
        starts, ends = (
            pd.MultiIndex.from_frame(rows.loc[:, ["series", e]]) for e in ("start", "end")
        )
        exclusive = ends.isin(starts).any() if o.inclusive is None else not o.inclusive
        # A window that stops at the first moment after the limit lies wholly before it.
        opening = edges(pd.Index(rows["end"]))[0]
        kept &= (opening - np.timedelta64(1, "us") if exclusive else last) <= limit
    rows = rows.loc[kept]
    rows.attrs = {"ends": (start, end)}
    return rows


def _span(rows: pd.DataFrame) -> list[str]:
    return list(spelled(pd.Index([rows["start"].min(), rows["end"].max()])))


def described_windows(path: str, rows: pd.DataFrame) -> str:
    """One file of windows, in words."""
    names, (start, end) = rows["series"].unique(), rows.attrs["ends"]
    shown = ", ".join(name[:30] for name in names[:3]) + ", ..." * (len(names) > 3)
    first, last = _span(rows)
    return (
        f"{len(names):,} series ({shown}) in {'standard input' if path == '-' else path}, in "
        f"{len(rows):,} windows between {start!r} and {end!r}, from {first} to {last}"
    )


def window_summary(rows: pd.DataFrame) -> pd.DataFrame:
    """For `tagg show`: each series' span, and the gaps between its values."""
    names = rows["series"].unique()
    rows = rows.dropna(subset="value").sort_values("start", kind="stable")
    by_series = rows.groupby("series", sort=False)
    before = pd.Index(by_series["end"].shift())
    waited = edges(start_times(pd.Index(rows["start"])))[0] - edges(before)[1]
    table = rows.assign(gap=np.asarray(waited > _DAY)).groupby("series", sort=False)
    table = table.agg(
        start=("start", "min"),
        end=("end", "max"),
        values=("value", "count"),
        gaps=("gap", "sum"),
        first=("value", "first"),
        last=("value", "last"),
    )
    table = table.assign(**{e: spelled(pd.Index(table[e])) for e in ("start", "end")})
    table = (
        table.reindex(names).fillna({"values": 0, "gaps": 0}).astype({"values": int, "gaps": int})
    )
    table.insert(0, "frequency", "windows")
    table.insert(5, "flags", 0)
    return table.rename_axis("series").reset_index()

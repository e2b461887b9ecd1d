"""`tagg show`, which needs no JAX."""

import click
import numpy as np
import pandas as pd

from ._arguments import ShowArguments
from ._describe import described, how_often, labels
from ._inputs import chosen, read_file
from ._messages import one_line, printable
from ._outputs import print_json
from ._tables import readable
from ._windows import described_windows, holds_windows, window_summary


def _rows(frame: pd.DataFrame) -> pd.DataFrame:
    """One row for each series: its span from its first value to its last, and the gaps in it."""
    values = frame.to_numpy()
    seen, columns = ~np.isnan(values), np.arange(frame.shape[1])
    first, last, count = seen.argmax(0), len(seen) - 1 - seen[::-1].argmax(0), seen.sum(0)
    start, end = (np.array(labels(frame.index, rows), object) for rows in (first, last))
    start[count == 0] = end[count == 0] = None
    flags = frame.attrs.get("flags", {})
    return pd.DataFrame(
        {
            "series": list(frame.columns),
            "frequency": how_often(frame.index),
            "start": start,
            "end": end,
            "values": count,
            "gaps": np.where(count, last - first + 1 - count, 0),
            "flags": [len(flags.get(name, ())) for name in frame.columns],
            "first": values[first, columns],
            "last": values[last, columns],
        }
    )


def run(o: ShowArguments) -> None:
    """Print the series in each file, and what was left out or assumed."""
    records, texts = [], []
    for path in o.files:
        notes: list[str] = []
        frames = read_file(o, path, notes.append, windows=True)
        windows = frames[0] if holds_windows(frames[0]) else None
        if o.only:
            names = frames[0].columns if windows is None else list(windows["series"].unique())
            only = list(dict.fromkeys(chosen(names, name, "series") for name in o.only))
            if windows is None:
                frames = [frame.loc[:, only] for frame in frames]
            else:
                windows = windows.loc[windows["series"].isin(only)]
        if windows is None:
            table = pd.concat(map(_rows, frames), ignore_index=True)
            table = table.loc[(table["values"] > 0) | (len(frames) == 1)]
            title = described(path, frames)
        else:
            table, title = window_summary(windows), described_windows(path, windows)
        said = [one_line(text.removeprefix(f"{path}: ")) for text in notes]
        records.append({"file": path, "series": table.to_dict("records"), "notes": said})
        table = table if table["flags"].to_numpy().any() else table.drop(columns="flags")
        table = table.assign(
            **{end: table[end].map("{:.12g}".format, "ignore") for end in ("first", "last")}
        )
        remarks = "\n".join(f"note: {text}" for text in said) or "Nothing was left out or assumed."
        texts += [title, readable(table), remarks]
    if o.json:
        print_json(records)
    else:
        click.echo(printable("\n\n".join(texts)))

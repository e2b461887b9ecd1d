"""The files of a command, as frames whose series have the same names throughout."""

import os
import sys
from collections.abc import Collection, Sequence
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from ..data._spacing import spacing
from ..tables._index import fill_skipped
from ..tables._options import Note, ReadOptions
from ..tables._read import read_frames
from ._arguments import Observing, Reading
from ._describe import described
from ._messages import about_regressors, note
from ._span import within
from ._windows import described_windows, holds_windows, tidy_windows

_LAYOUT = ("time", "series", "sheet", "header", "columns")
_SPELLING = ("encoding", "delimiter", "decimal", "date_order", "missing", "empty_rows")


class InputTables(NamedTuple):
    """What the files hold."""

    pieces: list[pd.DataFrame]
    k: pd.DataFrame | None
    """Window lengths, shaped like the one piece."""
    exog: pd.DataFrame | None
    refused: dict[str, str]
    """Why some series cannot be used. They stay in the batch, with no values."""
    coarser: list[list[pd.DataFrame]]
    """For each piece, the values that its file has at coarser frequencies."""
    description: str
    windows: pd.DataFrame | None = None
    """Rows with a first and a last date, as from `tidy_windows`. The one piece then has no rows."""

    @property
    def names(self) -> list[str]:
        return list(self.pieces[0].columns)


def find(names: Sequence[str], wanted: str) -> str | None:
    """The name that is `wanted`; failing that, in another letter case."""
    if wanted in names:
        return wanted
    return next((name for name in names if str(name).casefold() == wanted.casefold()), None)


def chosen(names: Sequence[str] | pd.Index, wanted: str, what: str) -> str:
    """`find`, or an error that lists the names."""
    if (found := find(list(names), wanted.strip())) is None:
        shown = ", ".join(names[:12]) + ", ..." * (len(names) > 12)
        raise ValueError(f"there is no {what} {wanted!r} among {shown}")
    return found


def _source(path: str) -> str | IO[bytes]:
    return sys.stdin.buffer if path == "-" else path


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """One level of names for a long table, with the column's name if there are several."""
    if frame.columns.nlevels == 1:
        return frame
    several = frame.columns.get_level_values(0).nunique() > 1
    names = [f"{series}/{column}" if several else series for column, series in frame.columns]
    return frame.set_axis(names, axis=1)


def _split_lengths(frame: pd.DataFrame, wanted: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The values, and the window length of each."""
    name = chosen(frame.columns.get_level_values(0).unique(), wanted, "column of numbers")
    long = frame.columns.nlevels > 1
    values = frame.drop(columns=name, level=0 if long else None)
    if not values.shape[1]:
        raise ValueError(f"there is no column of values beside {name!r}")
    k = frame[name][values.columns.get_level_values(1)] if long else frame[[name]]
    values = _flat(values)
    return values, pd.DataFrame(np.broadcast_to(k, values.shape), values.index, values.columns)


def _checked_lengths(k: pd.DataFrame, values: pd.DataFrame, name: str) -> pd.DataFrame:
    # A row with neither a length nor a value belongs to another series of a long table.
    k = k.mask(k.isna() & values.isna(), 0)
    if (bad := ~((k >= 0) & (k % 1 == 0)).to_numpy()).any():
        row, column = np.argwhere(bad)[0]
        undated = k.index.name is None
        where = f"in data row {row + 1}" if undated else f"at {k.index[row]}"
        raise ValueError(
            f"the column {name!r} must hold whole numbers from 0, but is {k.iat[row, column]:g} "
            f"{where} of {k.columns[column]!r}"
        )
    return k


def _matched(files: list[list[pd.DataFrame]], paths: Sequence[str]) -> list[list[pd.DataFrame]]:
    """The frames with the same columns. Files of one series each need not agree on its name."""
    names, renamed = list(files[0][0].columns), files[:1]
    if all(frames[0].shape[1] == 1 for frames in files):
        return [[frame.set_axis(names, axis=1) for frame in frames] for frames in files]
    for frames, path in zip(files[1:], paths[1:], strict=True):
        known = {name.casefold(): name for name in names} | {name: name for name in names}
        own = [known.get(name) or known.get(name.casefold(), name) for name in frames[0].columns]
        if not set(own) & set(names):
            raise ValueError(f"{path} has none of the series of {paths[0]}; give them equal names")
        if lone := sorted(set(own) ^ set(names)):
            note(f"{len(lone)} series, such as {lone[0]!r}, are not in every file")
        names = list(dict.fromkeys([*names, *own]))
        renamed.append([frame.set_axis(own, axis=1) for frame in frames])
    return [[frame.reindex(columns=names) for frame in frames] for frames in renamed]


def _without_logs(pieces: list[pd.DataFrame]) -> dict[str, str]:
    """The series that have no logarithm, and why."""
    refused = {}
    for piece in pieces:
        for name in piece.columns[(piece <= 0).any()]:
            row = int(np.argmax(piece[name] <= 0))
            at, value = piece.index[row], piece[name].iloc[row]
            where = f"in data row {at + 1}" if piece.index.name is None else f"at {at}"
            refused[name] = f"--log needs positive values, but {value:g} is {where}"
    return refused


def _blanked(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    return frame * np.where(frame.columns.isin(list(names)), np.nan, 1)


def refuse_windows(o: Reading, path: str, frame: pd.DataFrame) -> None:
    """Refuse rows with windows of their own, such as bills, unless told how to date them."""
    if "window" in frame.attrs and not o.time:
        start, end = frame.attrs["window"]
        raise ValueError(
            f"{path}: each row covers the time from {start!r} to {end!r}, which this command "
            f"cannot use. If each starts where the one before ends, give time={end!r} every='gap'"
        )


def _frames(o: Reading, path: str, note: Note, **more: Any) -> list[pd.DataFrame]:
    """A file's frames between `--from` and `--until`, the finest first."""
    given = {name: getattr(o, name) for name in _SPELLING + _LAYOUT}
    if o.from_column or o.to_column:
        if not (o.from_column and o.to_column) or o.time:
            raise ValueError("give both --from-column and --to-column, and no --time")
        if more.get("windows", False) is False:
            raise ValueError(
                "--from-column and --to-column do not apply with --k, --every or nowcast"
            )
        more["windows"] = o.from_column, o.to_column
    elif o.inclusive is not None and more.get("windows", False) is None:
        more["windows"] = True
    finest = o.finest or more.get("windows")
    options = ReadOptions(**given | more, frequencies="finest" if finest else "all")
    frames = [
        tidy_windows(o, one) if holds_windows(one) else within(one, o.start, o.until)
        for one in read_frames(_source(path), options, note)
    ]
    if o.inclusive is not None and not holds_windows(frames[0]):
        raise ValueError("--inclusive and --exclusive apply to rows with a first and a last date")
    if not (frames := [frame for frame in frames if len(frame)]):
        raise ValueError(f"{path} has no values between --from and --until")
    return frames


def _alike(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """The frames of one file with one level of names, and all with the same series."""
    frames = list(map(_flat, frames))
    names = list(dict.fromkeys(name for frame in frames for name in frame.columns))
    return frames if len(frames) == 1 else [frame.reindex(columns=names) for frame in frames]


def read_file(o: Reading, path: str, note: Note, *, windows: bool = False) -> list[pd.DataFrame]:
    """A frame for each frequency in a file. With `windows`, its rows instead if they have such."""
    return _alike(_frames(o, path, note, windows=None if windows and not o.time else False))


def _regressors(o: Observing, path: str) -> pd.DataFrame:
    """The table of regressors. The days that it skips on a business calendar are days off."""
    given = {name: getattr(o, name) for name in _SPELLING}
    options = ReadOptions(
        **given, **{name: getattr(o, f"exog_{name}") for name in _LAYOUT}, fill=False
    )
    try:
        (frame,) = read_frames(_source(path), options, lambda text: note(about_regressors(text)))
    except ValueError as error:
        raise ValueError(about_regressors(str(error))) from error
    frame = _flat(frame)
    found = spacing(frame.index) if isinstance(frame.index, pd.DatetimeIndex) else None
    if frame.index.name is None or (found and found.in_business_days):
        return frame
    return fill_skipped(frame, lambda text: note(f"{path}: {text}"))


def _window_inputs(o: Observing, files: list[list[pd.DataFrame]]) -> InputTables:
    """The inputs if the rows have windows of their own."""
    if len(files) > 1:
        raise ValueError("rows with a first and a last date must all be in one file")
    if o.every or o.stamp:
        raise ValueError("--every and --stamp do not apply to rows with a first and a last date")
    ((rows,),), exog = files, None
    read = [described_windows(o.files[0], rows)]
    if o.exog:
        exog = _regressors(o, o.exog)
        read.append(described(o.exog, [exog], "regressor" + "s" * (exog.shape[1] > 1)))
    names = list(rows["series"].unique())
    if o.only:
        names = list(dict.fromkeys(chosen(names, name, "series") for name in o.only))
        rows = pd.concat([rows.loc[rows["series"] == name] for name in names])
    piece = pd.DataFrame(columns=pd.Index(names))
    inputs = InputTables([piece], None, exog, {}, [[]], "; ".join(read), rows)
    return for_logs(inputs) if o.log else inputs


def for_logs(inputs: InputTables) -> InputTables:
    """The inputs without the values of series that have no logarithm."""
    if (rows := inputs.windows) is not None:
        wrong = rows.loc[rows["value"] <= 0].drop_duplicates("series")
        refused = {
            name: f"--log needs positive values, but {value:g} is on {rows.index.name} {line}"
            for line, name, value in zip(wrong.index, wrong["series"], wrong["value"], strict=True)
        }
    else:
        refused = _without_logs(inputs.pieces)
    _report_refused(refused, len(inputs.names))
    if not refused:
        return inputs
    if rows is not None:
        rows = rows.assign(value=rows["value"].mask(rows["series"].isin(list(refused))))
        return inputs._replace(windows=rows, refused=refused)
    pieces = [_blanked(piece, refused) for piece in inputs.pieces]
    coarser = [[_blanked(piece, refused) for piece in own] for own in inputs.coarser]
    return inputs._replace(pieces=pieces, coarser=coarser, refused=refused)


def _report_refused(refused: dict[str, str], count: int) -> None:
    """Note the series that cannot be used, or raise if that is all `count` of them."""
    if refused:
        name, reason = next(iter(refused.items()))
        if len(refused) == count:
            raise ValueError(f"{name}: {reason}")
        note(f"the values of {len(refused)} series were left out; in {name!r}, {reason}")


def read_inputs(o: Observing) -> InputTables:
    """Read the tables of values and of regressors."""
    if sum(given is not None for given in (o.to, o.k, o.k_column)) > 1:
        raise ValueError("give one of --to, --k and --k-column")
    if (o.k or o.k_column) and (len(o.files) > 1 or o.every or o.stamp):
        raise ValueError("--k and --k-column replace dates: give one file, no --every or --stamp")
    for name in _LAYOUT:
        if getattr(o, f"exog_{name}") not in (None, ()) and not o.exog:
            raise ValueError(f"--exog-{name.replace('columns', 'column')} needs --exog")
    columns = list(o.columns)
    if columns and o.k_column and not find(columns, o.k_column):
        columns.append(o.k_column)
    # Lengths, or gaps that are windows, already account for all the time between rows.
    more = {"columns": columns, "keep": o.k_column, "fill": not o.k_column and not o.every}
    if not (o.k or o.k_column or o.time) and o.every in (None, "gap"):
        # On a finer grid it matters on which day a window starts.
        more |= {"windows": None, "loose_periods": not (o.to or o.exog)}
    files, k = [_frames(o, path, note, **more) for path in o.files], None
    if any(holds_windows(frames[0]) for frames in files):
        return _window_inputs(o, files)
    if o.k_column:
        lengths = [_split_lengths(frame, o.k_column) for frame in files[0]]
        files[0], k = [values for values, _ in lengths], lengths[0][1]
    files = list(map(_alike, files))
    exog, regressors = None, []
    if o.exog:
        exog = _regressors(o, o.exog)
        regressors = [described(o.exog, [exog], "regressor" + "s" * (exog.shape[1] > 1))]
        for frames, path in zip(files, o.files, strict=True):
            same = os.path.realpath(path) == os.path.realpath(o.exog)
            if same and o.exog_columns and not columns:
                frames[:] = [frame.drop(columns=exog.columns, errors="ignore") for frame in frames]
    read = [described(path, frames) for path, frames in zip(o.files, files, strict=True)]
    files = _matched(files, o.files)
    if o.only:
        only = list(dict.fromkeys(chosen(files[0][0].columns, name, "series") for name in o.only))
        files = [[frame.loc[:, only] for frame in frames] for frames in files]
    pieces, coarser = [frames[0] for frames in files], [frames[1:] for frames in files]
    if k is not None and o.k_column:
        k = _checked_lengths(k.reindex(columns=pieces[0].columns), pieces[0], o.k_column)
    inputs = InputTables(pieces, k, exog, {}, coarser, "; ".join(read + regressors))
    return for_logs(inputs) if o.log else inputs

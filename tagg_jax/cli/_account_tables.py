"""The files of `tagg balance`."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from ._arguments import BalanceArguments
from ._describe import described, how_often, labels
from ._identities import read_identities
from ._inputs import chosen, find, read_file, refuse_windows
from ._messages import note

_LAYOUT = ("time", "series", "sheet", "header", "columns")


class AccountTables(NamedTuple):
    """The preliminary values, and their constraints."""

    values: pd.DataFrame
    totals: pd.DataFrame | None
    identities: tuple[pd.DataFrame, np.ndarray] | None
    description: str


def _values(o: BalanceArguments, read: list[str]) -> pd.DataFrame:
    """The finest series of all the files, side by side."""
    frames: list[pd.DataFrame] = []
    for path in o.files:
        finest, *coarser = read_file(o, path, note)
        refuse_windows(o, path, finest)
        read.append(described(path, [finest]))
        if coarser and path != o.totals:
            words = " and ".join(how_often(one.index) for one in coarser)
            note(f"left out the {words} values of {path}; to keep them, name it as --totals too")
        if frames and how_often(finest.index) != how_often(frames[0].index):
            raise ValueError(
                f"{path} is {how_often(finest.index)}, but {o.files[0]} is "
                f"{how_often(frames[0].index)}; a file of coarser totals goes after --totals"
            )
        frames.append(finest)
    values = pd.concat(frames, axis=1).sort_index() if len(frames) > 1 else frames[0]
    if values.columns.has_duplicates:
        raise ValueError(
            f"two files hold a series {values.columns[values.columns.duplicated()][0]!r}"
        )
    if o.only:
        only = dict.fromkeys(chosen(values.columns, name, "series") for name in o.only)
        values = values.loc[:, list(only)]
    if len(absent := np.argwhere(values.isna().to_numpy())):
        row, column = absent[0]
        raise ValueError(
            f"{values.columns[column]!r} has no value for {labels(values.index, [row])[0]}, and "
            "balancing needs all; choose with --from, --until or --only"
        )
    return values


def _totals(o: BalanceArguments, path: str, names: list[str], read: list[str]) -> pd.DataFrame:
    """The coarsest values of a file, for those of its series that are being balanced."""
    own = {name: getattr(o, f"totals_{name}") for name in _LAYOUT}
    reading = o if path in o.files and not any(own.values()) else dataclasses.replace(o, **own)
    totals = read_file(dataclasses.replace(reading, finest=False), path, note)[-1]
    refuse_windows(reading, path, totals)
    totals = totals.dropna(axis=1, how="all")
    read.append(described(path, [totals], "series of totals"))
    matches = {name: find(names, name) for name in totals.columns}
    if not any(matches.values()):
        raise ValueError(f"{path} has none of the series of {o.files[0]}; give them equal names")
    if (others := [name for name, match in matches.items() if match is None]) and not o.only:
        note(
            f"left out {len(others)} series of {path}, such as {others[0]!r}, which have no values"
        )
    return totals.drop(columns=others).rename(columns=matches)


def read_accounts(o: BalanceArguments) -> AccountTables:
    """Read the values, totals and identities."""
    if not (o.identity or o.identities or o.totals):
        raise ValueError("there is nothing to balance: give --identity, --identities or --totals")
    for name in ("how", "k", *(f"totals_{name}" for name in _LAYOUT)):
        if getattr(o, name) not in (None, ()) and not o.totals:
            raise ValueError(
                f"--{name.replace('_', '-').replace('columns', 'column')} needs --totals"
            )
    read: list[str] = []
    values = _values(o, read)
    names = list(values.columns)
    totals = _totals(o, o.totals, names, read) if o.totals else None
    identities = read_identities(o.identity, o.identities, names)
    return AccountTables(values, totals, identities, "; ".join(read))

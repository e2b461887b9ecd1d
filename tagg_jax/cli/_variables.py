"""Files in which every series is a variable of one model."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ._arguments import NowcastArguments
from ._describe import described, how_often
from ._inputs import chosen, read_file, refuse_windows
from ._messages import note

if TYPE_CHECKING:
    import pandas as pd


class Variables(NamedTuple):
    """Each series by name, in the files and in any older ones."""

    series: "dict[str, pd.Series]"
    old: "dict[str, pd.Series] | None"
    description: str


def _series(
    o: NowcastArguments, paths: tuple[str, ...], said: list[str], like: list[str] | None = None
) -> "dict[str, pd.Series]":
    """The series of some files. Where those of one-series files share a name, the file's serves."""
    files = [read_file(o, path, note) for path in paths]
    said += [described(path, frames) for path, frames in zip(paths, files, strict=True)]
    names, found = [name for frames in files for name in frames[0].columns], []
    for path, frames in zip(paths, files, strict=True):
        refuse_windows(o, path, frames[0])
        for name in frames[0].columns:
            pieces = [frame[name] for frame in frames if frame[name].notna().to_numpy().any()]
            if not pieces:
                note(f"left out {name!r} of {path}, which has no values")
                continue
            if len(pieces) > 1:
                note(f"used only the {how_often(pieces[0].index)} values of {name!r}")
            renamed = frames[0].shape[1] == 1 and names.count(name) > 1
            found.append([Path(path).stem if renamed else name, pieces[0], renamed])
    for i, (name, series, renamed) in enumerate(found):
        # An older file has another name of its own.
        name = like[i] if renamed and like and len(like) == len(found) else name
        if name in [earlier[0] for earlier in found[:i]]:
            raise ValueError(f"two files hold a series {name!r}; give them different names")
        found[i] = [name, series, renamed]
    return {name: series for name, series, _ in found}


def read_variables(o: NowcastArguments) -> Variables:
    """Read the files, and those of `--old`."""
    said: list[str] = []
    series = _series(o, o.files, said)
    old = _series(o, o.old, said, list(series)) if o.old else None
    names = [chosen(list(series), name, "series") for name in o.only] or list(series)
    if old is not None:
        old = {name: old[chosen(list(old), name, "series in --old named")] for name in names}
    return Variables({name: series[name] for name in names}, old, "; ".join(said))

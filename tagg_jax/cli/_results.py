"""Fits and paths of a batch as tables, records and text."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

import tagg_jax as tg

from .._trees import leaf_names, unflatten
from .._typing import Name
from ..estimation._fit import Fit
from ..estimation._status import Status
from ..models._objective import Params
from ._messages import one_line
from ._outputs import Record
from ._tables import readable

T = TypeVar("T")

LISTED = 40
"""More series than this are listed on the screen only if no file receives them."""


def messages(fits: Fit, refused: dict[str, str]) -> list[list[str]]:
    """What needs saying about each fit."""
    remarkable = ~fits.converged | fits.boundary | fits.unidentified | (fits._remarks != 0)
    return [
        [refused[name]]
        if name in refused
        else list(map(one_line, fits[i].messages))
        if any_
        else []
        for i, (name, any_) in enumerate(zip(map(str, fits.names or ()), remarkable, strict=True))
    ]


def failure(names: list[str], usable: np.ndarray, said: list[list[str]]) -> str | None:
    """Why the command failed, if no series has a result."""
    if np.any(usable):
        return None
    every = f"all {len(names)} series failed; " * (len(names) > 1)
    return f"{every}{names[0]}: {'; '.join(said[0]) or 'no result'}"


def fit_table(fits: Fit, said: list[list[str]], logs: list[bool] | None = None) -> pd.DataFrame:
    """One row per series. `logs` says which are in logs, if that was chosen."""
    table = fits.to_frame().reset_index()
    table.insert(1, "status", table.pop("status"))
    if logs:
        table.insert(2, "log", np.array(logs))
    return table.assign(messages=["; ".join(one) for one in said])


def fit_records(fits: Fit, said: list[list[str]], logs: list[bool] | None = None) -> list[Record]:
    """One object per series, with the parameters that the model has."""
    flat: Any = np.array(fits._used)
    used = jax.tree.leaves(unflatten(fits[0].params, flat))

    def by_name(tree: Params) -> dict[str, list[float]]:
        leaves = zip(leaf_names(tree), jax.tree.leaves(tree), used, strict=True)
        return {name: np.asarray(leaf).tolist() for name, leaf, has in leaves if has.any()}

    params, se = by_name(fits.params), by_name(fits.se)
    more = {name: getattr(fits, name).tolist() for name in ("aic", "bic", "nobs", "steps")}
    more |= {"log": logs} if logs else {}
    return [
        {
            "name": str(name),
            "status": str(Status(int(fits._code[i]))),
            "loglik": float(fits.loglik[i]),
            "params": {key: values[i] for key, values in params.items()},
            "se": {key: values[i] for key, values in se.items()},
            **{key: values[i] for key, values in more.items()},
            "messages": said[i],
        }
        for i, name in enumerate(fits.names or ())
    ]


def listing(table: pd.DataFrame, said: list[list[str]], filed: bool) -> list[str]:
    """A table of series and the messages about them; nothing if a file holds a long one."""
    if filed and len(table) > LISTED:
        return []
    pairs = zip(table["series"], said, strict=True)
    remarks = "\n".join(f"{name}: {'; '.join(one)}" for name, one in pairs if one)
    return [readable(table), *([remarks] if remarks else [])]


def fit_text(fits: Fit, said: list[list[str]], filed: bool, logs: list[bool] | None = None) -> str:
    """The summary of one fit, or a row for each of many."""
    if len(fits) == 1:
        lines = fits[0].summary().splitlines()
        lines = [one_line(line) if "=" in line and " = " not in line else line for line in lines]
        return "\n".join([*(fits.names or ()), *lines])
    table, summary = fit_table(fits, said, logs), fits.summary()
    labels = [name for name in table if f"se({name})" in table]
    columns = ["series", "status", *["log"] * bool(logs), "nobs", "loglik"]
    columns += [name for label in labels for name in (label, f"se({label})")]
    title = summary if len(fits) > LISTED else summary.partition("\n")[0]
    return "\n\n".join([*listing(table.reindex(columns=columns), said, filed), title])


def in_levels(projection: tg.Projection | tg.Bands, level: float) -> pd.DataFrame:
    """A projection's frame, in the data's own units."""
    return (projection.levels() if projection.in_logs else projection).to_frame(level)


def long_table(
    result: T | Sequence[T], names: Sequence[Name], to_frame: Callable[[T], pd.DataFrame]
) -> pd.DataFrame:
    """The frame of a batch's result, or of a list of results, with `series` and `date` columns."""
    if isinstance(result, Sequence):
        frames = {i: frame for i, frame in enumerate(map(to_frame, result)) if len(frame)}
        frame, names = pd.concat(frames), [names[i] for i in frames]
    else:
        frame = to_frame(result)
    dated = not pd.api.types.is_numeric_dtype(frame.index.get_level_values(1))
    labels = ["series", "date" if dated else "period", "variable"][: frame.index.nlevels]
    table = frame.rename_axis(labels).reset_index()
    # The series come in the order of `names`, whether they are labelled or numbered.
    return table.assign(series=np.array(names, object)[pd.factorize(table["series"])[0]])

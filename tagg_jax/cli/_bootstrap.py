"""What `tagg fit --bootstrap` adds to the estimates."""

import numpy as np
import pandas as pd

import tagg_jax as tg

from ._arguments import FitArguments
from ._results import listing

_KINDS = ["corrected", "lower", "upper"]


def bootstrap_table(boot: tg.Bootstrap, level: float) -> pd.DataFrame:
    """One row for each series and parameter."""
    return boot.to_frame(level).reset_index()


def bootstrap_text(
    boot: tg.Bootstrap | None, limits: pd.DataFrame | None, o: FitArguments
) -> list[str]:
    """The limits, and how they were found; nothing without a bootstrap."""
    if boot is None or limits is None:
        return []
    title = f"{o.level:.0%} limits from {boot.reps:,} replications; {np.sum(boot.failed):,} failed"
    return [*listing(limits, [[]] * len(limits), bool(o.output)), title]


def with_limits(table: pd.DataFrame, limits: pd.DataFrame | None) -> pd.DataFrame:
    """A table of series, with columns such as `lower(ar[0])` if there are limits."""
    if limits is None:
        return table
    columns = {
        f"{kind}({name})": rows[kind].to_numpy()
        for name, rows in limits.groupby("parameter", sort=False)
        for kind in _KINDS
    }
    return pd.concat([table, pd.DataFrame(columns)], axis=1)

"""The labels of data that hold one value per row."""

import numpy as np
import pandas as pd

from .._warnings import DataWarning, warn
from ._dates import Dates
from ._frames import Pandas, as_dates, is_dated
from ._periods import check_order
from ._spacing import spacing
from ._text import is_text, text_dates


def row_dates(values: Pandas, *, fill_gaps: bool) -> tuple[Pandas, Dates]:
    """A series or frame that holds one value per row, and the labels of its rows.

    With `fill_gaps`, skipped periods and months are added. Other skipped stamps are only reported:
    days off, and readings at uneven times, are meant to follow each other.
    """
    index = values.index
    if not is_dated(index):
        _check_text_dates(index, fill_gaps)
        return values, Dates(index)
    check_order(index)
    if isinstance(index, pd.PeriodIndex):
        unbroken = np.all(np.diff(index.asi8) == index.freq.n)
        full = index if unbroken else pd.period_range(index[0], index[-1], name=index.name)
    elif (len(index) < 3 and index.freq is None) or (found := spacing(index)) is None:
        full = index
    elif not found.skips or found.in_whole_months:
        full = found.filled()
    else:
        full = index
        if fill_gaps and not found.in_business_days:
            skipped = found.skipped()
            warn(
                f"the dates skip {len(skipped)} periods, from {skipped[0]}, but the rows are taken "
                "to follow each other; if those periods are missing, add them as NaN",
                DataWarning,
            )
    if not fill_gaps or len(full) == len(index) or not index.isin(full).all():
        return values, Dates(full if len(full) == len(index) else index)
    skipped = full[~full.isin(index)]
    warn(f"{len(skipped)} skipped periods, from {skipped[0]}, count as missing", DataWarning)
    return values.reindex(full), Dates(full)


def _check_text_dates(labels: pd.Index, gaps_matter: bool) -> None:
    """Text only labels the rows. Say so if, read as dates, it tells another story."""
    stamps = as_dates(labels, text=True)
    stamps = text_dates(stamps) if is_text(stamps) else stamps
    if not is_dated(stamps) or len(stamps) < 3:
        return
    found = spacing(stamps.start_time if isinstance(stamps, pd.PeriodIndex) else stamps)
    skips = gaps_matter and found is not None and found.skips and not found.in_business_days
    if skips or not stamps.is_monotonic_increasing:
        warn(
            f"the index is text, so the rows are taken as they come, though its dates "
            f"{'skip periods' if skips else 'are out of order'}; use pandas.to_datetime",
            DataWarning,
        )

"""Matching regressors to the fine grid by date."""

import numpy as np
import pandas as pd

from ._dates import Dates
from ._frames import Pandas, as_dates, is_dated, with_dates
from ._frequencies import BusinessDays, Multiples, frequency
from ._periods import Periods, check_order, grid_periods, zone_of
from ._zones import local_times, start_times


def align_exog(given: Pandas, dates: Dates | None, *, ahead: bool = False) -> pd.DataFrame:
    """Regressors as a frame. If they and the data are dated, row 0 is the data's first period.

    With `ahead`, the `dates` are those of a forecast, and an error says so.
    """
    exog = given.to_frame() if isinstance(given, pd.Series) else given
    if is_dated(exog.index):
        check_order(exog.index, "exog")
    if dates is None:
        return exog
    dated, dates = with_dates(exog), Dates(as_dates(dates.index, text=True), dates.covers)
    if not is_dated(dated.index) or not is_dated(dates.index):
        return exog
    if not dates.index.is_monotonic_increasing and dates.index.equals(dated.index):
        return exog
    check_order(dated.index, "exog")
    exog, dates = _labelled_alike(dated, dates)
    index = dates.index
    hint = _calendar_hint(dates, exog.index)
    if index[0] not in exog.index:
        what = "the forecast" if ahead else "the first window"
        advice = "extend exog" if ahead else "shorten the data or extend exog"
        raise ValueError(
            f"exog must cover {what}, which starts at {index[0]}, but it runs from "
            f"{exog.index[0]} to {exog.index[-1]}; {advice}{hint}"
        )
    exog = exog.loc[index[0] :]
    complete = np.flatnonzero(exog.notna().all(axis=1))
    exog = exog.iloc[: max(len(index), complete[-1] + 1 if len(complete) else 0)]
    wanted = (dates.span(0, len(exog)) or dates).index
    wrong = np.flatnonzero(exog.index[: len(wanted)] != wanted)
    if len(wrong):
        at = wrong[0]
        raise ValueError(f"exog has {exog.index[at]} where {wanted[at]} is needed{hint}")
    return exog


def _labelled_alike(exog: pd.DataFrame, dates: Dates) -> tuple[pd.DataFrame, Dates]:
    """Dated regressors and the dates of the fine grid, in labels that can be compared."""
    index = dates.index
    if dates.covers or isinstance(index, pd.PeriodIndex):
        grid = grid_periods(dates)
        fine = grid.frequency if grid else dates.covers or frequency(getattr(index, "freqstr", ""))
        labels = fine.labels(fine.number(exog.index))
        own = exog.index.freqstr if isinstance(exog.index, pd.PeriodIndex) else fine.name
        daily = own == "D" and isinstance(fine, BusinessDays)
        if isinstance(fine, Multiples) and isinstance(exog.index, pd.PeriodIndex):
            # Half-years may be spelled as six months, or as two quarters.
            ends = fine.labels(fine.number(exog.index)).end_time
            own = fine.name if ends.equals(exog.index.end_time) else own
        if (own != fine.name and not daily) or not labels.is_unique:
            unzoned = fine.zone is not None and zone_of(exog.index) is None
            raise ValueError(
                f"exog must have one row for each fine period (frequency {fine.name!r}"
                f"{f' in the zone {fine.zone}' * unzoned})"
            )
        return exog.set_axis(labels), Periods(fine, fine.number(index)).dates
    index = start_times(index)
    if isinstance(exog.index, pd.PeriodIndex):
        return exog, Dates(local_times(index)[0].to_period(exog.index.freq))
    if (index.tz is None) != (start_times(exog.index).tz is None):
        raise ValueError(
            f"the dates of {'exog' if index.tz is None else 'the data'} have a time zone and those "
            f"of {'the data' if index.tz is None else 'exog'} have none; use tz_localize"
        )
    return exog, dates


def _calendar_hint(dates: Dates, rows: pd.Index) -> str:
    """Advice for regressors that lack days, if these may be days off."""
    daily = (
        getattr(dates.index, "freqstr", None) == "D" and start_times(rows).day_of_week.nunique() < 7
    )
    if not daily and not isinstance(dates.covers, BusinessDays):
        return ""
    return ". If that is a day off, give from_pandas a pandas CustomBusinessDay as to="

"""The season that a frequency usually has."""

import numpy as np
import pandas as pd

from ._dates import Dates
from ._frequencies import BusinessDays
from ._periods import grid_periods

_CYCLES = ((3600, 0), (86_400, 0), (7 * 86_400, 0), (365.25 * 86_400, 0.06))
"""An hour, a day, a week and a year in seconds, and how far each may be from whole periods."""


def usual_period(dates: Dates) -> int | None:
    """The periods in the next larger cycle: 12 months, 52 weeks, 7 days, 24 hours; else 1.

    It is `None` if the labels show no frequency.
    """
    if (periods := grid_periods(dates)) is None:
        return None
    frequency = periods.frequency
    if isinstance(frequency, BusinessDays):
        return frequency.weekmask.count("1")
    # The median of twelve periods evens out the lengths of months.
    edges = frequency.start(periods.numbers[0] + np.arange(13))
    seconds = float(np.median((edges[1:] - edges[:-1]) / pd.Timedelta(seconds=1)))
    # Half an hour repeats with the day, not with the hour.
    for cycle, slack in _CYCLES[seconds >= 900 :]:
        count = cycle / seconds
        if count > 1.5 and abs(count - round(count)) <= slack * count:
            return round(count)
    return 1


def periods_in_year(dates: Dates | None) -> int | None:
    """The periods in a year, if they are months, quarters, half-years or the like."""
    if dates is None or (periods := grid_periods(dates)) is None:
        return None
    count = usual_period(dates) if periods.name.lstrip("0123456789")[0] in "MQ" else None
    return None if count == 1 else count

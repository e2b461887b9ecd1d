"""The dates of several variables: their common fine grid, and each one's own calendar."""

import datetime
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ._aggregated import Aggregated
from ._calendar import fine_frequency, grid_dates, sorted_by_date
from ._checks import check_choice
from ._dates import Dates
from ._frames import FrequencyLike, Labelled, Pandas, PerVariable, is_dated, is_pandas, with_dates
from ._frequencies import MONTHS, AbstractFrequency, frequency, in_months
from ._multivariate_parts import Part, variable_names
from ._periods import Periods, as_periods, grid_periods
from ._spacing import months_apart
from ._transforms import CHANGES, TRANSFORMS
from ._zones import in_zone, stamp_at, start_times

if TYPE_CHECKING:
    from ._multivariate import Multivariate

RECENT = 4
"""How many of a variable's latest windows are used to recognise its own frequency."""


def align(parts: dict[Hashable, Part]) -> tuple[dict[Hashable, int], Dates | None]:
    """The period in which each part starts, and the dates of their common grid."""
    dated = {n: p.dates for n, p in parts.items() if p.dates and is_dated(p.dates.index)}
    longest = max(dated, key=lambda name: len(dated[name].index))
    offsets, whole = dict.fromkeys(parts, 0), dated[longest]
    if not all(whole.index[: len(one.index)].equals(one.index) for one in dated.values()):
        grids = {name: grid for name, one in dated.items() if (grid := grid_periods(one))}
        for name in (name for name in dated if name != longest):
            if name not in grids or longest not in grids:
                raise ValueError(
                    f"variables {longest!r} and {name!r} cannot be aligned: their dates differ "
                    "and are not regular. Use Multivariate.from_pandas with a fine frequency"
                )
            if (own := grids[name].frequency) != (fine := grids[longest].frequency):
                raise ValueError(
                    f"variables {longest!r} and {name!r} cannot be aligned: their fine periods are "
                    f"{_shown(fine)} and {_shown(own)}. Use Multivariate.from_pandas"
                )
        first = min(grid.numbers[0] for grid in grids.values())
        offsets |= {name: int(grid.numbers[0] - first) for name, grid in grids.items()}
        whole = grid_dates(grids[longest].frequency, first, first + 1)
    periods = max(offsets[name] + (part.span() or 0) for name, part in parts.items())
    return offsets, whole.span(0, periods)


def _shown(fine: AbstractFrequency) -> str:
    return repr(fine.name) + f" in {fine.zone}" * (fine.zone is not None)


def _each(
    option: str, given: Any, names: tuple[Hashable, ...], default: str | None
) -> list[str | None]:
    if isinstance(given, Mapping):
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"{option} names {unknown[0]!r}, which is not among the variables")
        return [given.get(name, default) for name in names]
    options = list(given) if isinstance(given, list | tuple) else [given] * len(names)
    if len(options) != len(names):
        raise ValueError(f"{option} must be one value, or one for each of {len(names)} variables")
    return options


def _own_rows(
    series: Pandas, how: str, every: str | None, stamp: str | None
) -> tuple[Pandas, str | None]:
    """A series without the rows that only faster variables fill, and the end its stamps mark."""
    filled = np.asarray(series.notna()).reshape(len(series), -1).any(1)
    steps, index = np.diff(np.flatnonzero(filled)), series.index
    if filled.all() or len(steps) < 2 or (steps.min() == 1 and as_periods(index) is not None):
        return series, stamp
    series = series.loc[filled]
    index = series.index
    if isinstance(index, pd.PeriodIndex):
        index = index.end_time.normalize()
    months = months_apart(clock := in_zone(start_times(index), None))
    if stamp is None and every is None and months in (3, 6, 12):
        stamp = (
            "end"
            if how == "last"
            else {0: "end", 1: "start"}.get(stamp_at(clock, 0).month % months)
        )
        if stamp is None:
            raise ValueError(
                f"its values stand {months} months apart from {index[0]:%Y-%m}, which neither "
                "starts nor ends a calendar period; say which end they mark, with stamp="
            )
    return series.set_axis(index), stamp


def dated_parts(
    values: Mapping[Hashable, Labelled] | Labelled,
    to: FrequencyLike | None,
    how: PerVariable[str | None],
    every: PerVariable[str | None],
    stamp: PerVariable[str | None],
    transform: PerVariable[str],
) -> tuple[dict[Hashable, Aggregated], tuple[str | None, ...], list[str]]:
    """Each variable's windows on one fine frequency, the name of its own, and its transform."""
    if not isinstance(values := with_dates(values), Mapping) and not is_pandas(values, "DataFrame"):
        raise TypeError(
            f"values must be a frame or map names to dated series; got {type(values).__name__}"
        )
    names, series, own, parts = variable_names(values), {}, {}, {}
    given = (("how", how, None), ("every", every, None), ("stamp", stamp, None))
    options = {
        name: {key: _each(key, value, names, default)[i] for key, value, default in given}
        for i, name in enumerate(names)
    }
    kinds = [
        check_choice("transform", one, TRANSFORMS)
        for one in _each("transform", transform, names, "none")
    ]
    changes = {
        name
        for name, kind in zip(names, kinds, strict=True)
        if kind in CHANGES and not options[name]["how"]
    }
    for one in options.values():
        one["how"] = one["how"] or "last"

    def for_each(step: Callable[[Hashable, dict[str, Any]], None]) -> None:
        for name in names:
            try:
                step(name, options[name])
            except (TypeError, ValueError) as error:
                raise type(error)(f"variable {name!r}: {error}") from error

    def read(name: Hashable, o: dict[str, Any]) -> None:
        series[name], o["stamp"] = _own_rows(sorted_by_date(values[name]), **o)
        covered = None if o["every"] == "gap" else o["every"]
        own[name] = as_periods(series[name].index, covered, o["stamp"])

    def cut(name: Hashable, o: dict[str, Any]) -> None:
        parts[name] = Aggregated.from_pandas(series[name], fine, **o)
        if name in changes and parts[name].k.max() > 1:
            given = sorted_by_date(values[name])
            o = o | {"how": "growth", "stamp": stamps[name]}
            given, o["stamp"] = _own_rows(given, **o)
            parts[name] = Aggregated.from_pandas(given, fine, **o)

    stamps = {name: one["stamp"] for name, one in options.items()}
    for_each(read)
    zoned = {getattr(one.index, "tz", None) is not None: name for name, one in series.items()}
    stamped = [name for name in names if isinstance(series[name].index, pd.DatetimeIndex)]
    indexes = [series[name].index for name in names]
    if True in zoned and (bare := [name for name in stamped if series[name].index.tz is None]):
        raise ValueError(
            f"variables {zoned[True]!r} and {bare[0]!r} cannot be aligned: only the first has a "
            "time zone; use tz_localize"
        )
    fine = fine_frequency(to, None, indexes)
    if to is None and not all(one.fit(fine).all() for one in own.values() if one):
        fine = fine_frequency("D", None, indexes)
    for_each(cut)
    return (
        parts,
        tuple(p.frequency.name if p and p.length == 1 else None for p in own.values()),
        kinds,
    )


def own_frequency(data: "Multivariate", column: int) -> AbstractFrequency | None:
    """The calendar periods that a column's latest observed windows are, if they are any."""
    grid, rows = grid_periods(data.dates), np.flatnonzero(~np.isnan(data.x[:, column]))[-RECENT:]
    if grid is None or not len(rows):
        return None
    fine, stop = grid.frequency, grid.numbers[rows] + 1
    start = stop - np.asarray(data.k)[rows, column]
    opening, sampled = stamp_at(fine.start(start), -1), data.hows[column] == "last"
    week = f"W-{(opening - datetime.timedelta(days=1)).day_name()[:3].upper()}"
    named = data.frequencies[data.owners[column]] if data.frequencies else None
    guesses: list[FrequencyLike] = [named] if named and named not in (fine.name, "C") else []
    guesses += [fine, "D", week, "M", *(in_months(n, opening.month - 1) for n in (3, 12))]
    guesses.append(f"2QS-{MONTHS[(opening.month - 1) % 6]}")
    for i, guess in enumerate(guesses):
        own = frequency(guess).on_clock(fine.zone)
        periods = Periods(own, own.number(fine.start(stop - 1)))
        if periods.fit(fine).all():
            first, last = periods.cut(fine)
            # A sample's window starts at the sample before, whatever days off lie between.
            loose = sampled and i == 0 and guess == named
            if (last == stop).all() and (loose or (first == start).all()):
                return own
    return None

"""The run of a search over a batch: its period, its chunks and its identity."""

import functools

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from ..._limits import MAX_STATE
from ..._trees import take
from ..._typing import Optimizer
from ...batch._batch import Batch, Ragged
from ...batch._chunks import Chunk, check_chunk, cut_rows
from ...batch._devices import Hardware, wide_chunk
from ...batch._digest import plain_digest
from ...batch._groups import Group, groups
from ...batch._identity import Format1, Identity, Leaves, Positions, same_numbers
from ...batch._names import Names
from ...batch._scheduler import Scheduler
from ...data._base import AbstractData
from ...data._windowed import AbstractWindowed
from ...estimation._logs import is_positive
from ...estimation._routes import route
from ...estimation._run_identity import data_digest, optimizer_program
from ...estimation._settings import as_transformation
from ...filters._lanes import NARROW
from ...models.arima._differenced import Differenced
from ...models.arima._model import ARIMA
from ...statespace._arima import Orders
from ._candidates import ANY, MANY, SearchSpace
from ._selection import UNCHOSEN, Choices, Selector

_VALUES_A_LANE = 1 << 12
"""Roughly what the search of a large candidate holds, on an accelerator."""

_IRREGULAR_CHUNK = 256
"""Irregular windows take longer, so their chunks are smaller, for progress and checkpoints."""


class Options(eqx.Module):
    """What was searched. Saved results and checkpoints know this class by its name."""

    period: int
    """0 until the dates have been looked at."""
    criterion: str
    most: tuple[int, int, int, int]
    """The bounds on `p, q, P, Q`."""
    d: tuple[int, int]
    """The start and stop of its range; likewise `seasonal_d`."""
    seasonal_d: tuple[int, int]
    log: bool | str


def windowed(batch: AbstractData | Ragged) -> list[AbstractWindowed]:
    """Each series of a ragged batch, or the one container of another."""
    return [one for one in Batch(batch).kinds if isinstance(one, AbstractWindowed)]


def _period_of(batch: AbstractData | Ragged) -> int:
    """The usual season of the fine dates, or 1."""
    if not (dates := [one.dates for one in windowed(batch) if one.dates is not None]):
        return 1
    from ...data._season import usual_period

    found = {period for one in set(dates) if (period := usual_period(one))}
    if len(found) > 1:
        raise ValueError(
            f"the series' dates have seasons of {sorted(found)} periods; pass those of each "
            "frequency in a call of their own, or give period="
        )
    return min(found, default=1)


def positive_series(batch: AbstractData | Ragged) -> Bool[np.ndarray, " series"]:
    """Which series have a logarithm."""
    return np.hstack([is_positive(one) for one in windowed(batch)])


def _check_logs(batch: AbstractData | Ragged, names: Names, wanted: bool | np.ndarray) -> None:
    lacking = np.flatnonzero(wanted & ~positive_series(batch))
    if len(lacking):
        name = names[lacking[0]] if names else int(lacking[0])
        raise ValueError(
            f"logs need positive values and no weights=, which series {name!r} does not meet; "
            "log='auto' keeps such a series in levels"
        )


def _chunks(
    o: Orders, group: Group, kept: Choices | None, hardware: Hardware, chunk: int | None
) -> list[Chunk]:
    (positions, data), series = group, len(group.positions)
    way = route(ARIMA((o.p, 0, o.q), (o.P, 0, o.Q, o.s)), data, series, hardware)
    regular = isinstance(way.recursions[0], Differenced)
    # Candidates finish at different times, so larger chunks than a fit's keep the lanes full.
    most = 2 * way.size if regular else min(way.size, _IRREGULAR_CHUNK)
    pieces = -(-series // most)
    pieces += -pieces % hardware.slots if series >= MANY or not regular else 0

    def inputs(first: int, stop: int) -> tuple:
        return way, take(data, slice(first, stop)), take(kept, positions[first:stop])

    return cut_rows(series, chunk or -(-series // pieces), inputs, positions)


def _same_choices(rows: Positions, stored: Leaves, fresh: Leaves) -> Bool[np.ndarray, " rows"]:
    """Rows of another release stand if they reach the same criterion with the same orders."""
    old, new = (Choices(*leaves) for leaves in (stored, fresh))
    return same_numbers(rows, [old.orders, old.score], [new.orders, new.score])


def choose_models(
    batch: AbstractData | Ragged,
    names: Names,
    options: Options,
    kept: Choices | None,
    chunk: int | None,
    scheduler: Scheduler,
    optimizer: Optimizer,
) -> tuple[Options, Choices]:
    """Search, or fit the `kept` models again; see `Selector`. The period comes back settled."""
    chunk = check_chunk(chunk)
    parts = groups(ANY, batch)
    series = sum(len(part.positions) for part in parts)
    if len({part.data.regressors for part in parts}) > 1:  # type: ignore[attr-defined]
        raise ValueError("every series of a batch must have the same number of regressors")
    _check_logs(batch, names, options.log is True)

    options = options if options.period else for_period(options, _period_of(batch))
    p, q, seasonal_p, seasonal_q = options.most
    largest = Orders(p, 0, q, seasonal_p, 0, seasonal_q, options.period)
    lanes, hardware = NARROW if series <= NARROW else 4 * NARROW, scheduler.hardware
    if hardware.memory is not None:
        lanes = max(wide_chunk(series, _VALUES_A_LANE, hardware.slots, hardware.memory), lanes)
    method = as_transformation(optimizer, largest.count)
    searched = series if kept is None else int(np.sum(kept.code == UNCHOSEN))
    space = SearchSpace(largest, options.criterion, searched, lanes, method)
    selector = Selector(space, range(*options.d), range(*options.seasonal_d), options.log)

    def identity() -> Identity:
        inputs = {"options": plain_digest(options, kept), "data": data_digest(batch)}
        inputs |= {"options (optimizer)": "the caller's"} if method else {}
        nothing = functools.partial(Format1, frozenset(), {})
        return Identity(
            "auto_arima",
            lambda: inputs,
            functools.partial(optimizer_program, method),
            nothing,
            _same_choices,
        )

    chunks = [one for part in parts for one in _chunks(largest, part, kept, hardware, chunk)]
    found = Choices(*scheduler.run(selector, chunks, unit="series", identity=identity))
    return options, found.with_room((found.tried[..., 0] >= 0).sum(1).max())


def for_period(options: Options, period: int) -> Options:
    """The bounds that a season of this length leaves, within the limit on the state's size."""
    (p, q, seasonal_p, seasonal_q), (least, stop) = options.most, options.seasonal_d
    if period == 1 and least:
        raise ValueError("D needs a season; give period=")
    room = (MAX_STATE - max(p, q, 1) - options.d[1]) // period * (period > 1)
    if period > 1 and room < max(stop - 1, 1):
        raise ValueError(f"period must be under about {MAX_STATE}; got {period}")
    stop = stop if period > 1 else 1
    most = p, q, min(seasonal_p, room - stop + 1), min(seasonal_q, room)
    return Options(period, options.criterion, most, options.d, (least, stop), options.log)

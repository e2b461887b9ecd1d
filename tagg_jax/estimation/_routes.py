"""The one place that chooses how series are fitted: by which recursion, and how many at a time."""

import dataclasses
import enum
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._arrays import host_array
from .._limits import bucket
from .._numerics.linalg import UNROLL
from .._trees import is_traced, is_tracing, take
from ..batch._batch import Ragged
from ..batch._devices import Hardware, chunk_shape, power_below, wide_chunk
from ..batch._groups import pad, rounded
from ..data._aggregated import Aggregated
from ..data._base import AbstractData
from ..data._mixed import MixedFrequency
from ..data._windowed import AbstractWindowed
from ..filters._lanes import BLOCK, NARROW, WIDE, Width
from ..models._base import AbstractModel
from ..models.arima._by_period import ByPeriod, are_single_periods
from ..models.arima._by_window import ByWindow, distinct_lengths
from ..models.arima._differenced import Differenced, spacing
from ..models.arima._model import ARIMA
from ..models.arima._recursion import AbstractRecursion
from ..statespace._arima import Orders
from ..statespace._timeline import Grid, checked_grid, plan_consecutive
from ..statespace._windows import Windows
from ._settings import Request

_MOST_FORMS = 4
"""Each regular spacing is compiled for. With more than these, one general program is cheaper."""

_LONGEST = 512
"""The longest regular window. Beyond it the filter by window, which doubles its way, is cheaper."""

_ROWS = (16, 64, 512)
"""The sizes of a table of window lengths that are compiled for, short of a row for every window."""

_TABLE = 1 << 16
"""The entries that the large tables of a tile may hold."""

_SAMPLE = 1 << 15
"""The values that are looked at, over rows spread evenly through a batch."""

_ROOM = 1 << 17
"""The steps in a chunk on the CPU, unless its series are very long or its state very large."""

_MOST_ROOMS = 16
"""Long series may take so many times that to fill the lanes; beyond it they get fewer."""

_CACHED = 1000
"""The most entries in a lane's covariances for which `WIDE` lanes beat half as many."""

_LARGE_STATE = 64
"""Beyond this a single covariance fills the processor's vectors, and several leave its cache."""

_LEAST_SHARE = 128
"""Fewer series than this are not worth a thread of their own."""

_LANES_OF_ONE = 16
"""How many starts of a single series run side by side, with the model's own objective."""

_SMALL = 3000
"""Up to this many values times states, a narrow program runs in less time than LLVM takes."""


_ENVELOPED = 8
"""The size of state that stands in for those of an envelope's models."""

_LOW_ORDERS = 3
"""Up to this order, the few series of a call take the program of an ARMA(n, n)."""


class Envelope(NamedTuple):
    """Orders whose program fits any smaller ones, and how many coefficients it can search."""

    orders: Orders
    slots: int


def enveloped(
    recursion: AbstractRecursion, wanted: Envelope | None
) -> tuple[AbstractRecursion, int]:
    """The recursion whose program a few series share with other orders, and its slots.

    A seasonal state is too large to pad, unless many models are `wanted` and no value is missing.
    """
    o, differenced = recursion.orders, isinstance(recursion, Differenced)
    n = max(o.p, o.q)
    if wanted is not None and differenced and wanted.slots:
        o, slots = dataclasses.replace(wanted.orders, d=o.d, D=o.D), wanted.slots
    elif o.s == 1 and 0 < n <= _LOW_ORDERS:
        o, slots = dataclasses.replace(o, p=n, q=n), 2 * n
    else:
        slots = o.count
    if isinstance(recursion, Differenced) and recursion.k == 1:
        o = dataclasses.replace(o, d=0, D=0)  # They are taken before the program runs.
    return dataclasses.replace(recursion, orders=o), slots


class Tracing(enum.Enum):
    """What a caller's `jit`, `grad` or `vmap` hides of a fit. Its entry decides this, once."""

    NOTHING = enum.auto()
    RESULTS = enum.auto()
    """The fit is traced, but its data are constants, which nobody can differentiate."""
    DATA = enum.auto()

    @staticmethod
    def of(model: AbstractModel, data: AbstractData | Ragged, call: Request) -> "Tracing":
        """For a checked call."""
        if is_traced(data, call.fixed, call.amendments):
            return Tracing.DATA
        return Tracing.RESULTS if is_tracing(model, call.init, call.key) else Tracing.NOTHING

    def __bool__(self) -> bool:
        return self is not Tracing.NOTHING


@dataclasses.dataclass(frozen=True)
class Route:
    """How the chunks of a call are fitted."""

    recursions: tuple[AbstractRecursion, ...]
    """Each takes the series that those before it leave. With none, the model's objective runs."""
    fits: int
    """The number of fits in the call."""
    size: int
    """The most series in a chunk."""
    lanes: int
    steps: int = 0
    """Roughly the most steps that a series takes."""
    plan: Hashable = None
    """The model's own; `None` if each chunk shows it."""
    on_cpu: bool = True
    envelope: Envelope | None = None
    traced: Tracing = Tracing.NOTHING

    def width(self, recursion: AbstractRecursion, lanes: int) -> Width:
        """The sizes of a recursion's programs, for at most so many `lanes`."""
        # The models of an envelope must agree on this, or they would not share its program.
        size = (
            _ENVELOPED if self.envelope and isinstance(recursion, Differenced) else recursion.size
        )
        quick = lanes <= NARROW and self.steps * size <= _SMALL
        tile, second = (_tile(recursion, lanes, n) if self.on_cpu else lanes for n in (1, 2))
        usual = type(recursion) is type(self.recursions[0])
        room = _room(recursion) >> (5 if lanes <= NARROW else 0)
        # The chunks of a call get the same room, however many series each has.
        while lanes > NARROW and usual and room < min(self.size, 2 * lanes) * self.steps:
            room *= 4
        return Width(lanes, tile, room, quick, second)


def _tile(recursion: AbstractRecursion, lanes: int, order: int) -> int:
    """The lanes whose states, with derivatives up to `order`, stay in the processor's cache."""
    size = recursion.size
    if isinstance(recursion, ByWindow) and (size > UNROLL or recursion.capacity > _ROWS[-1]):
        return min(lanes, max(power_below(_TABLE / (recursion.capacity * size**2)), 1), 8)
    if isinstance(recursion, Differenced):
        return min(WIDE if size <= 32 else 8, lanes)
    # LLVM unrolls a loop over fewer than 16 lanes, and then fails to vectorise it.
    if size > _LARGE_STATE or lanes <= NARROW:
        return 1
    cached = size**2 * (1 + recursion.orders.count) ** order <= _CACHED
    return min(WIDE if cached else WIDE // 2, lanes)


def _room(recursion: AbstractRecursion) -> int:
    """The steps in a chunk's buffer, which holds a gain for each if there are starting values."""
    gains = recursion.orders.starts if not isinstance(recursion, Differenced) else 0
    return power_below(_ROOM * 16 / max(gains, 16))


def _sample(data: AbstractWindowed, every: bool) -> AbstractWindowed | None:
    """Some rows, or `every` one, if the windows are known. Traced values count as observed."""
    step = 1 if every else -(-data.x.size // _SAMPLE)
    return jax.tree.map(lambda leaf: leaf[::step], data._known_layout())


def _regular_forms(
    orders: Orders, windows: Windows, x: Float[Array, "series n"]
) -> list[Differenced]:
    """The regular spacings that repay a program of their own, the commonest first."""
    found = spacing(windows, x)
    kind = (2 * found.k + found.summed) * (found.k <= _LONGEST)
    kinds, counts = np.unique(
        kind[found.nobs > 1] if found.nobs.max() > 1 else kind, return_counts=True
    )
    if 0 in kinds or len(kinds) > _MOST_FORMS:
        kept = (kinds > 0) & (4 * counts >= counts.sum())
        kinds, counts = kinds[kept], counts[kept]
    commonest = kinds[np.argsort(-counts, kind="stable")].tolist()
    return [Differenced(orders, one // 2, bool(one % 2)) for one in commonest]


def _has_long_windows(data: Aggregated, size: int) -> bool:
    """Whether a step a window may be cheaper than a step a period, for a state of this `size`."""
    if (span := data.span()) is None or (k := data._known_lengths()) is None:
        return span is None
    # By measurement, a window costs as much as this many periods.
    return span > max(2.8, 2.0 * (size - 1)) * int(np.count_nonzero(k, -1).max())


def recursions(
    orders: Orders, data: Any, traced: bool = False, few: bool = False
) -> tuple[AbstractRecursion, ...]:
    """The recursions for a `broadcast` batch, the cheapest first. The last takes any series.

    If the fit is `traced`, they hold the sizes that known windows would show. A `few` series do
    not repay a program without running totals.
    """
    span, sample, (slots, ties) = data.span(), _sample(data, traced), data.overlap
    consecutive = isinstance(data, Aggregated) and data.weights is None
    found: list[AbstractRecursion] = []
    single, distinct = consecutive and data.unit, data.x.shape[1]
    if sample is not None:
        windows, x = sample.windows(np), sample.response(np)
        found += _regular_forms(orders, windows, x) if windows.weights is None else []
        seen = host_array(~np.isnan(x))
        single = are_single_periods(windows, seen).all()
        distinct = distinct_lengths(windows, seen).max()
    elif single:
        found.append(Differenced(orders, 1, False))
    if consecutive and _has_long_windows(data, orders.size):
        plan_consecutive(orders, data.k, data.how, None)  # It refuses what is too large.
        how, n = "mean" if data.how == "sum" else data.how, data.x.shape[1]
        tables = [next((rows for rows in _ROWS if distinct <= rows), bucket(n))]
        tables += [bucket(n)] * (tables[0] < n and not traced)
        return (*found, *(ByWindow(orders, how, rows) for rows in tables))
    span = span or math.prod(getattr(data.weights, "shape", ())[-2:])
    checked_grid(orders.size, Grid(span, slots))
    periods, single = span if traced else None, single and (traced or not few)
    if single:
        found.append(ByPeriod(orders, 0, False, periods))
    if not (single and traced):
        found.append(ByPeriod(orders, slots, ties > 1, periods))
    return tuple(found)


def shaped(model: AbstractModel, data: AbstractData, fits: int) -> AbstractData:
    """A chunk, grown to the lengths that are compiled for in a call of so many `fits`."""
    return take(pad(model, [take(data, 0)])[0], None) if fits == 1 else rounded(model, data, fits)


def route(
    model: AbstractModel,
    data: Any,
    fits: int,
    hardware: Hardware,
    chunk: int | None = None,
    *,
    complete: bool = True,
    traced: Tracing = Tracing.NOTHING,
    general: bool = False,
) -> Route:
    """The route of so many `fits` to series like those of a `broadcast` batch.

    Args:
        chunk: The caller's choice of the size of a chunk.
        complete: Whether the batch shows every pattern of windows that will be fitted.
        general: Whether the call needs the model's objective, as a prior does.
    """
    on_cpu = hardware.memory is None
    chain = ()
    # A subclass of `ARIMA` may have another likelihood.
    if type(model) is ARIMA and not general and isinstance(data, Aggregated | MixedFrequency):
        chain = recursions(model._orders, data, bool(traced), fits <= NARROW)
    if not chain:
        grown: Any = data if traced and fits > 1 else shaped(model, data, fits)
        plan = model.plan(grown)
        size, lanes = chunk_shape(fits, model.workload(grown.select(0), plan), hardware, chunk)
        size, lanes = (1, _LANES_OF_ONE) if fits == 1 else (size, lanes)
        plan = plan if complete and not traced else None
        return Route(chain, fits, size, lanes, 0, plan, on_cpu, traced=traced)
    steps = (data.span() if isinstance(chain[0], ByPeriod) else None) or data.x.shape[1]
    if hardware.memory is None:
        most = max(_room(chain[0]) // (steps + BLOCK), 2 * WIDE)
        most = min(most, max(_MOST_ROOMS * _room(chain[0]) // steps, 1))
        lanes = NARROW if min(fits, most) <= NARROW else WIDE
        slots = min(hardware.slots, max(fits // _LEAST_SHARE, 1))
        size = -(-fits // (slots * -(-fits // (slots * most))))
    else:
        values = steps + chain[0].size ** 2 * (not isinstance(chain[0], Differenced))
        size = lanes = wide_chunk(fits, values, hardware.slots, hardware.memory)
    size = min(chunk or size, fits)
    return Route(chain, fits, size, lanes, steps + BLOCK, None, on_cpu, traced=traced)

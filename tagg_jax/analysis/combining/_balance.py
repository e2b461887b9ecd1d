"""`balance`: several series made to satisfy accounting identities and temporal totals."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._arrays import Either
from ..._compile import compiled
from ..._limits import MAX_CELLS, check_size
from ..._precision import require_x64
from ..._trees import array_module, is_traced, replace
from ..._typing import ForeignFrame, Name, Numbers, SeriesNumbers
from ...data._aggregated import Aggregated
from ...data._checks import How, as_floats, refuse_where
from ...data._dates import Dates, date_note
from ...data._frames import as_pandas, is_dated, is_pandas
from ...models._projection import projection
from .._common import extend, to_host
from .._locate import calendar, span_of_date
from ._combine import AbstractTested, check_covariance, compatibility
from ._reconciliation import Discrepancies, RunningTotals, reconcile

if TYPE_CHECKING:
    import pandas as pd

Identities: TypeAlias = Numbers | Mapping[Any, str | Sequence[Name] | Mapping[Any, float]]
"""A matrix; or each total with its parts, which may have weights."""


class Balanced(AbstractTested):
    """A `Projection` of shape `(periods, series)` that meets every constraint.

    Attributes:
        statistic: The test that the discrepancies are no larger than `se` leads one to expect.
            It is NaN without `se`.
        df: The number of constraints that are not redundant.
        adjustment: What was added to the preliminary values.
    """

    _: dataclasses.KW_ONLY
    adjustment: Float[Array, "periods series"]

    def to_wide(self) -> "pd.DataFrame":
        """The balanced values, laid out as the preliminary ones were."""
        from ._display import wide_frame

        return wide_frame(self)


def _running(
    totals: Aggregated, values: Array, se: Array, offset: Array
) -> tuple[RunningTotals, Discrepancies]:
    """The running total of one series, and its discrepancy at the end of each window."""
    windows, x, periods = totals.windows().shifted(offset), totals.response(), len(values)
    _, weight, opens = windows.layout(periods, 1)
    size = windows._replace(weights=None if totals.weights is None else jnp.abs(totals.weights))
    sums = size.observe(jnp.column_stack([jnp.abs(values), se]))
    gap = x - windows.observe(values[:, None])[:, 0]
    ends = jnp.where(jnp.isnan(x), periods, windows.stop - 1)

    def at_ends(rows: Array) -> Array:
        return jnp.zeros(periods, rows.dtype).at[ends].set(rows, mode="drop")

    # A window past the end, which only traced lengths can cause, must not pass for missing.
    fault = jnp.where((~jnp.isnan(x) & (windows.stop > periods)).any(), jnp.nan, 0.0)
    gaps = Discrepancies(at_ends(gap) + fault, at_ends(sums[:, 0]), at_ends(sums[:, 1]))
    return RunningTotals(1.0 - opens[:, 0], weight[:, 0], at_ends(~jnp.isnan(x))), gaps


@compiled
def _balance(
    values: Array,
    errors: tuple[Array | None, Array, Array],
    identities: Array,
    equals: Array,
    totals: Aggregated | None,
    offset: Int[Array, ""],
) -> tuple[Balanced, Array]:
    given, rho, correlation = errors
    se = jnp.sqrt(jnp.abs(values) + (values == 0)) * (values != 0) if given is None else given
    weights, running = jnp.abs(identities).T, None
    magnitude = jnp.abs(equals) + jnp.abs(values) @ weights
    gaps = Discrepancies(equals - values @ identities.T, magnitude, se @ weights)
    if totals is not None:
        running, more = jax.vmap(_running, (0, 1, 1, None), 1)(totals, values, se, offset)
        gaps = jax.tree.map(lambda *parts: jnp.hstack(parts), gaps, more)
    found = reconcile(se, rho, correlation, identities, running, gaps)
    usable = jnp.where((found.conflict != 0).any(), jnp.nan, 1.0)
    statistic, df, error = usable * found.squares.sum(), found.rank.sum(), found.error
    if given is None:
        error, statistic = error.scaled(jnp.sqrt(statistic / df)), jnp.full((), jnp.nan)
    change, test = usable * found.change, compatibility(statistic, df)._asdict()
    result = extend(Balanced, projection(values + change, error), adjustment=change, **test)
    return result, found.conflict


def _identity_rows(identities: Any, names: tuple[Name, ...]) -> tuple[Either, list[str]]:
    """The identities as a matrix with a column for each series, and a label for each row."""
    if identities is None:
        return np.zeros((1, len(names))), [""]
    if is_pandas(identities := as_pandas(identities), "DataFrame"):
        terms = {f"identity {i!r}": row.dropna().items() for i, row in identities.iterrows()}
    elif isinstance(identities, Mapping):
        terms = {}
        for total, parts in identities.items():
            parts = [parts] if isinstance(parts, str) else parts
            weights = parts.items() if isinstance(parts, Mapping) else ((p, 1) for p in parts)
            terms[f"the identity of {total!r}"] = [(total, 1), *((p, -w) for p, w in weights)]
    else:
        rows = as_floats("identities", identities)
        rows = rows[None] if rows.ndim == 1 else rows
        if rows.ndim != 2 or rows.shape[1] != len(names) or not len(rows):
            raise ValueError(f"identities must have {len(names)} columns; got shape {rows.shape}")
        return rows, [f"identity {i}" for i in range(len(rows))]
    rows = np.zeros((max(len(terms), 1), len(names)))
    for row, (label, pairs) in zip(rows, terms.items(), strict=False):
        for name, weight in pairs:
            if name not in names:
                raise ValueError(f"{label} names {name!r}, which is not a column of values")
            row[names.index(name)] += weight
    return rows, list(terms) or [""]


def _by_name(argument: str, given: Any, names: tuple[Name, ...], shape: tuple[int, ...]) -> Array:
    """An argument with a last axis of series, which labels put in the order of `names`."""
    given = as_pandas(given) if hasattr(given, "columns") else given
    if isinstance(given, Mapping) or is_pandas(given):
        if absent := [name for name in names if name not in given]:
            raise ValueError(f"{argument} has nothing for the series {absent[0]!r}")
        given = given[list(names)] if is_pandas(given) else [given[name] for name in names]
    return _spread(argument, given, shape)


def _spread(name: str, given: Numbers, shape: tuple[int, ...]) -> Array:
    values = as_floats(name, given)
    if values.shape != shape[len(shape) - values.ndim :]:
        raise ValueError(
            f"{name} must be a number or have the last axes of {shape}; got {values.shape}"
        )
    xp = array_module(values)
    refuse_where(~xp.isfinite(values), name, values, "be finite")
    return xp.broadcast_to(values, shape)


def _totals(
    totals: Any, how: How, names: tuple[Name, ...], dates: Dates | None, periods: int
) -> tuple[Aggregated, int]:
    """Totals with a row for every series, and the period at which their first window starts."""
    if is_pandas(totals := as_pandas(totals)):
        frame = totals.to_frame() if is_pandas(totals, "Series") else totals
        totals = Aggregated.from_pandas(frame, calendar("each total", dates)[0], how=how)
    if not isinstance(totals, Aggregated):
        raise TypeError("totals must be a dated frame, or Aggregated with a row for each series")
    if totals.how == "growth":
        raise ValueError("totals must be levels, not growth rates")
    if totals.names:
        if unknown := [name for name in totals.names if name not in names]:
            raise ValueError(f"totals has {unknown[0]!r}, which is not a column of values")
        rows, none = dict(zip(totals.names, totals.x, strict=True)), np.nan * totals.x[0]
        totals = replace(totals, x=np.array([rows.get(name, none) for name in names]))
    if totals.batch_size != len(names):
        raise ValueError(f"totals must have a row for each of {len(names)} series, NaN for none")
    refuse_where(abs(totals.x) == np.inf, "totals", totals.x, "be finite or NaN")
    offset = 0
    if totals.dates and dates and is_dated(totals.dates.index) and is_dated(dates.index):
        offset = span_of_date("totals", totals.dates.index[0], dates)[0]
    if offset < 0 or offset + (totals.span() or 0) > periods:
        edge = offset if offset < 0 else offset + (totals.span() or 0) - 1
        raise ValueError(f"totals cover period {edge}{date_note(dates, edge)}, but values do not")
    return replace(totals, exog=None).unlabelled().broadcast(), offset


def balance(
    values: Numbers | ForeignFrame,
    identities: Identities | None = None,
    equals: Numbers = 0.0,
    *,
    totals: "Aggregated | pd.DataFrame | pd.Series | ForeignFrame | None" = None,
    how: How = "sum",
    se: SeriesNumbers | None = None,
    rho: SeriesNumbers | None = None,
    correlation: Numbers | None = None,
) -> Balanced:
    """Adjust preliminary series by least squares until `identities @ values[t] = equals[t]`.

    This is `combine` on all the values: equations (7.1) to (7.3) of Guerrero and Pena. The error of
    each series is `se` times an AR(1) of unit variance. Time and memory are linear in the number of
    periods. Redundant constraints are accepted; contradictory ones raise, or give NaN under `jit`
    and `vmap`.

    Args:
        values: The preliminary values, with a column for each series.
        identities: A matrix with a column for each series; or a mapping from a total to its
            parts, such as `{"gdp": ["c", "i"]}` or `{"net": {"exports": 1, "imports": -1}}`.
        equals: The right-hand side: a number, one for each identity, or `(periods, identities)`.
        totals: Temporal totals to keep as well: a dated frame with some of the columns, or an
            `Aggregated` batch with a row for each series and NaN where there is none.
        how: What the totals in a frame are.
        se: The standard errors of the preliminary values: a number, one for each series, or one
            for each value. Zero holds a value fixed. By default variances are proportional to the
            values, by a factor that is estimated, which leaves no test.
        rho: The errors' autocorrelation, for all series or for each. By default it is 0.9 with
            `totals`, which avoids steps between their windows, and otherwise 0.
        correlation: The correlation matrix of the errors' innovations across series.
    """
    require_x64()
    table = as_pandas(values)
    frame = is_pandas(table, "DataFrame")
    dates, array = Dates(table.index) if frame else None, as_floats("values", table)
    if array.ndim != 2 or not array.size:
        raise ValueError(f"values must have shape (periods, series); got {array.shape}")
    (periods, n), xp = array.shape, array_module(array)
    names = tuple(table.columns) if frame else tuple(range(n))
    refuse_where(
        ~xp.isfinite(array.T), "values.T", array.T, "be finite", lambda t: date_note(dates, t)
    )
    if len(set(names)) < n:
        raise ValueError("the columns of values must have distinct names")
    if identities is None and totals is None:
        raise ValueError("there is nothing to balance: give identities, totals or both")
    rows, labels = _identity_rows(identities, names)
    rows = _spread("identities", rows, rows.shape)
    check_size("the periods times the squared series", periods * n * n, MAX_CELLS // 24)
    right = as_floats("equals", equals)
    right = right[:, None] if len(rows) == 1 and right.shape == (periods,) else right
    equals, offset = _spread("equals", right, (periods, len(rows))), 0
    rho = _by_name("rho", 0.9 * (totals is not None) if rho is None else rho, names, (n,))
    refuse_where(abs(rho) >= 1, "rho", rho, "lie strictly between -1 and 1")
    if se is not None:
        se = _by_name("se", se, names, (periods, n))
        refuse_where(se < 0, "se", se, "not be negative")
    correlation = check_covariance("correlation", 1.0 if correlation is None else correlation, n)
    unit = correlation.diagonal()
    refuse_where(abs(unit - 1) > 1e-8, "the diagonal of correlation", unit, "be 1")
    if totals is not None:
        totals, offset = _totals(totals, how, names, dates, periods)
    errors = (se, rho, correlation)
    result, conflict = to_host(_balance(array, errors, rows, equals, totals, xp.asarray(offset)))
    if not is_traced(conflict) and conflict.any():
        t, row = (int(i) for i in np.argwhere(conflict)[0])
        label = [*labels, *(f"the total of {name!r}" for name in names)][row]
        raise ValueError(
            f"in period {t}{date_note(dates, t)}, {label} is off by {conflict[t, row]:.6g} from "
            "what the other constraints and the fixed values imply"
        )
    return replace(result, dates=dates, columns=names if frame else None)

"""`balance`: several series made to satisfy accounting identities and temporal totals."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import Either
from ..._limits import MAX_CELLS, check_size
from ..._precision import require_x64
from ..._trees import array_module, possibly, replace, to_host, when_known
from ..._typing import ForeignFrame, Name, Numbers, SeriesNumbers
from ..._warnings import DataWarning, warn
from ...data._aggregated import Aggregated
from ...data._checks import How, as_floats, refuse_where, require_finite
from ...data._dates import Dates, date_note
from ...data._frames import as_pandas, is_dated, is_pandas
from ...models._skew import Law, Skew
from .._common import extend
from .._locate import calendar, span_of_date
from ._accounts import Accounts, BalancedAccounts, balance_accounts
from ._combine import AbstractTested, check_covariance

if TYPE_CHECKING:
    import pandas as pd

Identities: TypeAlias = Numbers | Mapping[Any, str | Sequence[Name] | Mapping[Any, float]]
"""A matrix; or each total with its parts, which may have weights."""

Totals: TypeAlias = Union[Aggregated, "pd.DataFrame", "pd.Series", ForeignFrame]


class Balanced(AbstractTested):
    """A `Projection` of shape `(periods, series)` that meets every constraint.

    Attributes:
        statistic: The test that the discrepancies are no larger than `se` leads one to expect.
            It is NaN unless every series has an `se`.
        df: The number of constraints that are not redundant.
        adjustment: What was added to the preliminary values.
        missed: The most by which a constraint is missed, as `tolerance` allows.
        raised: The values that would have been negative without `positive`.
    """

    _: dataclasses.KW_ONLY
    adjustment: Float[Array, "periods series"]
    missed: Float[Array, ""] | None = None
    raised: Bool[Array, "periods series"] | None = None

    @property
    def messages(self) -> list[str]:
        """What gave way, in words."""
        said = []
        if self.missed is not None and np.any(self.missed):
            said.append(
                f"constraints that disagree are missed by at most {np.max(self.missed):.6g}"
            )
        if self.raised is not None and np.any(self.raised):
            said.append(
                f"{np.sum(self.raised)} of {self.raised.size} values were kept from falling below "
                "zero; se and the test are those of the unrestricted ones"
            )
        return said

    def _remarks_on_frame(self) -> list[str]:
        return super()._remarks_on_frame() + self.messages

    def to_wide(self) -> "pd.DataFrame":
        """The balanced values, laid out as the preliminary ones were."""
        from ._display import wide_frame

        return wide_frame(self)


def default_rho(has_totals: bool) -> float:
    """Errors that persist avoid steps between the windows of totals."""
    return 0.9 if has_totals else 0.0


def _identity_rows(given: Identities | None, names: tuple[Name, ...]) -> tuple[Either, list[str]]:
    """The identities as a matrix with a column for each series, and a label for each row."""
    if given is None:
        return np.zeros((1, len(names))), [""]
    if is_pandas(identities := as_pandas(given), "DataFrame"):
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


def _standard_errors(given: Any, names: tuple[Name, ...], periods: int) -> tuple[Array, bool]:
    """`se` for every value, with NaN for the series that it leaves out; and whether it has all."""
    shape = periods, len(names)
    if given is None:
        return array_module().full(shape, np.nan), False
    given = as_pandas(given) if hasattr(given, "columns") else given
    stated = names
    if isinstance(given, Mapping) or is_pandas(given):
        stated = tuple(name for name in names if name in given)
        # Beside a series that is left out, a name too many is probably its misspelling.
        if len(stated) < len(names):
            _check_names("se", given.keys(), names)
    se = _by_name("se", given, stated, (periods, len(stated)))
    refuse_where(se < 0, "se", se, "not be negative")
    xp, places = array_module(se), {name: i for i, name in enumerate(stated)}
    return xp.pad(se, ((0, 0), (0, 1)), constant_values=np.nan)[
        :, np.array([places.get(name, -1) for name in names])
    ], stated == names


def _check_names(argument: str, given: Iterable[Name], names: tuple[Name, ...]) -> None:
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{argument} has {unknown[0]!r}, which is not a column of values")


def _bounded(
    positive: bool | Collection[Name], values: Array, names: tuple[Name, ...]
) -> Bool[Array, " n"] | None:
    """Which series `positive` applies to, or `None` if it is off."""
    if isinstance(positive, bool | np.bool_):
        return (values >= 0).all(0) if positive else None
    if not isinstance(positive, Collection) or isinstance(positive, Mapping):
        raise TypeError(f"positive must be True, False or a list of series; got {positive!r}")
    wanted = [positive] if isinstance(positive, str) else list(positive)
    if any(isinstance(one, bool | np.bool_) for one in wanted):
        raise TypeError("positive lists the series by name or position, and is not a mask")
    _check_names("positive", wanted, names)
    return array_module().array([name in wanted for name in names]) if wanted else None


@when_known
def _report(
    accounts: Accounts,
    found: BalancedAccounts,
    labels: list[str],
    names: tuple[Name, ...],
    dates: Dates | None,
) -> None:
    """Raise if there is no solution, and warn of negative values. The numbers must be known."""

    def place(entry: int) -> str:
        t, column = divmod(entry, len(names))
        return f"{names[column]!r} in period {t}{date_note(dates, t)}"

    if found.conflict.any():
        t, row = (int(i) for i in np.argwhere(found.conflict)[0])
        label = [*labels, *(f"the total of {name!r}" for name in names)][row]
        advice = "if that is rounding, give tolerance="
        if accounts.tolerance is not None:
            needed = np.abs(found.missed).max()
            advice = f"to accept all, give tolerance={needed:.7g}"
        raise ValueError(
            f"in period {t}{date_note(dates, t)}, {label} is off by {found.conflict[t, row]:.6g} "
            f"from what the other constraints and the fixed values imply; {advice}"
        )
    if found.stuck >= 0:
        raise ValueError(
            "found no values that meet the constraints and are not negative; start with "
            f"{place(int(found.stuck))}"
        )
    mean = found.estimate.mean
    # A zero comes back as a rounding error of either sign.
    negative = (accounts.values >= 0).all(0) & (mean < -1e-12 * np.abs(mean).max())
    if accounts.positive is None and negative.any():
        lowest = int(np.argmin(np.where(negative, mean, 0.0)))
        warn(
            f"{negative.sum()} of {mean.size} values became negative in series that had none, down "
            f"to {mean.ravel()[lowest]:.3g} for {place(lowest)}; see positive=True",
            DataWarning,
        )


def _spread(name: str, given: Numbers, shape: tuple[int, ...]) -> Array:
    values = as_floats(name, given)
    if values.shape != shape[len(shape) - values.ndim :]:
        raise ValueError(
            f"{name} must be a number or have the last axes of {shape}; got {values.shape}"
        )
    xp = array_module(values)
    require_finite(name, values)
    return xp.broadcast_to(values, shape)


def _totals(
    given: Totals, how: How, names: tuple[Name, ...], dates: Dates | None, periods: int
) -> tuple[Aggregated, int]:
    """Totals with a row for every series, and the period at which their first window starts."""
    if is_pandas(totals := as_pandas(given)):
        frame = totals.to_frame() if is_pandas(totals, "Series") else totals
        totals = Aggregated.from_pandas(frame, calendar("each total", dates)[0], how=how)
    if not isinstance(totals, Aggregated):
        raise TypeError("totals must be a dated frame, or Aggregated with a row for each series")
    if totals.how == "growth":
        raise ValueError("totals must be levels, not growth rates")
    if totals.names:
        _check_names("totals", totals.names, names)
        rows, none = dict(zip(totals.names, totals.x, strict=True)), np.nan * totals.x[0]
        totals = replace(totals, x=np.array([rows.get(name, none) for name in names]))
    if totals.batch_size != len(names):
        raise ValueError(f"totals must have a row for each of {len(names)} series, NaN for none")
    refuse_where(abs(totals.x) == np.inf, "totals", totals.x, "be finite or NaN")
    offset = 0
    if totals.dates and dates and is_dated(totals.dates.index) and is_dated(dates.index):
        offset = span_of_date("totals", next(iter(totals.dates.index)), dates)[0]
    if offset < 0 or offset + (totals.span() or 0) > periods:
        edge = offset if offset < 0 else offset + (totals.span() or 0) - 1
        raise ValueError(f"totals cover period {edge}{date_note(dates, edge)}, but values do not")
    return replace(totals, exog=None).unlabelled().broadcast(), offset


def balance(
    values: Numbers | ForeignFrame,
    identities: Identities | None = None,
    equals: Numbers = 0.0,
    *,
    totals: Totals | None = None,
    how: How = "sum",
    se: SeriesNumbers | None = None,
    rho: SeriesNumbers | None = None,
    correlation: Numbers | None = None,
    positive: bool | Collection[Name] = False,
    tolerance: float | None = None,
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
            for each value. Zero holds a value fixed. By default, and for the series that a
            mapping leaves out, variances are proportional to the values. Their factor is
            estimated, which leaves no test.
        rho: The errors' autocorrelation, for all series or for each. By default it is 0.9 with
            `totals`, which avoids steps between their windows, and otherwise 0.
        correlation: The correlation matrix of the errors' innovations across series.
        positive: Keep values from falling below zero, by the same criterion and with every
            constraint met. `True` is for all series with no negative preliminary value; or list
            the series.
        tolerance: How far a constraint may be missed where they contradict each other, as rounded
            totals do: 0.5 for whole numbers. They share the difference, totals before identities.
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
    rho = _by_name("rho", default_rho(totals is not None) if rho is None else rho, names, (n,))
    refuse_where(abs(rho) >= 1, "rho", rho, "lie strictly between -1 and 1")
    errors, stated = _standard_errors(se, names, periods)
    correlation = check_covariance("correlation", 1.0 if correlation is None else correlation, n)
    unit = correlation.diagonal()
    refuse_where(abs(unit - 1) > 1e-8, "the diagonal of correlation", unit, "be 1")
    if totals is not None:
        totals, offset = _totals(totals, how, names, dates, periods)
    allowed = None if tolerance is None else _spread("tolerance", tolerance, ())
    if allowed is not None:
        refuse_where(allowed < 0, "tolerance", allowed, "not be negative")
    bounded = _bounded(positive, array, names)
    accounts = Accounts(
        array, errors, rho, correlation, rows, equals, totals, xp.asarray(offset), allowed, bounded
    )
    search = not stated and possibly(lambda se: se > 0, errors)
    found = to_host(balance_accounts(accounts, stated, search))
    _report(accounts, found, labels, names, dates)
    skew = None
    if bounded is not None:
        skew = Skew.of(Law.NORMAL, (periods * n,))
        laws = array_module(bounded).tile(bounded, periods) * int(Law.POSITIVE)
        skew = skew._replace(law=laws.astype(np.int8))
    return extend(
        Balanced,
        found.estimate,
        adjustment=found.adjustment,
        missed=abs(found.missed).max(),
        raised=found.raised,
        dates=dates,
        columns=names if frame else None,
        _skew=skew,
        **found.test._asdict(),
    )

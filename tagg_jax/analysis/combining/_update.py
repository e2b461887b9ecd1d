"""New and missing observations, at the parameters of a fit (Guerrero and Pena, section 3)."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import Either
from ..._compile import compiled
from ..._limits import round_length
from ..._trees import array_module, replace, require_known, take, to_host, unchecked
from ..._typing import Executor, Name, PathLike, SeriesNumbers
from ..._warnings import DataWarning, warn
from ...batch._batch import Batch, Ragged
from ...batch._names import BySeries, Names
from ...batch._scheduler import scheduled
from ...data._aggregated import Aggregated
from ...data._base import AbstractData, BatchLike, pad_rows
from ...data._checks import refuse_where
from ...data._dates import Dates, date_note
from ...data._multivariate import Multivariate
from ...data._vintages import check_alike, in_both, on_one_grid, only
from ...data._windowed import AbstractWindowed
from ...display._result import Result, frame_of
from ...estimation._fit import Fit
from ...estimation._portmanteau import ChiSquaredTest
from ...inference._null import (
    Replicas,
    check_null,
    doubts,
    null_draws,
    refitted,
    rests_on_few,
    rows_of,
    simulated_pvalue,
)
from ...models._projection import Projection
from ...models._projection_list import ProjectionList
from .._common import by_series, check_fit, data_of_one, extend, for_each, linear_part
from ..automatic._candidates import ANY
from ..automatic._result import AutoARIMA
from ._appending import appended
from ._combine import AbstractTested, compatibility
from ._new_rows import extended

if TYPE_CHECKING:
    import pandas as pd


class Update(eqx.Module, Result):
    """A fit that has seen more data, and the test that they agree with its earlier forecasts.

    Attributes:
        fit: The same estimates with all the data. `loglik` and `nobs` count the new values too.
            For the result of `auto_arima` it is an `AutoARIMA`.
        df: The number of new values that count; 0 for a series that got none.
    """

    fit: Fit | AutoARIMA
    statistic: Float[Array, "*batch"]
    df: Int[Either, "*batch"]
    pvalue: Float[Either, "*batch"]
    _doubtful: Bool[Either, "*batch"] | None = None

    @property
    def messages(self) -> list[str]:
        """What speaks against the p-value, in words."""
        return doubts(self._doubtful)

    def _remarks_on_frame(self) -> list[str]:
        return self.messages

    def to_frame(self) -> "pd.DataFrame":
        """The test, with one row for each series."""
        test = {name: getattr(self, name) for name in ChiSquaredTest._fields}
        return frame_of("series", self.fit.names, **test)

    def forecast(self, *args: Any, **options: Any) -> Projection | ProjectionList:
        """The forecast from the end of the new data.

        Args:
            *args, **options: Those of `Fit.forecast`, such as `h`.
        """
        return self.fit.forecast(*args, **options)


class UpdateList(BySeries[Update | None]):
    """The `Update` of each of some unlike series, or `None` where the fit failed.

    It also has the members of the `Update` of their batch.
    """

    _whole: Update

    @classmethod
    def _of_batch(cls, whole: Update) -> "UpdateList":
        because = "update of unlike series cannot run under jit, grad or vmap; update each fit"
        require_known(whole.fit.loglik, because=because)
        tests = whole.statistic, whole.df, whole.pvalue, whole._doubtful
        each = (
            None if np.isnan(loglik) else unchecked(Update, whole.fit[i], *take(tests, i))
            for i, loglik in enumerate(whole.fit.loglik)
        )
        found = cls.of(each, whole.fit.names)
        found._whole = whole
        return found

    def __getattr__(self, name: str) -> Any:
        if name not in ("fit", "statistic", "df", "pvalue", "messages", "forecast", "summary"):
            raise AttributeError(f"'UpdateList' object has no attribute {name!r}")
        return getattr(self._whole, name)


def _as_plain_list(names: Names, updates: Iterable[Update | None]) -> Any:
    """What `jit` or `tree.map` makes of an `UpdateList`."""
    return BySeries.of(updates, names)


jax.tree_util.register_pytree_node(UpdateList, lambda own: (list(own), own.names), _as_plain_list)


class MissingValues(AbstractTested):
    """A `Projection` with a row for each missing observation.

    The test is that the values after the first gap agree with their forecast from before it.

    Attributes:
        positions: Which observations are missing, in the order of the residuals.
    """

    _: dataclasses.KW_ONLY
    positions: Int[np.ndarray, " missing"]


@compiled
def _added_squares(whole: Either, part: Either) -> ChiSquaredTest:
    """The test on the residuals that `whole` has beyond those of `part`."""
    squares = jnp.nansum(whole**2, -1) - jnp.nansum(part**2, -1)
    count = (~jnp.isnan(whole)).sum(-1) - (~jnp.isnan(part)).sum(-1)
    squares = jnp.where(count > 0, squares, 0.0)  # With nothing added, it is rounding error.
    return compatibility(jnp.where(jnp.isnan(whole).all(-1), jnp.nan, squares), count)


def _test_of_added(whole: Fit, part: Fit) -> ChiSquaredTest:
    """`_added_squares` for two fits, over all their variables."""
    return _added_squares(*map(_residual_rows, (whole, part)))


def _residual_rows(fit: Fit) -> Either:
    """A row of residuals for each series, padded with NaN."""
    if not isinstance(found := fit.residuals(), list):
        return found.reshape(*np.shape(fit.loglik), -1)
    longest = round_length(max(map(len, found)))
    return array_module(found).stack([pad_rows(to_host(row), longest, np.nan) for row in found])


def _simulated_pvalue(fit: Fit, longer: Fit, observed: Either, reps: int, seed: int) -> Either:
    """The p-value from series that are drawn from `longer`, and refitted as far as `fit` goes."""

    def statistic(drawn: Replicas) -> Array:
        old, whole = rows_of(fit, drawn.series), drawn.truth.data
        names = {"x", "k"} & whole.ranks.keys()
        earlier = {name: getattr(whole, name)[:, : old.data.x.shape[1]] for name in names}
        if isinstance(whole, Multivariate):
            earlier["x"] = np.where(np.isnan(old.data.x), np.nan, earlier["x"])
        again = refitted(old, replace(old.data, **earlier))
        return _test_of_added(replace(again, data=whole), again).statistic

    return simulated_pvalue(observed, null_draws(longer, statistic, reps, seed)[..., 0])


def _simulated_one_by_one(
    fits: Fit | AutoARIMA, longer: Fit | AutoARIMA, test: ChiSquaredTest, reps: int, seed: int
) -> np.ndarray:
    """`_simulated_pvalue` of each series that has a test."""
    statistics, pvalue = np.atleast_1d(test.statistic), np.array(test.pvalue, ndmin=1)
    for i in np.flatnonzero(np.isfinite(statistics) & (np.asarray(test.df) > 0)).tolist():
        pvalue[i] = _simulated_pvalue(fits[i], longer[i], statistics[i], reps, seed)
    return pvalue.reshape(np.shape(test.pvalue))


def _new_series(chosen: AutoARIMA, rows: dict[Name, Any], exog: Any) -> list[AbstractData]:
    """The containers of series that an automatic choice has not seen."""
    plain = all(getattr(one, "unit", False) for one in Batch(chosen.data).kinds)
    for name, own in rows.items():
        if isinstance(own, AbstractData):
            continue
        if not plain:
            raise ValueError(
                f"series {name!r} is new, so its windows are unknown: pass a container"
            )
        regressors = exog.get(name) if isinstance(exog, Mapping) else exog
        rows[name] = Aggregated(own if np.ndim(own) else [own], exog=regressors)
    return Batch.of(ANY, rows).series


def _update_choices(chosen: AutoARIMA, new: Any, k: Any, exog: Any, reps: int, seed: int) -> Update:
    if chosen._single:
        one = appended(chosen.data.select(0), new, k, exog, None)
        batch = Batch(take(one, None), None, True)
    else:
        data, unknown = extended(Batch(chosen.data, chosen.names), new, k, exog)
        batch = Batch(data, chosen.names)
        if unknown:
            series = batch.series + _new_series(chosen, unknown, exog)
            batch = Batch(Ragged(series), (*(chosen.names or ()), *unknown))
    longer, residuals = chosen._continued(batch)
    # A series whose model is new has made no forecast that its rows could test.
    residuals[np.atleast_1d(longer.searched)] = np.nan
    test = to_host(
        _added_squares(residuals, pad_rows(chosen._innovations()[1], len(longer), np.nan))
    )
    test = test._replace(df=np.maximum(test.df, 0))
    if reps:
        test = test._replace(pvalue=_simulated_one_by_one(chosen, longer, test, reps, seed))
    return Update(longer, *map(longer._as_given, test))


def _release(
    old: Multivariate, new: Any, k: SeriesNumbers | None, exog: SeriesNumbers | None
) -> list[Multivariate]:
    """The old cells with their revised values, and the whole of a later release."""
    if k is not None or exog is not None:
        raise ValueError("k and exog do not apply to Multivariate data")
    if check_alike("new", new, old).batch_size != old.batch_size:
        raise ValueError(f"new must hold {old.batch_size or 'one'} series, as the fit does")
    old, new = on_one_grid(old, new)
    refuse_where(np.isinf(new.x), "new.x", new.x, "be finite or NaN")
    if len(lost := np.argwhere(~np.isnan(old.x) & ~(shared := in_both(old, new)))):
        *_, row, column = lost[0].tolist()
        raise ValueError(
            f"new must hold the whole history, but lacks {old.column_names[column]!r} in period "
            f"{row}{date_note(old.dates, row)}; nowcast and news take any release"
        )
    return [only(new, shared).broadcast(), new.broadcast()]


@scheduled
def update(
    fit: Fit | AutoARIMA,
    new: BatchLike,
    *,
    k: SeriesNumbers | None = None,
    exog: SeriesNumbers | None = None,
    reps: int = 0,
    seed: int = 0,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Update | BySeries:
    """Take in new observations without estimating anything again.

    The statistic is the sum of their squared standardised innovations, which is chi-squared if
    they follow the model. For one value it is (3.3) of Guerrero and Pena.

    Args:
        fit: A fit, a batch of them, or the result of `auto_arima`.
        new: Values that follow the data, observed in the same way; a dated `Series`; or a
            container. Undated windows of a `MixedFrequency` count from the start of the fit's data.
            For `Multivariate` data, a later release with its whole history, revised or not.
            For a batch: a long or wide frame or a dict, matched by name; or a row for each series.
            A series without new rows stays as it is. An automatic choice takes in new series, and
            chooses orders for them and for its stand-ins; a `Fit` leaves them out, with a warning.
        k: The window lengths of bare values. Needed only if those of the data vary.
        exog: Regressors from the first period on, if the fit's do not reach far enough.
        reps: Series to simulate and refit for a p-value that counts the error in the estimates.
        executor, checkpoint, progress: As in `fit_many`.
    """
    reps, seed = check_null(reps, seed)
    if isinstance(fit, AutoARIMA):
        return _update_choices(fit, new, k, exog, reps, seed)
    check_fit(fit, "update")
    example, ragged = data_of_one(fit), isinstance(fit.data, Ragged)
    if not isinstance(example, AbstractWindowed | Multivariate) or not hasattr(
        fit.model, "residuals"
    ):
        raise TypeError("update needs a model with residuals, fitted to windows on a fine grid")
    if isinstance(example, Multivariate) and ragged:
        each = by_series("new", new, len(fit), fit.names)
        one = functools.partial(update, k=k, exog=exog, reps=reps, seed=seed)
        return for_each(fit, lambda own, i: one(own, each[i]), gather=not reps)
    if isinstance(example, Multivariate):
        fit, longer = (replace(fit, data=data) for data in _release(fit.data, new, k, exog))
    elif fit._batched:
        data, unknown = extended(Batch(fit.data, fit.names), new, k, exog)
        longer = replace(fit, data=data)
        if unknown:
            warn(
                f"{len(unknown)} series of new have no fit and are left out, the first "
                f"{next(iter(unknown))!r}; fit_many(init=) on the whole history takes them in",
                DataWarning,
            )
    else:
        longer = replace(fit, data=appended(fit.data, new, k, exog, None))
    test, loglik = to_host(_test_of_added(longer, fit)), to_host(longer._call("loglik"))
    loglik = array_module(loglik).stack(loglik) if isinstance(loglik, list) else loglik
    # Where the likelihood is lost, so is the test.
    test = ChiSquaredTest(test.statistic + 0 * loglik, test.df, test.pvalue + 0 * loglik)
    longer, pvalue = replace(longer, loglik=loglik, nobs=fit.nobs + test.df), test.pvalue
    if reps and isinstance(longer.data, Ragged):
        pvalue = _simulated_one_by_one(fit, longer, test, reps, seed)
    elif reps:
        pvalue = _simulated_pvalue(fit, longer, test.statistic, reps, seed)
    found = Update(
        longer,
        test.statistic,
        array_module(test.df).asarray(test.df),
        pvalue,
        rests_on_few(fit, reps),
    )
    return UpdateList._of_batch(found) if ragged else found


@scheduled
def missing_values(
    fit: Fit,
    *,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Any:
    """Estimates of the observations that are NaN, with the covariance of their errors.

    These are (3.8) and (3.9) of Guerrero and Pena, and the test is (3.17). For windows they are the
    missing sums or means; `fit.smooth()` gives the fine values. A batch gives a list, with `None`
    for a series that misses nothing.

    Args:
        executor, checkpoint, progress: As in `fit_many`.
    """
    fit = linear_part(fit, "missing_values")
    if fit._batched:
        return for_each(fit, lambda one, _: _missing_values(one))
    require_known(
        fit.data, because="which values are missing sets a shape; use fit.smooth() on traced data"
    )
    if (found := _missing_values(fit)) is None:
        raise ValueError("no value is missing from these data")
    return found


def _missing_values(fit: Fit) -> MissingValues | None:
    data = fit.data
    windows = to_host(data).windows(np)
    # A value that was dropped because others determine it was not missing.
    given = np.asarray(data.x)[getattr(data, "order", slice(None))]
    rows = np.flatnonzero(np.isnan(given) & (windows.stop > windows.start))
    if not len(rows):
        return None
    first, width = windows.low[rows], (windows.high - windows.low)[rows, None]
    if windows.weights is None:
        weights = np.where(np.arange(width.max()) < width, windows.scale[rows, None], 0.0)
    else:
        weights = windows.weights[rows]
    residuals, index = fit.residuals(), data.observation_index()
    test = _added_squares(residuals, np.where(np.arange(len(given)) < rows[0], residuals, np.nan))
    found = extend(
        MissingValues,
        fit.smooth().filtered(first, weights),
        positions=rows,
        dates=Dates(_row_labels(index, rows)),
        **test._asdict(),
    )
    return to_host(found)


def _row_labels(index: "pd.Index | None", rows: np.ndarray) -> "pd.Index":
    import pandas as pd

    return pd.Index(rows) if index is None else index[rows]

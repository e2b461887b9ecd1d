"""New and missing observations, at the parameters of a fit (Guerrero and Pena, section 3)."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import Either
from ..._compile import compiled
from ..._trees import is_traced, replace
from ..._typing import Executor, PathLike, SeriesNumbers
from ...batch._batch import Ragged
from ...batch._scheduler import scheduled
from ...data._base import BatchLike
from ...data._checks import refuse_where
from ...data._dates import Dates, date_note
from ...data._frames import is_pandas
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
from .._common import by_series, check_fit, extend, for_each, linear_part, to_host
from ._appending import appended
from ._combine import AbstractTested, compatibility

if TYPE_CHECKING:
    import pandas as pd


class Update(eqx.Module, Result):
    """A fit that has seen more data, and the test that they agree with its earlier forecasts.

    Attributes:
        fit: The same estimates with all the data. `loglik` and `nobs` count the new values too.
    """

    fit: Fit
    statistic: Float[Array, "*batch"]
    df: Int[Array, "*batch"]
    pvalue: Float[Array, "*batch"]
    _doubtful: Bool[Array, "*batch"] | None = None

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

    def forecast(self, *args: Any, **options: Any) -> Projection:
        """The forecast from the end of the new data."""
        return self.fit.forecast(*args, **options)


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
    return compatibility(jnp.where(jnp.isnan(whole).all(-1), jnp.nan, squares), count)


def _test_of_added(whole: Fit, part: Fit) -> ChiSquaredTest:
    """`_added_squares` for two fits, over all their variables."""
    batch = np.shape(part.loglik)
    return _added_squares(*(one.residuals().reshape(*batch, -1) for one in (whole, part)))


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
    fit: Fit,
    new: BatchLike,
    *,
    k: SeriesNumbers | None = None,
    exog: SeriesNumbers | None = None,
    reps: int = 0,
    seed: int = 0,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Update:
    """Take in new observations without estimating anything again.

    The statistic is the sum of their squared standardised innovations, which is chi-squared if
    they follow the model. For one value it is (3.3) of Guerrero and Pena.

    Args:
        new: Values that follow the data, observed in the same way; a dated `Series`; or a
            container. Undated windows of a `MixedFrequency` count from the start of the fit's data.
            For `Multivariate` data, a later release with its whole history, revised or not.
            For a batch of fits, a row (or a column of a frame) for each series. If their
            lengths differ, a list or dict, and the result is a list.
        k: The window lengths of bare values. Needed only if those of the data vary.
        exog: Regressors from the first period on, if the fit's do not reach far enough.
        reps: Series to simulate and refit for a p-value that counts the error in the estimates.
        executor, checkpoint, progress: As in `fit_many`.
    """
    check_fit(fit, "update")
    reps, seed = check_null(reps, seed)
    if isinstance(fit.data, Ragged):
        new = dict(new.items()) if is_pandas(new, "DataFrame") else new
        new, k, exog = (
            by_series(name, one, len(fit), fit.names)
            for name, one in (("new", new), ("k", k), ("exog", exog))
        )

        def one(fit: Fit, i: int) -> Update:
            return update(fit, new[i], k=k[i], exog=exog[i], reps=reps, seed=seed)

        return for_each(fit, one, gather=not reps)  # type: ignore[return-value]
    windowed = isinstance(fit.data, AbstractWindowed | Multivariate)
    if not windowed or not hasattr(fit.model, "residuals"):
        raise TypeError("update needs a model with residuals, fitted to windows on a fine grid")
    if isinstance(fit.data, Multivariate):
        fit, longer = (replace(fit, data=data) for data in _release(fit.data, new, k, exog))
    else:
        longer = replace(fit, data=appended(fit.data, new, k, exog, fit.names))
    test = to_host(_test_of_added(longer, fit))
    loglik = to_host(longer._call("loglik"))
    lost = test.statistic + 0 * loglik
    longer = replace(longer, loglik=loglik, nobs=fit.nobs + test.df)

    def statistic(drawn: Replicas) -> Array:
        old, whole = rows_of(fit, drawn.series), drawn.truth.data
        names = {"x", "k"} & whole.ranks.keys()
        earlier = {name: getattr(whole, name)[:, : old.data.x.shape[1]] for name in names}
        if isinstance(whole, Multivariate):
            earlier["x"] = np.where(np.isnan(old.data.x), np.nan, earlier["x"])
        again = refitted(old, replace(old.data, **earlier))
        return _test_of_added(replace(again, data=whole), again).statistic

    pvalue = test.pvalue + 0 * loglik
    if reps:
        pvalue = simulated_pvalue(lost, null_draws(longer, statistic, reps, seed)[..., 0])
    return Update(longer, lost, test.df, pvalue, rests_on_few(fit, reps))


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
    if is_traced(fit.data):
        raise TypeError("which values are missing sets a shape; use fit.smooth() on traced data")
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

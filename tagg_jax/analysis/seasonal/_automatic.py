"""The choice of logs, calendar effects and orders for seasonal adjustment.

One collapse would decide all three. So each is judged without the outliers that a reference model
finds, while that model holds every calendar effect, so that none is taken for outliers.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._arrays import Either
from ..._trees import entry_names, replace
from ..._warnings import FitWarning, silenced
from ...batch._map import map_rows
from ...data._windowed import AbstractWindowed
from ...estimation._fit import Fit
from ...estimation._logs import is_positive, prefers_logs
from ...estimation._many import fit_many
from ...models.arima._model import ARIMA
from ...models.linear._base import beta_of
from .._regressors import with_calendar
from ..automatic._auto import auto_arima
from ..automatic._selection import in_logs
from ._options import OutlierOption, outliers_for, refitted

Effects = tuple[str, ...]
Offers = tuple[tuple[Effects, int], ...]

_OFFERS: Offers = (
    (("trading-day", "length-of-month", "easter"), 55),
    (("weekday", "length-of-month", "easter"), 30),
    (("weekday",), 20),
)
"""The calendar effects to test, and the observations that they need: five for each parameter.
Quarters differ too little in their days for the first offer."""

_USABLE = ("converged", "too many")

_BOUNDS = {"max_p": 2, "max_q": 2, "max_P": 1, "max_Q": 1}
"""Those of X-13's `automdl`."""

_WEEKDAY = np.array([1, 1, 1, 1, 1, -2.5])[:, None]
"""The six trading-day slopes of a unit `weekday` effect."""


class Specification(NamedTuple):
    """How one series is to be modelled."""

    log: bool
    calendar: Effects
    model: ARIMA


class _Screened(NamedTuple):
    """What the reference model shows of each series, in levels or in logs."""

    score: Float[np.ndarray, " series"]
    """The log-likelihood, less a penalty for each calendar effect and outlier; NaN if it failed."""
    nobs: np.ndarray
    calendar: list[Effects]
    x: Float[np.ndarray, "series n"]
    """The values without outliers and regression effects."""


def _calendars(offered: Effects) -> dict[Effects, Float[np.ndarray, "offered chosen"]]:
    """Each smaller set of effects, with the slopes of the offered columns that it allows."""
    from scipy.linalg import block_diag

    one, days = np.ones((1, 1)), {"weekday": _WEEKDAY, "trading-day": np.eye(6)}
    forms = [days if name == "trading-day" else {name: one} for name in offered]
    forms = [{"": form[name][:, :0]} | form for name, form in zip(offered, forms, strict=True)]
    return {
        tuple(name for name, _ in choice if name): np.asarray(block_diag(*(b for _, b in choice)))
        for choice in itertools.product(*(form.items() for form in forms))
    }


def best_calendar(
    offered: Effects, slopes: np.ndarray, cov: np.ndarray, nobs: int
) -> tuple[Effects, np.ndarray, float] | None:
    """The effects with the least BIC, all slopes under them, and the log-likelihood that is lost.

    Leaving effects out loses `n log(1 + W / n) / 2`, for the Wald statistic `W` of that
    restriction, and each slope that stays costs `log(n) / 2`. The calendar's slopes come first.
    If `cov` does not determine them, the result is `None`.
    """
    calendars, found = _calendars(offered), []
    count = len(calendars[()])
    if not np.isfinite(cov := cov[:count, :count]).all() or np.linalg.eigvalsh(cov)[0] <= 0:
        return None
    root = np.linalg.inv(np.linalg.cholesky(cov))
    for effects, basis in calendars.items():
        kept = basis @ np.linalg.lstsq(root @ basis, root @ slopes[:count])[0]
        wald = np.sum((root @ (slopes[:count] - kept)) ** 2)
        loss = (nobs * np.log1p(wald / nobs) + basis.shape[1] * np.log(nobs)) / 2
        found.append((effects, np.r_[kept, slopes[count:]], float(loss)))
    return min(found, key=lambda one: one[2])


def _without_regression(
    data: AbstractWindowed, beta: Float[np.ndarray, "series regressors"]
) -> Float[Either, "series n"]:
    effect = data.windows(np).observe(data.exog @ beta[..., None], data.overlap[0])[..., 0]
    return map_rows(type(data).with_response, data, data.response(np) - effect).x


def _test_calendar(
    fits: Fit, plain: AbstractWindowed, offered: Effects
) -> list[tuple[Effects, np.ndarray, float] | None]:
    """`best_calendar` of each fit. `plain` is their data without the calendar's regressors.

    Beside an MA root of one, Wald statistics are far too large. So the chosen effects must also
    beat a fit that has none.
    """
    none = fit_many(fits.model, plain, progress=False)
    at = np.flatnonzero(np.char.startswith(entry_names(fits[0].params), "beta"))
    beta, cov, found = np.asarray(beta_of(fits.params)), np.asarray(fits.cov)[:, at][:, :, at], []
    for i, loss in enumerate(np.asarray(fits.loglik - none.loglik)):
        best = best_calendar(offered, beta[i], cov[i], int(fits.nobs[i]))
        if best and (loss < best[2] or not best[0]):
            own = beta_of(none.params)[i]
            best = (), np.pad(own, (len(at) - len(own), 0)), loss
        found.append(best)
    return found


def _screen(
    model: ARIMA, data: AbstractWindowed, offers: Offers, wanted: OutlierOption
) -> _Screened:
    """Each series gets the first offer that its values can determine. The last is not tested."""
    series, seen = len(data.x), (~np.isnan(data.x)).sum(1) - model._orders.starts
    blank = np.full(series, np.nan), np.zeros(series, int), [offers[-1][0]] * series
    result = _Screened(*blank, np.array(data.x))
    for offered, needed in offers:
        if not len(rows := np.flatnonzero(np.isnan(result.score) & (seen >= needed))):
            continue
        own, tested = with_calendar(data.select(rows), offered), needed > 0
        try:
            fits = fit_many(model, own, progress=False)
        except ValueError:
            # The windows or the user's own regressors leave an offered effect undetermined.
            if tested:
                continue
            raise
        found = outliers_for(fits, wanted)
        fits, x = refitted(fits, found), np.asarray(own.x) if found is None else found._values(own)
        beta = np.array(beta_of(fits.params))
        choices = [(offered, slopes, 0.0) for slopes in beta]
        if tested:
            choices = _test_calendar(fits, replace(data.select(rows), x=x), offered)
        for i, (row, best) in enumerate(zip(rows, choices, strict=True)):
            one = None if found is None else found[i]
            usable = found is None if one is None else not tested or one.status in _USABLE
            if best and usable and np.isfinite(fits.loglik[i]):
                result.calendar[row], beta[i], loss = best
                loss += 0.0 if one is None else len(one) * (one.threshold or 0.0) ** 2 / 2
                result.score[row], result.nobs[row] = fits.loglik[i] - loss, fits.nobs[i]
        if own.regressors:
            own = replace(own, x=x).unlabelled().broadcast()
            x = _without_regression(own, beta)
        result.x[rows] = x
    return result


def _orders(
    reference: ARIMA, data: AbstractWindowed, period: int, progress: bool | None
) -> list[ARIMA]:
    """The search's model where its BIC for each observation is lower, and else the reference.

    The search passes over a seasonal MA root of one, which is right for a season that is fixed.
    """
    chosen = auto_arima(data, period=period, criterion="bic", progress=progress, **_BOUNDS)  # type: ignore[arg-type]
    usual = fit_many(reference, data, progress=False)
    with np.errstate(all="ignore"):
        worse = chosen.criterion / chosen._choices.nobs >= np.asarray(usual.bic / usual.nobs)
    better = chosen.converged & ~worse
    return [chosen._model(i) if own else reference for i, own in enumerate(better)]


def specify(
    data: AbstractWindowed,
    model: ARIMA,
    period: int,
    *,
    orders: bool = True,
    try_logs: bool = True,
    calendar: Sequence[str] | None = None,
    outliers: OutlierOption = True,
    progress: bool | None = None,
) -> list[Specification]:
    """Choose for each series of a batch. One that cannot be fitted gets `model` alone.

    Args:
        data: A batch. If it is in logs already, it stays so.
        model: The reference model.
        orders: Whether to look for a better one.
        try_logs: Whether to try logarithms.
        calendar: Effects that are given; by default they are tested.
        outliers: As in `seasonal_adjust`.
    """
    data, given = data.broadcast(), tuple(calendar or ())
    offers = (*(_OFFERS[period < 12 :] if calendar is None else ()), (given, 0))
    with silenced(FitWarning):
        found, logs = _screen(model, data, offers, outliers), np.full(len(data.x), data.in_logs)
        versions = [(np.arange(len(logs)), data, found)]
        if len(
            rows := np.flatnonzero(try_logs & is_positive(data) & ~logs & ~np.isnan(found.score))
        ):
            logged = in_logs(positive := data.select(rows))
            other = _screen(model, logged, offers, outliers)
            logs[rows] = prefers_logs(positive, found.score[rows], other.score, other.nobs)
            versions.append((rows, logged, other))

        result = [Specification(data.in_logs, given, model)] * len(logs)
        for log, (rows, own, found) in zip((data.in_logs, True), versions, strict=False):
            at = np.flatnonzero((logs[rows] == log) & ~np.isnan(found.score))
            models = [model] * len(at)
            if orders and len(at):
                plain = replace(own, x=found.x, exog=None, exog_names=None).select(at)
                models = _orders(model, plain, period, progress)
            for i, chosen in zip(at, models, strict=True):
                result[rows[i]] = Specification(log, found.calendar[i], chosen)
    return result

"""`backtest`: refits at many origins as one batch, and the errors of their forecasts.

A model's residual is `z = (x - forecast) / se`. With the values between the origin and `x` hidden,
`dz/dx` therefore gives the `se` of the forecast from that origin, and `z se` its error.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._limits import MAX_CELLS, MAX_WINDOW, bucket, check_size
from ..._trees import replace, take
from ..._typing import Optimizer
from ..._warnings import DataWarning, FitWarning, silenced, warn
from ...batch._batch import Batch, Ragged, with_values
from ...batch._groups import groups, rounded
from ...batch._map import map_rows
from ...batch._names import Names, label
from ...batch._scheduler import Scheduler, scheduled
from ...data._base import AbstractData, BatchLike
from ...data._checks import check_integer
from ...data._multivariate import Multivariate
from ...data._windowed import AbstractWindowed
from ...estimation._fit import Fit
from ...estimation._many import fit_many
from ...estimation._single import check_model
from ...models._base import AbstractModel
from ...models._objective import Params
from ...models.aci._model import ACI
from ...models.linear._base import AbstractLinearModel, innovations
from ..automatic._candidates import ANY
from ..automatic._result import AutoARIMA
from ..automatic._run import choose_models
from ..automatic._selection import Choices
from ._result import Backtest
from ._several import forecasts_of_cells, vintages

_BLOCK = 1 << 22
"""The most values that are copied for their origins at one time."""


def _ranks(data: AbstractData, n: int) -> Int[np.ndarray, "series n"]:
    """The place of each value in time."""
    order = getattr(data, "order", None)
    return np.tile(np.arange(n), (len(data.values), 1)) if order is None else np.argsort(order, 1)


def _errors_ahead(
    model: Any,
    plan: Any,
    h: int,
    params: Params,
    data: AbstractData,
    place: Array,
    origin: Array,
) -> tuple[Float[Array, " h"], Float[Array, " h"]]:
    """The errors and standard errors of one origin's forecasts, on the scale of the model."""
    x = data.values.ravel()
    # A step in the log of a value is a step in proportion to it.
    step = jnp.nan_to_num(x) if getattr(data, "in_logs", False) else jnp.ones_like(x)

    def residuals(values: Array) -> Array:
        own = with_values(data, values)
        if isinstance(model, AbstractLinearModel):
            assert isinstance(own, AbstractWindowed)
            return innovations(model, params, own, plan)[1]
        return model.residuals(params, own).ravel()

    def ahead(at: Array) -> tuple[Array, Array]:
        shown = jnp.where((place < origin) | (place == at), x, jnp.nan)
        z, slope = jax.jvp(residuals, (shown,), (jnp.where(place == at, step, 0.0),))
        z, slope = (a.at[at].get(mode="fill", fill_value=np.nan) for a in (z, slope))
        return z / slope, jnp.where(jnp.isnan(z), jnp.nan, 1 / slope)

    return lax.map(ahead, origin + jnp.arange(h))


def _refitted_choices(
    chosen: AutoARIMA,
    kept: Choices | None,
    data: AbstractData,
    *,
    optimizer: Optimizer = None,
    chunk: int | None = None,
) -> AutoARIMA:
    """The `kept` orders, fitted to a block of series with no warning."""
    _, found = choose_models(data, None, chosen._options, kept, chunk, Scheduler(), optimizer)
    return AutoARIMA(data, None, False, chosen._options, found._asdict())


def _errors_of_choices(
    fits: AutoARIMA, place: Int[np.ndarray, "rows n"], origin: Int[np.ndarray, " rows"], h: int
) -> tuple[Float[np.ndarray, "rows h"], Float[np.ndarray, "rows h"]]:
    """`_errors_ahead` for every row, by the programs that all orders share.

    An ARIMA's residual is linear in the value, so a finite difference gives the slope exactly.
    """
    x, rows = fits.data.x, np.arange(len(origin))
    step, logs = np.nan_to_num(fits._choices.params[:, -1:]), fits.log[:, None]
    # A step of one innovation is neither lost in rounding, nor so large as to swamp the residual.
    moved = np.where(logs, x * np.exp(step * logs), x + step)
    z = np.full((2, len(rows), h), np.nan)
    for ahead, (side, values) in itertools.product(range(h), enumerate((x, moved))):
        at = origin + ahead
        shown = np.where(place == at[:, None], values, np.where(place < origin[:, None], x, np.nan))
        inside = rows[at < x.shape[1]]
        residuals = replace(fits, data=with_values(fits.data, shown))._innovations()[1]
        z[side, inside, ahead] = residuals[inside, at[inside]]
    se = step / (z[1] - z[0])
    return z[0] * se, se


def _reader(model: AbstractModel | AutoARIMA) -> AbstractModel:
    """The model that takes the data."""
    if isinstance(model, AutoARIMA):
        return ANY
    check_model(model)
    return model


def _observed(data: AbstractData) -> tuple[int, int]:
    """The places in time of one series' first value, and of the one after its last."""
    x = np.ravel(data.values)[getattr(data, "order", slice(None))]
    seen = np.flatnonzero(~np.isnan(x))
    seen = seen // len(data.owners) if isinstance(data, Multivariate) else seen
    return (int(seen[0]), int(seen[-1]) + 1) if len(seen) else (0, 0)


def _check_origins(
    origins: Iterable[int] | int | None, batch: Batch, h: int
) -> tuple[Int[np.ndarray, " o"], Int[np.ndarray, "s o"]]:
    """The origins as given, and their positions in each series; 0 where a series has none."""
    first, stop = np.array(list(map(_observed, batch.series))).T[..., None]
    quarters, chosen = np.maximum((stop - first) // 4, 1), origins is not None
    origins = origins if chosen else range(-int(quarters.max()), 0)
    origins = [origins] if isinstance(origins, int | np.integer) else origins
    if isinstance(origins, Iterable):
        origins = list(itertools.islice(origins, MAX_WINDOW + 1))
        check_size("the number of origins", len(origins), MAX_WINDOW)
    given = np.asarray(origins)
    if given.ndim != 1 or not len(given) or given.dtype.kind not in "iu":
        raise ValueError(f"origins must be some numbers of observations; got {origins!r}")
    check_size("the series times the origins times h", batch.size * len(given) * h, MAX_CELLS // 8)
    at = np.where(given < 0, given + stop, given)
    outside = (at < 1) | (at >= stop)
    if outside.any():
        never = outside.all(0)
        series, column = (0, never.argmax()) if never.any() else np.argwhere(outside)[0]
        text = (
            f"the origin {given[column]} leaves nothing to fit or nothing to forecast in series "
            f"{label(batch.names, series)!r}, of {stop[series, 0]} observations"
        )
        if never.any():
            raise ValueError(f"{text}; negative origins count from the end")
        if chosen or outside.all(1).any():
            warn(f"origins are left out for {outside.any(1).sum()} series: {text}", DataWarning)
    return given, np.where(outside | ((given < -quarters) & (not chosen)), 0, at)


def _blocks(
    model: AbstractModel, batch: AbstractData | Ragged, wanted: Bool[np.ndarray, "s o"]
) -> Iterator[tuple[AbstractData, np.ndarray, np.ndarray]]:
    """For some pairs of a series and an origin: the data, and the positions of both."""
    for positions, data in groups(model, batch):
        if not len(pairs := np.argwhere(wanted[positions])):
            continue
        data = rounded(model, data, len(pairs))
        blocks = -(-len(pairs) * sum(leaf[0].size for leaf in jax.tree.leaves(data)) // _BLOCK)
        for rows, columns in map(np.transpose, np.array_split(pairs, min(blocks, len(pairs)))):
            yield take(data, rows), positions[rows], columns


def _refits(model: AbstractModel, data: AbstractData, options: dict[str, Any]) -> Fit:
    with silenced(FitWarning):
        return fit_many(model, data, **dict[str, Any](cov=None) | options)


def _report_failures(
    failed: Bool[np.ndarray, "s o"], refits: int, given: np.ndarray, names: Names
) -> None:
    if failed.any():
        row, column = np.argwhere(failed)[0]
        warn(
            f"{failed.sum()} of {refits} refits failed and are left out, the first "
            f"at the origin {given[column]} of series {label(names, row)!r}",
            FitWarning,
        )


def _of_several(
    model: AbstractModel,
    batch: Batch,
    origins: Iterable[int] | int | None,
    h: int,
    window: int | None,
    season: int,
    options: dict[str, Any],
) -> Backtest:
    """`backtest` of `Multivariate` data."""
    if not hasattr(model, "smooth"):
        raise TypeError(
            f"a backtest of several variables needs a smooth method, which {model} lacks"
        )
    example = batch.data.select(0)
    if len({(one.variables, one.dim) for one in batch.kinds}) > 1:
        raise ValueError(
            "every series of the batch must have the same variables, in the same order"
        )
    given, at = _check_origins(origins, batch, h * example.dim)
    errors, forecast, se = np.full((3, *at.shape, h, example.dim), np.nan)
    scale, converged = np.full((*at.shape, example.dim), np.nan), np.zeros(at.shape, bool)
    for own, *pairs in _blocks(model, batch.data, at > 0):
        assert isinstance(own, Multivariate)
        known = vintages(own, at[*pairs], h, window, season)
        fits = _refits(model, past := with_values(own, known.past), options)
        ahead = map_rows(forecasts_of_cells, fits.params, past, known.cells, shared=(model,))
        shown = np.asarray(fits.converged)[:, None, None] & ~np.isnan(known.actual)
        forecast[*pairs], se[*pairs] = np.where(shown, ahead, np.nan)
        errors[*pairs] = known.actual - forecast[*pairs]
        scale[*pairs], converged[*pairs] = known.scale, fits.converged
    _report_failures(~converged & (at > 0), int(np.sum(at > 0)), given, batch.names)
    with np.errstate(all="ignore"):
        arrays = errors, forecast, se, errors / se, scale, converged
    variables = example.variables or tuple(range(example.dim))
    return Backtest(
        str(model), given, *(take(arrays, 0) if batch.single else arrays), batch.names, variables
    )


@scheduled
def backtest(
    model: AbstractModel | AutoARIMA,
    data: BatchLike,
    h: int,
    *,
    origins: Iterable[int] | int | None = None,
    window: int | None = None,
    season: int = 1,
    **options: Any,
) -> Backtest:
    """Refit `model` on the first `origin` observations, for each origin, and forecast `h` more.

    Observations are forecast in their own windows. Each refit is given no value past its origin.

    For several variables, `origins` and `window` count fine periods. At each origin every variable
    is as far behind as it is at the end of the data, and its next `h` windows are forecast, so the
    first is its nowcast. The errors are those of the values after any transform.

    Args:
        model: A model, or the result of `auto_arima`. Each series then keeps its orders, matched by
            name; one that has none gets a search at each origin. Orders that were chosen on values
            after an origin flatter the forecasts, so choose them on the data before the first.
        data: One series, or what `fit_many` takes.
        origins: Numbers of observations; negative ones count from each series' last value. By
            default, the last quarter of each series. An origin that a series lacks gives NaN.
        window: Refit on only this many observations before each origin.
        season: The lag, in observations, of the naive forecast that scales the MASE.
        options: Those of `fit_many`, where `cov` is `None` unless given; or of `refit`.
    """
    chosen = model if isinstance(model, AutoARIMA) else None
    model = _reader(model)
    h, season = check_integer("h", h, 1), check_integer("season", season, 1)
    window = None if window is None else check_integer("window", window, 1)
    if not hasattr(model, "residuals") or not model.ignores_padding or isinstance(model, ACI):
        raise TypeError(
            f"backtest needs a model of the values that has residuals and sets ignores_padding; "
            f"{model} does not"
        )
    batch, names, single = found = Batch.of(model, data)
    if isinstance(example := batch.select(0), Multivariate):
        return _of_several(model, found, origins, h, window, season, options)
    if example.values.size != len(example.values):
        raise ValueError("backtest takes series of one variable, or Multivariate data")
    given, at = _check_origins(origins, found, h)
    kept = chosen._kept(found, chosen._matched(found)) if chosen is not None else None
    logs = np.zeros(at.shape, bool)
    errors, se, actual = np.full((3, *at.shape, h), np.nan)
    scale, converged = np.full(at.shape, np.nan), np.zeros(at.shape, bool)
    for own, rows, columns in _blocks(model, batch, at > 0):
        x, origin = own.values.reshape(len(rows), -1), at[rows, columns][:, None]
        place = _ranks(own, x.shape[1])
        x = np.where(place >= origin - (window or x.shape[1]), x, np.nan)
        past = np.where(place < origin, x, np.nan)
        # No value lies further ahead than the series is long.
        reach, fitted, whole = min(h, x.shape[1]), with_values(own, past), with_values(own, x)
        if chosen is None:
            fits = _refits(model, fitted, options)
            shared = model, model.plan(own), min(bucket(h), x.shape[1])
            ahead = map_rows(_errors_ahead, fits.params, whole, place, origin[:, 0], shared=shared)
            logs[rows, columns] = getattr(own, "in_logs", False)
        else:
            fits = _refitted_choices(chosen, take(kept, rows), fitted, **options)
            ahead = _errors_of_choices(replace(fits, data=whole), place, origin[:, 0], reach)
            logs[rows, columns] = fits.log
        errors[rows, columns, :reach], se[rows, columns, :reach] = (a[:, :h] for a in ahead)
        converged[rows, columns] = fits.converged

        x, past = (np.take_along_axis(a, np.argsort(place, 1), 1) for a in (x, past))
        x = np.pad(x, ((0, 0), (0, h)), constant_values=np.nan)
        actual[rows, columns] = np.take_along_axis(x, origin + np.arange(h), 1)
        naive = np.ma.masked_invalid(abs(past[:, season:] - past[:, :-season]))
        scale[rows, columns] = np.ma.filled(naive.mean(1), np.nan) if naive.size else np.nan

    errors[~converged] = se[~converged] = np.nan
    z, logs = errors / se, logs[..., None]
    forecast = np.where(logs, actual * np.exp(-errors * logs), actual - errors)
    errors, se = np.where(logs, actual - forecast, errors), np.where(logs, se * forecast, se)
    _report_failures(~converged & (at > 0), int(np.sum(at > 0)), given, names)
    arrays = errors, forecast, se, z, scale, converged
    title = str(model) if chosen is None else "chosen orders"
    return Backtest(title, given, *(take(arrays, 0) if single else arrays), names)

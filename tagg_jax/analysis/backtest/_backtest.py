"""`backtest`: refits at many origins as one batch, and the errors of their forecasts.

A model's residual is `z = (x - forecast) / se`. With the values between the origin and `x` hidden,
`dz/dx` therefore gives the `se` of the forecast from that origin, and `z se` its error.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._trees import replace, take
from ..._warnings import FitWarning, silenced, warn
from ...batch._batch import Ragged, groups, one_or_many, rounded
from ...data._checks import check_integer
from ...estimation._many import fit_many
from ...estimation._projections import map_series
from ...estimation._single import check_model
from ...models._base import AbstractModel
from ...models.aci._model import ACI
from ...models.linear._base import AbstractLinearModel, innovations
from .._common import check_univariate
from ._result import Backtest

_BLOCK = 1 << 22
"""The most values that are copied for their origins at one time."""


def _with_values(data: Any, values: Any) -> Any:
    (name,) = (name for name in data.ranks if getattr(data, name) is data.values)
    return replace(data, **{name: values.reshape(data.values.shape)})


def _ranks(data: Any, n: int) -> Int[np.ndarray, "series n"]:
    """The place of each value in time."""
    order = getattr(data, "order", None)
    return np.tile(np.arange(n), (len(data.values), 1)) if order is None else np.argsort(order, 1)


def _errors_ahead(
    model: Any, params: Any, data: Any, place: Array, origin: Array, plan: Any, h: int
) -> tuple[Float[Array, " h"], Float[Array, " h"]]:
    """The errors and standard errors of one origin's forecasts, on the scale of the model."""
    x = data.values.ravel()
    # A step in the log of a value is a step in proportion to it.
    step = jnp.nan_to_num(x) if getattr(data, "in_logs", False) else jnp.ones_like(x)

    def residuals(values: Array) -> Array:
        own = _with_values(data, values)
        if isinstance(model, AbstractLinearModel):
            return innovations(model, params, own, plan)[1]
        return model.residuals(params, own).ravel()

    def ahead(at: Array) -> tuple[Array, Array]:
        shown = jnp.where((place < origin) | (place == at), x, jnp.nan)
        z, slope = jax.jvp(residuals, (shown,), (jnp.where(place == at, step, 0.0),))
        z, slope = (a.at[at].get(mode="fill", fill_value=np.nan) for a in (z, slope))
        return z / slope, jnp.where(jnp.isnan(z), jnp.nan, 1 / slope)

    return lax.map(ahead, origin + jnp.arange(h))


def _check_origins(origins: Any, lengths: np.ndarray, h: int) -> tuple[Any, Int[np.ndarray, "s o"]]:
    """The origins as given, and their positions in each series."""
    if origins is None:
        origins = range(-max(int(lengths.min()) // 4, 1), 0)
    origins = [origins] if isinstance(origins, int | np.integer) else origins
    given = np.asarray(list(origins) if isinstance(origins, Iterable) else origins)
    if given.ndim != 1 or not len(given) or given.dtype.kind not in "iu":
        raise ValueError(f"origins must be some numbers of observations; got {origins!r}")
    at = np.where(given < 0, given + lengths[:, None], given)
    if len(outside := np.argwhere((at < 1) | (at >= lengths[:, None]))):
        series, column = outside[0]
        raise ValueError(
            f"the origin {given[column]} leaves nothing to fit or nothing to forecast in series "
            f"{series}, of {lengths[series]} observations; negative origins count from the end"
        )
    return given, at


def _blocks(model: Any, batch: Any, origins: int) -> Iterator[tuple[Any, Any, Any]]:
    """For some pairs of a series and an origin: the data, and the positions of both."""
    for positions, data in groups(model, batch):
        data = rounded(model, data, len(positions) * origins)
        pairs = np.arange(len(positions) * origins)
        blocks = -(-len(pairs) * sum(leaf[0].size for leaf in jax.tree.leaves(data)) // _BLOCK)
        for block in np.array_split(pairs, min(blocks, len(pairs))):
            rows, columns = np.divmod(block, origins)
            yield take(data, rows), positions[rows], columns


def backtest(
    model: AbstractModel,
    data: Any,
    h: int,
    *,
    origins: Iterable[int] | None = None,
    window: int | None = None,
    season: int = 1,
    **options: Any,
) -> Backtest:
    """Refit `model` on the first `origin` observations, for each origin, and forecast `h` more.

    Observations are forecast in their own windows. Each refit is given no value past its origin.

    Args:
        data: One series, or what `fit_many` takes.
        origins: Numbers of observations; negative ones count from each series' end. By default,
            the last quarter of the shortest series.
        window: Refit on only this many observations before each origin.
        season: The lag, in observations, of the naive forecast that scales the MASE.
        options: Those of `fit_many`, but for `checkpoint`. `cov` is `None` unless given.
    """
    check_model(model)
    h, season = check_integer("h", h, 1), check_integer("season", season, 1)
    window = None if window is None else check_integer("window", window, 1)
    if not hasattr(model, "residuals") or not model.ignores_padding or isinstance(model, ACI):
        raise TypeError(
            f"backtest needs a model of the values that has residuals and sets ignores_padding; "
            f"{model} does not"
        )
    if "checkpoint" in options:
        raise TypeError("backtest takes no checkpoint")
    batch, names, single = one_or_many(model, data)
    check_univariate(batch, "backtest")
    series: Any = (
        batch.series if isinstance(batch, Ragged) else [batch.select(0)] * len(batch.values)
    )
    if series[0].values.size != len(series[0].values):
        raise ValueError("backtest takes series of one variable")
    given, at = _check_origins(origins, np.array([len(one.values) for one in series]), h)

    errors, se, actual = np.full((3, *at.shape, h), np.nan)
    scale, converged = np.full(at.shape, np.nan), np.zeros(at.shape, bool)
    logs = np.array([getattr(one, "in_logs", False) for one in series])
    for own, rows, columns in _blocks(model, batch, len(given)):
        x, origin = own.values.reshape(len(rows), -1), at[rows, columns][:, None]
        place = _ranks(own, x.shape[1])
        x = np.where(place >= origin - (window or x.shape[1]), x, np.nan)
        past = np.where(place < origin, x, np.nan)
        with silenced(FitWarning):
            fits = fit_many(model, _with_values(own, past), **{"cov": None} | options)
        inputs = fits.params, _with_values(own, x), place, origin[:, 0]
        found = map_series(_errors_ahead, model, (model.plan(own), h), *inputs)
        (errors[rows, columns], se[rows, columns]), converged[rows, columns] = found, fits.converged

        x, past = (np.take_along_axis(a, np.argsort(place, 1), 1) for a in (x, past))
        x = np.pad(x, ((0, 0), (0, h)), constant_values=np.nan)
        actual[rows, columns] = np.take_along_axis(x, origin + np.arange(h), 1)
        naive = np.ma.masked_invalid(abs(past[:, season:] - past[:, :-season]))
        scale[rows, columns] = np.ma.filled(naive.mean(1), np.nan) if naive.size else np.nan

    errors[~converged] = se[~converged] = np.nan
    z, logs = errors / se, logs[:, None, None]
    forecast = np.where(logs, actual * np.exp(-errors * logs), actual - errors)
    errors, se = np.where(logs, actual - forecast, errors), np.where(logs, se * forecast, se)
    if not converged.all():
        row, column = np.argwhere(~converged)[0]
        warn(
            f"{np.sum(~converged)} of {converged.size} refits failed and are left out, the first "
            f"at the origin {given[column]} of series {names[row] if names else int(row)!r}",
            FitWarning,
        )
    arrays = errors, forecast, se, z, scale, converged
    return Backtest(str(model), given, *(take(arrays, 0) if single else arrays), names)

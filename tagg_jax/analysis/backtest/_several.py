"""The backtest of several variables, which repeats the data's ragged edge at each origin."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...data._multivariate import Multivariate
from ...models._objective import Params
from ...models.state_space._model import StateSpace


class Vintages(NamedTuple):
    """What was known at each row's origin, and what came next."""

    past: Float[np.ndarray, "rows periods columns"]
    cells: Int[np.ndarray, "rows h n"]
    """Where in `x.ravel()` each variable's next windows lie."""
    actual: Float[np.ndarray, "rows h n"]
    scale: Float[np.ndarray, "rows n"]
    """The mean absolute error of the naive forecast in `past`."""


def _chosen_first(
    chosen: Bool[np.ndarray, "rows cells"], values: Float[np.ndarray, "rows cells"], count: int
) -> tuple[Int[np.ndarray, "rows count"], Float[np.ndarray, "rows count"]]:
    """The positions and values of the first `count` chosen cells; NaN where there are fewer."""
    chosen, values = (np.pad(a, ((0, 0), (0, count))) for a in (chosen, values))
    cells = np.argsort(~chosen, 1, kind="stable")[:, :count]
    return cells, np.take_along_axis(np.where(chosen, values, np.nan), cells, 1)


def vintages(
    data: Multivariate, origin: Int[np.ndarray, " rows"], h: int, window: int | None, season: int
) -> Vintages:
    """Cut each series of a batch so that every variable ends as long before `origin` as it does
    before the series' last value."""
    x, owners, t = np.asarray(data.x), np.array(data.owners), np.arange(data.span())[:, None]
    last = np.where(np.isnan(x), -1, t).max(1)
    own_last = np.where(owners[:, None] == owners, last[:, None], -1).max(2)
    early = t < (origin[:, None] - last.max(1, keepdims=True) + own_last)[:, None]
    past = np.where(early & (t >= origin[:, None, None] - (window or len(t))), x, np.nan)
    found = []
    for variable in range(data.dim):
        own = (np.asarray(data.k) > 0) & (owners == variable)
        later, flat, windows, known = (a.reshape(len(x), -1) for a in (own & ~early, x, own, past))
        history = _chosen_first(windows, known, int(windows.sum(1).max()) + season)[1]
        naive = np.ma.masked_invalid(abs(history[:, season:] - history[:, :-season]))
        found.append((*_chosen_first(later, flat, h), np.ma.filled(naive.mean(1), np.nan)))
    return Vintages(past, *(np.stack(part, -1) for part in zip(*found, strict=True)))


def _noise(
    model: Any, params: Params, data: Multivariate, rows: Int[Array, "h n"]
) -> Float[Array, "..."] | float:
    """The measurement error of the values in some rows, which a projection leaves out."""
    if not isinstance(model, StateSpace):
        return 0.0
    if data.exog is None:
        return model.system(params).noise
    each = jax.vmap(lambda z: model.system(params, z).noise + jnp.zeros(data.dim))(data.exog)
    return jnp.take_along_axis(each, rows, 0, mode="clip")


def forecasts_of_cells(
    model: Any, params: Params, data: Multivariate, cells: Int[Array, "h n"]
) -> tuple[Float[Array, "h n"], Float[Array, "h n"]]:
    """The forecasts of the windows in some cells of one series, and their standard errors."""
    panel = data._panel()

    def read(fine: Array) -> Array:
        return panel.observe(fine)[data.lead :].ravel()[cells.ravel()]

    weights = jax.jacrev(read)(jnp.zeros((len(panel.x), data.dim))).reshape(cells.size, -1)
    found = model.smooth(params, data, before=data.lead).apply(weights)
    noise = _noise(model, params, data, cells // len(data.owners))
    return found.mean.reshape(cells.shape), jnp.hypot(found.se.reshape(cells.shape), noise)

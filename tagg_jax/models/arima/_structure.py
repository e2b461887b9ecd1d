"""The parameters of an ARIMA model."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._trees import join
from ...statespace._arima import Orders
from .._constraints import AbstractConstraint
from .._cycles import autoregressive


class ARIMAParams(eqx.Module):
    """The parameters of `ARIMA`, in natural units. MA coefficients have a plus sign."""

    ar: Float[Array, " p"]
    ma: Float[Array, " q"]
    sar: Float[Array, " P"]
    sma: Float[Array, " Q"]
    mean: Float[Array, ""]
    beta: Float[Array, " regressors"]
    sigma: Float[Array, ""]


def coefficients(params: ARIMAParams) -> Float[Array, " count"]:
    """`ar`, `ma`, `sar` and `sma` end to end."""
    return jnp.asarray(join([params.ar, params.ma, params.sar, params.sma]))


def slopes(params: ARIMAParams, has_mean: bool) -> Float[Array, " columns"]:
    """The mean, if it is fitted, and `beta`."""
    return jnp.asarray(
        join([jnp.reshape(params.mean, 1), params.beta]) if has_mean else params.beta
    )


def factor_constraints(
    orders: Orders, shortest: float | None, moving: AbstractConstraint
) -> list[AbstractConstraint]:
    """Those of `ar`, `ma`, `sar` and `sma`. A seasonal root's cycle is so many seasons long."""
    seasons = shortest / orders.s if shortest and orders.P else None
    return [autoregressive(shortest if orders.p else None), moving, autoregressive(seasons), moving]

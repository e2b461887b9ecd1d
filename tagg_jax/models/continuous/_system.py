"""From the parameters of a continuous-time autoregression and its data to the Kalman filter."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._compile import compiled
from ...data._sampled import Sampled
from ...filters._intervals import Layout, deformation
from ...filters.continuous import Method, System, discretise, error_variances, measured, run_filter
from ...statespace._innovations import gaussian_terms
from ._params import ContinuousParams


def build_system(
    method: Method,
    params: ContinuousParams,
    layout: Layout,
    speed: Float[Array, " rows"],
) -> System:
    """The state-space form in which the first `n` columns observe averages, with their errors."""
    noise = error_variances(params.noise, layout.gains[:, : len(params.mean)])
    moves = discretise(method, params.A, params.sigma, layout, speed)
    return measured(moves, layout, len(params.A) * noise.shape[1], noise)


def clock_speed(params: ContinuousParams, data: Sampled) -> Float[Array, " T"]:
    """Operational time per unit of calendar time, in each interval."""
    return deformation(params.c, data.z, jnp.asarray(data.dt)).speed


class OneStep(NamedTuple):
    """What the filter says of each value, in the data's units; NaN where there is none."""

    terms: Float[Array, "T n"]
    """Log densities given earlier rows and columns; zero, not NaN, where there is no value."""
    residuals: Float[Array, "T n"]
    """Standardised errors given earlier rows and columns."""
    errors: Float[Array, "T n"]
    """Errors given earlier rows alone."""


def observed(
    method: Method, params: ContinuousParams, data: Sampled
) -> tuple[System, Float[Array, "T n"], Float[Array, "T n"]]:
    """The system of one series, the averages of `u` that it observes, and the values' gains."""
    layout, speed = data.layout(), clock_speed(params, data)
    system, gains = build_system(method, params, layout, speed), layout.gains
    values = jnp.where(system.seen, data.table - data.effects(params.beta), 0.0)
    return system, values / gains - params.mean - params.slope * layout.places(speed), gains


@compiled
def one_step(method: Method, params: ContinuousParams, data: Sampled) -> OneStep:
    """Run the filter over one series."""
    system, values, gains = observed(method, params, data)
    seen = system.seen
    errors, variances, predictions = run_filter(system, values[..., None])
    terms = gaussian_terms(errors[..., 0], variances, 1.0, seen) - jnp.log(gains)
    results = errors[..., 0] / jnp.sqrt(variances), (values - predictions[..., 0]) * gains
    return OneStep(terms, *(jnp.where(seen, result, jnp.nan) for result in results))

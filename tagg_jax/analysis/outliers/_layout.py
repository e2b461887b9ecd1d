"""What the programs for outliers and structural change need to know of a fit when compiling."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import betainc
from jaxtyping import Array, Float

from ...estimation._fit import Fit
from ...models.linear._base import AbstractLinearModel
from ...statespace._timeline import Grid, checked_grid
from ..combining._combine import compatibility


class ModelLayout(NamedTuple):
    """What is fixed when compiling: the model, its grid, and what the fit estimated."""

    model: AbstractLinearModel
    grid: Grid
    coefficients: tuple[int, ...]
    slopes: tuple[int, ...]
    sigma: bool
    dynamics: int
    few: bool = False
    """Whether the series are too few to repay a search that is compiled for this model."""


def layout_of(fit: Fit, periods: int | None = None) -> ModelLayout:
    """The layout of one fit of a linear model, on a grid of `periods` if that is given."""
    model = fit.model
    assert isinstance(model, AbstractLinearModel)
    model._require_invariant("a test for outliers or changes", fit.data)
    if (span := periods or fit.data.span()) is None:
        raise TypeError("the window lengths set the size of the filter, so they cannot be traced")
    grid = checked_grid(model._process(fit.data).size, Grid(span, *fit.data.overlap))
    return ModelLayout(model, grid, *model._estimated(fit._fixed, fit.data))


def upper_tail(statistic: Array, df: Any, spare: Array | None) -> Float[Array, "..."]:
    """The p-value of a chi-squared form, whose variance has `spare` degrees of freedom if any."""
    if spare is None:
        return compatibility(statistic, df).pvalue
    tail = betainc(spare / 2, jnp.maximum(df, 1) / 2, spare / (spare + jnp.maximum(statistic, 0)))
    return jnp.where(df > 0, tail, 1.0)

"""The ARIMA likelihood of one series, as an objective that can be differentiated in any way.

It serves subclasses, `Joint`, and the derivatives of an estimate with respect to the data.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.linalg import matmul, matvec, weighted_regression
from ..._trees import cut, join, replace, take
from ...data._windowed import AbstractWindowed
from ...statespace._arima import Orders
from ...statespace._innovations import Innovations, Whitener, gaussian_terms
from ...statespace._timeline import Grid, LengthTable
from .._constraints import Invertible, Mirrored
from .._objective import AbstractObjective, AbstractUnits, Constraints, Mask, Review, Scalar
from ..linear._profiling import InitialRegression, Whitened, standardise
from ..linear._regression import Regression, regression
from ._identification import cancelled, hides_sign, review_of, without_hidden_cycles
from ._starts import Starts, arma_starts, further_starts
from ._structure import ARIMAParams, coefficients, slopes


def _with_slopes(params: ARIMAParams, values: Array, has_mean: bool, sigma: Array) -> ARIMAParams:
    mean = values[0] if has_mean else params.mean
    return replace(params, mean=mean, beta=cut(values, int(has_mean), len(values)), sigma=sigma)


class RegressionUnits(AbstractUnits):
    """Natural slopes are `centre + basis @ slopes`; the natural sigma is `scale * sigma`."""

    centre: Float[Array, " columns"]
    basis: Float[Array, "columns columns"]
    inverse: Float[Array, "columns columns"]
    scale: Scalar
    offset: Scalar
    has_mean: bool = eqx.field(static=True)

    def outward(self, params: ARIMAParams) -> ARIMAParams:
        values = self.centre + matvec(self.basis, slopes(params, self.has_mean))
        return _with_slopes(params, values, self.has_mean, params.sigma * self.scale)

    def inward(self, params: ARIMAParams) -> ARIMAParams:
        values = matvec(self.inverse, slopes(params, self.has_mean) - self.centre)
        return _with_slopes(params, values, self.has_mean, params.sigma / self.scale)


class ARIMAObjective(AbstractObjective):
    """Least-squares residuals of unit variance, beside orthonormal regressors."""

    orders: Orders = eqx.field(static=True)
    whitener: Whitener
    columns: Float[Array, "steps 1+columns"]
    units: RegressionUnits
    candidates: Starts
    problem: Int[Array, ""]
    sign_hidden: Bool[Array, ""]
    free_coefficients: tuple[bool, ...] = eqx.field(static=True)
    free_slopes: tuple[int, ...] = eqx.field(static=True)
    free_sigma: bool = eqx.field(static=True)

    profiled: ClassVar[tuple[str, ...]] = ("mean", "beta", "sigma")

    @property
    def retries(self) -> int:
        return further_starts(self.orders)

    def for_search(self) -> "ARIMAObjective":
        return replace(self, whitener=replace(self.whitener, forward_only=True))

    def constraints(self, declared: Constraints) -> Constraints:
        # Inverting the roots of an MA factor only rescales sigma.
        plain = (name for name in ("ma", "sma") if type(getattr(declared, name)) is Invertible)
        return (
            replace(declared, **dict.fromkeys(plain, Mirrored())) if self.free_sigma else declared
        )

    def filter(self, params: ARIMAParams) -> Whitened:
        return Whitened.of(self.whitener.run(coefficients(params), self.columns)[0])

    def terms(self, params: ARIMAParams, stats: Whitened) -> Float[Array, " n"]:
        errors = stats.errors(slopes(params, self.units.has_mean))
        return gaussian_terms(errors, stats.variances, params.sigma, self.whitener.counted)

    def profile(self, params: ARIMAParams, stats: Whitened) -> ARIMAParams:
        values, sigma = slopes(params, self.units.has_mean), params.sigma
        precisions = 1 / stats.variances
        if self.free_slopes:
            free = np.array(self.free_slopes)
            if len(free) == len(values):
                values = weighted_regression(stats.design, stats.response, precisions)
            else:
                change = weighted_regression(stats.design[free], stats.errors(values), precisions)
                values = values.at[free].add(change)
        if self.free_sigma:
            sigma = jnp.sqrt((stats.errors(values) ** 2 * precisions).sum() / self.nobs())
        return _with_slopes(params, values, self.units.has_mean, sigma)

    def _at(self, values: Float[Array, " count"]) -> ARIMAParams:
        ar, ma, sar, sma = self.orders.split(values)
        regressors = len(self.units.centre) - self.units.has_mean
        return ARIMAParams(ar, ma, sar, sma, jnp.zeros(()), jnp.zeros(regressors), jnp.ones(()))

    def starts(self, key: Array, count: int) -> ARIMAParams:
        return jax.vmap(self._at)(self.candidates.coefficients[:count])

    def aliasing_possible(self) -> Bool[Array, ""] | None:
        return self.candidates.coarse if any(self.free_coefficients) else None

    def alias_starts(
        self, first: ARIMAParams
    ) -> tuple[ARIMAParams, Bool[Array, " aliases"]] | None:
        own = self.candidates
        if not (len(own.needed) and any(self.free_coefficients[: self.orders.p])):
            return None
        return jax.vmap(self._at)(own.aliases), own.needed

    def dynamics(self, params: ARIMAParams) -> Float[Array, " count"]:
        return coefficients(params)

    def _with_coefficients(
        self, params: ARIMAParams, values: Float[Array, " count"]
    ) -> ARIMAParams:
        names = ("ar", "ma", "sar", "sma")
        return replace(params, **dict(zip(names, self.orders.split(values), strict=True)))

    def without_aliases(self, params: ARIMAParams) -> ARIMAParams | None:
        own, free = coefficients(params)[None], np.array(self.free_coefficients, bool)
        slow = without_hidden_cycles(self.orders, own, free, self.candidates.spacing[None])
        return None if slow is None else self._with_coefficients(params, slow[0])

    def nobs(self) -> Int[Array, ""]:
        return self.whitener.counted.sum()

    def defect(self) -> Int[Array, ""]:
        return self.problem

    def review(self, params: ARIMAParams, loglik: Scalar, others: Array) -> Review:
        def loglik_at(values: Array) -> Scalar:
            rival = self._with_coefficients(params, values)
            stats = self.filter(rival)
            return self.terms(self.profile(rival, stats), stats).sum()

        orders, gain, free = self.orders, jnp.inf, np.array(self.free_coefficients, bool)
        if rivals := cancelled(orders, coefficients(params)[None], free):
            gain = loglik - jnp.nanmax(jax.vmap(loglik_at)(jnp.concatenate(rivals)))
        return review_of(orders, self.sign_hidden, gain, self.candidates.coarse)


def _white_innovations(series: Regression, whitener: Whitener) -> Innovations:
    """The innovations of the response and the design if the differenced series were white."""
    if whitener.process.starts:
        return whitener.innovations(jnp.zeros(whitener.process.count), series.columns)
    return Innovations(series.columns, jnp.where(series.seen, series.windows.weight_norm(2), 1.0))


def arima_objective(
    orders: Orders,
    has_mean: bool,
    data: AbstractWindowed,
    fixed: ARIMAParams,
    mask: Mask,
    plan: Grid | LengthTable,
    shortest_cycle: float | None = None,
) -> ARIMAObjective:
    """Set up the search on one series."""
    series = regression(orders, has_mean, data)
    whitener = series.whitener(orders, plan)
    free = np.flatnonzero(~np.r_[np.full(int(has_mean), mask.mean), mask.beta])
    free_coefficients = ~np.concatenate([mask.ar, mask.ma, mask.sar, mask.sma])
    known, fast, data, given = lax.stop_gradient(
        (series, replace(whitener, forward_only=True), data, slopes(fixed, has_mean))
    )
    plain = InitialRegression.of(
        known, _white_innovations(known, fast), fast.counted, data.response()
    )
    standard, residuals, defect = standardise(plain, data.exog, given, free)
    offset = -fast.counted.sum() * jnp.log(standard.scale)
    units = RegressionUnits(**standard._asdict(), offset=offset, has_mean=has_mean)
    columns = (
        join([series.errors(units.centre), matmul(series.design, units.basis)], 1) / units.scale
    )
    errors, counted, ends = take((residuals, fast.counted, series.windows.high), None)
    starts = arma_starts(orders, errors, counted, ends, shortest_cycle)
    return ARIMAObjective(
        orders=orders,
        whitener=whitener,
        columns=whitener.lay_out(columns),
        units=units,
        candidates=take(starts, 0),
        problem=defect,
        sign_hidden=hides_sign(orders, data, free_coefficients),
        free_coefficients=tuple(free_coefficients.tolist()),
        free_slopes=tuple(free.tolist()),
        free_sigma=not mask.sigma,
    )

"""The Poisson likelihood of window lengths, in natural units and as it is optimised."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.kernel import scan
from ..._numerics.linalg import total
from ..._trees import replace, take
from ...data._aggregated import Aggregated
from .._objective import AbstractObjective, AbstractUnits, Defect, Mask, first_defect
from .._standardise import column_moments, redundant


class ACIParams(eqx.Module):
    """The parameters of `ACI`. Without covariates, `gamma` is `None`."""

    omega: Float[Array, ""]
    alpha: Float[Array, " p"]
    beta: Float[Array, " q"]
    delta: Float[Array, ""]
    gamma: Float[Array, " covariates"] | None = None


class History(NamedTuple):
    """What the next intensity depends on, newest first."""

    logs: Float[Array, " p"]
    counts: Float[Array, " q"]
    """Window lengths, through the link."""
    x: Float[Array, ""]

    def log_intensity(
        self, params: ACIParams, z: Float[Array, " covariates"] | None
    ) -> Float[Array, ""]:
        """The log of the expected length of the next window, whose covariates are `z`."""
        lagged = total(params.alpha * self.logs) + total(params.beta * self.counts)
        own = params.omega + lagged + params.delta * self.x
        return own if z is None or params.gamma is None else own + total(params.gamma * z)

    def then(self, log_intensity: Array, count: Array, x: Array) -> "History":
        """The history one window later."""
        return History(
            jnp.append(log_intensity, self.logs)[:-1], jnp.append(count, self.counts)[:-1], x
        )


class Counts(NamedTuple):
    """A sample of window lengths: the windows from the first to the last that has a value."""

    k: Float[Array, " n"]
    linked: Float[Array, " n"]
    x: Float[Array, " n"]
    """The latest value seen."""
    counted: Bool[Array, " n"]
    """The sample less its first window, on which the likelihood is conditional."""
    first: History
    z: Float[Array, "n covariates"] | None

    def log_intensities(self, params: ACIParams) -> tuple[Float[Array, " n"], History]:
        """The log intensity of each counted window, and the history after the last."""

        def step(history: History, at: tuple) -> tuple[History, Array]:
            log = history.log_intensity(params, at[3])
            later = history.then(log, at[0], at[1])
            kept = (jnp.where(at[2], new, old) for new, old in zip(later, history, strict=True))
            return History(*kept), jnp.where(at[2], log, 0.0)

        last, logs = scan(step, self.first, (self.linked, self.x, self.counted, self.z))
        return logs, last

    def terms(self, logs: Float[Array, " n"]) -> Float[Array, " n"]:
        """Poisson log probabilities; NaN for an invalid length."""
        terms = jnp.where(self.counted, self.k * logs - jnp.exp(logs) - gammaln(self.k + 1), 0.0)
        return jnp.where(self.k < 0, jnp.nan, terms)


def linked(k: Array, link: str) -> Array:
    """Window lengths as they enter the log intensity."""
    return jnp.log1p(k) if link == "log1p" else 1.0 * k


def _average(values: Array, where: Array) -> Array:
    return jnp.where(where, values, 0.0).sum() / jnp.maximum(where.sum(), 1)


def covariate_table(
    data: Aggregated, columns: tuple[int, ...] | None
) -> Float[Array, "periods covariates"] | None:
    """These columns of `exog`, if there are any."""
    return jnp.asarray(data.exog)[:, np.array(columns)] if columns else None


def covariates_at(
    table: Float[Array, "periods covariates"] | None, start: Int[Array, "*n"]
) -> Float[Array, "*n covariates"] | None:
    """Those of windows that begin at `start`: the row before, or else the last one there is."""
    return None if table is None else table[jnp.clip(start - 1, 0, len(table) - 1)]


def counts_of(
    data: Aggregated,
    p: int,
    q: int,
    link: str,
    columns: tuple[int, ...] | None,
    to_end: bool = False,
) -> Counts:
    """Before the sample, intensities and linked lengths stand at the sample's means.

    With `to_end`, the sample takes in later windows that have a length but no value.
    """
    k, seen, at = jnp.asarray(data.k, float), ~jnp.isnan(data.x), jnp.arange(len(data.x))
    latest, start = lax.cummax(jnp.where(seen, at, 0)), seen.argmax()
    inside = seen.any() & (at >= start) & (at <= jnp.where(seen | (to_end & (k > 0)), at, 0).max())
    x = jnp.where(inside, jnp.asarray(data.x)[latest], 0.0)
    through = linked(jnp.maximum(k, 0), link)
    mean = _average(k, inside)
    level = jnp.log(jnp.where(mean > 0, mean, 1.0))
    before = History(jnp.full(p, level), jnp.full(q, _average(through, inside)), x[start])
    z = covariates_at(covariate_table(data, columns), jnp.cumsum(data.k) - data.k)
    first = before.then(level, through[start], x[start])
    return Counts(k, through, x, inside & (at > start), first, z)


class ACIUnits(AbstractUnits):
    """Intensities, linked lengths and values less their `centre`; the last two over a scale."""

    centre: Float[Array, " 3"]
    count_scale: Float[Array, ""]
    x_scale: Float[Array, ""]
    offset: Float[Array, ""]
    z_centre: Float[Array, " covariates"] | None = None
    z_scale: Float[Array, " covariates"] | None = None

    def _shift(self, natural: ACIParams) -> Array:
        slopes = jnp.stack([natural.alpha.sum() - 1, natural.beta.sum(), natural.delta])
        own = total(slopes * self.centre)
        if natural.gamma is None or self.z_centre is None:
            return own
        return own + total(natural.gamma * self.z_centre)

    def _rescaled(self, params: ACIParams, by: Callable[[Array, Array], Array]) -> ACIParams:
        gamma = jax.tree.map(by, params.gamma, self.z_scale)
        beta, delta = by(params.beta, self.count_scale), by(params.delta, self.x_scale)
        return replace(params, beta=beta, delta=delta, gamma=gamma)

    def outward(self, params: ACIParams) -> ACIParams:
        out = self._rescaled(params, jnp.divide)
        return replace(out, omega=params.omega - self._shift(out))

    def inward(self, params: ACIParams) -> ACIParams:
        own = self._rescaled(params, jnp.multiply)
        return replace(own, omega=params.omega + self._shift(params))


class ACIObjective(AbstractObjective):
    """The likelihood with standardised regressors."""

    counts: Counts
    units: ACIUnits
    level: Float[Array, ""]
    """The `omega` of a constant intensity."""
    problem: Int[Array, ""]

    def filter(self, params: ACIParams) -> Float[Array, " n"]:
        return self.counts.terms(self.units.centre[0] + self.counts.log_intensities(params)[0])

    def starts(self, key: Array, count: int) -> ACIParams:
        # Without some `beta` the intensity is constant and says nothing about `alpha`.
        p, q = len(self.counts.first.logs), len(self.counts.first.counts)
        alpha, beta = 0.5 * (jnp.arange(p) == 0), 0.02 * (jnp.arange(q) == 0)
        gamma = None if self.counts.z is None else jnp.zeros(self.counts.z.shape[1])
        omega = self.level * (1 - alpha.sum())
        return take(ACIParams(omega, alpha, beta, jnp.zeros(()), gamma), None)

    def nobs(self) -> Int[Array, ""]:
        return self.counts.counted.sum()

    def defect(self) -> Int[Array, ""]:
        return self.problem


def aci_objective(
    data: Aggregated, mask: Mask, link: str, feedback: bool, columns: tuple[int, ...] | None
) -> ACIObjective:
    """Standardise the regressors. A given `omega` keeps their origins where they are."""
    counts = counts_of(data, len(mask.alpha), len(mask.beta), link, columns)
    known = lax.stop_gradient(counts)

    def moments(values: Array) -> tuple[Array, Array]:
        mean = _average(values, known.counted)
        spread = _average(jnp.abs(values - mean), known.counted)
        return mean, jnp.where(spread > 0, spread, 1.0)

    (count_mean, count_scale), (x_mean, x_scale) = moments(known.linked), moments(known.x)
    level = jnp.log(moments(known.k)[0])
    centre = jnp.stack([level, count_mean, x_mean]) * (not mask.omega)
    first = History(
        counts.first.logs - centre[0],
        (counts.first.counts - centre[1]) / count_scale,
        (counts.first.x - centre[2]) / x_scale,
    )
    through, x = (counts.linked - centre[1]) / count_scale, (counts.x - centre[2]) / x_scale
    same_k = jnp.nanstd(jnp.where(known.counted, known.k, jnp.nan)) == 0
    same_x = jnp.nanmax(data.x) == jnp.nanmin(data.x)
    z, z_centre, z_scale, idle = counts.z, None, None, []
    if z is not None:
        z_centre, z_scale = column_moments(z, known.counted[:, None])
        free = known.counted[:, None] & ~mask.gamma
        idle = list(redundant(jnp.where(free, (z - z_centre) / z_scale, 0.0)) & ~mask.gamma)
        z_centre = z_centre * (not mask.omega)
        z = (z - z_centre) / z_scale
    problem = first_defect(
        ((counts.k < 0).any() | jnp.isinf(data.x).any(), Defect.INFINITE),
        (jnp.isnan(data.x).all(), Defect.EMPTY),
        (counts.counted.sum() < 2, Defect.TOO_SHORT),
        (same_k | (same_x & (feedback and not mask.delta)), Defect.CONSTANT),
        *((flag, int(Defect.MODEL) + j) for j, flag in enumerate(idle)),
    )
    units = ACIUnits(centre, count_scale, x_scale, jnp.zeros(()), z_centre, z_scale)
    standard = counts._replace(linked=through, x=x, first=first, z=z)
    return ACIObjective(counts=standard, units=units, level=level - centre[0], problem=problem)

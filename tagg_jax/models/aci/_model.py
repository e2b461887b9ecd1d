"""The autoregressive conditional intensity model of window lengths."""

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._compile import compiled
from ..._limits import MAX_CELLS, MAX_STATE, MAX_WINDOW, check_size
from ..._numerics.covariance import Chain, DenseLinks
from ..._shocks import Shocks
from ..._trees import array_module, choose, replace, take, unchecked, when_known
from ..._typing import Axes, Numbers
from ...data._aggregated import Aggregated
from ...data._base import AbstractData, BatchLike, DataLike
from ...data._checks import as_parameter, check_choice, check_integer, refuse_where
from .._base import AbstractModel
from .._constraints import Real, Stationary, Unused
from .._objective import AbstractObjective, Constraints, Defect, Mask
from .._projection import Projection, projection
from ..regimes._base import as_columns, check_columns, check_horizon, one_finite_series
from ._objective import (
    ACIParams,
    Counts,
    History,
    aci_objective,
    counts_of,
    covariate_table,
    covariates_at,
    linked,
)

Link = Literal["level", "log1p"]


class ACI(AbstractModel[ACIParams, Aggregated]):
    """Poisson window lengths with an autoregressive log intensity: Jordà and Marcellino's (4.6).

        log m[t] = omega + alpha @ log m[t-1 .. t-p] + beta @ g(k[t-1 .. t-q]) + delta x[t-1]
                   + gamma @ z[t]

    `ACI(0, 0)` is the Poisson regression (4.5). The sample runs from the first to the last window
    that has a value; the likelihood is conditional on its first window. Inside it every `k` counts,
    zeros too, and the latest `x` stands in for a missing one.

    Args:
        p, q: The lags of the log intensity and of the lengths.
        link: `"level"` for `g(k) = k` as printed, which explodes for many parameters, or `"log1p"`
            for `g(k) = log(1 + k)`.
        feedback: Whether `x` enters. Without it, the data may be a bare array of counts.
        covariates: The positions of the columns `z` of `exog` that enter; by default none. Like
            `x`, they are read before the window starts: in the last fine period before it.
    """

    p: int = eqx.field(static=True)
    q: int = eqx.field(static=True)
    link: Link = eqx.field(static=True)
    feedback: bool = eqx.field(static=True)
    covariates: tuple[int, ...] | None = eqx.field(static=True, default=None)

    ignores_padding: ClassVar[bool] = True
    dynamics: ClassVar[tuple[str, ...]] = ("alpha", "beta")

    def __init__(
        self,
        p: int = 1,
        q: int = 1,
        *,
        link: Link = "level",
        feedback: bool = True,
        covariates: int | Sequence[int] | None = (),
    ) -> None:
        self.p, self.q = check_integer("p", p), check_integer("q", q)
        check_size("the number of lags", max(self.p, self.q), MAX_STATE)
        self.link = check_choice("link", link, ("level", "log1p"))
        self.feedback = bool(check_choice("feedback", feedback, (True, False)))
        self.covariates = as_columns("covariates", covariates)

    def __str__(self) -> str:
        covariates = " and covariates" if self.covariates else ""
        return f"ACI({self.p},{self.q}) with the {self.link} link{covariates}"

    def params(
        self,
        *,
        omega: Numbers | None = None,
        alpha: Numbers | None = None,
        beta: Numbers | None = None,
        delta: Numbers | None = None,
        gamma: Numbers | None = None,
    ) -> ACIParams:
        """Checked parameters; what is left out is zero.

        Args:
            omega: The constant of the log intensity.
            alpha: The effects of its own lags, `(p,)`.
            beta: Those of the earlier lengths, `(q,)`.
            delta: That of the last value, with `feedback`.
            gamma: Those of the covariates, `(covariates,)`.
        """
        if gamma is not None and not self.covariates:
            raise ValueError("gamma is the effect of covariates, and this model has none")
        values = ACIParams(
            as_parameter("omega", omega, ()),
            as_parameter("alpha", alpha, (self.p,)),
            as_parameter("beta", beta, (self.q,)),
            as_parameter("delta", delta, ()),
            as_parameter("gamma", gamma, (len(self.covariates),)) if self.covariates else None,
        )
        if not self.feedback:
            refuse_where(values.delta != 0, "delta", values.delta, "be 0 when feedback=False")
        return jax.tree.map(jnp.asarray, values)

    def prepare(self, data: BatchLike) -> Aggregated:
        bare, data = not isinstance(data, AbstractData), super().prepare(data)
        if not isinstance(data, Aggregated):
            raise TypeError(f"ACI takes Aggregated data; got {type(data).__name__}")
        check_columns("covariates", self.covariates, data)
        return _as_lengths(data) if bare and not self.feedback else data

    def template(self, data: Aggregated) -> ACIParams:
        gamma = np.zeros(len(self.covariates)) if self.covariates else None
        return unchecked(ACIParams, *map(np.zeros, ((), (self.p,), (self.q,), ())), gamma)

    def constraints(self, data: Aggregated) -> Constraints:
        each = [Real(), Stationary(), Real(), Real() if self.feedback else Unused()]
        return unchecked(ACIParams, *each, Real() if self.covariates else None)

    def start(self, data: DataLike) -> ACIParams:
        data = self.prepare_one(data)
        blank = self.template(data)
        objective = self.objective(data, blank, jax.tree.map(lambda a: a > 0, blank), None)
        return objective.units.outward(take(objective.starts(jax.random.key(0), 1), 0))

    def objective(
        self, data: Aggregated, fixed: ACIParams, mask: Mask, plan: Hashable
    ) -> AbstractObjective:
        return aci_objective(data, mask, self.link, self.feedback, self.covariates)

    def describe_defect(self, code: int, data: Aggregated) -> str:
        if code == Defect.CONSTANT:
            return "k is constant (ACI needs Aggregated(x, k)), or x is constant with feedback=True"
        if code == Defect.INFINITE:
            return "the data hold an infinite value or an invalid k, as an exploded simulation does"
        if code >= Defect.MODEL and self.covariates:
            return (
                f"{data.regressor_name(self.covariates[code - Defect.MODEL])} is constant where "
                "windows start, or a constant plus a combination of the earlier covariates"
            )
        return super().describe_defect(code, data)

    def entry_labels(self, names: list[str], data: Aggregated) -> list[str]:
        if not data.exog_names:
            return names
        columns = enumerate(self.covariates or ())
        labels = {f"gamma[{i}]": f"gamma[{data.exog_names[column]}]" for i, column in columns}
        return [labels.get(name, name) for name in names]

    def _inputs(self, params: ACIParams, data: DataLike) -> Aggregated:
        data = one_finite_series(self, data)
        self.check_params(params, data)
        _check_observed(data.x)
        return data

    def _counts(self, data: Aggregated, *, to_end: bool = False) -> Counts:
        return counts_of(data, self.p, self.q, self.link, self.covariates, to_end)

    def loglik_terms(self, params: ACIParams, data: DataLike) -> Float[Array, " n"]:
        return _filter(self, params, self._inputs(params, data).unlabelled())[0]

    def intensity(self, params: ACIParams, data: DataLike) -> Float[Array, " n"]:
        """The expected length of each window given the earlier ones; NaN where none counts."""
        return _filter(self, params, self._inputs(params, data).unlabelled())[1]

    def next_intensity(self, params: ACIParams, data: DataLike) -> Float[Array, ""]:
        """The expected length of the window after the last one."""
        return _filter(self, params, self._inputs(params, data).unlabelled())[2]

    def residuals(self, params: ACIParams, data: DataLike) -> Float[Array, " n"]:
        """Pearson residuals, `(k - intensity) / sqrt(intensity)`."""
        data = self.prepare_one(data)
        intensity = self.intensity(params, data)
        return (data.k - intensity) / jnp.sqrt(intensity)

    def smooth(self, params: ACIParams, data: DataLike) -> Projection:
        """The intensities, which the parameters and the data determine exactly."""
        mean = self.intensity(params, data)
        unknown = jnp.isnan(mean)
        exact = _factored(jnp.zeros((len(mean), 1)))
        return projection(jnp.where(unknown, 0.0, mean), exact, 1.0 * unknown[:, None])

    def forecast(
        self,
        params: ACIParams,
        data: DataLike,
        h: int,
        *,
        reps: int = 10_000,
        key: Array | None = None,
    ) -> Projection:
        """The lengths of the next `h` windows, from `reps` paths with `x` held at its last value.

        Means average the intensities, so the first is exact. From the step at which any path
        explodes, the mean is NaN and the standard error infinite. Covariates follow the rows of
        `exog` as far as they reach, and are then held too.
        """
        data, h, reps = self._inputs(params, data), check_horizon(h), check_integer("reps", reps, 2)
        check_size("h times reps", h * reps, MAX_CELLS)
        keys = jax.random.split(jax.random.key(0) if key is None else key, reps)
        return replace(_forecast(self, params, data.unlabelled(), h, keys), origin=len(data.x))

    def simulate(
        self, key: Array, params: ACIParams, like: DataLike, *, shocks: Shocks = None
    ) -> Aggregated:
        """New lengths after the first window of `like`, driven by its values, which are kept.

        A path that explodes raises `OverflowError`. Under `jit` or `vmap` it has `k = -1` and NaN
        values from there on, which gives its fit a status that says so. Once the windows have
        used up the rows of any covariates, the rest are empty and their values missing.

        Args:
            shocks: Must be `None`, since Poisson lengths have no normal shocks to replace.
        """
        if shocks is not None:
            raise ValueError(
                "ACI draws Poisson lengths and has no normal shocks for shocks= to replace; "
                "Joint takes them for its ARIMA"
            )
        like = self._inputs(params, like)
        k, beyond = _simulate(self, key, params, like.unlabelled())
        return with_windows(like, jnp.where((k < 0) | beyond, jnp.nan, like.x), k, self.link)

    def plot(self, params: ACIParams, data: DataLike, *, ax: Axes = None) -> Any:
        """Draw the window lengths with their intensity, and return the axes."""
        from ._display import plot_intensity

        data = self.prepare_one(data)
        return plot_intensity(data.k, self.intensity(params, data), ax)


def _as_lengths(data: Aggregated) -> Aggregated:
    """Read a plain series as counts. NaN may pad its ends."""
    x, xp = data.x, array_module(data.x)
    seen = ~xp.isnan(x)
    inside = (seen.cumsum(-1) > 0) & (seen[..., ::-1].cumsum(-1)[..., ::-1] > 0)
    return replace(Aggregated(x, xp.where(inside, x, 0)), names=data.names)


def draw_length(key: Array, log_intensity: Array, limit: int = MAX_WINDOW) -> Int[Array, ""]:
    """A Poisson length, or -1 if the intensity is beyond `limit`."""
    sound = log_intensity < np.log(limit)
    k = jax.random.poisson(key, jnp.exp(jnp.where(sound, log_intensity, 0.0)), dtype=int)
    return jnp.where(sound & (k <= limit), k, -1)


@when_known
def _check_observed(x: Float[Array, " n"]) -> None:
    if np.isnan(x).all():
        raise ValueError("x has no value, so no window counts: give x wherever k is observed")


@when_known
def _check_exploded(k: Int[Array, " n"], link: str) -> None:
    if (exploded := np.asarray(k) < 0).any():
        advice = "; link='log1p' is stable far more often" if link == "level" else ""
        raise OverflowError(
            f"the simulated intensity exploded at window {np.argmax(exploded)}: "
            f"these parameters do not give a stationary process{advice}"
        )


def with_windows(like: Aggregated, x: Array, k: Array, link: str) -> Aggregated:
    """Simulated data, or an error if their lengths are known to have exploded."""
    _check_exploded(k, link)
    return replace(like, x=x, k=k, unit=False, dates=None)


class _Future(eqx.Module):
    """What the lengths of the windows to come depend on."""

    params: ACIParams
    history: History
    period: Int[Array, ""]
    """Where the first of them starts."""
    table: Float[Array, "periods covariates"] | None
    link: str = eqx.field(static=True)

    def path(self, key: Array, x: Array, on: Array, given: Array) -> tuple[Array, Array]:
        """Lengths, drawn where `on` holds and else `given`, and intensities; -1 once exploded."""

        def step(carry: tuple, at: tuple) -> tuple[tuple, tuple[Array, Array]]:
            ((history, exploded), period), (key, value, moving, own) = carry, at
            log = history.log_intensity(self.params, covariates_at(self.table, period))
            k = jnp.where(exploded, -1, draw_length(key, log))
            later = history.then(log, linked(jnp.maximum(k, 0), self.link), value), k < 0
            k = jnp.where(moving, k, own)
            return (choose(moving, later, carry[0]), period + k), (k, jnp.exp(log))

        first = (self.history, jnp.array(False)), self.period
        return lax.scan(step, first, (jax.random.split(key, len(x)), x, on, given))[1]

    def paths(self, keys: Array, h: int) -> tuple[Int[Array, "reps h"], Float[Array, "reps h"]]:
        """A path of `h` windows for each key, with `x` held at its last value."""
        rows = jnp.full(h, self.history.x), jnp.ones(h, bool), jnp.zeros(h, int)
        return jax.vmap(lambda key: self.path(key, *rows))(keys)


class _LengthErrors(Chain):
    """The errors of a forecast of lengths, whose draws are new paths."""

    future: _Future
    mean: Float[Array, " size"]

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        k = self.future.paths(jax.random.split(key, n), self.size)[0]
        return jnp.where(k < 0, jnp.nan, k - self.mean).T


def _after(model: ACI, params: ACIParams, data: Aggregated) -> _Future:
    last = model._counts(data, to_end=True).log_intensities(params)[1]
    table = covariate_table(data, model.covariates)
    return _Future(params, last, jnp.sum(data.k), table, model.link)


def _factored(factor: Array) -> Chain:
    blank = jnp.zeros((len(factor), 1))
    return Chain(blank, blank, DenseLinks(blank[:, None]), factor)


@compiled
def _filter(model: ACI, params: ACIParams, data: Aggregated) -> tuple[Array, Array, Array]:
    counts = model._counts(data)
    logs = counts.log_intensities(params)[0]
    after = _after(model, params, data)
    log = after.history.log_intensity(params, covariates_at(after.table, after.period))
    valid = jnp.where((counts.k < 0).any(), jnp.nan, 1.0)
    intensity = jnp.where(counts.counted, valid * jnp.exp(logs), jnp.nan)
    return counts.terms(logs), intensity, valid * jnp.exp(log)


@compiled
def _simulate(
    model: ACI, key: Array, params: ACIParams, like: Aggregated
) -> tuple[Int[Array, " n"], Bool[Array, " n"]]:
    """The lengths, and which windows lie beyond the covariates."""
    counts, table = model._counts(like), covariate_table(like, model.covariates)
    future = _Future(params, counts.first, jnp.zeros((), int), table, model.link)
    k = future.path(key, counts.x, counts.counted, like.k)[0]
    starts = jnp.maximum(k, 0).cumsum() - jnp.maximum(k, 0)
    beyond = starts > (np.inf if table is None else len(table))
    return jnp.where(beyond, 0, k), beyond


@compiled
def _forecast(model: ACI, params: ACIParams, data: Aggregated, h: int, keys: Array) -> Projection:
    future = _after(model, params, data)
    k, intensity = future.paths(keys, h)
    exploded = (k < 0).any(0) | (data.k < 0).any()
    k, intensity = jnp.where(exploded, 0, k), jnp.where(exploded, 0.0, intensity)
    mean = intensity.mean(0)
    # Rescale the draws to the variance `E[m] + var(m)`, which has less simulation error.
    gaps = k - k.mean(0)
    sizes = jnp.maximum((gaps**2).sum(0), 1e-30)
    factor = gaps * jnp.sqrt((mean + intensity.var(0)) / sizes)
    plain = _factored(factor.T)
    error = _LengthErrors(plain.left, plain.right, plain.links, plain.factor, future, mean)
    return projection(mean, error, 1.0 * exploded[:, None])

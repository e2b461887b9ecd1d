"""The Markov-switching autoregression."""

import re
from collections.abc import Hashable, Sequence
from typing import ClassVar, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compile import compiled
from ..._limits import check_size
from ..._shocks import Shocks, draw_shocks
from ..._trees import array_module, replace, take, unchecked
from ..._typing import Numbers
from ...data._aggregated import Aggregated
from ...data._base import DataLike, first_rows, padded, room_for
from ...data._checks import as_floats, as_parameter, check_choice, check_integer, refuse_where
from ...data._dates import span_of
from ...data._future import with_future
from ...filters._kim import RegimeInference
from .._constraints import PositiveFloored, Real
from .._objective import AbstractObjective, Constraints, Defect, Mask
from .._projection import Projection
from ..linear._base import check_exog_covers
from ..regimes._base import (
    AbstractRegimeModel,
    after_the_data,
    as_columns,
    check_columns,
    check_horizon,
    series_of,
)
from ..regimes._constraints import Shared, Stochastic, Tied, as_transition
from ._objective import NOTES, switching_objective
from ._params import SIGMA_FLOOR, Switches, SwitchingParams, driven
from ._paths import BURN_IN, Drivers, forecasted, simulated, smoothed
from ._regression import exog_of, regression, regressor_columns

Form = Literal["intercept", "mean"]

_MAX_REGIMES, _MAX_LAGS, _MAX_HISTORIES = 30, 100, 4096
"""Limits that turn a slip of the finger into an error, before it exhausts the memory."""

_ALL_THE_SAME = "nothing switches, so the regimes are all the same: use regimes=1"


class MarkovSwitchingAR(AbstractRegimeModel[SwitchingParams]):
    """An autoregression whose coefficients follow a hidden Markov chain `s`.

        intercept:  y[t] = intercept[s] + ar[s] @ (y[t-1], ...) + beta[s] @ x[t] + sigma[s] e[t]
        mean:       y[t] = mean[s] + beta[s] @ x[t] + u[t]
                    u[t] = ar[s] @ (u[t-1], ..., u[t-p]) + sigma[s] e[t]

    The regressors `x` are the columns of the data's `exog` that are not drivers. The likelihood is
    conditional on the first `p` values, and on the first `p` after each gap. Fitted regimes are
    ordered by the first of `sigma`, `intercept` or `mean`, the sum of `ar`, and `beta` to switch.

    Args:
        regimes: The number of regimes.
        p: The number of lags.
        form: `"intercept"`, the default, or `"mean"`, which is Hamilton's (1989): the series then
            jumps to a new regime's mean at once. Its filter has `regimes ** (p + 1)` states.
        drivers: The positions of the columns `z` of `exog` that move the chain; by default none.
            The move from `i` to `j` into period `t` has a probability in proportion to
            `transition[i, j] * exp(gamma[i, j] @ z[t])`, with `gamma[i, i] = 0` (Filardo, 1994).
        switching_variance, switching_intercept, switching_ar: What differs between regimes; by
            default all. In the mean form, `switching_intercept` is about the mean.
        switching_exog: Whether `beta` differs: one flag, or one for each regressor. By default it
            does.
    """

    regimes: int = eqx.field(static=True)
    p: int = eqx.field(static=True)
    switching_variance: bool = eqx.field(static=True)
    switching_intercept: bool = eqx.field(static=True)
    switching_ar: bool = eqx.field(static=True)
    form: Form = eqx.field(static=True, default="intercept")
    drivers: Drivers = eqx.field(static=True, default=None)
    switching_exog: bool | tuple[bool, ...] | None = eqx.field(static=True, default=None)

    notes: ClassVar[tuple[str, ...]] = NOTES

    def __init__(
        self,
        regimes: int,
        p: int = 1,
        *,
        form: Form = "intercept",
        drivers: int | Sequence[int] | None = (),
        switching_variance: bool = True,
        switching_intercept: bool = True,
        switching_ar: bool = True,
        switching_exog: bool | Sequence[bool] | None = None,
    ) -> None:
        self.regimes, self.p = check_integer("regimes", regimes, 1), check_integer("p", p)
        check_size("regimes", self.regimes, _MAX_REGIMES)
        check_size("p", self.p, _MAX_LAGS)
        self.form = check_choice("form", form, get_args(Form))
        if form == "mean" and self.regimes ** (self.p + 1) > _MAX_HISTORIES:
            raise ValueError(
                f"form='mean' follows regimes ** (p + 1) histories, and the limit is "
                f"{_MAX_HISTORIES:,}; use fewer lags or regimes, or form='intercept'"
            )
        self.drivers = as_columns("drivers", drivers)
        if self.drivers and self.regimes == 1:
            raise ValueError("one regime has no moves for drivers to act on")
        either = (True, False)
        self.switching_variance = check_choice("switching_variance", switching_variance, either)
        self.switching_intercept = check_choice("switching_intercept", switching_intercept, either)
        self.switching_ar = check_choice("switching_ar", switching_ar, either)
        single = isinstance(switching_exog, int | np.bool_ | None)
        given = [] if switching_exog is None else np.ravel(switching_exog).tolist()
        flags = tuple(bool(check_choice("switching_exog", flag, either)) for flag in given)
        self.switching_exog = next(iter(flags), None) if single else flags
        if self.regimes > 1 and not any((*self._switches()[:3], *flags)):
            raise ValueError(f"{_ALL_THE_SAME}, or switching_exog=True")

    def __str__(self) -> str:
        form = ", mean form" * (self.form == "mean")
        drivers = f", drivers={list(self.drivers)}" if self.drivers else ""
        return f"MarkovSwitchingAR({self.regimes} regimes, p={self.p}{form}{drivers})"

    def _switches(self, regressors: int | None = None) -> Switches:
        """What switches, if there are so many regressors."""
        flags, ar = self.switching_exog, self.switching_ar and self.p > 0
        if not isinstance(flags, tuple):
            flags = (flags is not False,) * (regressors or 0)
        if regressors is not None and len(flags) != regressors:
            raise ValueError(
                f"switching_exog needs a flag for each of {regressors} regressors, which leave out "
                f"the drivers; it has {len(flags)}"
            )
        return Switches(self.switching_intercept, ar, self.switching_variance, flags)

    def _regressors(self, data: Aggregated) -> list[int]:
        return regressor_columns(data.regressors, self.drivers)

    def _check_exog(self, data: Aggregated) -> None:
        check_columns("drivers", self.drivers, data)
        on = self._switches(len(self._regressors(data)))
        if self.regimes > 1 and not any((*on[:3], *on.beta)):
            raise ValueError(f"{_ALL_THE_SAME}, or give the data regressors")

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"regime {s}" for s in range(self.regimes))

    def params(
        self,
        *,
        intercept: Numbers | None = None,
        mean: Numbers | None = None,
        ar: Numbers | None = None,
        beta: Numbers | None = None,
        sigma: Numbers | None = None,
        transition: Numbers | None = None,
        gamma: Numbers | None = None,
    ) -> SwitchingParams:
        """Checked parameters. One value, or one row of `ar` or `beta`, serves every regime.

        Args:
            intercept, mean: Shape `(regimes,)`; whichever the `form` names. By default zero.
            beta: Shape `(regimes, regressors)`; needed for data with regressors.
            transition: The probability of going from regime `i` to `j`, `(regimes, regimes)`.
                With drivers, the matrix where they are all zero.
            gamma: Shape `(regimes, regimes, drivers)`: each driver's effect on the log odds of a
                move against staying, so zero on the diagonal. By default zero.
            ar: Shape `(regimes, p)`. By default zero.
            sigma: The standard deviation of the shocks, `(regimes,)`. It is required.
        """
        if sigma is None:
            raise ValueError("sigma is required")
        levels = {"intercept": intercept, "mean": mean}
        other = "intercept" if self.form == "mean" else "mean"
        if levels[other] is not None:
            raise ValueError(f"{other} needs form={other!r}; this model has {self.form} instead")
        on = self._switches()
        levels[self.form] = self._by_regime(self.form, levels[self.form], (), on.level)
        scale = self._by_regime("sigma", sigma, (), on.sigma)
        refuse_where(scale <= 0, "sigma", scale, "be positive")
        if beta is not None:
            count = as_floats("beta", beta).shape[-1:] or (1,)
            beta = self._by_regime("beta", beta, count, self._switches(count[0]).beta)
        lags, chain = self._by_regime("ar", ar, (self.p,), on.ar), self._chain(transition, gamma)
        values = unchecked(SwitchingParams, *levels.values(), lags, beta, scale, *chain)
        return jax.tree.map(jnp.asarray, values)

    def _chain(
        self, transition: Numbers | None, gamma: Numbers | None
    ) -> tuple[Array, Array | None]:
        matrix = as_transition(transition, self.regimes)
        if not self.drivers:
            if gamma is not None:
                raise ValueError("gamma is the effect of drivers, and this model has none")
            return matrix, None
        slopes = as_parameter("gamma", gamma, (*matrix.shape, len(self.drivers)))
        staying = np.eye(self.regimes, dtype=bool)[..., None] & (slopes != 0)
        refuse_where(staying, "gamma", slopes, "be 0 for staying, against which the odds are taken")
        return matrix, slopes

    def _by_regime(
        self,
        name: str,
        value: Numbers | None,
        shape: tuple[int, ...],
        switches: bool | tuple[bool, ...],
    ) -> Float[Array, "regimes *shape"]:
        given = None if value is None else as_floats(name, value)
        if given is not None and given.size == np.prod(shape) and given.ndim <= len(shape):
            given = array_module(given).broadcast_to(given, (self.regimes, *shape))
        rows = as_parameter(name, given, (self.regimes, *shape))
        unequal = (rows != rows[0]) & ~np.array(switches, bool)
        refuse_where(unequal, name, rows, "be the same in every regime of this model")
        return rows

    def _like_params(self, data: Aggregated, *parts: object) -> SwitchingParams:
        """The level, `ar`, `beta`, `sigma`, `transition` and `gamma`, less what the model lacks."""
        level, ar, beta, sigma, transition, gamma = parts
        levels = (None, level) if self.form == "mean" else (level, None)
        beta, gamma = beta if self._regressors(data) else None, gamma if self.drivers else None
        return unchecked(SwitchingParams, *levels, ar, beta, sigma, transition, gamma)

    def template(self, data: Aggregated) -> SwitchingParams:
        size, count, drivers = self.regimes, len(self._regressors(data)), len(self.drivers or ())
        shapes = size, (size, self.p), (size, count), size, (size, size), (size, size, drivers)
        return self._like_params(data, *map(np.zeros, shapes))

    def check_params(self, params: SwitchingParams, data: Aggregated) -> None:
        count = len(self._regressors(data))
        if isinstance(params, SwitchingParams) and (params.beta is None) == bool(count):
            has = "no beta" if count else "a beta"
            raise ValueError(f"the data have {count} regressors in exog, but params has {has}")
        super().check_params(params, data)

    def constraints(self, data: Aggregated) -> Constraints:
        on, size = self._switches(len(self._regressors(data))), self.regimes
        drivers = len(self.drivers or ())
        kinds = zip((Real(), Real(), PositiveFloored(SIGMA_FLOOR)), on[:3], strict=True)
        level, ar, sigma = (kind if switches else Shared(kind) for kind, switches in kinds)
        slots = size * np.arange(len(on.beta)) + np.outer(range(size), np.array(on.beta, int))
        beta = Real() if all(on.beta) else Tied.of(slots) if any(on.beta) else Shared(Real())
        moves = np.arange(size**2 * drivers).reshape(size, size, drivers)
        gamma = Tied.of(np.where(np.eye(size, dtype=bool)[..., None], -1, moves))
        return self._like_params(data, level, ar, beta, sigma, Stochastic(), gamma)

    @property
    def default_starts(self) -> int:
        return 1 if self.regimes == 1 else 8 if self.regimes == 2 else 32

    def workload(self, data: Aggregated, plan: Hashable) -> int:
        histories = self.regimes ** (self.p + 1) if self.form == "mean" else 0
        return super().workload(data, plan) + data.x.shape[-1] * histories

    def start(self, data: DataLike) -> SwitchingParams:
        return _start(self, self.prepare_one(data).unlabelled())

    def objective(
        self, data: Aggregated, fixed: SwitchingParams, mask: Mask, plan: Hashable
    ) -> AbstractObjective:
        switches, exog = self._switches(len(self._regressors(data))), exog_of(data, self.drivers)
        return switching_objective(series_of(data), exog, fixed, mask, switches)

    def loglik_terms(self, params: SwitchingParams, data: DataLike) -> Float[Array, " n"]:
        data = self._inputs(params, data)
        return first_rows(_terms(self.drivers, params, padded(data, params)), len(data.x))

    @compiled
    def _details(self, params: SwitchingParams, data: Aggregated) -> RegimeInference:
        rows = regression(series_of(data), self.p, exog_of(data, self.drivers))
        forward, errors = rows.forward(params), rows.errors(params)
        error = (forward.predicted * errors).sum(1)
        spread = rows.sigmas(params) ** 2 + (errors - error[:, None]) ** 2
        mean = jnp.where(rows.usable, rows.y - error, jnp.nan)
        posterior = rows.posterior(params, forward)
        predicted, filtered = map(posterior.by_regime, (forward.predicted, forward.filtered))
        chances = predicted, filtered, posterior.smoothed()
        return RegimeInference(*chances, mean, (forward.predicted * spread).sum(1), posterior)

    def _transition(
        self, params: SwitchingParams, drivers: Numbers | None
    ) -> Float[Array, "*rows regimes regimes"]:
        if params.gamma is None:
            return super()._transition(params, drivers)
        count = params.gamma.shape[-1]
        if drivers is None:
            raise ValueError("the chain depends on its drivers: give their values as drivers=")
        z = as_floats("drivers", drivers)
        z = z[..., None] if count == 1 and z.ndim < 2 else z
        if z.ndim not in (1, 2) or z.shape[-1] != count:
            raise ValueError(f"drivers must have shape ({count},) or (n, {count}); got {z.shape}")
        return driven(params.transition, params.gamma, z)

    def transitions(
        self, params: SwitchingParams, data: DataLike
    ) -> Float[Array, "n regimes regimes"]:
        """`[t, i, j]` is the probability of `j` in period `t`, given `i` in the one before."""
        data = self._inputs(params, data)
        matrices = exog_of(data, self.drivers).transitions(params)
        return jnp.broadcast_to(matrices, (len(data.x), self.regimes, self.regimes))

    def forecast(
        self, params: SwitchingParams, data: DataLike, h: int, *, exog: Numbers | None = None
    ) -> Projection:
        """The exact mean and covariance of the next `h` values, over all paths of the chain.

        The distribution is a mixture, so `interval` is a normal approximation; `sample` is exact.

        Args:
            exog: The regressors and drivers in those periods, of shape `(h, columns)`. By default
                they are the further rows of the data's own.
        """
        data, h = self._inputs(params, data), check_horizon(h)
        data = data if exog is None else with_future(data, exog, h)
        check_exog_covers(data, 0, (data.span() or 0) + h)
        result = forecasted(self.drivers, params, padded(data, params), room_for(h, params, data))
        return after_the_data(result.between(0, h), data, h)

    def smooth(self, params: SwitchingParams, data: DataLike) -> Projection:
        """The series with its gaps filled. Gaps before the first `p` values in a row stay NaN."""
        data = self._inputs(params, data)
        result = smoothed(self.drivers, params, padded(data, params)).between(0, len(data.x))
        return replace(result, dates=span_of(data.dates, 0, len(data.x)))

    def _shocks(self, key: Array, n: int, shocks: Shocks) -> Float[Array, " periods"]:
        return draw_shocks(shocks, jax.random.split(key, 3)[1], (n + BURN_IN,))

    def _draw(
        self, key: Array, params: SwitchingParams, like: Aggregated, shocks: Array
    ) -> tuple[Array, Array]:
        return simulated(key, params, series_of(like), exog_of(like, self.drivers), shocks)

    def describe(self, params: SwitchingParams, data: Aggregated) -> list[str]:
        x, z = padded(data).x, None
        lost = (~np.isnan(x)).sum() - int(regression(jnp.asarray(x), self.p).usable.sum())
        given = f"Conditional on {lost} values: the first {self.p}, and as many after each gap."
        if self.drivers and data.exog is not None:
            z = np.asarray(data.exog)[: data.span(), list(self.drivers)].mean(0)
        heading = ["With the drivers held at their means:"] * (z is not None)
        return heading + self._describe_chain(params, z) + [given] * int(lost > self.p)

    def describe_defect(self, code: int, data: Aggregated) -> str:
        if code < Defect.MODEL:
            return super().describe_defect(code, data)
        column = [*self._regressors(data), *(self.drivers or ())][code - Defect.MODEL]
        kind = "drivers" if column in (self.drivers or ()) else "regressors"
        return (
            f"{data.regressor_name(column)} is constant, or a constant plus a combination of the "
            f"earlier {kind}, so its effect cannot be estimated; the model has its own constant"
        )

    def entry_labels(self, names: list[str], data: Aggregated) -> list[str]:
        columns = {"beta": self._regressors(data), "gamma": self.drivers or ()}

        def label(name: str) -> str:
            found = re.fullmatch(r"((beta|gamma)\[.*,)(\d+)\]", name)
            if not (found and data.exog_names):
                return name
            return f"{found[1]}{data.exog_names[columns[found[2]][int(found[3])]]}]"

        return list(map(label, names))


@compiled
def _terms(drivers: Drivers, params: SwitchingParams, data: Aggregated) -> Float[Array, " n"]:
    rows = regression(series_of(data), params.ar.shape[1], exog_of(data, drivers))
    return rows.forward(params).terms


@compiled
def _start(model: MarkovSwitchingAR, data: Aggregated) -> SwitchingParams:
    blank = model.template(data)
    objective = model.objective(data, blank, jax.tree.map(lambda a: a > 0, blank), None)
    return objective.units.outward(take(objective.starts(jax.random.key(0), 1), 0))

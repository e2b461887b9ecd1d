"""Values and window lengths modelled together."""

from collections.abc import Hashable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import poisson
from jaxtyping import Array, Bool, Float, Int

from ..._compile import compiled
from ..._limits import MAX_DENSE, MAX_WINDOW, check_size
from ..._numerics.linalg import semidefinite_factor
from ..._shocks import Shocks, draw_shocks
from ..._trees import choose, is_traced, replace, when_known
from ..._typing import ByName, Numbers
from ...data._aggregated import Aggregated
from ...data._base import BatchLike, DataLike
from ...data._checks import check_integer
from .._base import AbstractModel
from .._objective import Constraints, Defect, Mask
from .._projection import Projection
from ..aci._model import ACI, draw_length, with_windows
from ..aci._objective import ACIParams, covariate_table, covariates_at, linked
from ..arima._identification import NOTES
from ..arima._model import ARIMA
from ..arima._structure import ARIMAParams
from ..linear._projecting import fine_design
from ._mixture import Mixture
from ._objective import JointObjective, JointParams, JointUnits

_TAIL = 1e-9
"""The probability of longer windows that a mixture may leave out."""

_TRACED_LENGTHS = 100
"""The windows that a mixture counts where the intensity, being traced, cannot set their number."""


class Joint(AbstractModel[JointParams, Aggregated]):
    """An `ARIMA` on the fine clock, observed over windows whose lengths follow an `ACI`.

    The log-likelihood is the sum of the two (Jordà and Marcellino, section 4.1). Parameters are
    `params.arima` and `params.aci`; `fixed` and `init` name them like `"aci.beta"`.
    """

    arima: ARIMA
    aci: ACI

    notes: ClassVar[tuple[str, ...]] = NOTES
    ignores_padding: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not (isinstance(self.arima, ARIMA) and isinstance(self.aci, ACI)):
            given = f"{type(self.arima).__name__} and {type(self.aci).__name__}"
            raise TypeError(f"Joint takes an ARIMA and then an ACI; got {given}")

    def __str__(self) -> str:
        return f"{self.arima} and {self.aci}"

    def params(
        self,
        arima: ARIMAParams | ByName | None = None,
        aci: ACIParams | ByName | None = None,
        **values: Numbers,
    ) -> JointParams:
        """Checked parameters, from each part's own or a dict of them, or from keywords for both.

        The keyword `beta` is the ACI's; regression coefficients go in `arima={"beta": ...}`.

        Args:
            arima: The parameters of the fine process.
            aci: Those of the windows' lengths.
            values: Keywords of `ARIMA.params` and of `ACI.params`, in place of those two.
        """
        own = ("omega", "alpha", "beta", "delta", "gamma")
        counts = {n: values.pop(n) for n in own if n in values}

        def part(name: str, given: Any, kind: type, keywords: dict[str, Any]) -> Any:
            if isinstance(given, dict | None):
                return getattr(self, name).params(**(given or {}), **keywords)
            if keywords or not isinstance(given, kind):
                raise TypeError(f"{name} must be a dict, or that model's params() and nothing more")
            return given

        return JointParams(
            part("arima", arima, ARIMAParams, values), part("aci", aci, ACIParams, counts)
        )

    def prepare(self, data: BatchLike) -> Aggregated:
        return self.aci.prepare(self.arima.prepare(data))

    def _inputs(self, params: JointParams, data: DataLike) -> Aggregated:
        data = self.prepare_one(data)
        self.check_params(params, data)
        return self.aci._inputs(params.aci, data)

    def plan(self, data: Aggregated) -> Hashable:
        return self.arima.plan(data)

    def workload(self, data: Aggregated, plan: Hashable) -> int:
        return self.arima.workload(data, plan) + self.aci.workload(data, None)

    def template(self, data: Aggregated) -> JointParams:
        return JointParams(self.arima.template(data), self.aci.template(data))

    def constraints(self, data: Aggregated) -> Constraints:
        return JointParams(self.arima.constraints(data), self.aci.constraints(data))

    def start(self, data: DataLike) -> JointParams:
        data = self.prepare_one(data)
        return JointParams(self.arima.start(data), self.aci.start(data))

    def objective(
        self, data: Aggregated, fixed: JointParams, mask: Mask, plan: Hashable
    ) -> JointObjective:
        arima = self.arima.objective(data, fixed.arima, mask.arima, plan)
        aci = self.aci.objective(data, fixed.aci, mask.aci, None)
        units = JointUnits(arima=arima.units, aci=aci.units, offset=arima.units.offset)
        return JointObjective(arima=arima, aci=aci, units=units)

    def _cycle_to_exclude(
        self, params: JointParams, rival: JointParams, data: Aggregated
    ) -> float | None:
        return self.arima._cycle_to_exclude(params.arima, rival.arima, data)

    def describe_defect(self, code: int, data: Aggregated) -> str:
        if code == Defect.CONSTANT:
            return f"k is constant, or {self.arima.describe_defect(code, data)}"
        if code == Defect.DEPENDENT:
            return "a covariate of the ACI is constant where windows start, or follows from others"
        return (self.aci if code == Defect.INFINITE else self.arima).describe_defect(code, data)

    def entry_labels(self, names: list[str], data: Aggregated) -> list[str]:
        labels = []
        for prefix, part in (("arima.", self.arima), ("aci.", self.aci)):
            own = [name.removeprefix(prefix) for name in names if name.startswith(prefix)]
            labels += [prefix + name for name in part.entry_labels(own, data)]
        return labels

    def loglik_terms(self, params: JointParams, data: DataLike) -> Float[Array, " n"]:
        data = self._inputs(params, data)
        return self.arima.loglik_terms(params.arima, data) + self.aci.loglik_terms(params.aci, data)

    def residuals(self, params: JointParams, data: DataLike) -> Float[Array, " n"]:
        """Standardised innovations of the values, given their windows."""
        return self.arima.residuals(params.arima, self._inputs(params, data))

    def intensity(self, params: JointParams, data: DataLike) -> Float[Array, " n"]:
        """The expected length of each window given the earlier ones."""
        return self.aci.intensity(params.aci, self._inputs(params, data))

    def smooth(
        self, params: JointParams, data: DataLike, *, periods: int | None = None, **options: Any
    ) -> Projection:
        """The fine series, as `ARIMA.smooth` gives it.

        Args:
            options: Passed to `ARIMA.smooth`.
        """
        data = self._inputs(params, data)
        return self.arima.smooth(params.arima, data, periods=periods, **options)

    def states(
        self, params: JointParams, data: DataLike, *, periods: int | None = None, **options: Any
    ) -> Projection:
        """The state of the fine process, as `ARIMA.states` gives it.

        Args:
            options: Passed to `ARIMA.states`.
        """
        data = self._inputs(params, data)
        return self.arima.states(params.arima, data, periods=periods, **options)

    def forecast(self, params: JointParams, data: DataLike, h: int, **options: Any) -> Projection:
        """The next `h` fine periods. For the next value, see `forecast_next`.

        Args:
            options: Passed to `ARIMA.forecast`.
        """
        return self.arima.forecast(params.arima, self._inputs(params, data), h, **options)

    def forecast_next(
        self, params: JointParams, data: DataLike, *, max_k: int | None = None, empty: bool = True
    ) -> Mixture:
        """The next value while its window's length is unknown: the mixture (4.4).

        Args:
            max_k: The longest window to count. By default it leaves out a probability below 1e-9;
                under `jit` or for a batch it is 100, and a result that needs more is NaN.
            empty: Whether to count the empty window, whose sum is 0 and whose other readings
                repeat the latest value. Without it the forecast is conditional on `k > 0`.
        """
        data = self._inputs(params, data)
        _refuse_weights(data)
        rate = self.aci.next_intensity(params.aci, data)
        if max_k is not None:
            longest = check_integer("max_k", max_k, 1)
        elif is_traced(rate):
            longest = _TRACED_LENGTHS
        else:
            # Seven standard deviations above the mean, rounded so that few sizes are compiled.
            needed = np.nan_to_num(rate + 7 * np.sqrt(rate) + 10, posinf=MAX_WINDOW)
            longest = 16 * (int(needed) // 16 + 1)
        check_size("the longest window of the mixture", longest, MAX_DENSE, "Lower max_k.")
        fine = self.arima.forecast(params.arima, data, longest)
        rows = np.tri(longest)
        by_how = {"sum": rows, "mean": rows / rows.sum(1, keepdims=True), "last": np.eye(longest)}
        given = fine.apply(by_how.get(data.how, rows * (np.arange(longest) == 0)))
        latest = jnp.asarray(data.x)[_last_seen(data.x)]
        weights = poisson.pmf(jnp.arange(longest + 1), rate)
        complete = (max_k is not None) | (weights.sum() > 1 - _TAIL)
        weights = weights.at[0].multiply(empty)
        return Mixture(
            jnp.where(complete, weights / weights.sum(), jnp.nan),
            jnp.append(latest * (data.how != "sum"), given.mean),
            jnp.append(0.0, given.se),
        )

    def simulate(
        self,
        key: Array,
        params: JointParams,
        like: DataLike,
        *,
        max_k: int = 10_000,
        shocks: Shocks = None,
    ) -> Aggregated:
        """New lengths and values, each value feeding back into the next length.

        The first window keeps its length, and the gaps and regressors of `like` are kept. An empty
        window records 0 for a sum and otherwise repeats the latest value. A length beyond `max_k`
        counts as an explosion: see `ACI.simulate`.

        Args:
            shocks: `shocks(key, shape)` draws the ARIMA's shocks, in place of standard normal ones.
                It is called for one period at a time, as their number is not known beforehand.
            max_k: The longest window that may be drawn.
        """
        like = self._inputs(params, like)
        _refuse_weights(like)
        check_size("max_k", check_integer("max_k", max_k, 1), MAX_WINDOW)
        # A program that is kept would hold on to what the function read when it was traced.
        run = _simulate if shocks is None else _path
        x, k, short = run(self, key, params, like.unlabelled(), max_k, shocks)
        _check_exog_lasted(short, k)
        dates = like.dates if like.exog is not None else None
        return replace(with_windows(like, x, k, self.aci.link), dates=dates)


@when_known
def _check_exog_lasted(short: Bool[Array, ""], k: Int[Array, " n"]) -> None:
    if short:
        raise ValueError(
            f"exog ran out of rows in simulated window {np.argmax(np.asarray(k) < 0)}: "
            "give like more rows than the windows can need"
        )


def _refuse_weights(data: Aggregated) -> None:
    if data.weights is not None:
        raise ValueError("weights do not say how to weight a window of another length: use how=")


def _last_seen(x: Float[Array, " n"]) -> Int[Array, ""]:
    return jnp.where(jnp.isnan(x), 0, jnp.arange(len(x))).max()


def _path(
    model: Joint, key: Array, params: JointParams, like: Aggregated, limit: int, shocks: Shocks
) -> tuple[Array, Array, Array]:
    """Values, lengths (-1 once the path has failed), and whether `exog` was the cause."""
    orders, form = model.arima._orders, model.arima._form(params.arima, like)
    dynamics, sigma = orders.dynamics(form.coefficients), form.sigma
    counts, keys = model.aci._counts(like), jax.random.split(key, 3)
    table = covariate_table(like, model.aci.covariates)
    first = sigma * semidefinite_factor(orders.start_cov(form.coefficients))
    first = first @ jax.random.normal(keys[0], (orders.size,))

    def period(t: Array, carry: tuple[Array, Array, Array], start: Array) -> tuple:
        state, reading, _ = carry
        shock = sigma * draw_shocks(shocks, jax.random.fold_in(keys[1], t), (1,))[0]
        y = state[0] + shock + fine_design(form, like.exog, t, 1)[0] @ form.slopes
        reading = {"last": y, "first": jnp.where(t == start, y, reading)}.get(like.how, reading + y)
        return dynamics.shift(state[:, None])[:, 0] + dynamics.psi * shock, reading, jnp.isnan(y)

    def window(carry: tuple, at: tuple) -> tuple[tuple, tuple]:
        (state, t, history, failed), (key, given, counted, hidden) = carry, at
        log = history.log_intensity(params.aci, covariates_at(table, t))
        k = jnp.where(failed, -1, jnp.where(counted, draw_length(key, log, limit), given))
        init = (state, jnp.zeros(()), jnp.array(False))
        state, x, short = lax.fori_loop(t, t + k, lambda i, c: period(i, c, t), init)
        x = x / jnp.maximum(k, 1) if like.how == "mean" else x
        x = x if like.how == "sum" else jnp.where(k == 0, history.x, x)
        k = jnp.where(short, -1, k)
        seen = jnp.where(hidden, history.x, x)
        later = history.then(log, linked(jnp.maximum(k, 0), model.aci.link), seen)
        history = choose(counted, later, history._replace(x=seen))
        return (state, t + k, history, k < 0), (jnp.where(hidden | (k < 0), jnp.nan, x), k, short)

    hidden = jnp.isnan(like.x) & ~(counts.counted & (like.k == 0))
    steps = (jax.random.split(keys[2], len(hidden)), like.k, counts.counted, hidden)
    init = (first, jnp.zeros((), int), counts.first, jnp.array(False))
    x, k, short = lax.scan(window, init, steps)[1]
    return x, k, short.any()


_simulate = compiled(_path)

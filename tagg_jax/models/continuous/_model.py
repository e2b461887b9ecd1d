"""`ContinuousAR`: a vector autoregression in continuous, and perhaps deformed, time."""

import math
from collections.abc import Hashable
from typing import Any, ClassVar, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._compile import compiled
from ..._limits import check_size
from ..._precision import require_x64
from ..._shocks import Shocks
from ..._trees import array_module, on_host, replace, take, unchecked, when_known
from ..._typing import Numbers, Panels
from ...data._base import DataLike, padded
from ...data._checks import as_floats, as_parameter, check_choice, check_integer, refuse_where
from ...data._sampled import Sampled, as_sampled
from ...data._sampled_checks import column_name
from ...filters.continuous import Method
from ...statespace._diffusion import companion
from ...statespace._eigen import Eigen
from .._base import AbstractModel
from .._constraints import Real, Unused
from .._cycles import check_cycle, describe_excluded
from .._objective import Constraints, Defect, Mask
from .._projection import Projection
from ._clock import Clock
from ._objective import NOTES, ContinuousObjective, Noise, continuous_objective
from ._params import ContinuousParams, Deviation, LowerFactor, SemidefiniteFactor, Stable
from ._projecting import Readings, forecasted, smoothed, state_path
from ._simulation import draw, interval_shocks
from ._system import OneStep, clock_speed, one_step

_MAX_STATE = 100
"""Entries in the state. Each interval keeps matrices of this side, and their derivatives."""


class ContinuousAR(AbstractModel[ContinuousParams, Sampled]):
    """The model of Stock (1988). With `u = xi - mean - slope * s` in operational time `s`,

        d[D^(r-1) u] = (A[0] D^(r-1) u + ... + A[r-1] u) ds + sigma dW.

    Interval `i` of the data lasts `dt[i] * exp(z[i] @ c)` operational units, rescaled so that the
    intervals add up to the calendar span. The process starts from its stationary law. A value is
    a reading of `xi`, plus `exog @ beta` if the data have regressors, plus any measurement error.

    Args:
        order: The order `r`.
        dim: The number of variables.
        noise: Whether each column has a measurement error, of standard deviation `noise`. With
            `"full"` the errors of a row are correlated, and `noise` is the lower Cholesky factor of
            their covariance; for one variable that is the same as `True`.
        trend: Whether `slope` is fitted.
        method: `"expm"` is accurate at any roots. `"eigen"` is the paper's closed form, which needs
            distinct ones. `"auto"` takes that for stocks with a single root, and else `"expm"`.
        shortest_cycle: Admit no optimum with a shorter cycle, in the units of `t`. Twice the
            sampling interval excludes aliases.
    """

    order: int = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    noise: Noise = eqx.field(static=True)
    trend: bool = eqx.field(static=True)
    method: Method = eqx.field(static=True)
    shortest_cycle: float | None = eqx.field(static=True, default=None)

    notes: ClassVar[tuple[str, ...]] = NOTES
    dynamics: ClassVar[tuple[str, ...]] = ("A",)
    ignores_padding: ClassVar[bool] = True

    def __init__(
        self,
        order: int = 1,
        *,
        dim: int = 1,
        noise: Noise = False,
        trend: bool = False,
        method: Method = "auto",
        shortest_cycle: float | None = None,
    ) -> None:
        self.shortest_cycle = check_cycle(shortest_cycle, 0.0)
        self.order, self.dim = check_integer("order", order, 1), check_integer("dim", dim, 1)
        noise = check_choice("noise", noise, (True, False, "full"))
        self.noise = "full" if noise == "full" and self.dim > 1 else bool(noise)
        self.trend = bool(check_choice("trend", trend, (True, False)))
        self.method = check_choice("method", method, get_args(Method))
        check_size("order * dim", self.order * self.dim, _MAX_STATE)

    def __str__(self) -> str:
        defaults = {
            "dim": 1,
            "noise": False,
            "trend": False,
            "method": "auto",
            "shortest_cycle": None,
        }
        options = (
            f", {k}={getattr(self, k)!r}" for k, v in defaults.items() if getattr(self, k) != v
        )
        return f"ContinuousAR({self.order}{''.join(options)})"

    def params(
        self,
        *,
        A: Numbers,
        sigma: Numbers,
        mean: Numbers | None = None,
        slope: Numbers | None = None,
        noise: Numbers | None = None,
        c: Numbers | None = None,
        beta: Numbers | None = None,
    ) -> ContinuousParams:
        """Checked parameters. A number serves every variable; a vector `sigma` is a diagonal.

        Args:
            noise: Shape `(n,)`; with `noise="full"`, `(n, n)` or a vector for its diagonal.
            beta: Shape `(regressors, n)`, or a vector if either is 1. By default zero.
            A: The coefficients, `(order, n, n)`, of a stable system.
            sigma: The lower Cholesky factor of the shocks' covariance in a unit of time, `(n, n)`.
            mean, slope: The level at operational time zero and its trend, `(n,)`. By default zero.
            c: The effect of each driver on the log of the clock's speed. By default there is none.
        """
        require_x64()
        n = self.dim

        def each(name: str, value: Numbers | None, present: bool = True) -> Array:
            array = as_floats(name, 0.0 if value is None else value)
            array = as_parameter(name, array * np.ones(n) if array.ndim == 0 else array, (n,))
            if not present:
                _refuse_nonzero(name, array)
            return array

        def lower(name: str, value: Numbers | None) -> Array:
            given = as_floats(name, 0.0 if value is None else value)
            given = np.eye(n) * each(name, given) if given.ndim < 2 else given
            matrix = as_parameter(name, given, (n, n))
            refuse_where(
                (matrix != 0) & ~np.tri(n, dtype=bool), name, matrix, "be lower triangular"
            )
            return matrix

        drift, factor = as_parameter("A", A, (self.order, n, n)), lower("sigma", sigma)
        diagonal = np.eye(n, dtype=bool)
        refuse_where((factor <= 0) & diagonal, "sigma", factor, "have a positive diagonal")
        if self.noise == "full":
            errors = lower("noise", noise)
            refuse_where((errors < 0) & diagonal, "noise", errors, "have no negative diagonal")
        else:
            errors = each("noise", noise, self.noise)
            refuse_where(errors < 0, "noise", errors, "not be negative")
        _check_stable(drift)
        trend = each("mean", mean), each("slope", slope, self.trend)
        slopes = None if beta is None else as_floats("beta", beta)
        if slopes is not None:
            count = len(slopes) if slopes.ndim > 1 else max(slopes.size // n, 1)
            slopes = as_parameter("beta", slopes, (count, n))
        return ContinuousParams(drift, factor, *trend, errors, as_parameter("c", c, None), slopes)

    def prepare(self, data: Any) -> Sampled:
        data = as_sampled(data, self.dim)
        if len(data.how) != self.dim:
            raise ValueError(
                f"the model has dim={self.dim}, but y has {len(data.how)} columns; a batch of "
                "single series has the shape (series, T, 1), or (series, T) with t given"
            )
        advice = "Overlapping windows each take one; keep fewer of them."
        check_size("the state's size", self._size(data), _MAX_STATE, advice)
        return data

    def _size(self, data: Sampled) -> int:
        return (self.order + (self.noise == "full")) * self.dim + sum(data.depths)

    def template(self, data: Sampled) -> ContinuousParams:
        n, drivers = self.dim, 0 if data.z is None else data.z.shape[-1]
        noise = (n, n) if self.noise == "full" else n
        zeros = map(np.zeros, [(self.order, n, n), (n, n), n, n, noise, drivers])
        beta = None if data.exog is None else np.zeros((data.exog.shape[-1], n))
        return unchecked(ContinuousParams, *zeros, beta)

    def constraints(self, data: Sampled) -> Constraints:
        noise = {False: Unused, True: Deviation, "full": SemidefiniteFactor}[self.noise]()
        slope, beta = Real() if self.trend else Unused(), None if data.exog is None else Real()
        kinds = (Stable(), LowerFactor(), Real(), slope, noise, Real(), beta)
        return unchecked(ContinuousParams, *kinds)

    def objective(
        self, data: Sampled, fixed: ContinuousParams | None, mask: Mask, plan: Hashable
    ) -> ContinuousObjective:
        return continuous_objective(
            data, mask, self.order, self.noise, self.trend, self.method, self.shortest_cycle
        )

    def _cycle_to_exclude(
        self, params: ContinuousParams, rival: ContinuousParams, data: Sampled
    ) -> float | None:
        dt = np.asarray(data.dt)
        cycle = float(f"{2 * np.median(dt[dt > 0]):.3g}")
        return cycle if min(self.periods(one).min() for one in (params, rival)) < cycle else None

    def start(self, data: DataLike) -> ContinuousParams:
        data = self.prepare_one(data)
        free = jax.tree.map(lambda leaf: np.zeros(leaf.shape, bool), self.template(data))
        objective = self.objective(data, None, free, None)
        return objective.units.outward(take(objective.guesses(1), 0))

    @property
    def default_starts(self) -> int:
        return 6 if self.order > 1 else 3 if self.noise or self.dim > 1 else 1

    def workload(self, data: Sampled, plan: Hashable) -> int:
        return 2 * data.t.shape[-1] * self._size(data) ** 2

    def _checked(
        self, params: ContinuousParams, data: DataLike
    ) -> tuple[ContinuousParams, Sampled]:
        data = self.prepare_one(data)
        if isinstance(params, ContinuousParams) and np.size(params.c) == 0:
            params = replace(params, c=self.template(data).c)
        if isinstance(params, ContinuousParams) and (params.beta is None) != (data.exog is None):
            if data.exog is None:
                raise ValueError("params has a beta, but the data have no regressors in exog")
            params = replace(params, beta=self.template(data).beta)
        self.check_params(params, data)
        for name, present in (("slope", self.trend), ("noise", self.noise)):
            if not present:
                _refuse_nonzero(name, getattr(params, name))
                params = replace(params, **{name: np.zeros(self.dim)})
        if self.method == "eigen":
            _check_separable(params)
        return params, data

    def _one_step(self, params: ContinuousParams, data: DataLike) -> OneStep:
        params, data = self._checked(params, data)
        found = one_step(self.method, params, padded(data, params))
        own = (slice(len(data.t)), slice(None) if data.vector else 0)
        return OneStep(*(on_host(lambda rows: rows[own], part) for part in found))

    def loglik_terms(self, params: ContinuousParams, data: DataLike) -> Float[Array, " n"]:
        return on_host(lambda terms: terms.ravel(), self._one_step(params, data).terms)

    def residuals(self, params: ContinuousParams, data: DataLike) -> Float[Array, "T *n"]:
        """Standardised innovations, shaped like `y`. A row's columns are conditioned in turn."""
        return self._one_step(params, data).residuals

    def prediction_errors(self, params: ContinuousParams, data: DataLike) -> Float[Array, "T *n"]:
        """Each value less its prediction from the earlier rows, in the data's units."""
        return self._one_step(params, data).errors

    def mse(self, params: ContinuousParams, data: DataLike) -> Float[Array, "*n"]:
        """The mean squared one-step prediction error of each column."""
        errors = self.prediction_errors(params, data)
        with np.errstate(invalid="ignore"):
            return on_host(_mean_square, errors)

    def roots(self, params: ContinuousParams) -> Complex[Array, " roots"]:
        """The characteristic roots, per unit of operational time, the most persistent first."""
        return _roots(params.A)

    def periods(self, params: ContinuousParams) -> Float[Array, " roots"]:
        """The length of each root's cycle, in operational time; infinite for a real root."""
        xp, frequency = array_module(params.A), abs(self.roots(params).imag)
        return xp.where(
            frequency == 0, np.inf, 2 * math.pi / xp.where(frequency == 0, 1, frequency)
        )

    def clock(self, params: ContinuousParams, data: DataLike) -> Clock:
        """Operational time, and its speed, over the intervals of the data."""
        params, data = self._checked(params, data)
        speed = compiled(clock_speed)(params, data.unlabelled())
        return Clock(jnp.asarray(data.t), jnp.cumsum(data.dt * speed), speed, data.dates)

    def smooth(
        self,
        params: ContinuousParams,
        data: DataLike,
        t: Any = None,
        *,
        how: Readings = "last",
        exog: Numbers | None = None,
    ) -> Projection:
        """The latent path given all the data, without measurement error.

        Args:
            t: Any times or dates, by default those of the data. Outside the data the clock runs at
                its average speed.
            how: For all variables or for each: `"last"` gives the value at each time, `"sum"` and
                `"mean"` the flow since the previous one.
            exog: If the data have regressors, a row of them for each time, whose effects are added;
                or 0 for the process alone. The data's own serve where each value is read as it
                was observed.
        """
        return smoothed(self.method, *self._checked(params, data), t, how, exog)

    def states(
        self, params: ContinuousParams, data: DataLike, *, filtered: bool = False
    ) -> Projection:
        """`u` and its derivatives in operational time at the data's times: `(T, order * dim)`.

        They leave out the mean, the trend and the regressors.

        Args:
            filtered: Use only the values up to each time. By default all are used.
        """
        filtered = bool(check_choice("filtered", filtered, (True, False)))
        return state_path(self.method, *self._checked(params, data), filtered)

    def forecast(
        self,
        params: ContinuousParams,
        data: DataLike,
        h: int,
        *,
        step: Numbers | None = None,
        z: Numbers | None = None,
        how: Readings | None = None,
        exog: Numbers | None = None,
    ) -> Projection:
        """The next `h` intervals, without measurement error.

        Args:
            step: Their length, or each one's. By default the dates go on, or else the median
                interval repeats.
            z: Their drivers. Where these are unknown the clock runs at its average speed; those of
                `Sampled.driven_by` are known for the first step.
            how: What to give of each variable. By default a stock's value at the end of each
                interval, and a flow over that one interval.
            exog: If the data have regressors, those of each interval, of shape `(h, regressors)`;
                or 0 for the process alone.
        """
        return forecasted(self.method, *self._checked(params, data), h, step, z, how, exog)

    def simulate(
        self, key: Array, params: ContinuousParams, like: DataLike, *, shocks: Shocks = None
    ) -> Sampled:
        """An exact draw at the times of `like`, and missing where it is.

        The clock follows `like.z`, but drivers from `Sampled.driven_by` follow the new values.

        Args:
            shocks: `shocks(key, shape)` draws the standardised innovations of each interval, in
                place of normal ones. The start and the measurement errors stay normal.
        """
        params, like = self._checked(params, like)
        # The function is called here: a compiled program would keep what it read when traced.
        given = None if shocks is None else interval_shocks(key, self.order, like, shocks)
        drawn = draw(self.method, key, params, like.unlabelled(), given)
        return replace(like, y=drawn.y, z=drawn.z if like.drivers else like.z)

    def plot(
        self, params: ContinuousParams, data: DataLike, *, level: float = 0.95, ax: Panels = None
    ) -> Any:
        """Draw each variable with its latent path, then the clock if it has drivers."""
        from ._display import plot_continuous

        return plot_continuous(self, *self._checked(params, data), level, ax)

    def describe_defect(self, code: int, data: Sampled) -> str:
        if code == Defect.INFINITE:
            return (
                "the data hold an infinite value, times that do not increase, or NaN in z or exog"
            )
        if code == Defect.SPURIOUS and self.shortest_cycle:
            return describe_excluded(self.shortest_cycle)
        if code < Defect.MODEL:
            return super().describe_defect(code, data)
        column, drivers = code - Defect.MODEL, 0 if data.z is None else data.z.shape[-1]
        if column >= drivers:
            return (
                f"{column_name('exog', data.exog_names, column - drivers)} is a combination of the "
                "mean, any trend and the earlier columns, so its effect cannot be estimated"
            )
        return (
            f"{column_name('z', data.z_names, column)} is constant, or a constant plus a "
            "combination of the earlier columns, so its effect on the clock cannot be estimated"
        )

    def entry_labels(self, names: list[str], data: Sampled) -> list[str]:
        labels = {f"c[{j}]": f"c[{name}]" for j, name in enumerate(data.z_names or ())}
        for j in range(0 if data.exog is None else data.exog.shape[-1]):
            name = data.exog_names[j] if data.exog_names else j
            labels |= {
                f"beta[{j},{i}]": f"beta[{name},{i}]" if self.dim > 1 else f"beta[{name}]"
                for i in range(self.dim)
            }
        if self.dim == 1:
            labels |= {f"A[{k},0,0]": f"A[{k}]" for k in range(self.order)} | {
                "sigma[0,0]": "sigma"
            }
            labels |= {f"{name}[0]": name for name in ("mean", "slope", "noise")}
        return [labels.get(name, name) for name in names]

    def describe(self, params: ContinuousParams, data: Sampled) -> list[str]:
        if not np.isfinite(params.A).all():
            return []
        words = [
            f"{root.real:.4g}"
            + (f" +- {root.imag:.4g}i (period {period:.4g})" if root.imag else "")
            for root, period in zip(self.roots(params), self.periods(params), strict=True)
            if root.imag >= 0
        ]
        errors = ", ".join(f"{error:.4g}" for error in np.ravel(self.mse(params, data)))
        return [f"roots: {', '.join(words)}", f"one-step MSE: {errors}"]


def _mean_square(errors: Float[Array, "T *n"]) -> Float[Array, "*n"]:
    xp = array_module(errors)
    return xp.nansum(errors**2, 0) / (~xp.isnan(errors)).sum(0)


@when_known
def _refuse_nonzero(name: str, value: Float[Array, " n"]) -> None:
    flag = "trend" if name == "slope" else name
    refuse_where(np.abs(value) > 0, name, value, f"be zero without {flag}=True")


@when_known
def _check_stable(A: Float[Array, "r n n"]) -> None:
    if (worst := _roots(A)[0]).real >= 0:
        raise ValueError(f"A must be stable, but the root {worst:.6g} has no negative real part")


@when_known
def _check_separable(params: ContinuousParams) -> None:
    with jax.ensure_compile_time_eval():
        # The estimates of a failed fit are NaN, and give NaN.
        if np.isfinite(params.A).all() and not _separable(params.A, params.sigma):
            raise ValueError(
                f"method='eigen' needs distinct, stable roots, but they are "
                f"{np.round(_roots(params.A), 6)}; use the default method"
            )


def _roots(A: Float[Array, "r n n"]) -> Complex[Array, " roots"]:
    xp = array_module(A)
    with jax.ensure_compile_time_eval():
        drift = xp.asarray(companion(A))
    # A fit that failed has NaN parameters, which `eigvals` refuses.
    valid = xp.isfinite(drift).all()
    roots = xp.linalg.eigvals(xp.where(valid, drift, 0.0)).astype(complex)
    return xp.where(valid, roots[xp.lexsort((-roots.imag, -roots.real))], complex(np.nan, np.nan))


@compiled
def _separable(A: Float[Array, "r n n"], sigma: Float[Array, "n n"]) -> Array:
    return jnp.isfinite(Eigen(A, sigma).stationary()).all()

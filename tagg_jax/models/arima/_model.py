"""`ARIMA`: the checks and the public methods."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._limits import MAX_STATE, check_size
from ..._numerics.roots import ar_roots
from ..._precision import require_x64
from ..._trees import unchecked
from ..._typing import Numbers
from ...data._base import DataLike
from ...data._checks import as_parameter, check_integer, refuse_where
from ...data._windowed import AbstractWindowed
from ...statespace._arima import Orders
from .._constraints import (
    AbstractConstraint,
    Invertible,
    Positive,
    Real,
    Unused,
    require_stationary,
)
from .._cycles import check_cycle, cycle_note, too_fast
from .._objective import Constraints, Mask
from ..linear._base import AbstractLinearModel, EstimatedParts
from ..linear._regression import LinearForm
from ._identification import NOTES, usual_gap
from ._objective import ARIMAObjective, arima_objective
from ._shared import shared_form
from ._structure import (
    ARIMAParams,
    coefficients,
    factor_constraints,
    slopes,
)

_MAX_DIFFERENCES = 4
"""Variances grow as `t^(2 d - 1)`, so more differences leave too few digits on a long series."""


def _check_orders(name: str, values: Sequence[int], letters: str) -> tuple[int, ...]:
    if not isinstance(values, Sequence | np.ndarray) or len(values) != len(letters):
        raise ValueError(f"{name} must be ({', '.join(letters)}); got {values!r}")
    pairs = zip(letters, values, strict=True)
    return tuple(check_integer(f"{letter} in {name}", value) for letter, value in pairs)


class ARIMA(AbstractLinearModel[ARIMAParams, AbstractWindowed]):
    """A seasonal ARIMA process on the fine clock, with a mean and regressors.

    With `u = y - exog @ beta` and `w = (1 - B)^d (1 - B^s)^D u - mean`,

        (1 - ar(B)) (1 - sar(B^s)) w = (1 + ma(B)) (1 + sma(B^s)) sigma e.

    Args:
        order: `(p, d, q)`.
        seasonal: `(P, D, Q, s)`, with `s` in fine periods.
        mean: Whether to fit `mean`; by default, only without differencing. With differencing it
            is a drift: the mean of the differenced series.
        shortest_cycle: Fit no AR root whose cycle is shorter than so many fine periods. Twice the
            length of a window excludes what the windows cannot see. For an AR(1) it means
            `ar >= 0`. A root of `sar` counts by its cycle from season to season.
    """

    order: tuple[int, ...] = eqx.field(static=True)
    seasonal: tuple[int, ...] | None = eqx.field(static=True)
    mean: bool = eqx.field(static=True)
    shortest_cycle: float | None = eqx.field(static=True, default=None)

    notes: ClassVar[tuple[str, ...]] = NOTES

    def __init__(
        self,
        order: Sequence[int],
        seasonal: Sequence[int] | None = None,
        *,
        mean: bool | None = None,
        shortest_cycle: float | None = None,
    ) -> None:
        self.shortest_cycle = check_cycle(shortest_cycle)
        self.order = _check_orders("order", order, "pdq")
        terms = (0,) * 4 if seasonal is None else _check_orders("seasonal", seasonal, "PDQs")
        if any(terms[:3]) and terms[3] < 2:
            raise ValueError(f"the period s in seasonal must be at least 2; got {terms[3]}")
        self.seasonal = terms if any(terms[:3]) else None
        if not isinstance(mean, bool | np.bool_ | None):
            raise TypeError(
                f"mean must be True, False or None (use fixed= to set it); got {mean!r}"
            )
        orders = self._orders
        self.mean = orders.starts == 0 if mean is None else bool(mean)
        check_size("the state size max(p + d + s(P + D), q + sQ)", orders.size, MAX_STATE)
        check_size("the number of differences d + D", orders.d + orders.D, _MAX_DIFFERENCES)

    def __str__(self) -> str:
        season = "({},{},{})[{}]".format(*self.seasonal) if self.seasonal else ""
        return "ARIMA({},{},{})".format(*self.order) + season + cycle_note(self.shortest_cycle)

    @property
    def _orders(self) -> Orders:
        return Orders(*self.order, *(self.seasonal or ()))

    @property
    def _factor_constraints(self) -> list[AbstractConstraint]:
        return factor_constraints(self._orders, self.shortest_cycle, Invertible())

    def _cycle_to_exclude(
        self, params: ARIMAParams, rival: ARIMAParams, data: AbstractWindowed
    ) -> float | None:
        cycle = 2 * usual_gap(data)
        if cycle <= (self.shortest_cycle or 2):
            return None
        factors = (
            (np.asarray(ar), cycle / lag)
            for one in (params, rival)
            for ar, lag in ((one.ar, 1), (one.sar, self._orders.s))
        )
        return cycle if any(too_fast(ar_roots(ar), lags).any() for ar, lags in factors) else None  # type: ignore[arg-type]

    @property
    def _takes_plain(self) -> bool:
        return type(self) is ARIMA

    def params(
        self,
        *,
        ar: Numbers | None = None,
        ma: Numbers | None = None,
        sar: Numbers | None = None,
        sma: Numbers | None = None,
        mean: Numbers | None = None,
        beta: Numbers | None = None,
        sigma: Numbers | None = None,
    ) -> ARIMAParams:
        """Checked parameters. What is left out is zero or empty, so `sigma` must be given.

        Args:
            ar, ma: The coefficients, of shapes `(p,)` and `(q,)`. MA terms have a plus sign.
            sar, sma: The seasonal ones, of shapes `(P,)` and `(Q,)`.
            mean: The mean of the differenced series, a number.
            beta: The coefficients of `exog`, shape `(regressors,)`.
            sigma: The standard deviation of a fine period's shock.
        """
        require_x64()
        o = self._orders
        given = {
            "ar": ar,
            "ma": ma,
            "sar": sar,
            "sma": sma,
            "mean": mean,
            "beta": beta,
            "sigma": sigma,
        }
        shapes = ((o.p,), (o.q,), (o.P,), (o.Q,), (), None, ())
        values = {
            name: as_parameter(name, value, shape)
            for (name, value), shape in zip(given.items(), shapes, strict=True)
        }
        refuse_where(values["sigma"] <= 0, "sigma", values["sigma"], "be given and positive")
        if not self.mean:
            rule = "be zero unless the model has mean=True"
            refuse_where(values["mean"] != 0, "mean", values["mean"], rule)
        for name in ("ar", "sar"):
            require_stationary(name, values[name], "the differencing order")
        return ARIMAParams(**{name: jnp.asarray(value) for name, value in values.items()})

    def _process(self, data: AbstractWindowed) -> Orders:
        return self._orders

    def _has_mean(self, data: AbstractWindowed) -> bool:
        return self.mean

    def _state_names(self, data: AbstractWindowed) -> tuple[str, ...]:
        """The state holds the forecasts that the series' whole past would give."""
        return tuple(f"ahead {h + 1}" for h in range(self._orders.size))

    def _form(self, params: ARIMAParams, data: AbstractWindowed) -> LinearForm:
        parts = coefficients(params), slopes(params, self.mean), params.sigma
        return LinearForm(self._orders, self.mean, *parts)

    def _shared_form(self, params: ARIMAParams, least: int = 0) -> LinearForm | None:
        own = type(self)._form is ARIMA._form
        return shared_form(self._orders, self.mean, params, least) if own else None

    def _estimated(self, fixed: tuple[bool, ...], data: AbstractWindowed) -> EstimatedParts:
        count, free = self._orders.count, ~np.array(fixed)
        return EstimatedParts.of(free[:count], free[count + 1 - self.mean : -1], free[-1])

    def template(self, data: AbstractWindowed) -> ARIMAParams:
        o = self._orders
        shapes = ((o.p,), (o.q,), (o.P,), (o.Q,), (), (data.regressors,), ())
        return unchecked(ARIMAParams, *(np.zeros(shape) for shape in shapes))

    def constraints(self, data: AbstractWindowed) -> Constraints:
        mean = Real() if self.mean else Unused()
        kinds = (*self._factor_constraints, mean, Real(), Positive())
        return unchecked(ARIMAParams, *kinds)

    def start(self, data: DataLike) -> ARIMAParams:
        data = self.prepare_one(data)
        zeros = self.template(data)
        mask = jax.tree.map(lambda leaf: leaf != 0, zeros)
        objective = self.objective(data, zeros, mask, self.plan(data))
        first = jax.tree.map(lambda leaf: leaf[0], objective.starts(jax.random.key(0), 1))
        return objective.units.outward(objective.profile(first, objective.filter(first)))

    def objective(
        self, data: AbstractWindowed, fixed: ARIMAParams, mask: Mask, plan: Any
    ) -> ARIMAObjective:
        return arima_objective(
            self._orders, self.mean, data, fixed, mask, plan, self.shortest_cycle
        )

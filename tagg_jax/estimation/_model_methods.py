"""The methods that a fit has from its model, with the parameters and the data filled in."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, overload

from jaxtyping import Array, Complex, Float

from ..batch._scheduler import OPTIONS
from ..models._user_code import is_users

# pyright reads the quoted names below, and ruff does not.
# ruff: noqa: F401
if TYPE_CHECKING:
    from ..models._projection import Projection
    from ..models.components._result import Components
    from ..models.continuous._clock import Clock
    from ..models.joint._mixture import Mixture
    from ..models.regimes._base import RegimeProbabilities
    from ._fit import Fit

R = TypeVar("R")


def bound_method(fit: "Fit", name: str) -> Callable[..., Any]:
    """The model's method `name`, at the estimates of each series. It must take `params` first."""
    method = getattr(type(fit.model), name, None)
    takes = list(inspect.signature(method).parameters) if callable(method) else []
    if takes[1:2] != ["params"]:
        raise AttributeError(f"'Fit' object has no attribute {name!r}")

    def call(*args: Any, **options: Any) -> Any:
        running = {key: options.pop(key) for key in OPTIONS if key in options.keys() - takes}
        if not is_users(type(fit.model), name):
            options = fit._smoothing(options, name)

        def one(fit: "Fit") -> Any:
            data = [fit.data] if takes[2:3] == ["data"] else []
            return bound(fit.params, *data, *args, **options)

        return fit.each(one, **running)

    bound = getattr(fit.model, name)
    return call


class ModelMethod(Generic[R]):
    """A method with the result `R`, which only the fits of some models have."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, fit: None, owner: type) -> Self: ...
    @overload
    def __get__(self, fit: "ModelMethods", owner: type) -> Callable[..., R]: ...
    def __get__(self, fit: Any, owner: type) -> Self | Callable[..., R]:
        return self if fit is None else bound_method(fit, self.name)


class ModelMethods:
    """Those of this package's models, declared so that editors and type checkers know them."""

    loglik_terms = ModelMethod[Float[Array, "*batch n"]]()
    """The log density of each observation given the earlier ones."""
    describe = ModelMethod[list[str]]()
    """The model's own lines of the summary."""
    check_params = ModelMethod[None]()
    """Refuse estimates that do not suit the model and the data."""

    components = ModelMethod["Components"]()
    """`UnobservedComponents`: the trend, the seasons and the other parts of the fine series."""

    probabilities = ModelMethod["RegimeProbabilities"]()
    """Regime models: the predicted, filtered and smoothed probability of each regime."""
    stationary_probabilities = ModelMethod[Float[Array, "*batch regimes"]]()
    """Regime models: the long-run share of each regime."""
    expected_durations = ModelMethod[Float[Array, "*batch regimes"]]()
    """Regime models: the mean number of observations in a stay in each regime."""
    transitions = ModelMethod[Float[Array, "*batch n regimes regimes"]]()
    """`MarkovSwitchingAR`: the matrix of the move into each period."""
    mean_frequency = ModelMethod[Float[Array, "*batch"]]()
    """`HiddenK`: the long-run mean number of fine periods in a window."""
    expected_k = ModelMethod[Float[Array, "*batch n"]]()
    """`HiddenK`: the mean length of each window, given all the data."""

    intensity = ModelMethod[Float[Array, "*batch n"]]()
    """`ACI` and `Joint`: the expected length of each window given the earlier ones."""
    next_intensity = ModelMethod[Float[Array, "*batch"]]()
    """`ACI`: the expected length of the window after the last one."""
    forecast_next = ModelMethod["Mixture"]()
    """`Joint`: the next value, while its window's length is unknown."""

    prediction_errors = ModelMethod[Float[Array, "..."]]()
    """`ContinuousAR`: each value less its prediction from the earlier rows."""
    mse = ModelMethod[Float[Array, "..."]]()
    """`ContinuousAR`: the mean squared one-step prediction error of each column."""
    roots = ModelMethod[Complex[Array, "*batch roots"]]()
    """`ContinuousAR`: the characteristic roots, the most persistent first."""
    periods = ModelMethod[Float[Array, "*batch roots"]]()
    """`ContinuousAR`: the length of each root's cycle."""
    clock = ModelMethod["Clock"]()
    """`ContinuousAR`: operational time, and its speed."""

    smooth_factors = ModelMethod["Projection"]()
    """`DynamicFactor`: the factors in every fine period, given all the data."""

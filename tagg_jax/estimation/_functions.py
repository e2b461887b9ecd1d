"""A saved prior or `StateSpace`: a file holds the names of functions, and `load` is given them."""

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._trees import replace
from ..models.state_space._model import StateSpace, frozen, watched
from ._prior import Prior

if TYPE_CHECKING:
    from ._fit import Fit


@dataclasses.dataclass(frozen=True)
class AbsentFunction:
    """Stands for a function that `load` was not given. The estimates can be read without it."""

    name: str

    def __post_init__(self) -> None:
        object.__setattr__(self, "__name__", self.name)

    def __call__(self, *_: Any) -> Any:
        raise TypeError(f"this needs the function {self.name}; pass it to load in types=")


def _sound(fit: "Fit") -> "Fit":
    """A single fit, or the first of a batch that has estimates."""
    return fit[int(np.argmax(np.isfinite(fit.loglik)))] if fit._batched else fit


def with_prior(fit: "Fit", types: Sequence[Any]) -> "Fit":
    """`fit` with its prior, if the file held that or it is among `types`."""
    saved: Any = fit._prior
    if saved is None:
        return fit
    best = _sound(fit)
    if not isinstance(saved, str):
        return replace(fit, _prior=Prior(saved, best.params))
    given = (one.function if isinstance(one, Prior) else one for one in types)
    named = [f for f in given if getattr(f, "__name__", type(f).__name__) == saved]
    if not named or best.log_prior is None:
        return fit
    for function in named:
        # A system that is a lambda has the same name as a prior that is one.
        with contextlib.suppress(*[Exception] * (len(named) > 1)):
            prior, stored = Prior(function, best.params), float(best.log_prior)
            if np.isnan(stored) or np.isclose(prior(best.params), stored, 1e-9, 1e-9):
                return replace(fit, _prior=prior)
    raise ValueError(
        f"{saved} is not the saved prior, whose value at the estimates is {best.log_prior:.8g}"
    )


def with_functions(fit: "Fit", types: Sequence[Any]) -> "Fit":
    """`fit` with the functions among `types`, or those of a `StateSpace` among them."""
    model: Any = fit.model
    if not isinstance(model, StateSpace):
        return fit
    best, saved = _sound(fit), (model.system, model.start_function)

    def named(absent: Any, taken: Any = None) -> Any:
        found = (f for f in types if absent and getattr(f, "__name__", None) == absent.name)
        return next((f for f in found if f is not taken), None)

    whole = next((one for one in types if isinstance(one, StateSpace)), None)
    system = whole.system if whole else named(saved[0])
    start = whole.start_function if whole else named(saved[1], system)
    model = replace(model, system=watched(system or saved[0]), start_function=saved[1] and start)
    if saved[1] and not start:
        model = replace(model, start_values=frozen(jax.device_get(best.params)))
    if system and np.isfinite(stored := float(best.loglik)):
        found = float(model.loglik(best.params, best.data))
        if not abs(found - stored) <= 1e-4 * max(int(best.nobs), 1):
            raise ValueError(
                f"{model} is not the saved model: at the saved estimates its log-likelihood is "
                f"{found:.8g}, and not {stored:.8g}"
            )
    return replace(fit, model=model)

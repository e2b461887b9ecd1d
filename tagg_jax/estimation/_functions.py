"""The functions of a saved `StateSpace`: a file holds their names, and `load` is given them."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._trees import replace
from ..models.state_space._model import StateSpace, frozen, watched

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


def with_functions(fit: "Fit", types: Sequence[Any]) -> "Fit":
    """`fit` with the functions among `types`, or those of a `StateSpace` among them."""
    model: Any = fit.model
    if not isinstance(model, StateSpace):
        return fit
    loglik, saved = np.ravel(fit.loglik), (model.system, model.start_function)
    best = fit[int(np.argmax(np.isfinite(loglik)))] if fit._batched else fit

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

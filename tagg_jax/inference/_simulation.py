"""What a study draws from, and the true values that its estimates are compared with."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compile import compiled
from .._precision import require_x64
from .._shocks import Shocks
from .._trees import entry_names, flatten, require_known
from ..data._base import AbstractData, DataLike
from ..estimation._single import check_model
from ..models._base import AbstractModel
from ..models._hooks import Simulates, simulate_with
from ..models._objective import Params

Design: TypeAlias = DataLike | Callable[[Array], DataLike]
"""Data that show how a process is observed, or a function from a key to such data."""


def _as_input(leaf: Array) -> Array:
    """A known array as a traced one. JAX writes a scalar into the program, but not a vector."""
    return jnp.copy(np.asarray(leaf)[None])[0] if np.size(leaf) else leaf


class Simulation(NamedTuple):
    """A model at its true parameters, observed by a design. Called with a key, it draws."""

    model: AbstractModel
    params: Params
    like: Design
    shocks: Shocks = None
    any_truth: bool = False
    """Whether the parameters are inputs of the program, so that other truths can share it."""

    @classmethod
    def checked(
        cls, verb: str, model: AbstractModel, params: Params, like: Design, shocks: Shocks
    ) -> "Simulation":
        """The simulation that the arguments of `verb` ask for."""
        check_model(model)
        require_x64()
        if not isinstance(model, Simulates):
            raise TypeError(
                f"model must have a simulate method, which {type(model).__name__} lacks"
            )
        require_known(params, like, because=f"{verb} cannot run under jit, grad or vmap")
        return cls(model, model.as_params(params), like, shocks)

    def __call__(self, key: Array) -> AbstractData:
        like = self.like
        if callable(like):
            layout, key = jax.random.split(key)
            like = like(layout)
        params = jax.tree.map(_as_input, self.params) if self.any_truth else self.params
        return simulate_with(cast(Simulates, self.model), key, params, like, self.shocks)


@compiled
def _canonical(model: AbstractModel, params: Params, data: AbstractData, plan: Hashable) -> Params:
    """The parameters as a fit would report them, with regimes in their order."""
    free = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), bool), params)
    objective = model.objective(data, params, free, plan)
    return objective.units.outward(objective.canonical(objective.units.inward(params)))


def true_values(
    params: Params, fitted: tuple[AbstractModel, AbstractData] | None
) -> dict[str, float]:
    """Each entry of `params` by its name, and by the last part of that if no other has it.

    Args:
        fitted: A model with such parameters and a series, whose fit decides the order of regimes.
    """
    values = flatten(jax.device_get(params))
    if fitted:
        model, bare = fitted[0], fitted[1].unlabelled()
        ordered = flatten(jax.device_get(_canonical(model, params, bare, model.plan(bare))))
        # Values come back from standard units with rounding error, so take the nearest true ones.
        if np.isfinite(ordered).all() and not np.allclose(ordered, values, rtol=1e-9, atol=0):
            nearest = values[np.abs(ordered[:, None] - values).argmin(1)]
            values = np.where(np.isclose(ordered, nearest, rtol=1e-9, atol=1e-12), nearest, ordered)
    known = dict(zip(entry_names(params), values.tolist(), strict=True))
    short = [name.rpartition(".")[2] for name in known]
    pairs = zip(short, known.values(), strict=True)
    return known | {name: value for name, value in pairs if short.count(name) == 1}

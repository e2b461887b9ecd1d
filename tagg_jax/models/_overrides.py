"""A user's subclass of one of this package's models, whose own methods a fit must not bypass.

A built-in `objective` computes the likelihood without calling `loglik` or `start`.
"""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np

from ..data._base import AbstractData, padded
from ._base import AbstractModel
from ._constraints import constraint_list
from ._objective import AbstractObjective, Mask, Params, ReplacedObjective
from ._user_code import LIKELIHOOD, depth, is_users, trace


def overrides(model: AbstractModel, *names: str) -> bool:
    """Whether a user's subclass replaces methods that its base's `objective` never calls."""
    kind = type(model)
    if kind.objective is AbstractModel.objective:
        return False
    return is_users(kind, *names) and depth(kind, *names) < depth(kind, "objective")


def _replaces_likelihood(model: AbstractModel) -> bool:
    """Whether the likelihood, or that of a part, is not the one that `objective` computes."""
    fields = () if is_users(type(model), "objective", *LIKELIHOOD) else vars(model).values()
    parts = [field for field in fields if isinstance(field, AbstractModel)]
    for part in parts:
        if not part.has_terms:
            raise TypeError(
                f"{type(model).__name__} adds up its parts' loglik_terms, so it would ignore "
                f"the loglik of {type(part).__name__}; override loglik_terms instead"
            )
    return any(overrides(one, *LIKELIHOOD) for one in (model, *parts))


def objective_of(
    model: AbstractModel, data: AbstractData, fixed: Params, mask: Mask, plan: Hashable
) -> AbstractObjective:
    """`model.objective`, with the likelihood of a subclass that has its own."""
    objective = model.objective(data, fixed, mask, plan)
    if not _replaces_likelihood(model):
        return objective
    return ReplacedObjective(model=model, data=data, units=objective.units, base=objective)


def code_digest(model: AbstractModel, data: AbstractData, template: Params) -> str | None:
    """A digest of what the user's methods now compute in a fit; `None` if there are none."""
    own_objective = is_users(type(model), "objective")
    own_constraints = is_users(type(model), "constraints")
    own_likelihood = _replaces_likelihood(model) or is_users(type(model), *LIKELIHOOD)
    if not (own_likelihood or model._has_users_start or own_objective or own_constraints):
        return None
    params = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), template)
    data = padded(data) if model.ignores_padding else data.unlabelled()
    free, plan = jax.tree.map(lambda a: np.zeros(a.shape, bool), params), model.plan(data)

    def computed(model: AbstractModel, params: Params, data: AbstractData) -> list[Params]:
        found = [model.start(data)] if model._has_users_start else []
        if own_objective:
            objective = model.objective(data, params, free, plan)
            found.append(objective.terms(params, objective.filter(params)))
        elif own_likelihood:
            found.append((model.loglik_terms if model.has_terms else model.loglik)(params, data))
        if own_constraints:
            valid = constraint_list(model.constraints(data), params)
            for one, leaf in zip(valid, jax.tree.leaves(params), strict=True):
                found.append(one.constrain(jnp.zeros(one.size(leaf.shape)), leaf.shape))
        return found

    return trace(computed, model, params, data)[2]

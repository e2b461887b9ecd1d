"""The interface between a model and the fitting engine."""

import abc
from collections.abc import Hashable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._precision import require_x64
from .._trees import leaf_names, on_host
from ..data._aggregated import as_aggregated
from ..data._base import AbstractData, padded
from ._constraints import AbstractConstraint, constraint_list
from ._objective import (
    AbstractObjective,
    Defect,
    NaturalUnits,
    Params,
    PlainObjective,
    ReplacedObjective,
    Scalar,
)
from ._user_code import depth, is_users, trace

_LIKELIHOOD = ("loglik", "loglik_terms")

_DEFECTS = {
    Defect.EMPTY: "the series has no observed value",
    Defect.TOO_SHORT: "the series is too short: it needs more usable values than free parameters",
    Defect.CONSTANT: "the series is constant, or its deterministic part leaves nothing to explain",
    Defect.SPURIOUS: "every start ended at a spurious optimum, such as a collapsed variance",
    Defect.OUT_OF_RANGE: "the values span over 1e130 or under 1e-130; change their units",
    Defect.INFINITE: "the data hold an infinite value or an invalid window length",
    Defect.DEPENDENT: "a variable follows exactly from others",
}


class AbstractModel(eqx.Module):
    """The structure of a process. Its parameters are a separate pytree of float arrays.

    To be fitted, a subclass defines `start`, `constraints`, and either `loglik` or
    `loglik_terms`. The latter gives faster fits, and the outer-product and sandwich covariances.
    """

    notes: ClassVar[tuple[str, ...]] = ()
    """Remarks that the objective's `review` can attach to a fit. Saved fits keep their numbers."""

    dynamics: ClassVar[tuple[str, ...]] = ("ar", "ma", "sar", "sma")
    """The parameters whose free entries each cost the Ljung-Box test a degree of freedom."""

    ignores_padding: ClassVar[bool] = False
    """Whether trailing missing values change nothing, so that lengths can share a compilation."""

    _has_score: ClassVar[bool] = False
    """Whether the objective has a `score`, which is known before one is set up."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A user's likelihood must see the series as it was given, unless it says otherwise.
        if is_users(cls, *_LIKELIHOOD) and depth(cls, *_LIKELIHOOD) < depth(cls, "ignores_padding"):
            cls.ignores_padding = False

    @abc.abstractmethod
    def start(self, data: Any) -> Params:
        """Valid parameters from which to search, for one series."""

    @abc.abstractmethod
    def constraints(self, data: Any) -> PyTree[AbstractConstraint]:
        """The parameter pytree with a constraint in place of each array."""

    def loglik(self, params: Params, data: Any) -> Scalar:
        """The log density of one series, constants included."""
        return on_host(lambda terms: terms.sum(), self.loglik_terms(params, data))

    def loglik_terms(self, params: Params, data: Any) -> Float[Array, " n"]:
        """The log density of each observation given the earlier ones; zero if it is missing."""
        raise NotImplementedError(f"{type(self).__name__} must define loglik or loglik_terms")

    def __str__(self) -> str:
        return type(self).__name__

    @property
    def has_terms(self) -> bool:
        """Whether the likelihood comes observation by observation."""
        kind = type(self)
        if kind.loglik_terms is AbstractModel.loglik_terms:
            return False
        # A subclass that replaces `loglik` alone leaves the terms of another likelihood.
        return depth(kind, "loglik_terms") <= depth(kind, "loglik") or not is_users(kind, "loglik")

    def _overrides(self, *names: str) -> bool:
        """Whether a user's subclass replaces methods that its base's `objective` never calls."""
        kind = type(self)
        if kind.objective is AbstractModel.objective:
            return False
        return is_users(kind, *names) and depth(kind, *names) < depth(kind, "objective")

    def _parts(self) -> list["AbstractModel"]:
        """The models that one of this package's is made of."""
        fields = () if is_users(type(self), "objective", *_LIKELIHOOD) else vars(self).values()
        return [field for field in fields if isinstance(field, AbstractModel)]

    @property
    def _replaces_likelihood(self) -> bool:
        """Whether the likelihood is not the one that `objective` computes."""
        for part in self._parts():
            if not part.has_terms:
                raise TypeError(
                    f"{type(self).__name__} adds up its parts' loglik_terms, so it would ignore "
                    f"the loglik of {type(part).__name__}; override loglik_terms instead"
                )
        return any(model._overrides(*_LIKELIHOOD) for model in (self, *self._parts()))

    def _searched(self, data: Any, fixed: Params, mask: Any, plan: Hashable) -> AbstractObjective:
        """`objective`, with the likelihood of a subclass that has its own."""
        objective = self.objective(data, fixed, mask, plan)
        if not self._replaces_likelihood:
            return objective
        return ReplacedObjective(model=self, data=data, units=objective.units, base=objective)

    def _refresh(self, data: Any) -> None:
        """Take note of any change in what a function that the model holds computes."""

    def _settled(self) -> Self:
        """The model for a fit to keep, which no later change in a user's variables reaches."""
        return self

    @property
    def _has_users_start(self) -> bool:
        return is_users(type(self), "start")

    def _code(self, data: Any, template: Params) -> str | None:
        """A digest of what the user's methods now compute in a fit; `None` if there are none."""
        own = [is_users(type(self), name) for name in ("objective", "constraints")]
        likelihood = self._replaces_likelihood or is_users(type(self), *_LIKELIHOOD)
        if not (likelihood or self._has_users_start or any(own)):
            return None
        params = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), template)
        data = padded(data) if self.ignores_padding else data.unlabelled()
        free, plan = jax.tree.map(lambda a: np.zeros(a.shape, bool), params), self.plan(data)

        def computed(model: AbstractModel, params: Params, data: Any) -> Any:
            found: list[Any] = [model.start(data)] if self._has_users_start else []
            if own[0]:
                objective = model.objective(data, params, free, plan)
                found.append(objective.terms(params, objective.filter(params)))
            elif likelihood:
                found.append(
                    (model.loglik_terms if model.has_terms else model.loglik)(params, data)
                )
            if own[1]:
                valid = constraint_list(model.constraints(data), params)
                for one, leaf in zip(valid, jax.tree.leaves(params), strict=True):
                    found.append(one.constrain(jnp.zeros(one.size(leaf.shape)), leaf.shape))
            return found

        return trace(computed, self, params, data)[2]

    @property
    def default_starts(self) -> int:
        """How many starts `fit` runs unless told."""
        return 1

    @property
    def _takes_plain(self) -> bool:
        """Whether `prepare` has nothing to check in windows without weights or regressors."""
        return False

    def prepare(self, data: Any) -> AbstractData:
        """Check a series or a batch and put it in its container. This runs outside `jit`."""
        return data if isinstance(data, AbstractData) else as_aggregated(data)

    def prepare_one(self, data: Any) -> Any:
        """`prepare`, for the methods that take a single series."""
        require_x64()
        data = self.prepare(data)
        if data.batch_size == 1 and getattr(data, "names", None):
            data = data.select(0)  # A frame with one column of values.
        if data.batch_size is not None:
            raise ValueError(
                f"data is a batch of {data.batch_size} series where one is expected; "
                "use fit_many, or jax.vmap over data.broadcast()"
            )
        self._refresh(data)
        return data

    def as_params(self, given: Any) -> Params:
        """Parameters as a user may write them, with arrays for leaves."""
        return given

    def check_params(self, params: Params, data: Any) -> None:
        """Refuse parameters whose structure or shapes do not suit this model and series."""
        template = self.template(data)
        if jax.tree.structure(params) != jax.tree.structure(template):
            raise TypeError(
                f"params must come from this model's params() or from a fit of it; "
                f"got {type(params).__name__}"
            )
        leaves = (jax.tree.leaves(tree) for tree in (params, template))
        for name, given, wanted in zip(leaf_names(template), *leaves, strict=True):
            if np.shape(given) != np.shape(wanted):
                raise ValueError(
                    f"{name} must have shape {np.shape(wanted)} for this model and data; "
                    f"got {np.shape(given)}"
                )

    def plan(self, data: Any) -> Hashable:
        """Sizes to compile for, read off a series or batch whose values may be traced."""
        return None

    def workload(self, data: Any, plan: Hashable) -> int:
        """Roughly how many numbers one evaluation keeps, which sets how many series run at once."""
        return sum(np.size(leaf) for leaf in jax.tree.leaves(data))

    def template(self, data: Any) -> Params:
        """Any pytree whose leaves have the shapes of the parameters of one series."""
        return eqx.filter_eval_shape(self.start, data)

    def objective(self, data: Any, fixed: Params, mask: Any, plan: Hashable) -> AbstractObjective:
        """The likelihood of one series in the form that is optimised.

        `mask` is a parameter pytree of NumPy booleans, true where `fixed` gives an entry. Override
        this to standardise the data, to profile parameters out or to offer several starts.
        """
        return PlainObjective(model=self, data=data, units=NaturalUnits())

    def describe_defect(self, code: int, data: Any) -> str:
        """Say what a defect code means. Codes from `Defect.MODEL` up are mistakes in the call."""
        return _DEFECTS[Defect(code)]

    def describe_note(self, number: int, data: Any) -> str:
        """One of the `notes`, with whatever the series adds to it."""
        return self.notes[number]

    def _cycle_to_exclude(self, params: Params, rival: Params, data: Any) -> float | None:
        """The `shortest_cycle` that suits a series' windows, if it would rule out either fit."""
        return None

    def entry_labels(self, names: list[str], data: Any) -> list[str]:
        """Row labels for tables, given the default ones such as `beta[0]`."""
        return names

    def fitted_dynamics(self, entries: list[str], fixed: tuple[bool, ...], data: Any) -> int:
        """The degrees of freedom that the estimates cost the Ljung-Box test."""
        labels = (entry.partition("[")[0].rpartition(".")[2] for entry in entries)
        pairs = zip(labels, fixed, strict=True)
        return sum(label in self.dynamics and not held for label, held in pairs)

    def describe(self, params: Params, data: Any) -> list[str]:
        """Further lines for the summary of a fit."""
        return []
